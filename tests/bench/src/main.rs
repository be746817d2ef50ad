//! Prints Markdown tables of nanoseconds. In a counting guest a nanosecond is an instruction.

mod agent;
mod enforcers;
mod peers;
mod scale;
mod sessions;
mod shapes;
mod stage;
mod table;
mod waiting;
mod work;

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use stage::Stage;

#[derive(Parser)]
enum Part {
    /// The same work under each enforcer
    Peers,
    /// Warm cost against the policy's size, the active roles and the path's depth
    Shapes,
    /// The daemon with large policies
    Scale,
    /// The daemon when idle, and with many sessions
    Sessions,
    /// Logins while the daemon reloads, searches or follows mounts
    Waiting,
    /// `rbacctl check` on large policies; needs no root
    Check,
    /// One measurement, under whatever confines this process
    #[command(hide = true)]
    Work {
        workload: work::Workload,
        path: PathBuf,
        #[arg(long)]
        landlock: bool,
    },
}

fn main() -> Result<()> {
    match Part::parse() {
        Part::Peers => peers::compare(&Stage::build()?),
        Part::Shapes => shapes::compare(&Stage::build()?),
        Part::Scale => scale::measure(&Stage::build()?),
        Part::Sessions => sessions::measure(&Stage::build()?),
        Part::Waiting => waiting::measure(&Stage::build()?),
        Part::Check => scale::time_check(),
        Part::Work { workload, path, landlock } => {
            if landlock {
                enforcers::enter_landlock()?;
            }
            println!("{}", workload.measure(&path)?);
            Ok(())
        }
    }
}
