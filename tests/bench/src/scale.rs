//! The daemon and `rbacctl check` with large policies.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use rbac_protocol::Request;
use rbac_tests::hp_labs::Set;

use crate::agent::{Agent, call, small_policy};
use crate::stage::{GOVERNED, Stage, output};
use crate::table::{self, count, megabytes};
use crate::work::timed;

pub fn measure(stage: &Stage) -> Result<()> {
    stage.put(format!("{GOVERNED}/file"))?;
    table::heading(["Policy", "Load", "Daemon", "Daemon's peak", "Maps"]);
    for (name, policy) in [("one object", small_policy())].into_iter().chain(large_policies()) {
        let agent = Agent::start(stage, "version = 1")?;
        // The clock runs on while the guest waits, as it does for what a start leaves to be done.
        agent.load(stage, "version = 1")?;
        let load = count(agent.load(stage, &policy)?);
        // It writes its caches after the reply, and then frees what that took.
        std::thread::sleep(std::time::Duration::from_secs(5));
        call(Request::Status)?;
        let [now, peak] = [agent.statistic("VmRSS")?, agent.statistic("VmHWM")?].map(|it| it << 10);
        table::row(
            [name.into(), load].into_iter().chain([now, peak, agent.map_memory()?].map(megabytes)),
        );
    }

    Ok(())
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

pub fn large_policies() -> Vec<(&'static str, String)> {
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
