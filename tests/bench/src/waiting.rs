//! How long a login waits while the daemon has other work.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::mount::{MsFlags, mount, umount};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};
use rbac_protocol::{Open, Request};

use crate::agent::{Agent, call, number_after, small_policy};
use crate::scale::large_policies;
use crate::stage::{GOVERNED, Stage, shell, wait_until};
use crate::table::{self, count, megabytes};
use crate::work::timed;

const TREES: &str = "/mnt/trees";
/// Names of trees, with how many files each has and how many of those have a second name.
const SIZES: [(&str, u64, u64); 3] =
    [("small", 1_000, 0), ("large", 1_000_000, 0), ("linked", 100_000, 100_000)];
const IN_A_DIRECTORY: u64 = 100_000;
const COLUMNS: [&str; 7] =
    ["Reload", "Takes", "Logins", "Slowest", "Against idle", "Worker's peak", "Daemon"];
const BURST: usize = 200;
/// Between two logins. It leaves the rest of the one core to the daemon's other work.
const PAUSE: Duration = Duration::from_millis(10);

pub fn measure(stage: &Stage) -> Result<()> {
    stage.put(format!("{GOVERNED}/file"))?;
    make_trees()?;
    let base = small_policy() + "\nusers.root.default = ['worker']";
    let agent = Agent::start(stage, &base)?;
    let idle = idle_login()?;
    println!("\nA login when idle: {}", count(idle));
    table::heading(COLUMNS);
    let mut policy = base.clone();
    for (name, files, linked) in SIZES {
        policy += &format!("\nobjects.{name} = ['{TREES}/{name}']");
        during_reload(
            stage,
            &agent,
            &format!("adds {} files, {} linked", count(files), count(linked)),
            &policy,
            idle,
        )?;
        if name == "large" {
            policy += "\nroles.new = {}";
            during_reload(stage, &agent, "then adds a role", &policy, idle)?;
        }
    }
    println!("\nOf {BURST} logins at once, {}", burst()?);
    if let Some((name, policy)) = large_policies().into_iter().next() {
        agent.load(stage, &base)?;
        let policy =
            policy + "\n[roles.worker]\n[users.root]\nroles = ['worker']\ndefault = ['worker']";
        table::heading(COLUMNS);
        during_reload(stage, &agent, name, &policy, idle)?;
        unrelated_mount(&agent, name)?;
    }
    Ok(())
}

fn make_trees() -> Result<()> {
    shell(&format!(
        "mkdir {TREES}; mount -t tmpfs -o nr_inodes=0 tmpfs {TREES}; mkdir {TREES}/links"
    ))?;
    for (name, files, linked) in SIZES {
        for index in 0..files {
            if index % IN_A_DIRECTORY == 0 {
                let directory = format!("{TREES}/{name}/{index}");
                fs::create_dir_all(&directory)
                    .and_then(|()| std::env::set_current_dir(directory))?;
            }
            fs::File::create(index.to_string())?;
            if index < linked {
                fs::hard_link(index.to_string(), format!("{TREES}/links/{index}"))?;
            }
        }
    }
    Ok(std::env::set_current_dir("/")?)
}

/// Runs `work` in a child, which writes the number that it returns.
fn start(work: impl FnOnce(&mut UnixStream) -> Result<u64>) -> Result<(Pid, UnixStream)> {
    let (ours, mut theirs) = UnixStream::pair()?;
    // SAFETY: this program has one thread.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        return Ok((child, ours));
    }
    let outcome = work(&mut theirs).and_then(|number| Ok(theirs.write_all(&number.to_ne_bytes())?));
    outcome.unwrap_or_else(|error| eprintln!("{error:#}"));
    // SAFETY: it ends the process, without the destructors that belong to the parent.
    unsafe { nix::libc::_exit(0) }
}

fn result_of((child, mut channel): (Pid, UnixStream)) -> Result<u64> {
    let mut number = [0; 8];
    channel.read_exact(&mut number).context("a child has failed")?;
    let _ = waitpid(child, None);
    Ok(u64::from_ne_bytes(number))
}

/// The request that the PAM module makes. It fails unless it gives the default role.
fn log_in() -> Result<u64> {
    timed(|| {
        let session = call(Request::Open(Open { user: Some("root".into()), ..Open::default() }))?;
        ensure!(session["active"][0]["role"] == "worker", "a login has no role");
        Ok(())
    })
}

fn one_login() -> Result<u64> {
    std::thread::sleep(PAUSE);
    result_of(start(|_| log_in())?)
}

fn idle_login() -> Result<u64> {
    let mut times = (0..51).map(|_| one_login()).collect::<Result<Vec<_>>>()?;
    times.sort_unstable();
    Ok(times[times.len() / 2])
}

fn during_reload(stage: &Stage, agent: &Agent, name: &str, policy: &str, idle: u64) -> Result<()> {
    let (child, channel) = start(|_| agent.load(stage, policy))?;
    let (mut logins, mut slowest, mut peak) = (0, 0, 0);
    while waitpid(child, Some(WaitPidFlag::WNOHANG))? == WaitStatus::StillAlive {
        (logins, slowest) = (logins + 1, one_login()?.max(slowest));
        peak = workers_peak(agent).unwrap_or(0).max(peak);
    }
    let times = [result_of((child, channel))?, logins, slowest].map(count);
    let peak = if peak == 0 { "not seen".into() } else { megabytes(peak << 10) };
    let rest = [
        format!("{:.1}", slowest as f64 / idle as f64),
        peak,
        megabytes(agent.statistic("VmRSS")? << 10),
    ];
    table::row([name.into()].into_iter().chain(times).chain(rest));
    Ok(())
}

/// Its own memory, without the program's pages that it shares with the daemon.
fn workers_peak(agent: &Agent) -> Option<u64> {
    let threads = fs::read_dir(format!("/proc/{}/task", agent.pid())).ok()?.flatten();
    let children: String =
        threads.filter_map(|it| fs::read_to_string(it.path().join("children")).ok()).collect();
    let status =
        fs::read_to_string(format!("/proc/{}/status", children.split_whitespace().next()?)).ok()?;
    status.contains("rbacd-survey").then(|| number_after(&status, "RssAnon").ok())?
}

fn burst() -> Result<String> {
    let on_signal = |channel: &mut UnixStream| {
        channel.read_exact(&mut [0]).map_err(Into::into).and_then(|()| log_in())
    };
    let mut logins = (0..BURST).map(|_| start(on_signal)).collect::<Result<Vec<_>>>()?;
    let mut times = Vec::new();
    let all = timed(|| {
        logins.iter_mut().try_for_each(|(_, channel)| channel.write_all(b"."))?;
        times.extend(logins.drain(..).filter_map(|login| result_of(login).ok()));
        Ok(())
    })?;
    Ok(format!("{} got their roles, all within {}", times.len(), count(all)))
}

/// By the processor time of all the daemon's threads, since nothing waits for this work.
fn unrelated_mount(agent: &Agent, policy: &str) -> Result<()> {
    const ROUNDS: u64 = 20;
    let point = "/mnt/unrelated";
    fs::create_dir(point)?;
    let cost = |action: &dyn Fn() -> Result<()>| -> Result<u64> {
        let mut before = agent.processor_time()?;
        wait_until("the daemon is idle", || {
            std::thread::sleep(100 * PAUSE);
            Ok(std::mem::replace(&mut before, agent.processor_time()?) == before)
        })?;
        for _ in 0..ROUNDS {
            action()?;
            std::thread::sleep(10 * PAUSE);
        }
        Ok((agent.processor_time()? - before) / ROUNDS)
    };
    let both = cost(&|| {
        mount(Some("tmpfs"), point, Some("tmpfs"), MsFlags::empty(), None::<&str>)?;
        std::thread::sleep(10 * PAUSE);
        Ok(umount(point)?)
    })?;
    table::heading([&*format!("The daemon's work with {policy}"), "Instructions"]);
    table::row(["an unrelated mount or unmount".into(), count(both / 2)]);
    table::row([
        "a session, from its opening to its end".into(),
        count(cost(&|| one_login().map(drop))?),
    ]);
    table::row(["opening a session, as its client waits".into(), count(idle_login()?)]);
    Ok(())
}
