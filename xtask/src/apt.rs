//! Debian packages: installed when that removes nothing, otherwise unpacked into the cache.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, ensure};

use crate::process::{as_root, output, run};

pub fn install(packages: &[&str]) -> Result<()> {
    let missing: Vec<&str> = packages.iter().copied().filter(|name| !installed(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("xtask: installing {} with apt-get", missing.join(", "));
    update()?;
    run(as_root("apt-get")?
        .args(["install", "-qq", "--yes", "--no-remove", "--no-install-recommends"])
        .args(missing)
        .env("DEBIAN_FRONTEND", "noninteractive"))
}

/// Unpacks `packages`, and whatever they need that is not installed, beneath `prefix`.
///
/// For packages that conflict with ones people have: `rustc-web` with `rustup`, and Debian 12's
/// QEMU with a backported `qemu-utils`.
pub fn unpack(packages: &[&str], prefix: &Path) -> Result<()> {
    if prefix.is_dir() {
        return Ok(());
    }
    eprintln!("xtask: unpacking {} into {}", packages.join(", "), prefix.display());
    update()?;
    let plan = output(
        Command::new("apt-get")
            .args(["install", "--simulate", "--reinstall", "--no-install-recommends"])
            .args(packages),
    )?;
    let needed = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());

    let parent = prefix.parent().context("the cache has no parent directory")?;
    fs::create_dir_all(parent)?;
    let work = tempfile::tempdir_in(parent)?;
    run(Command::new("apt-get")
        .args(["download", "-qq", "-oAPT::Sandbox::User=root"])
        .args(needed)
        .current_dir(&work))?;
    let archives = fs::read_dir(&work)?.collect::<Result<Vec<_>, _>>()?;
    let tree = work.path().join("tree");
    for archive in archives {
        run(Command::new("dpkg-deb").arg("--extract").arg(archive.path()).arg(&tree))?;
    }
    Ok(fs::rename(tree, prefix)?)
}

/// This machine's Debian 12 archives, as `sources.list` lines.
pub fn bookworm_sources() -> Result<Vec<String>> {
    update()?;
    let listed = output(Command::new("apt-get").args([
        "indextargets",
        "--format",
        "$(ORIGIN) $(REPO_URI) $(CODENAME) $(COMPONENT)",
        "Created-By: Packages",
    ]))?;
    let mut sources: Vec<String> = listed
        .lines()
        .filter_map(|line| line.strip_prefix("Debian "))
        .filter(|source| source.contains(" bookworm") && source.ends_with(" main"))
        .map(|source| format!("deb {source}"))
        .collect();
    sources.dedup();
    ensure!(!sources.is_empty(), "guests are built from Debian 12 packages, and apt lists none");
    Ok(sources)
}

fn installed(package: &str) -> bool {
    Command::new("dpkg-query")
        .args(["--show", "--showformat=${db:Status-Status}", package])
        .output()
        .is_ok_and(|shown| shown.stdout == b"installed")
}

fn update() -> Result<()> {
    static DONE: AtomicBool = AtomicBool::new(false);
    ensure!(
        rbac_toolchain::on_path("apt-get"),
        "this step installs Debian 12 packages, and there is no apt-get; see docs/development.md"
    );
    if !DONE.swap(true, Ordering::Relaxed) {
        // One unreachable third-party archive fails the update; a missing package fails later.
        as_root("apt-get")?.args(["update", "-qq"]).status()?;
    }
    Ok(())
}
