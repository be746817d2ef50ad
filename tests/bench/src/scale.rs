//! The daemon when idle, with large policies and with many sessions.

use std::io::{PipeReader, PipeWriter, Read, Write};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::unistd::{ForkResult, fork};
use rbac_protocol::{Open, Request, Roles};
use rbac_tests::hp_labs::Set;

use crate::agent::{Agent, call, open_window};
use crate::stage::{GOVERNED, Stage, output, shell};
use crate::table::{self, count, megabytes};
use crate::work::{median_batch, timed};

/// The sessions are spread over this many users besides root, whose activation is measured.
const USERS: u64 = 100;
const IDLE: Duration = Duration::from_secs(120);
const SESSION_COUNTS: [u64; 3] = [10, 1_000, 10_000];

pub fn measure(stage: &Stage) -> Result<()> {
    stage.put(format!("{GOVERNED}/file"))?;
    let small = format!(
        "version = 1\ntimezone = 'UTC'\nobjects.data = ['{GOVERNED}']
         roles.worker = {{ when = '{}', allow.data = ['read'] }}
         users.root.roles = ['worker']",
        open_window()
    );
    table::heading(["Policy", "Load", "Daemon", "Daemon's peak", "Maps"]);
    for (name, policy) in [("one object", small.clone())].into_iter().chain(large_policies()) {
        let agent = Agent::start(stage, "version = 1")?;
        let load = count(agent.load(stage, &policy)?);
        call(Request::Status)?;
        let [now, peak] = [agent.statistic("VmRSS")?, agent.statistic("VmHWM")?].map(|it| it << 10);
        table::row(
            [name.into(), load].into_iter().chain([now, peak, agent.map_memory()?].map(megabytes)),
        );
    }

    let agent = Agent::start(stage, &(small + &add_users(stage)?))?;
    let wake_ups = || agent.statistic("voluntary_ctxt_switches");
    std::thread::sleep(Duration::from_secs(1));
    let before = wake_ups()?;
    std::thread::sleep(IDLE);
    println!("\nWake-ups in {} idle seconds: {}", IDLE.as_secs(), wake_ups()? - before);
    with_sessions(&agent)
}

pub fn time_check() -> Result<()> {
    table::heading(["Policy", "`rbacctl check`"]);
    for (name, policy) in large_policies() {
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(policy.as_bytes())?;
        let check = |_| timed(|| output(Command::new("rbacctl").arg("check").arg(file.path())));
        let times = (0..3).map(check).collect::<Result<Vec<_>>>()?;
        let fastest = times.into_iter().min().context("nothing was timed")?;
        table::row([name.into(), format!("{:.2} s", fastest as f64 / 1e9)]);
    }
    Ok(())
}

fn large_policies() -> Vec<(&'static str, String)> {
    let Some(data) = std::env::var_os("RBAC_HP_LABS") else {
        eprintln!("left out: americas_large, for want of RBAC_HP_LABS; see docs/development.md");
        return Vec::new();
    };
    let set = Set::read(Path::new(&data), "americas_large");
    vec![
        ("americas_large", set.policy(GOVERNED)),
        ("ten times that", set.times(10).policy(GOVERNED)),
    ]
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
    let roles = || Roles { roles: vec!["worker".into()], ..Roles::default() };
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
