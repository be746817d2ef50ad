//! The same work with no enforcer and under each one.

use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;

use crate::comparison::{self, Column, Figure};
use crate::enforcers::{FORBIDDEN_FILE, Kind, NAMED_FILE, PROGRAM};
use crate::stage::{GOVERNED, Stage, shell};
use crate::work::FRESH_FILES;
use crate::work::Workload::{self, *};

const FILE: &str = "/mnt/disk/data/a/b/file";
const OUTSIDE: &str = "/mnt/disk/other/a/b/file";
const BESIDE: &str = "/mnt/disk/other/named/b/next";
const ELSEWHERE: &str = "/mnt/elsewhere/a/b/c/file";
const JOBS: &str = "/mnt/disk/data/jobs";

const ROWS: &[(&str, Workload, &str)] = &[
    ("open+close, warm", Open, FILE),
    ("the same, of a policy path itself", Open, NAMED_FILE),
    ("the same, matched by a pattern", Open, "/mnt/disk/other/logs/b/app.log"),
    ("first open of a file", FirstOpen, "/mnt/disk/data/a/files"),
    ("first open in a directory", FirstOpenInDirectory, "/mnt/disk/data/directories"),
    ("create+unlink", Create, "/mnt/disk/data/a/b/new"),
    ("denied open", Denied, FORBIDDEN_FILE),
    ("read 64 bytes", Read, FILE),
    ("write 64 bytes", Write, FILE),
    ("mmap+munmap", Map, FILE),
    ("fork+exec", Exec, PROGRAM),
    ("open+close, in no object", Open, OUTSIDE),
    ("the same, beside a policy path", Open, BESIDE),
    ("the same, beside a pattern", Open, "/mnt/disk/other/logs/b/app.txt"),
    ("read, in no object", Read, OUTSIDE),
    ("open+close, other filesystem", Open, ELSEWHERE),
    ("read, other filesystem", Read, ELSEWHERE),
    ("pipe, write and read", Pipe, "-"),
    ("socket, send and recv", Socket, "-"),
    ("unpack a source tree", Unpack, "/mnt/disk/data/jobs/unpack"),
    ("search it", Search, "/mnt/disk/data/jobs/search"),
    ("sqlite3, 500 transactions", Sqlite, "/mnt/disk/data/jobs/sqlite"),
];

pub fn compare(stage: &Stage) -> Result<()> {
    warm_up(stage)?;
    // No host can unload an SELinux policy again.
    let kinds = Kind::value_variants().iter().filter(|kind| **kind != Kind::Selinux);
    comparison::print(&kinds.map(|kind| column(stage, *kind)).collect::<Result<Vec<_>>>()?)
}

pub fn measure_alone(stage: &Stage, kind: Kind) -> Result<Column> {
    warm_up(stage)?;
    column(stage, kind)
}

/// The first pass also pays for filling the kernel's caches.
fn warm_up(stage: &Stage) -> Result<()> {
    lay_out(stage)?;
    column(stage, Kind::Bare).map(drop)
}

fn lay_out(stage: &Stage) -> Result<()> {
    for (_, workload, path) in ROWS {
        match workload {
            Open | Denied => stage.put(path)?,
            FirstOpen | FirstOpenInDirectory => (0..FRESH_FILES)
                .try_for_each(|index| stage.put(workload.fresh_file(Path::new(path), index)))?,
            _ => {}
        }
    }
    shell(&format!("cp /usr/bin/true {PROGRAM}; mkdir -p {GOVERNED}")).map(drop)
}

fn column(stage: &Stage, kind: Kind) -> Result<Column> {
    let enforcer = kind.start(stage)?;
    let measure = |(work, workload, path): &(&str, Workload, &str)| {
        let workload =
            if matches!((kind, workload), (Kind::Bare, Denied)) { Open } else { *workload };
        let nanoseconds = enforcer.measure(workload, path)?.try_into()?;
        Ok(Figure {
            work: (*work).into(),
            nanoseconds,
            is_job: matches!(workload, Exec | Unpack | Search | Sqlite),
        })
    };
    let rows = ROWS.iter().map(measure).collect::<Result<_>>();
    drop(enforcer);
    shell(&format!("rm -rf {JOBS}; sync"))?;
    Ok(Column { enforcer: kind, rows: rows? })
}
