//! Installs the toolchains, protoc, cargo-deny, etcd and QEMU where they are missing.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use rbac_toolchain::Toolchain;

use crate::apt::{self, Archive};
use crate::arch::Arch;
use crate::cache;
use crate::process::run;

/// Must be the LLVM that `rustc-web` was built with.
const LLVM: &str = "22";
const LINKER_VERSION: &str = "0.13.0";
const DENY_VERSION: &str = "0.22.2";
/// With a thread for each core, older ones can run stale code after the kernel has patched itself,
/// as attaching a hook does, and the guest panics.
const QEMU_MAJOR: u32 = 10;

pub fn protoc() -> Result<()> {
    if rbac_toolchain::has_protoc() {
        return Ok(());
    }
    apt::install(&["protobuf-compiler", "libprotobuf-dev"])
}

pub fn toolchain() -> Result<Toolchain> {
    protoc()?;
    if let Ok(found) = Toolchain::find() {
        return Ok(found);
    }
    apt::install(&["gcc", "libc6-dev", &format!("llvm-{LLVM}-dev")])?;
    let rust = ["rustc-web", "rust-web-clippy", "libstd-rust-web-dev", "libstd-rust-web-dev-bpf"];
    cache::entry(rbac_toolchain::DEBIAN_RUST, |work| Archive::bookworm()?.unpack(&rust, work))?;

    eprintln!("xtask: building bpf-linker {LINKER_VERSION}");
    let llvm = format!("/usr/lib/llvm-{LLVM}");
    run(Command::new("cargo")
        .args(["install", "--quiet", "bpf-linker", "--version", LINKER_VERSION, "--locked"])
        .args(["--no-default-features", "--features", &format!("llvm-{LLVM}"), "--root"])
        .arg(Toolchain::debian_linker()?)
        .env("PATH", format!("{llvm}/bin:{}", env::var("PATH")?))
        .env("LLVM_PREFIX", llvm))?;
    Toolchain::find()
}

/// Has `cargo` build for arm64, with Debian's Rust: it is the one whose library for arm64 apt can
/// fetch. Both come in one step, since they must be of the very same build.
pub fn cross_compile(cargo: &mut Command) -> Result<()> {
    const GCC: &str = "aarch64-linux-gnu-gcc";
    apt::install(&["gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross"])?;
    let root = cache::entry("rust-arm64", |work| {
        Archive::bookworm()?.unpack(&["rustc-web", "libstd-rust-web-dev"], work)?;
        Archive::kernels(Arch::Arm64)?.unpack_only(["libstd-rust-web-dev", "libpam0g"], work)
    })?;
    let flags = [
        format!("-Clinker={GCC}"),
        format!("-Lnative={}", root.join("lib/aarch64-linux-gnu").display()),
        // What libpam itself links to is the host's business.
        "-Clink-arg=-Wl,--allow-shlib-undefined".to_owned(),
    ];
    cargo
        .args(["--target", &Arch::Arm64.rust_target()])
        .env("RUSTC", root.join("usr/bin/rustc"))
        .env("LD_LIBRARY_PATH", root.join(Arch::HOST.libraries()))
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        // It would compile every dependency again at each link, for minutes.
        .env("CARGO_PROFILE_RELEASE_LTO", "false")
        .env("CC_aarch64_unknown_linux_gnu", GCC);
    Ok(())
}

/// Unoptimised: it runs for seconds, and would take minutes longer to build.
pub fn cargo_deny() -> Result<PathBuf> {
    cache::entry(&format!("cargo-deny-{DENY_VERSION}"), |work| {
        run(Command::new("cargo")
            .args(["install", "--quiet", "cargo-deny", "--version", DENY_VERSION, "--locked"])
            .args(["--debug", "--root"])
            .arg(work)
            .env("CARGO_TARGET_DIR", work.join("target"))
            .env("CARGO_INCREMENTAL", "0")
            .env("CARGO_PROFILE_DEV_DEBUG", "false")
            .env("CARGO_PROFILE_DEV_STRIP", "true"))?;
        Ok(work.join("bin/cargo-deny"))
    })
}

/// Unpacked, since installing the package would start a server.
pub fn etcd() -> Result<PathBuf> {
    apt::install(&["openssl", "openssh-client"])?;
    cache::entry(rbac_toolchain::ETCD, |work| {
        Archive::trixie()?.unpack_only(["etcd-server/trixie", "etcd-client/trixie"], work)
    })
}

/// A directory with restic, and with the packages that the example policies' test upgrades.
pub fn packages_for_examples() -> Result<PathBuf> {
    let packages = ["restic", "passwd", "sudo", "libpam-modules", "libpam-modules-bin"];
    cache::entry(&cache::versioned("packages", packages), |work| {
        let directory = work.join("packages");
        std::fs::create_dir(&directory)?;
        Archive::bookworm()?.download(packages, &directory).map(|()| directory)
    })
}

pub fn qemu(arch: Arch) -> Result<Command> {
    let program = format!("qemu-system-{}", arch.machine());
    if major_version(&program).is_some_and(|major| major >= QEMU_MAJOR) {
        return Ok(Command::new(program));
    }
    let packages =
        ["qemu-system-x86", "qemu-system-arm", "qemu-system-common", "qemu-system-data", "seabios"]
            .map(|it| format!("{it}/bookworm-backports"));
    let prefix =
        cache::entry(&cache::versioned(&format!("qemu-{QEMU_MAJOR}"), &packages), |work| {
            Archive::bookworm()?.unpack(&packages.each_ref().map(String::as_str), work)
        })?;
    let libraries = prefix.join(Arch::HOST.libraries());
    let mut qemu = Command::new(prefix.join("usr/bin").join(program));
    qemu.env(
        "LD_LIBRARY_PATH",
        env::join_paths([&libraries, &prefix.join("lib/x86_64-linux-gnu")])?,
    );
    qemu.env("QEMU_MODULE_DIR", libraries.join("qemu"));
    for firmware in ["usr/share/qemu", "usr/share/seabios"] {
        qemu.arg("-L").arg(prefix.join(firmware));
    }
    Ok(qemu)
}

fn major_version(qemu: &str) -> Option<u32> {
    let shown =
        String::from_utf8(Command::new(qemu).arg("--version").output().ok()?.stdout).ok()?;
    shown.split_once("version ")?.1.split('.').next()?.parse().ok()
}
