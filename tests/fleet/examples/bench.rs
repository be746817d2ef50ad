//! Many simulated hosts on one member of etcd, with mutual TLS and the default lease.

use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rbac_fleet::config::Config;
use rbac_fleet::member::Link;
use rbac_host::since_boot;
use rbac_rig::cluster::Cluster;
use rbac_rig::simulated::{Machine, Simulated, block_on, policy, wait_until};

const REVOCATIONS: usize = 10;
const IDLE: Duration = Duration::from_secs(60);

fn main() -> Result<()> {
    let count: usize = std::env::args().nth(1).context("say how many hosts")?.parse()?;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let cluster = Cluster::start(1, true, &[])?;
    let users: String =
        (0..count).map(|it| format!("u{it}.roles = ['plain', 'counted', 'timed']\n")).collect();
    let policy = policy(&format!(
        "[roles]\nplain = {{}}\ncounted.user_limits = {{ activations = 9, per = 'week' }}\n\
         timed.user_limits = {{ total_time = '8h', per = 'week' }}\n[users]\n{users}"
    ))?;
    block_on(async {
        let mut hosts = Vec::new();
        for number in 0..count {
            let text = cluster.config("root", &cluster.addresses(), "")?;
            let text = text.replace("host = 'root'", &format!("host = 'h{number}'"));
            let machine = Machine::at(jiff::Timestamp::now().into())?;
            hosts.push(machine.start(&policy, Some(Config::parse(&text, cluster.path())?))?);
            tokio::time::sleep(Duration::from_millis(15)).await;
        }
        let is_up = |host: &Simulated| {
            host.member.as_ref().is_some_and(|it| matches!(*it.link.borrow(), Link::Up(_)))
        };
        wait_until("all hosts are in touch", async || hosts.iter().all(is_up)).await?;
        println!("{count} hosts");

        idle(&cluster, &hosts, "no shared activation").await?;
        revocations(&hosts).await?;
        activations(&hosts, "counted", 0).await?;
        idle(&cluster, &hosts, &format!("{count} with a limit on activations")).await?;
        activations(&hosts, "timed", 1).await?;
        idle(&cluster, &hosts, &format!("and {count} with a time budget")).await
    })
}

fn round_trips(host: &Simulated) -> u64 {
    host.member.as_ref().map_or(0, |it| it.round_trips())
}

async fn idle(cluster: &Cluster, hosts: &[Simulated], case: &str) -> Result<()> {
    let pid = cluster.pid(0).context("etcd has ended")?;
    let read = || -> Result<(f64, f64)> {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))?;
        let ticks: f64 = stat.split(' ').skip(13).take(2).flat_map(str::parse::<f64>).sum();
        Ok((hosts.iter().map(round_trips).sum::<u64>() as f64, ticks))
    };
    // The sessions have been listed by then.
    tokio::time::sleep(Duration::from_secs(2)).await;
    let before = read()?;
    tokio::time::sleep(IDLE).await;
    let (after, seconds) = (read()?, IDLE.as_secs_f64());
    let (requests, share) = ((after.0 - before.0) / seconds, (after.1 - before.1) / seconds);
    println!("idle, {case}: {requests:.0} requests a second, {share:.0}% of a core in etcd");
    Ok(())
}

async fn revocations(hosts: &[Simulated]) -> Result<()> {
    let mut slowest = Vec::new();
    for (number, origin) in hosts.iter().enumerate().take(REVOCATIONS) {
        let asked = since_boot()?;
        origin.command(&format!("deassign plain from u{number}")).await?;
        wait_until("all have it", async || hosts.iter().all(|it| it.overridden_at.get() > asked))
            .await?;
        let mut delays: Vec<i64> = hosts.iter().map(|it| it.overridden_at.get() - asked).collect();
        delays.sort_unstable();
        slowest.push(delays[(delays.len() * 99).div_ceil(100) - 1] / 1_000_000);
    }
    slowest.sort_unstable();
    let (median, worst) = (slowest[slowest.len() / 2], slowest[slowest.len() - 1]);
    println!(
        "a revocation is at 99% of them after {median} ms, and after {worst} ms at worst of {}",
        slowest.len()
    );
    Ok(())
}

/// A heartbeat that falls within one is counted too.
async fn activations(hosts: &[Simulated], role: &str, offset: usize) -> Result<()> {
    let (mut trips, mut times) = (Vec::new(), Vec::new());
    for (number, host) in hosts.iter().enumerate() {
        let (before, asked) = (round_trips(host), since_boot()?);
        host.open(&format!("u{}", (number + offset) % hosts.len()), &[role]).await?;
        trips.push(round_trips(host) - before);
        times.push((since_boot()? - asked) as f64 / 1e6);
    }
    trips.sort_unstable();
    times.sort_by(f64::total_cmp);
    let (middle, most) = (trips.len() / 2, trips[trips.len() - 1]);
    println!(
        "activating `{role}`: {} round trips and {:.1} ms; {most} round trips at most",
        trips[middle], times[middle]
    );
    Ok(())
}
