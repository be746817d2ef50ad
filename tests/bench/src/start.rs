//! A cold start, the daemon at rest, and one command run in a role.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::agent::{Agent, SOCKET, small_policy};
use crate::stage::{GOVERNED, Stage, shell};
use crate::table::{self, count, megabytes};
use crate::work::median_batch;

pub fn measure(stage: &Stage) -> Result<()> {
    stage.put(format!("{GOVERNED}/file"))?;
    // A guest with no source of entropy would spend a billion instructions on its first random number,
    // and reading the programs from its disk is no part of a start either.
    shell("(head -c1 /dev/random; cat $(command -v rbacd)) > /dev/null")?;
    let began = Instant::now();
    let agent = Agent::spawn(stage, &small_policy())?;
    let waited = u64::try_from(began.elapsed().as_nanos())?;
    let row = |name: &str, figure: String| table::row([name.to_owned(), figure]);
    let worked = agent.processor_time()?;
    table::heading(["What", "Cost"]);
    row("a cold start with one object, the daemon's own work", count(worked));
    row("the same until it is ready, with its waiting", count(waited));
    let resident = || -> Result<String> {
        std::thread::sleep(Duration::from_secs(5));
        Ok(megabytes(agent.statistic("VmRSS")? << 10))
    };
    row("the idle daemon, resident", resident()?);

    let run = ["rbacctl", "--socket", SOCKET, "run", "--role", "worker", "--", "true"];
    let [ours, sudo] = [cost_of(&run)?, cost_of(&["sudo", "true"])?];
    row("`rbacctl run --role R -- true`", count(ours));
    row("`sudo true`", count(sudo));
    row("the one against the other", format!("{:.2}x", ours as f64 / sudo as f64));
    row("the idle daemon after those sessions", resident()?);
    Ok(())
}

/// With all that the daemon does meanwhile, such as ending the session of the call before.
fn cost_of(words: &[&str]) -> Result<u64> {
    median_batch(8, || {
        ensure!(Command::new(words[0]).args(&words[1..]).status()?.success(), "{words:?} failed");
        Ok(())
    })
}
