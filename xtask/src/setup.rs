//! Installs the eBPF toolchain and QEMU where they are missing.

use std::env;
use std::process::Command;

use anyhow::Result;
use rbac_toolchain::{Toolchain, cache, on_path};

use crate::apt;
use crate::process::run;

/// Must be the LLVM that `rustc-web` was built with.
const LLVM: &str = "22";
const LINKER_VERSION: &str = "0.13.0";
const QEMU: &str = "qemu-system-x86_64";

pub fn toolchain() -> Result<Toolchain> {
    if let Ok(found) = Toolchain::find() {
        return Ok(found);
    }
    apt::install(&["gcc", "libc6-dev", &format!("llvm-{LLVM}-dev")])?;
    apt::unpack(
        &["rustc-web", "rust-web-clippy", "libstd-rust-web-dev", "libstd-rust-web-dev-bpf"],
        &Toolchain::debian_rust()?,
    )?;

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

pub fn qemu() -> Result<Command> {
    if on_path(QEMU) {
        return Ok(Command::new(QEMU));
    }
    let prefix = cache()?.join("qemu");
    apt::unpack(
        &["qemu-system-x86", "qemu-system-common", "qemu-system-data", "seabios"],
        &prefix,
    )?;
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
