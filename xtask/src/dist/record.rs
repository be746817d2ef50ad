//! Has a release write the files in `tests/stored`, which every later one must open.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

use crate::build::workspace;
use crate::guest::{Guest, Processor};
use crate::kernel::Kernel;
use crate::process::{output, run};
use crate::setup;

pub fn record(programs: &Path, policies: &Path, processor: Processor) -> Result<()> {
    let rbacctl = programs.join("rbacctl").canonicalize()?;
    let version = output(Command::new(&rbacctl).arg("--version"))?;
    let series = version.split_once(' ').and_then(|(_, number)| Some(number.rsplit_once('.')?.0));
    let stored = workspace().join("tests/stored").join(series.context("rbacctl gave no version")?);
    ensure!(!stored.exists(), "{} is recorded already", stored.display());
    let archive = state(programs, processor)?;
    fs::create_dir(&stored)?;
    let unpack = r#"base64 --decode "$0" | tar -xJ --no-same-owner --touch"#;
    run(Command::new("sh").args(["-ec", unpack]).arg(archive.path()).current_dir(&stored))?;
    run(Command::new("cp").arg("-rT").arg(policies).arg(stored.join("policies")))?;
    Ok(fs::write(stored.join("reviews.txt"), reviews(&rbacctl, policies)?)?)
}

/// For each example: lines of a question, and of the exit code with the answer.
fn reviews(rbacctl: &Path, policies: &Path) -> Result<String> {
    let files =
        output(Command::new("sh").args(["-c", "ls *.toml */*.toml"]).current_dir(policies))?;
    let mut lines = String::new();
    for file in files.lines() {
        for review in ["access", "ssd", "dsd", "walls"] {
            let question = format!("review {review} --policy {file} --at 2027-01-04T10:00 --json");
            let said =
                Command::new(rbacctl).args(question.split(' ')).current_dir(policies).output()?;
            let code = said.status.code().context("rbacctl was killed")?;
            lines +=
                &format!("{question}\n{code} {}\n", String::from_utf8(said.stdout)?.trim_end());
        }
    }
    Ok(lines)
}

/// What `tests/stored/record` prints.
fn state(programs: &Path, processor: Processor) -> Result<NamedTempFile> {
    let guest = Guest::new(Kernel::OLDEST, processor, "")?;
    let etcd = setup::etcd()?.join("usr/bin");
    for (directory, names) in [(programs, ["rbacd", "rbacctl"]), (&etcd, ["etcd", "etcdctl"])] {
        for name in names {
            guest.add(&directory.join(name), &format!("/usr/bin/{name}"))?;
        }
    }
    guest.add(&workspace().join("tests/stored/record"), "/guest/record")?;

    let mut archive = String::new();
    let code = guest.run("/guest/record", |line| match line.strip_prefix("tar: ") {
        Some(piece) => archive += piece,
        None => println!("{line}"),
    })?;
    ensure!(code == 0, "tests/stored/record failed");
    let encoded = NamedTempFile::new()?;
    fs::write(&encoded, archive)?;
    Ok(encoded)
}
