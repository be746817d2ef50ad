//! Running the benchmarks of `tests/bench`.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};

use crate::build::Built;
use crate::guest::{Guest, Processor};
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
    #[arg(default_values = ["peers", "shapes", "scale", "sessions", "waiting", "check", "fleet"])]
    parts: Vec<Part>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Peers,
    Shapes,
    Scale,
    Sessions,
    Waiting,
    /// Always on this host
    Check,
    /// 1,000 simulated hosts and etcd, always on this host
    Fleet,
}

pub fn bench(options: &Options) -> Result<()> {
    let built = Built::product(true)?;
    let (program, data) = (built.path("rbac-bench")?, real_data());
    for part in &options.parts {
        let name = part.to_possible_value().context("a part has no name")?;
        if *part == Part::Fleet {
            crate::setup::etcd()?;
            run(Command::new(Built::example("bench")?.path("bench")?).arg("1000"))?;
            continue;
        }
        if options.native || *part == Part::Check {
            let search = env::var_os("PATH").unwrap_or_default();
            let search =
                program.parent().map(PathBuf::from).into_iter().chain(env::split_paths(&search));
            run(Command::new(program)
                .arg(name.get_name())
                .env("PATH", env::join_paths(search)?)
                .envs(data.iter().map(|data| (DATA_VARIABLE, data))))?;
            continue;
        }
        let guest = Guest::new(options.kernel, Processor::Counting, "")?;
        built.install(&guest)?;
        guest.add(program, "/usr/bin/rbac-bench")?;
        let mut script = "modprobe loop\n".to_owned();
        if let Some(data) = &data {
            guest.add(data, "/guest/hp-labs")?;
            script += &format!("export {DATA_VARIABLE}=/guest/hp-labs\n");
        }
        script += &format!("rbac-bench {}", name.get_name());
        ensure!(guest.run(&script, |line| println!("{line}"))? == 0, "the benchmark failed");
    }
    Ok(())
}
