//! `rbacd`: keeps the kernel's tables in step with the policy, the sessions and the clock.
//!
//! It takes no part in any verdict. docs/architecture.md shows its parts and threads.

mod accounts;
mod attempts;
mod audit;
mod background;
mod channel;
mod cli;
mod clock;
mod core;
mod daemon;
mod database;
mod failure;
mod fleet;
mod helper;
mod jobs;
mod kernel;
mod ledger;
mod logging;
mod policies;
mod proof;
mod requests;
mod server;
mod start;
mod supervision;
mod survey;
mod syscalls;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use cli::{Arguments, Command};
use failure::Failure;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    logging::start(arguments.trace);
    let outcome = match &arguments.command {
        None => serve(&arguments),
        Some(Command::Unload) => jobs::lock::check_unload()
            .and_then(|()| kernel::unload(|lost| audit::record_unload(&arguments.state, lost)))
            .map_err(Failure::from),
        Some(Command::Probe) => kernel::probe(arguments.trace).map_err(Failure::from),
        Some(Command::StandBy) => kernel::standby::attach().map_err(Failure::from),
        Some(Command::Worker) => survey::serve_as_worker().map_err(Failure::from),
        Some(Command::Authenticate { user }) => proof::serve_as_helper(user).map_err(Failure::from),
        Some(Command::Backup { file }) => {
            ledger::back_up(&arguments.state, file).map_err(Failure::from)
        }
    };
    let Err(failure) = outcome else { return ExitCode::SUCCESS };
    log::error!("{failure}");
    ExitCode::from(if matches!(failure, Failure::Broken(_)) { 2 } else { 1 })
}

fn serve(arguments: &Arguments) -> Result<(), Failure> {
    if rbac_host::readiness::is_switched_off_at_boot() {
        log::warn!(
            "rbacd=off is on the kernel command line: NOTHING IS ENFORCED until a boot without it"
        );
        let noted = jobs::lock::note_switched_off(&arguments.state);
        noted.unwrap_or_else(|error| log::warn!("{error:#}"));
        supervision::ready();
        return Ok(());
    }
    raise_descriptor_limit()
        .unwrap_or_else(|error| log::warn!("cannot raise the limit on open files: {error}"));
    // The kernel would in time round each small heap up to 2 MB.
    nix::sys::prctl::set_thp_disable(true)
        .unwrap_or_else(|error| log::warn!("cannot turn off huge pages: {error}"));
    syscalls::keep_little_memory_free();
    server::run(arguments)
}

/// Each connection takes two descriptors.
fn raise_descriptor_limit() -> Result<()> {
    const WANTED: u64 = 1 << 19;
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let raise = |limit| setrlimit(Resource::RLIMIT_NOFILE, limit, limit);
    Ok(raise(hard.max(WANTED)).or_else(|_| raise(hard))?)
}
