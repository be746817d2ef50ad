//! Descriptors for all that is pinned. While the daemon holds them, removing a pin detaches nothing,
//! and the pin can be put back.

use std::fs;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::bpf;
use super::pins::map_pins;

#[derive(Default)]
pub struct Held(Vec<(PathBuf, OwnedFd)>);

impl Held {
    pub fn all_of(set: &Path) -> Result<Self> {
        let entries =
            fs::read_dir(set)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
        let links = entries.into_iter().filter(|path| !path.is_dir());
        let hold = |path: PathBuf| {
            let held = bpf::open_pin(&path);
            let held = held.with_context(|| format!("cannot open {}", path.display()))?;
            Ok((path, held))
        };
        links.chain(map_pins(set).map(|(_, path)| path)).map(hold).collect::<Result<_>>().map(Self)
    }

    pub fn are_all_pinned(&self) -> bool {
        self.0.iter().all(|(path, _)| path.exists())
    }

    pub fn pin_again(&self) -> Result<()> {
        for (path, held) in self.0.iter().filter(|(path, _)| !path.exists()) {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            bpf::pin(held.as_fd(), path)
                .with_context(|| format!("cannot pin {}", path.display()))?;
        }
        Ok(())
    }
}
