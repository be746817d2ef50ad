//! Prints Markdown tables of nanoseconds. In a counting guest a nanosecond is an instruction.

mod agent;
mod comparison;
mod enforcers;
mod peers;
mod record;
mod scale;
mod servers;
mod sessions;
mod shapes;
mod stage;
mod start;
mod table;
mod waiting;
mod work;

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use enforcers::Kind;
use stage::Stage;

#[derive(Parser)]
enum Part {
    /// The same work under each enforcer that can be started and stopped in one boot
    Peers,
    /// Its figures under one enforcer, as a line for `table`
    Column { enforcer: Kind },
    /// The same for nginx and PostgreSQL. It takes over their files, so it is only for a guest
    Servers { enforcer: Kind },
    /// Compares the lines on standard input
    Table,
    /// Warm cost against the policy's size, the active roles and the path's depth
    Shapes,
    /// A cold start, the idle daemon, and `rbacctl run` beside sudo
    Start,
    /// The daemon with large policies
    Scale,
    /// The daemon when idle, and with many sessions
    Sessions,
    /// Logins while the daemon reloads, searches or follows mounts
    Waiting,
    /// A backup with `audit = "all"`
    Record,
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
        Part::Column { enforcer } => peers::measure_alone(&Stage::build()?, enforcer)?.print(),
        Part::Servers { enforcer } => servers::measure(enforcer)?.print(),
        Part::Table => comparison::print(&comparison::read()?),
        Part::Shapes => shapes::compare(&Stage::build()?),
        Part::Start => start::measure(&Stage::build()?),
        Part::Scale => scale::measure(&Stage::build()?),
        Part::Sessions => sessions::measure(&Stage::build()?),
        Part::Waiting => waiting::measure(&Stage::build()?),
        Part::Record => record::measure(&Stage::build()?),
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
