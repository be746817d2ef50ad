//! This program, started again for work that must not happen in the daemon's own process.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use anyhow::Result;
use nix::sys::signal::Signal;

use crate::kernel::Exemption;

/// As free of the policy as the daemon is. It dies when it is dropped, or with the thread that
/// started it.
pub struct Helper(Option<Child>);

impl Helper {
    pub fn start(
        exemption: &Exemption,
        set_up: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Result<Self> {
        let (mut command, mut claim) = (Command::new("/proc/self/exe"), exemption.claim_later()?);
        set_up(command.arg0("rbacd").current_dir("/"));
        // The policy may govern this very program, so the child is exempted before it runs it.
        let prepare =
            move || claim().and_then(|()| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?));
        // SAFETY: `prepare` only makes system calls. It takes no lock and allocates nothing.
        Ok(Self(Some(unsafe { command.pre_exec(prepare) }.spawn()?)))
    }

    pub fn only_waits_for_a_processor(&self) -> bool {
        let stat = |it: &Child| std::fs::read_to_string(format!("/proc/{}/stat", it.id())).ok();
        self.0.as_ref().and_then(stat).is_some_and(|stat| stat.contains(") R "))
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        let Some(mut process) = self.0.take() else { return };
        let _ = process.kill();
        // One that waits for a disk dies only when the disk answers.
        let _ = std::thread::Builder::new().name("reaper".into()).spawn(move || process.wait());
    }
}
