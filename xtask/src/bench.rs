//! Running the benchmarks of `tests/bench`.

use std::env;
use std::io::{Seek, Write};
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};

use crate::arch::Arch;
use crate::build::Built;
use crate::guest::{Guest, Processor, WITH_SYSTEMD};
use crate::kernel::Kernel;
use crate::process::run;
use crate::testing::{DATA_VARIABLE, real_data};

#[derive(Args)]
pub struct Options {
    #[arg(long, default_value = "6.12")]
    kernel: Kernel,
    /// Measure wall time on this host instead. It needs root, and loads each enforcer here
    #[arg(long)]
    native: bool,
    /// Compare only these enforcers with the bare kernel
    #[arg(long, value_delimiter = ',', value_parser = PEERS.map(|(name, _)| name), conflicts_with = "native")]
    only: Vec<String>,
    #[arg(default_values = ["peers", "servers", "shapes", "start", "scale", "sessions", "waiting", "record", "report", "check", "fleet"])]
    parts: Vec<Part>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Peers,
    /// nginx and PostgreSQL
    Servers,
    Shapes,
    Start,
    Scale,
    Sessions,
    Waiting,
    /// A backup with `audit = "all"`
    Record,
    /// `rbacctl report` on a million records, always on this host
    Report,
    /// Always on this host
    Check,
    /// 1,000 simulated hosts and etcd, always on this host
    Fleet,
}

/// Each enforcer, with the one security module that its guest boots with. The bare one comes first.
const PEERS: [(&str, &str); 8] = [
    ("bare", "capability"),
    ("rbacd", "bpf"),
    ("rbacd-narrow", "bpf"),
    ("selinux", "selinux"),
    ("rbacd-at-open", "bpf"),
    ("apparmor", "apparmor"),
    ("landlock", "landlock"),
    ("fapolicyd", "capability"),
];
/// How many of them the servers run under.
const WITH_SERVERS: usize = 4;

pub fn bench(options: &Options) -> Result<()> {
    let bench = Bench { built: Built::for_benchmarks()?, kernel: options.kernel };
    let is_wanted =
        |name: &str| options.only.is_empty() || options.only.iter().any(|it| it == name);
    let chosen = |count: usize| {
        PEERS
            .into_iter()
            .take(count)
            .filter(|it| *it == PEERS[0] || is_wanted(it.0))
            .collect::<Vec<_>>()
    };
    for part in &options.parts {
        let name = part.to_possible_value().context("a part has no name")?;
        let name = name.get_name();
        match part {
            Part::Fleet => {
                crate::setup::etcd()?;
                run(Command::new(Built::example("bench")?.path("bench")?).arg("1000"))?;
            }
            Part::Report => {
                let mut cargo = Command::new("cargo");
                cargo.args([
                    "test",
                    "--release",
                    "--package",
                    "rbacd",
                    "--bins",
                    "--",
                    "--ignored",
                    "--nocapture",
                    "benchmark",
                ]);
                run(cargo.env("RBACCTL", bench.built.path("rbacctl")?))?;
            }
            Part::Check => run(bench.here()?.arg(name))?,
            Part::Servers if options.native => {
                println!("left out: the servers, which need a guest")
            }
            _ if options.native => run(bench.here()?.arg(name))?,
            Part::Peers => bench.compare("column", &chosen(PEERS.len()), "")?,
            Part::Servers => bench.compare("servers", &chosen(WITH_SERVERS), WITH_SYSTEMD)?,
            _ => bench.in_guest(name, "", |line| println!("{line}"))?,
        }
    }
    Ok(())
}

struct Bench {
    built: Built,
    kernel: Kernel,
}

impl Bench {
    fn here(&self) -> Result<Command> {
        let (program, search) =
            (self.built.path("rbac-bench")?, env::var_os("PATH").unwrap_or_default());
        let search =
            program.parent().map(PathBuf::from).into_iter().chain(env::split_paths(&search));
        let mut command = Command::new(program);
        command.env("PATH", env::join_paths(search)?);
        command.envs(real_data().map(|data| (DATA_VARIABLE, data)));
        Ok(command)
    }

    fn in_guest(&self, arguments: &str, options: &str, on_line: impl FnMut(&str)) -> Result<()> {
        ensure!(self.kernel.arch == Arch::HOST, "instructions are counted only on this processor");
        let guest = Guest::new(self.kernel, Processor::Counting, options)?;
        self.built.install(&guest)?;
        guest.add(self.built.path("rbac-bench")?, "/usr/bin/rbac-bench")?;
        let mut script = "modprobe loop\n".to_owned();
        if let Some(data) = real_data() {
            guest.add(&data, "/guest/hp-labs")?;
            script += &format!("export {DATA_VARIABLE}=/guest/hp-labs\n");
        }
        script += &format!("rbac-bench {arguments}");
        ensure!(guest.run(&script, on_line)? == 0, "the benchmark failed");
        Ok(())
    }

    /// A boot for each enforcer, so that none pays for another's hooks.
    fn compare(&self, part: &str, enforcers: &[(&str, &str)], options: &str) -> Result<()> {
        let mut columns = tempfile::tempfile()?;
        for (enforcer, module) in enforcers {
            let mut column = String::new();
            self.in_guest(
                &format!("{part} {enforcer}"),
                &format!("lsm={module} {options}"),
                |line| {
                    if line.starts_with('{') { column = line.into() } else { eprintln!("{line}") }
                },
            )?;
            writeln!(columns, "{column}")?;
        }
        columns.rewind()?;
        run(self.here()?.arg("table").stdin(columns))
    }
}
