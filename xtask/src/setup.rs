//! Installs the eBPF toolchain, protoc, cargo-deny, etcd and QEMU where they are missing.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use rbac_toolchain::Toolchain;

use crate::apt::{self, Archive};
use crate::cache;
use crate::process::run;

/// Must be the LLVM that `rustc-web` was built with.
const LLVM: &str = "22";
const LINKER_VERSION: &str = "0.13.0";
const DENY_VERSION: &str = "0.22.2";
const QEMU: &str = "qemu-system-x86_64";
/// With a thread for each core, older ones can run stale code after the kernel has patched itself,
/// as attaching a hook does, and the guest panics.
const QEMU_MAJOR: u32 = 10;

pub fn toolchain() -> Result<Toolchain> {
    // The etcd client's build needs it.
    if !rbac_toolchain::on_path("protoc") && env::var_os("PROTOC").is_none() {
        apt::install(&["protobuf-compiler"])?;
    }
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
        Archive::bookworm()?.unpack(&["etcd-server", "etcd-client"], work)
    })
}

pub fn qemu() -> Result<Command> {
    if installed_qemu().is_some_and(|major| major >= QEMU_MAJOR) {
        return Ok(Command::new(QEMU));
    }
    let packages = [
        "qemu-system-x86/bookworm-backports",
        "qemu-system-common/bookworm-backports",
        "qemu-system-data/bookworm-backports",
        "seabios/bookworm-backports",
    ];
    let prefix = cache::entry(&format!("qemu-{QEMU_MAJOR}"), |work| {
        Archive::bookworm()?.unpack(&packages, work)
    })?;
    let libraries = prefix.join("usr/lib/x86_64-linux-gnu");
    let mut qemu = Command::new(prefix.join("usr/bin").join(QEMU));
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

fn installed_qemu() -> Option<u32> {
    let shown =
        String::from_utf8(Command::new(QEMU).arg("--version").output().ok()?.stdout).ok()?;
    shown.split_once("version ")?.1.split('.').next()?.parse().ok()
}
