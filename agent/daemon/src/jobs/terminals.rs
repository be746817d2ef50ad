//! Writes to the terminals of sessions.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::rc::Rc;

use rbac_host::text::printable;
use rbac_terms::SessionId;

use crate::background;
use crate::daemon::Daemon;
use crate::syscalls::{Process, pids};

pub async fn tell(daemon: Rc<Daemon>, lines: BTreeMap<SessionId, Vec<String>>) {
    let exemption = daemon.exemption.clone();
    let told = background::run(move || {
        let (ticket_of, mut told) = (exemption.tickets()?, BTreeSet::new());
        for pid in pids() {
            let session =
                Process::open(pid).ok().and_then(|it| ticket_of(&it)).map(|it| it.session());
            let Some((session, lines)) = session.and_then(|id| lines.get_key_value(&id)) else {
                continue;
            };
            let Some((number, mut terminal)) = terminal_of(pid) else { continue };
            for line in lines.iter().filter({
                let is_new = told.insert((*session, number));
                move |_| is_new
            }) {
                // One that is stopped or full misses it.
                let _ =
                    terminal.write(format!("\r\n\x07rbacd: {}\r\n", printable(line)).as_bytes());
            }
        }
        anyhow::Ok(())
    });
    told.await
        .unwrap_or_else(|error| log::warn!("cannot write to the sessions' terminals: {error:#}"));
}

/// Its controlling one, by its own descriptors, since a container numbers its terminals anew.
fn terminal_of(pid: u32) -> Option<(u64, File)> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    let number: u64 =
        stat.rsplit_once(") ")?.1.split(' ').nth(4)?.parse().ok().filter(|it| *it != 0)?;
    (0..3).find_map(|descriptor| {
        let open = |path, flags| File::options().write(true).custom_flags(flags).open(path).ok();
        let held = open(format!("/proc/{pid}/fd/{descriptor}"), libc::O_PATH)?;
        held.metadata().ok().filter(|it| it.file_type().is_char_device() && it.rdev() == number)?;
        let again = format!("/proc/self/fd/{}", held.as_raw_fd());
        Some((number, open(again, libc::O_NOCTTY | libc::O_NONBLOCK)?))
    })
}
