//! The same work with no enforcer and under each one.

use std::path::Path;

use anyhow::Result;

use crate::enforcers::{Enforcer, FORBIDDEN_FILE, NAMED_FILE};
use crate::stage::{GOVERNED, Stage, shell};
use crate::table::{self, count};
use crate::work::FRESH_FILES;
use crate::work::Workload::{self, *};

const FILE: &str = "/mnt/disk/data/a/b/file";
const PROGRAM: &str = "/mnt/disk/data/a/b/true";
const OUTSIDE: &str = "/mnt/disk/other/a/b/file";
const BESIDE: &str = "/mnt/disk/other/named/b/next";
const ELSEWHERE: &str = "/mnt/elsewhere/a/b/c/file";
const JOBS: &str = "/mnt/disk/data/jobs";

const ROWS: &[(&str, Workload, &str)] = &[
    ("open+close, warm", Open, FILE),
    ("the same, of a policy path itself", Open, NAMED_FILE),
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
    ("read, in no object", Read, OUTSIDE),
    ("open+close, other filesystem", Open, ELSEWHERE),
    ("read, other filesystem", Read, ELSEWHERE),
    ("pipe, write and read", Pipe, "-"),
    ("socket, send and recv", Socket, "-"),
    ("unpack a source tree", Unpack, "/mnt/disk/data/jobs/unpack"),
    ("search it", Search, "/mnt/disk/data/jobs/search"),
    ("sqlite3, 500 transactions", Sqlite, "/mnt/disk/data/jobs/sqlite"),
];

type Start = fn(&Stage) -> Result<Enforcer>;

const ENFORCERS: [(&str, Start); 5] = [
    ("rbacd", |stage| Enforcer::rbacd(stage, true)),
    ("`revalidate = false`", |stage| Enforcer::rbacd(stage, false)),
    ("AppArmor", Enforcer::apparmor),
    ("Landlock", |_| Ok(Enforcer::Landlock)),
    ("fapolicyd", Enforcer::fapolicyd),
];

pub fn compare(stage: &Stage) -> Result<()> {
    lay_out(stage)?;
    // The first pass also pays for warming the kernel up.
    column(Enforcer::None)?;
    let bare = column(Enforcer::None)?;
    let columns = ENFORCERS.iter().map(|(_, start)| column(start(stage)?));
    let columns = columns.collect::<Result<Vec<_>>>()?;

    table::heading(
        ["Work", "Bare"].into_iter().chain(ENFORCERS.map(|(name, _)| name)).chain(["Ratio"]),
    );
    for (row, (label, workload, _)) in ROWS.iter().enumerate() {
        let added: Vec<i64> = columns.iter().map(|column| column[row] - bare[row]).collect();
        let cell = |added: &i64| match workload {
            Exec | Unpack | Search | Sqlite => {
                format!("{:+.1}%", *added as f64 * 100.0 / bare[row] as f64)
            }
            _ => count(*added),
        };
        let cheaper_peer = added[2].min(added[3]);
        // Against a peer that adds next to nothing, a ratio would only show noise.
        let ratio = (cheaper_peer * 200 > bare[row])
            .then(|| format!("{:.2}", added[0] as f64 / cheaper_peer as f64));
        table::row(
            [label.to_string(), count(bare[row])]
                .into_iter()
                .chain(added.iter().map(cell))
                .chain([ratio.unwrap_or_default()]),
        );
    }
    Ok(())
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

fn column(enforcer: Enforcer) -> Result<Vec<i64>> {
    let measure = |(_, workload, path): &(&str, Workload, &str)| {
        let workload = if matches!((&enforcer, workload), (Enforcer::None, Denied)) {
            Open
        } else {
            *workload
        };
        Ok(enforcer.measure(workload, path)?.try_into()?)
    };
    let column = ROWS.iter().map(measure).collect();
    drop(enforcer);
    shell(&format!("rm -rf {JOBS}; sync"))?;
    column
}
