//! Compiles the eBPF object that `rbacd` embeds.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rbac_toolchain::Toolchain;

fn main() -> Result<()> {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize()?;
    for input in ["ebpf", "common", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed={}", workspace.join(input).display());
    }
    // Beside the profiles' directories, so that debug, release and clippy builds share it.
    let out = PathBuf::from(env::var_os("OUT_DIR").context("cargo did not set OUT_DIR")?);
    let target_dir =
        out.ancestors().nth(4).context("OUT_DIR is not in a target directory")?.join("bpf");

    let status = Toolchain::find()?.build(&workspace, &target_dir).status()?;
    ensure!(status.success(), "the eBPF programs did not compile");
    std::fs::copy(rbac_toolchain::object(&target_dir), out.join("programs.o"))?;
    Ok(())
}
