//! Finds a Rust compiler with a `core` for BPF, and the linker that matches it.
//!
//! Shared by `xtask`, which installs the tools, and `rbacd`'s build script, which only uses them.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};

pub const TARGET: &str = "bpfel-unknown-none";
pub const PROFILE: &str = "ebpf";
/// In the cache.
pub const DEBIAN_RUST: &str = "rust-bpf";
/// The entry of the cache that Debian 13's etcd is unpacked in.
pub const ETCD: &str = "etcd-trixie";

/// Where downloads and guest images are kept, outside any checkout.
pub fn cache() -> Result<PathBuf> {
    if let Some(chosen) = env::var_os("RBAC_CACHE") {
        return Ok(chosen.into());
    }
    let base = env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .or_else(|| env::home_dir().map(|home| home.join(".cache")))
        .context("no home directory; set RBAC_CACHE to a directory for downloads")?;
    Ok(base.join("rbacd"))
}

pub fn on_path(program: &str) -> bool {
    env::var_os("PATH")
        .is_some_and(|path| env::split_paths(&path).any(|dir| dir.join(program).is_file()))
}

pub enum Toolchain {
    /// Debian's `rustc-web` and a `bpf-linker` built for it, both under the cache.
    Debian { rust: PathBuf, linker: PathBuf },
    /// A rustup nightly with `rust-src`, and `bpf-linker` on the `PATH`.
    Nightly,
}

impl Toolchain {
    pub fn debian_rust() -> Result<PathBuf> {
        Ok(cache()?.join(DEBIAN_RUST))
    }

    pub fn debian_linker() -> Result<PathBuf> {
        Ok(cache()?.join("bpf-linker"))
    }

    pub fn find() -> Result<Self> {
        let rust = Self::debian_rust()?.join("usr");
        let linker = Self::debian_linker()?.join("bin/bpf-linker");
        if rust.join("bin/rustc").is_file() && linker.is_file() {
            return Ok(Self::Debian { rust, linker });
        }
        if has_nightly_source() && on_path("bpf-linker") {
            return Ok(Self::Nightly);
        }
        bail!("the eBPF programs need bpf-linker and a Rust compiler for {TARGET}. {}", remedy())
    }

    /// `cargo build` for the eBPF crate; the object lands at [`object`].
    pub fn build(&self, workspace: &Path, target_dir: &Path) -> Command {
        self.cargo("build", workspace, target_dir)
    }

    /// Clippy on the eBPF crate with warnings denied.
    pub fn clippy(&self, workspace: &Path, target_dir: &Path) -> Command {
        match self {
            Self::Debian { rust, .. } => {
                let mut cargo = self.cargo("check", workspace, target_dir);
                cargo.env("RUSTC_WORKSPACE_WRAPPER", rust.join("bin/clippy-driver"));
                cargo.env("CLIPPY_ARGS", "-Dwarnings");
                cargo
            }
            Self::Nightly => {
                let mut cargo = self.cargo("clippy", workspace, target_dir);
                cargo.args(["--", "-Dwarnings"]);
                cargo
            }
        }
    }

    fn cargo(&self, verb: &str, workspace: &Path, target_dir: &Path) -> Command {
        let mut flags = vec![
            format!(r#"--cfg=bpf_target_arch="{}""#, kernel_arch()),
            "-Clink-arg=--btf".to_owned(),
            // With that on, even 16 bytes are zeroed or copied by a call that goes byte by byte.
            "-Clink-arg=--disable-expand-memcpy-in-order".to_owned(),
            // A function that stays one brings its types into the BTF, and the kernel refuses many of Rust's.
            "-Cllvm-args=-inline-threshold=100000".to_owned(),
            "-Ctarget-cpu=v3".to_owned(),
        ];
        let mut cargo = match self {
            Self::Debian { rust, linker } => {
                flags.push(format!("-Clinker={}", linker.display()));
                let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
                cargo.arg(verb);
                cargo.env("RUSTC", rust.join("bin/rustc"));
                cargo.env(
                    "LD_LIBRARY_PATH",
                    rust.join(format!("lib/{}-linux-gnu", env::consts::ARCH)),
                );
                // Inline assembly for BPF is not stable yet.
                cargo.env("RUSTC_BOOTSTRAP", "aya_ebpf,rbac_ebpf");
                cargo
            }
            Self::Nightly => {
                let mut cargo = Command::new("rustup");
                cargo.args(["run", "nightly", "cargo", verb, "-Zbuild-std=core"]);
                cargo.env_remove("RUSTC");
                cargo
            }
        };
        cargo
            .current_dir(workspace)
            .args(["--package", "rbac-ebpf", "--target", TARGET, "--profile", PROFILE])
            .arg("--target-dir")
            .arg(target_dir)
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
            .env_remove("RUSTC_WORKSPACE_WRAPPER")
            .env_remove("RUSTC_WRAPPER");
        cargo
    }
}

pub fn object(target_dir: &Path) -> PathBuf {
    target_dir.join(TARGET).join(PROFILE).join("rbac-ebpf")
}

/// The etcd client's build needs it, with the standard definitions that distributions package apart.
pub fn has_protoc() -> bool {
    Command::new(env::var_os("PROTOC").unwrap_or("protoc".into()))
        .args(env::var("PROTOC_INCLUDE").map(|directory| format!("-I{directory}")))
        .args(["-o/dev/null", "google/protobuf/descriptor.proto"])
        .output()
        .is_ok_and(|compiled| compiled.status.success())
}

/// The one command that gets whatever is missing. It works from `cargo install`'s own checkout too.
pub fn remedy() -> String {
    let release = std::fs::read_to_string("/etc/os-release").unwrap_or_default();
    if release.contains("VERSION_CODENAME=bookworm") && env::consts::ARCH == "x86_64" {
        let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2);
        let manifest = workspace.unwrap_or(Path::new(".")).join("Cargo.toml");
        return format!(
            "Run:\n  cargo run --manifest-path '{}' --package xtask -- toolchain",
            manifest.display()
        );
    }
    let protoc = match (has_protoc(), on_path("apt-get")) {
        (true, _) => "",
        (false, true) => "sudo apt-get install protobuf-compiler libprotobuf-dev && ",
        (false, false) => "sudo dnf install protobuf-compiler protobuf-devel && ",
    };
    format!(
        "Run:\n  {protoc}rustup toolchain install nightly --component rust-src,clippy && cargo install bpf-linker"
    )
}

/// The processor that a build script is building for, and otherwise this one.
fn kernel_arch() -> String {
    env::var("CARGO_CFG_TARGET_ARCH").unwrap_or_else(|_| env::consts::ARCH.to_owned())
}

fn has_nightly_source() -> bool {
    Command::new("rustup")
        .args(["component", "list", "--installed", "--toolchain", "nightly"])
        .env("RUSTUP_AUTO_INSTALL", "0")
        .output()
        .is_ok_and(|listed| String::from_utf8_lossy(&listed.stdout).contains("rust-src"))
}
