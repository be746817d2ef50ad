//! The check of each `send`, for when no daemon ends a mapping with its role. It costs every socket of
//! the host, so its program waits, loaded, and another process attaches it once the daemon has gone.

use std::os::fd::AsFd;
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result};
use aya::maps::MapData;
use rbac_host::pinned::{BPFFS, SPARE_BPFFS, root_in, sets_in};

use super::hooks::SENDING;
use super::pins::{SHARED, Standby};
use super::{Tasks, bpf};

/// In each set that has the program. It does no harm beside a daemon.
pub fn attach() -> Result<()> {
    let mut sets = Vec::new();
    for root in [BPFFS, SPARE_BPFFS].map(root_in).into_iter().filter(|it| it.exists()) {
        // The policy may govern the pins.
        if let Ok(storage) = MapData::from_pin(root.join(SHARED).join("TASKS")) {
            Tasks::claim(storage)?;
            sets.extend(sets_in(&root)?);
        }
    }
    for (_, set) in sets {
        let Some(standby) = Standby::lock(&set)?.filter(|it| it.link().is_none()) else { continue };
        let Ok(program) = bpf::open_pin(&set.join(SENDING)) else { continue };
        let link = bpf::link(program.as_fd()).context("cannot attach the check of `send`")?;
        bpf::pin(link.as_fd(), &standby.place).context("cannot pin the check of `send`")?;
    }
    Ok(())
}

pub fn detach(set: &Path) -> io::Result<()> {
    Standby::lock(set)?.as_ref().and_then(Standby::link).map_or(Ok(()), fs::remove_file)
}
