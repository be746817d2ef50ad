//! The root of the cgroup v2 hierarchy, whose programs apply to every process.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use rbac_host::mounts;

/// A mount that exists is preferred, since making one resets the hierarchy's options. Otherwise it
/// is mounted at `scratch` for a moment.
pub fn root(scratch: &Path) -> Result<File> {
    let mounts = mounts::read()?;
    if let Some(found) = mounts.iter().find(|it| it.kind == "cgroup2" && it.root == Path::new("/"))
    {
        return Ok(File::open(&found.point)?);
    }
    fs::create_dir_all(scratch)?;
    mount(Some("none"), scratch, Some("cgroup2"), MsFlags::empty(), None::<&str>)
        .context("cannot mount cgroup2")?;
    let opened = File::open(scratch);
    umount2(scratch, MntFlags::MNT_DETACH)?;
    fs::remove_dir(scratch)?;
    Ok(opened?)
}
