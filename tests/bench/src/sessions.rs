//! The daemon when idle, and with many sessions.

use std::io::{PipeReader, PipeWriter, Read, Write};
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::unistd::{ForkResult, fork};
use rbac_protocol::{Open, Request};
use rbac_terms::Wanted;

use crate::agent::{Agent, call, small_policy};
use crate::stage::{Stage, shell};
use crate::table::{self, count, megabytes};
use crate::work::{median_batch, timed};

/// The sessions are spread over this many users besides root, whose activation is measured.
const USERS: u64 = 100;
const IDLE: Duration = Duration::from_secs(120);
const SESSION_COUNTS: [u64; 3] = [10, 1_000, 10_000];

pub fn measure(stage: &Stage) -> Result<()> {
    let agent = Agent::start(stage, &(small_policy() + &add_users(stage)?))?;
    let wake_ups = || agent.statistic("voluntary_ctxt_switches");
    std::thread::sleep(Duration::from_secs(1));
    let before = wake_ups()?;
    std::thread::sleep(IDLE);
    println!("\nWake-ups in {} idle seconds: {}", IDLE.as_secs(), wake_ups()? - before);
    with_sessions(&agent)
}

/// Only in this mount namespace. Returns their part of the policy.
fn add_users(stage: &Stage) -> Result<String> {
    let mut accounts = std::fs::read_to_string("/etc/passwd")?;
    let mut policy = String::new();
    for user in 0..USERS {
        accounts += &format!("bench{user}:*:{}:100::/:/bin/sh\n", 50_000 + user);
        policy += &format!("\nusers.bench{user}.roles = ['worker']");
    }
    shell(&format!("mount --bind {} /etc/passwd", stage.setting("passwd", &accounts)?))?;
    Ok(policy)
}

fn with_sessions(agent: &Agent) -> Result<()> {
    let roles = || Wanted { roles: vec!["worker".into()], ..Wanted::default() };
    let (lifeline, held) = std::io::pipe()?;
    let mut held = Some(held);
    let own = call(Request::Open(Open::default()))?["id"].as_u64();
    table::heading(["Sessions", "Opening them", "activate+deactivate", "Daemon", "Maps"]);
    let mut hold = |index: u64| {
        let user = Some(format!("bench{}", index % USERS));
        hold_session(Open { roles: roles(), user, ..Open::default() }, &lifeline, &mut held)
    };
    let (mut open, mut opening) = (0, 0);
    for wanted in SESSION_COUNTS {
        opening += timed(|| (open..wanted).try_for_each(&mut hold))?;
        open = wanted;
        ensure!(call(Request::Status)?["sessions"] == open + 1, "some sessions have ended");
        // Answered once the records of those logins are written, which is not the activation's cost.
        opening += timed(|| call(Request::Observations { since: None }))?;
        let toggle = median_batch(4, || {
            call(Request::Activate { roles: roles(), session: own })?;
            call(Request::Deactivate { roles: roles().roles, session: own }).map(drop)
        })?;
        let memory = [agent.statistic("VmRSS")? << 10, agent.map_memory()?].map(megabytes);
        table::row([open, opening, toggle].map(count).into_iter().chain(memory));
    }
    Ok(())
}

/// Leaves a child in a session of its own until this process closes `held`.
fn hold_session(
    open: Open,
    mut lifeline: &PipeReader,
    held: &mut Option<PipeWriter>,
) -> Result<()> {
    let (mut outcome, mut report) = std::io::pipe()?;
    // SAFETY: this program has one thread.
    if let ForkResult::Child = unsafe { fork() }? {
        held.take();
        let opened = call(Request::Open(open));
        let _ = report.write_all(&[opened.is_ok().into()]).and_then(|()| lifeline.read(&mut [0]));
        // SAFETY: it ends the process, without the destructors that belong to the parent.
        unsafe { nix::libc::_exit(0) }
    }
    drop(report);
    let mut opened = [0];
    outcome.read_exact(&mut opened)?;
    ensure!(opened == [1], "a session was refused");
    Ok(())
}
