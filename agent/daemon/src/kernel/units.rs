//! Puts tasks that already run in their services' sessions, and takes them out.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rbac_common::limits::SLICES;
use rbac_common::{Command, Ticket};
use rbac_compile::service_ticket;
use rbac_engine::Engine;
use rbac_host::mounts;
use rbac_policy::login_program;
use rbac_terms::{INIT, Mode, SERVICE_SUFFIX, SLICE_SUFFIX};

use super::Tasks;

/// How far a login server may be from systemd, with scripts between them.
const WRAPPERS: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum Sweep {
    /// The engine is not in force yet. Only tasks in no session join one, which changes nothing for
    /// them until it is, so that no access of theirs falls between the policy and its roles.
    Before,
    After,
}

struct Sweeper<'a> {
    tasks: &'a mut Tasks,
    engine: &'a Engine,
    sweep: Sweep,
    is_locked: bool,
    misplaced: u32,
}

/// Returns how many tasks were not where they belong.
pub fn sweep(tasks: &mut Tasks, engine: &Engine, sweep: Sweep) -> Result<u32> {
    let is_locked = super::lock_mark()?.is_some();
    let mut sweeper = Sweeper { tasks, engine, sweep, is_locked, misplaced: 0 };
    let threads = fs::read_dir("/proc/1/task").context("cannot list systemd's threads")?;
    let threads = threads.filter_map(|it| it.ok()?.file_name().to_str()?.parse().ok());
    sweeper.place(&[INIT.into()], 0, threads.collect())?;

    let root = cgroup_root()?;
    ensure!(
        root.is_some()
            || !Path::new("/run/systemd/system").exists()
            || engine.policy().services.keys().all(|entry| **entry == *INIT),
        "no cgroup2 filesystem is mounted, so boot with systemd.unified_cgroup_hierarchy=1"
    );
    walk(root, |path, id, threads| {
        let names = path.iter().map(|it| it.to_string_lossy());
        let mut names =
            Vec::from_iter(names.map(|it| it.strip_prefix('_').unwrap_or(&it).to_owned()));
        // As the hooks find it: the topmost directory that is no slice.
        let unit = names.iter().position(|it| !it.ends_with(SLICE_SUFFIX));
        names.truncate(unit.map_or(0, |it| it + 1));
        let is_unit =
            names.last().is_some_and(|it| it.ends_with(SERVICE_SUFFIX) || it.ends_with(".scope"));
        sweeper.place(if is_unit { &names } else { &[] }, id, threads)
    })?;
    Ok(sweeper.misplaced)
}

pub fn cgroup_ids() -> Result<BTreeSet<u64>> {
    let mut all = BTreeSet::new();
    walk(cgroup_root()?, |_, id, _| Ok(_ = all.insert(id))).map(|()| all)
}

fn cgroup_root() -> Result<Option<PathBuf>> {
    let root =
        mounts::read()?.into_iter().find(|it| it.kind == "cgroup2" && it.root == Path::new("/"));
    Ok(root.map(|it| it.point))
}

/// Tells of each cgroup: its path from the root, its id and its threads.
fn walk(
    root: Option<PathBuf>,
    mut visit: impl FnMut(&Path, u64, Vec<u32>) -> Result<()>,
) -> Result<()> {
    let Some(root) = root else { return Ok(()) };
    let mut pending = vec![root.clone()];
    while let Some(cgroup) = pending.pop() {
        let (id, threads, beneath) = match read(&cgroup) {
            Ok(found) => found,
            Err(error) if has_gone(&error) => continue,
            Err(error) => return Err(error).context(format!("cannot read {}", cgroup.display())),
        };
        visit(cgroup.strip_prefix(&root)?, id, threads)?;
        pending.extend(beneath);
    }
    Ok(())
}

impl Sweeper<'_> {
    /// `names` are those of the unit's slices from the top, and then its own.
    fn place(&mut self, names: &[String], cgroup: u64, mut threads: Vec<u32>) -> Result<()> {
        let Some(unit) = names.last() else { return self.release(cgroup, &threads) };
        let server = login_program(unit);
        let nearest = names.iter().rev().take(if server.is_some() { 1 } else { 1 + SLICES });
        let entry = nearest.into_iter().find_map(|it| self.engine.policy().service_of(it));
        if entry.is_none() && !unit.ends_with(SERVICE_SUFFIX) && unit != INIT {
            return self.release(cgroup, &threads);
        }
        let ticket =
            entry.map_or(Ticket::NONE, |it| service_ticket(self.engine, it, server.is_some()));
        // A login that did not go through PAM has stayed in the cgroup, and bears no sign.
        if let Some(program) = server {
            let others: Vec<u32> = threads.extract_if(.., |it| !is_server(*it, program)).collect();
            self.release(cgroup, &others)?;
        }
        match self.sweep {
            Sweep::Before if self.is_locked && unit != INIT => Ok(()),
            Sweep::After if self.is_locked && unit != INIT => {
                self.command(Command::FOLLOW, ticket, cgroup, &threads)
            }
            // Until the engine is in force, no role would allow a confined task anything.
            Sweep::Before => {
                self.command(Command::ADOPT_IDLE, ticket.unconfined(), cgroup, &threads)
            }
            Sweep::After => self.command(Command::ADOPT, ticket, cgroup, &threads),
        }
    }

    fn release(&mut self, cgroup: u64, threads: &[u32]) -> Result<()> {
        match self.sweep {
            Sweep::Before => Ok(()),
            Sweep::After => self.command(Command::RELEASE, Ticket::NONE, cgroup, threads),
        }
    }

    fn command(&mut self, verb: u32, ticket: Ticket, cgroup: u64, threads: &[u32]) -> Result<()> {
        if !threads.is_empty() {
            let refuse_traced = (self.engine.policy().mode == Mode::Enforce).into();
            let command =
                Command { verb, ticket, refuse_traced, label: cgroup, ..Command::default() };
            self.misplaced += self.tasks.command_each(command, threads)?;
        }
        Ok(())
    }
}

/// The cgroup's id, its threads, and the cgroups in it.
fn read(cgroup: &Path) -> io::Result<(u64, Vec<u32>, Vec<PathBuf>)> {
    let listed = fs::read_to_string(cgroup.join("cgroup.threads"))?;
    let entries = fs::read_dir(cgroup)?.flatten();
    let beneath = entries.filter(|it| it.file_type().is_ok_and(|kind| kind.is_dir()));
    let threads = listed.lines().flat_map(str::parse).collect();
    Ok((fs::metadata(cgroup)?.ino(), threads, beneath.map(|it| it.path()).collect()))
}

/// Only the owner of a delegated cgroup can make a path too long, and does not thereby stop the rest.
fn has_gone(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound
        || matches!(error.raw_os_error(), Some(libc::ENODEV | libc::ENAMETOOLONG))
}

/// The topmost process that runs `program`. Its children do too, and one may be root's sftp session.
fn is_server(thread: u32, program: &str) -> bool {
    // A script such as `sshd-start` has the process name, but its program is the shell.
    let runs_it = |pid: u32| {
        let file = fs::read_link(format!("/proc/{pid}/exe")).unwrap_or_default();
        file.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(program.as_bytes()))
    };
    let parent = |pid: &u32| status_of(*pid, "PPid")?.parse().ok();
    let ancestors = std::iter::successors(parent(&thread), parent);
    runs_it(thread)
        && status_of(thread, "Uid").is_some_and(|it| it.starts_with("0\t"))
        && ancestors.take(WRAPPERS).find(|pid| *pid == 1 || runs_it(*pid)) == Some(1)
}

fn status_of(pid: u32, field: &str) -> Option<String> {
    let status = fs::read(format!("/proc/{pid}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(":\t")).map(Into::into)
}
