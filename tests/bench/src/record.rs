//! What `audit = "all"` adds to a backup.

use anyhow::{Result, ensure};
use rbac_protocol::{LogFilter, Request};

use crate::agent::{Agent, SOCKET, call, small_policy};
use crate::stage::{ELSEWHERE, GOVERNED, Stage, shell};
use crate::table::{self, count};
use crate::work::timed;

const FILES: usize = 100_000;

pub fn measure(stage: &Stage) -> Result<()> {
    shell(&format!("mount -o remount,nr_inodes=0 {ELSEWHERE}"))?;
    for index in 0..FILES {
        stage.put(format!("{ELSEWHERE}/{}/{index}", index / 1000))?;
    }
    let tar = format!(
        "rbacctl --socket {SOCKET} run --role worker -- tar -cf - -C {ELSEWHERE} . --exclude '*.tar' | wc -c"
    );
    let plain = small_policy().replace(GOVERNED, ELSEWHERE);
    let audited =
        plain.replace("objects.data = [", "objects.data.audit = 'all'\nobjects.data.paths = [");
    table::heading(["A tar of 100,000 files", "Until all is in the history", "Then sending it on"]);
    for (name, policy) in [("by default", &plain), ("with `audit = \"all\"`", &audited)] {
        let agent = Agent::start(stage, policy)?;
        let last = Request::Log(LogFilter { limit: Some(1), ..LogFilter::default() });
        let stored = timed(|| shell(&tar).and_then(|_| call(last.clone())))?;
        let worked = agent.processor_time()?;
        let mut so_far = 0;
        while std::mem::replace(&mut so_far, agent.processor_time()?) + 1_000_000 < so_far {
            std::thread::sleep(std::time::Duration::from_secs(1));
        }
        let report = shell(&format!("rbacctl --socket {SOCKET} report --format csv"))?;
        ensure!(
            policy == &plain || report.lines().count() > FILES,
            "files are missing from the report"
        );
        table::row([name.into(), count(stored), count(so_far - worked)]);
    }
    Ok(())
}
