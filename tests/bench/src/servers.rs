//! Debian's nginx and PostgreSQL, started by their own units, with their clients on the same core.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::agent::{Agent, SOCKET, open_window};
use crate::comparison::{Column, Figure};
use crate::enforcers::{FORBIDDEN_FILE, Kind, forbid_by_label};
use crate::stage::{DISK, FORBIDDEN, Stage, shell};
use crate::work::is_denied;

const RUNS: usize = 5;
const PAGE: &str = "/var/www/html/a/b/page";
/// Each moves to the disk in memory, and is then mounted where it was.
const MOVED: [&str; 4] =
    ["/var/www", "/var/log/nginx", "/var/lib/postgresql", "/var/log/postgresql"];
/// Scale 2 makes 30 MB of tables.
const SETTINGS: &str = "shared_buffers = 4MB\nautovacuum = off\ncheckpoint_timeout = 1d";
/// A program's name follows.
const AS_POSTGRES: &str =
    "setpriv --reuid postgres --regid postgres --clear-groups /usr/lib/postgresql/15/bin/";

pub fn measure(kind: Kind) -> Result<Column> {
    ensure!(std::env::var_os("RBAC_GUEST").is_some(), "run this with `cargo xtask bench servers`");
    let stage = Stage::build_for_all()?;
    stage.put(FORBIDDEN_FILE)?;
    stage.put(PAGE)?;
    for (number, path) in MOVED.iter().enumerate() {
        shell(&format!("cp -a {path} {DISK}/{number}; mount --bind {DISK}/{number} {path}"))?;
    }
    std::fs::write("/etc/postgresql/15/main/conf.d/bench.conf", SETTINGS)?;
    shell("sed -i '1i host all all 127.0.0.1/32 trust' /etc/postgresql/15/main/pg_hba.conf")?;
    let agent = match kind {
        Kind::Bare => None,
        Kind::Selinux => forbid_by_label(FORBIDDEN_FILE).map(|()| None)?,
        Kind::Rbacd | Kind::RbacdNarrow => {
            Some(Agent::start(&stage, &policy(kind != Kind::Rbacd))?)
        }
        _ => bail!("the servers are not measured under {}", kind.name()),
    };
    for file in [PAGE, "/var/lib/postgresql/15/main/PG_VERSION"] {
        ensure!(agent.is_none() || is_denied(Path::new(file)), "{file} is not governed");
    }
    shell("ip link set lo up; systemctl start nginx postgresql@15-main")?;
    shell(&format!("{AS_POSTGRES}pgbench --initialize --quiet --scale 2"))?;

    let over_tcp =
        format!("PGSSLMODE=disable PGHOST=127.0.0.1 {AS_POSTGRES}pgbench -n --random-seed 1");
    let is_governed = shell(&format!("{over_tcp} -t 1")).is_err();
    ensure!(is_governed == (kind == Kind::RbacdNarrow), "the port is not governed as it should be");
    let client = if is_governed {
        format!("rbacctl --socket {SOCKET} run --role client -- env")
    } else {
        String::new()
    };

    let rows = [
        (
            "nginx, a request for 4 kB",
            "ab -q -k -n 2000 http://127.0.0.1/a/b/page".into(),
            "Requests per second:",
        ),
        (
            "PostgreSQL, pgbench's select",
            format!("{AS_POSTGRES}pgbench -n --random-seed 1 -S -t 2000"),
            "tps =",
        ),
        (
            "PostgreSQL, pgbench's TPC-B",
            format!("{AS_POSTGRES}pgbench -n --random-seed 1 -t 300"),
            "tps =",
        ),
        ("PostgreSQL over TCP, select", format!("{client} {over_tcp} -S -t 2000"), "tps ="),
        ("PostgreSQL over TCP, TPC-B", format!("{client} {over_tcp} -t 300"), "tps ="),
    ];
    let figure = |(work, command, label): (&str, String, &str)| {
        let before = blocks_read()?;
        let runs = (0..RUNS).map(|_| time_of_one(&command, label)).collect::<Result<Vec<_>>>()?;
        let blocks = (blocks_read()? - before) / RUNS as u64;
        ensure!(blocks > 0 || !command.contains(AS_POSTGRES), "the tables fit in the buffers");
        eprintln!("{}, {work}: {runs:?}, and {blocks} blocks read in each", kind.name());
        let nanoseconds = runs.into_iter().min().unwrap_or_default();
        Ok(Figure { work: work.into(), nanoseconds, is_job: true })
    };
    Ok(Column { enforcer: kind, rows: rows.into_iter().map(figure).collect::<Result<_>>()? })
}

fn policy(has_port: bool) -> String {
    let client = format!(
        "[objects.port]\ntcp = ['localhost:5432']
         [roles.client]\nwhen = '{}'\nallow.port = ['connect']
         [users.root]\nroles = ['client']",
        open_window()
    );
    format!(
        "version = 1
         timezone = 'UTC'
         [objects]
         site = ['/var/www']
         web-logs = ['/var/log/nginx']
         database = ['/var/lib/postgresql', '/var/log/postgresql']
         forbidden = ['{FORBIDDEN}']
         [roles]
         web.allow = {{ site = ['read'], web-logs = ['write'] }}
         database.allow.database = ['read', 'write']
         [services]
         nginx.roles = ['web']
         'postgresql@*'.roles = ['database']
         {}",
        if has_port { &client } else { "" }
    )
}

/// From files, by PostgreSQL.
fn blocks_read() -> Result<u64> {
    let query = "select sum(blks_read) from pg_stat_database";
    Ok(shell(&format!("cd /; {AS_POSTGRES}psql -Atc '{query}'"))?.trim().parse()?)
}

/// From the rate that `command` prints after `label`.
fn time_of_one(command: &str, label: &str) -> Result<i64> {
    let printed = shell(&format!("sync; {command}"))?;
    ensure!(!printed.contains("Non-2xx"), "nginx did not serve the page:\n{printed}");
    let rate = printed.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
    let rate: f64 = rate.with_context(|| format!("no rate in:\n{printed}"))?.parse()?;
    Ok((1e9 / rate) as i64)
}
