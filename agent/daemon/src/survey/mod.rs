//! Where the policy's paths lie: on which filesystems, under which names from their roots, and with
//! which hard links. A survey is a value, made off the core's thread from the one before it.

mod claims;
mod disks;
mod exposures;
mod identities;
mod paths;
mod searches;
mod sight;
mod snapshots;
mod targets;
#[cfg(test)]
mod tests;
mod trees;
mod worker;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use claims::{Claimed, Host};
pub use paths::{Occasion, owner_of};
use paths::{Paths, Resolved, Resolver};
use rbac_compile::{Layout, label_of};
use rbac_host::mounts::{self, Mount};
use rbac_policy::Policy;
use rbac_policy::paths::{shown, standing};
use rbac_protocol::Progress;
use rbac_terms::{Diagnostic, Name, ObjectId, Report, Severity};
use searches::Passed;
use sight::{Folding, Sight};
pub use targets::Targets;
pub use trees::SearchId;
use trees::{Finding, Retries, TreeKey, Trees};
use worker::{Ending, Job, Word};
pub use worker::{Worker, serve as serve_as_worker};

use crate::kernel::Needs;

/// Distributions give some programs several names here. They are placed before a search begins,
/// so that they run meanwhile.
const PROGRAM_DIRECTORIES: [&str; 8] = [
    "/bin",
    "/sbin",
    "/usr/bin",
    "/usr/sbin",
    "/usr/libexec",
    "/usr/lib/git-core",
    "/usr/local/bin",
    "/usr/local/sbin",
];

#[derive(Clone)]
pub struct Survey {
    pub policy: Arc<Policy>,
    pub layout: Layout,
    pub paths: Paths,
    pub targets: Targets,
    /// Those that the paths lead through.
    symlinks: BTreeSet<PathBuf>,
    pub mounts: Vec<Mount>,
    pub trees: Trees,
    /// The objects by the labels that the kernel knows them by.
    pub labels: HashMap<u64, ObjectId>,
    /// The policy's files, for messages that point into them.
    sources: Report,
    /// Mounts beneath an object that show files from elsewhere.
    left_out: BTreeSet<u64>,
    /// The points of the mounts that paths lead to.
    points: BTreeSet<OsString>,
    /// A filesystem with claims has gone since the mounts were read.
    has_forgotten: bool,
    /// Symlinks that searches have passed, so that no load need read the trees again for them.
    passed_links: Arc<BTreeSet<OsString>>,
    folding: Folding,
    /// The points of the mounts that did not answer.
    silent: BTreeSet<OsString>,
    /// What went wrong in resolving the written paths, and in claiming them.
    unresolved: Option<String>,
    unclaimed: Option<String>,
    /// A filesystem that truncates on its server holds a policy path, or is about to.
    governs_servers: bool,
}

/// What a search has found, and when it began.
pub struct Found {
    search: SearchId,
    began: u32,
    findings: BTreeMap<TreeKey, Finding>,
    passed: Passed,
}

impl Survey {
    /// From the mount table alone, so that no server can hold it up. `stored` is from
    /// [`Trees::to_bytes`].
    pub fn blind(
        policy: Arc<Policy>,
        targets: &Targets,
        stored: &[u8],
        sources: &Report,
    ) -> Result<Self> {
        let paths = paths::as_last_time(&paths::written(&policy), targets);
        let table = mounts::read_with_hidden()?;
        let (sight, report) = (Sight::default(), &mut sources.without_findings());
        let mut survey = Self::claiming(policy, paths, targets.clone(), table, sight, report);
        let stored = Trees::from_bytes(stored, &survey.trees);
        survey.bind(&stored);
        Ok(survey)
    }

    /// Of `policy`, as its paths resolve now. `targets` is what its last survey left there.
    pub fn next(
        &self,
        policy: Arc<Policy>,
        targets: &mut Targets,
        occasion: Occasion,
        worker: &mut Worker,
        report: &mut Report,
    ) -> Result<Self> {
        let survey = self.look(policy, &self.targets.and(targets), occasion, worker, report)?;
        targets.clone_from(&survey.targets);
        Ok(survey)
    }

    /// After a mount, an unmount or a change of a symlink.
    pub fn again(&self, occasion: Occasion, worker: &mut Worker) -> Result<Self> {
        let mut report = self.sources();
        let survey =
            self.look(self.policy.clone(), &self.targets, occasion, worker, &mut report)?;
        if !survey.left_out.is_subset(&self.left_out) || survey.targets != self.targets {
            report.diagnostics().iter().for_each(|warning| log::warn!("{}", warning.message));
        }
        Ok(survey)
    }

    fn look(
        &self,
        policy: Arc<Policy>,
        earlier: &Targets,
        occasion: Occasion,
        worker: &mut Worker,
        report: &mut Report,
    ) -> Result<Self> {
        let (mounts, hidden) = mounts::read_with_hidden()?;
        let visible: Vec<&Mount> = mounts.iter().filter(|it| !hidden.contains(&it.id)).collect();
        let written = paths::written(&policy);
        let mut sight = Sight::of(
            &written,
            earlier,
            occasion == Occasion::Notice,
            &visible,
            &self.folding,
            worker,
        )?;
        // A link that is removed and made again is still watched in between.
        if Arc::ptr_eq(&policy, &self.policy) {
            sight.symlinks.extend(self.symlinks.iter().cloned());
        }
        let resolver =
            Resolver { occasion, policy: &policy, earlier, governed: &self.paths, report };
        let Resolved { paths, mut targets, deleted } =
            resolver.resolve(&written, std::mem::take(&mut sight.leads));
        let unresolved = first_error(report);
        targets.homes = sight.origins.homes(&paths, &mounts, &earlier.homes).into_iter().collect();
        targets.on_btrfs.clone_from(&earlier.on_btrfs);

        let mut survey = Self {
            unresolved,
            ..Self::claiming(policy, paths, targets, (mounts, hidden), sight, report)
        };
        survey.succeed(self, &deleted);
        survey.refuse_unknown_snapshots(report);
        survey.sort_disks(earlier, self.layout.disks.loop_file);
        survey.place_programs(worker)?;
        Ok(survey)
    }

    fn claiming(
        policy: Arc<Policy>,
        paths: Paths,
        targets: Targets,
        (mounts, hidden): (Vec<Mount>, BTreeSet<u64>),
        sight: Sight,
        report: &mut Report,
    ) -> Self {
        let visible: Vec<Mount> =
            mounts.iter().filter(|it| !hidden.contains(&it.id)).cloned().collect();
        let sources = sight.origins.sources(&targets.homes, &paths, &visible);
        let copies = sight.origins.copies(&paths, &mounts, &sources);
        let originals: Vec<Mount> =
            mounts.iter().filter(|it| !copies.contains(&it.device)).cloned().collect();
        let host = Host {
            mounts: &originals,
            hidden: &hidden,
            folding: &sight.folding,
            symlinks: &sight.symlinks,
        };
        let Claimed { mut layout, mut trees, left_out } =
            Claimed::by(&policy, &paths, &host, report);
        layout.sources = sources;
        trees.note_origins(|mount| sight.origins.mounts.get(&mount).map_or(0, |top| top.volume));
        let mut survey = Self {
            labels: policy
                .objects
                .iter()
                .map(|(id, _)| (label_of(policy.objects.name(id)), id))
                .collect(),
            sources: report.without_findings(),
            targets,
            symlinks: sight.symlinks,
            folding: sight.folding,
            silent: sight.silent,
            unresolved: None,
            unclaimed: first_error(report),
            governs_servers: false,
            has_forgotten: false,
            passed_links: Arc::default(),
            points: visible.into_iter().map(|it| it.point.into()).collect(),
            policy,
            layout,
            paths,
            mounts,
            trees,
            left_out,
        };
        survey.governs_servers = survey.finds_servers();
        survey
    }

    /// A filesystem that was unmounted lazily still has open files, which stay governed.
    fn succeed(&mut self, old: &Self, deleted: &BTreeSet<OsString>) {
        self.remember_symlinks(old.passed_links.iter().cloned());
        let translate = |object| self.policy.objects.id(old.policy.objects.name(object));
        for (device, claims) in &old.layout.filesystems {
            if !claims.is_empty() && !self.mounts.iter().any(|it| it.device == *device) {
                let claims = claims
                    .iter()
                    .filter_map(|(path, object)| Some((path.clone(), translate(*object)?)));
                self.layout.filesystems.insert(*device, claims.collect());
                self.layout
                    .ambiguous
                    .extend(old.layout.ambiguous.get(device).map(|it| (*device, it.clone())));
                self.layout
                    .narrowed
                    .extend(old.layout.narrowed.get(device).map(|it| (*device, it.clone())));
                self.governs_servers |= old.governs_servers;
            }
        }
        (self.layout.btrfs, self.layout.search) = (old.layout.btrfs, old.layout.search);
        self.bind(&old.trees.without(deleted));
    }

    fn bind(&mut self, known: &Trees) {
        self.trees.inherit(known, &self.layout, &self.policy);
        self.trees.begin_searches(&self.layout, &self.points, Retries::Now);
        self.trees.bind(&mut self.layout);
        self.expect_snapshots();
    }

    fn has_btrfs(&self) -> bool {
        self.mounts.iter().any(|mount| mount.kind == "btrfs")
    }

    fn place_programs(&mut self, worker: &mut Worker) -> Result<()> {
        let is_in_doubt = |directory: &&str| {
            let mut holders =
                self.mounts.iter().filter(|mount| Path::new(directory).starts_with(&mount.point));
            holders.any(|mount| self.layout.unscanned.contains(&mount.device))
        };
        let directories: Vec<OsString> =
            PROGRAM_DIRECTORIES.into_iter().filter(is_in_doubt).map(Into::into).collect();
        if directories.is_empty() {
            return Ok(());
        }
        let job = Job::Enclose { directories, on_btrfs: self.has_btrfs() };
        // If it hangs, those that it has not reached stay in doubt.
        let _ = worker.ask(&job, sight::PATIENCE, |word| {
            if let Word::Enclosed(files, names) = word {
                for file in files {
                    if !names.iter().any(|name| self.may_claim(file.device, name.as_ref())) {
                        self.layout
                            .settled
                            .entry(file.device)
                            .and_modify(|it| _ = it.outside.insert(file));
                    }
                }
            }
            Ok(())
        })?;
        Ok(())
    }

    /// Whether an object claims this host's `path` on that device, under whatever name.
    fn may_claim(&self, device: u32, path: &Path) -> bool {
        let Some(claims) = self.layout.filesystems.get(&device) else { return true };
        let mut ways =
            self.mounts.iter().filter(|it| it.device == device && path.starts_with(&it.point));
        ways.any(|mount| owner_of(claims, &claims::within(mount, path)).is_some())
    }

    /// The hooks for such a filesystem take a moment to attach, so those of `/etc/fstab` count
    /// before they are mounted. For a confined session, every file is governed.
    fn finds_servers(&self) -> bool {
        let mut mounted = self.mounts.iter().filter(|mount| mount.truncates_on_server());
        let is_governed = |point: &PathBuf| owner_of(&self.paths, point).is_some();
        // In audit mode too, so that it sees what this hook would refuse.
        let confines = self.policy.would_confine_anyone();
        mounted.any(|mount| confines || self.has_claims_on(mount.device))
            || mounts::planned_network_mounts()
                .map_or(true, |points| points.iter().any(|point| confines || is_governed(point)))
    }

    pub fn has_claims_on(&self, device: u32) -> bool {
        self.layout.filesystems.get(&device).is_some_and(|claims| !claims.is_empty())
    }

    /// The hooks that this policy needs on this host.
    pub fn needs(&self) -> Needs {
        Needs {
            revalidation: self.policy.revalidate,
            servers: self.governs_servers,
            sockets: self.policy.governs_sockets(),
            listing: !self.policy.revalidate && self.layout.governs_a_root(),
            // A lock knows the daemon as a grant knows a program.
            programs: self.policy.lock.is_some()
                || self.policy.narrow_grants().any(|(_, only)| only.program.is_some()),
            owners: self.policy.narrow_grants().any(|(_, only)| only.is_owner),
            makers: self.policy.created_in().next().is_some(),
            ports: self.policy.ports().next().is_some(),
            lock: self.policy.lock.is_some(),
        }
    }

    pub fn sources(&self) -> Report {
        self.sources.clone()
    }

    /// Whether a survey with this mount table could claim anything else. If not, the hooks place a
    /// new filesystem by where it is mounted, and need not be told of it.
    pub fn is_outdated_by(&self, table: &[Mount]) -> bool {
        let is_beneath = |mount: &&Mount| owner_of(&self.paths, &mount.point).is_some();
        // Which of these counts as the original depends on the other mounts of its filesystem.
        let bound: BTreeSet<u32> = self
            .mounts
            .iter()
            .filter(is_beneath)
            .filter(|it| self.left_out.contains(&it.id))
            .map(|it| it.device)
            .collect();
        let matters = |mount: &&Mount| {
            is_beneath(mount)
                || standing(&self.paths, &mount.point).leads_on
                || self.symlinks.iter().any(|link| link.starts_with(&mount.point))
                || bound.contains(&mount.device)
                || (mount.truncates_on_server()
                    && !self.governs_servers
                    && self.policy.would_confine_anyone())
        };
        self.has_forgotten || !self.mounts.iter().filter(matters).eq(table.iter().filter(matters))
    }

    /// Their device numbers may be given out again, to filesystems of which nothing is known.
    pub fn forget(&mut self, gone: &BTreeSet<u32>) {
        self.has_forgotten |= gone.iter().any(|device| self.has_claims_on(*device));
        self.layout.filesystems.retain(|device, _| !gone.contains(device));
        self.trees.forget(gone);
    }

    /// Blocks until the trees that await `search` have been read, or `watch` fails.
    pub fn search(
        &self,
        search: SearchId,
        worker: &mut Worker,
        watch: impl FnMut(Progress) -> Result<()>,
    ) -> Found {
        let (began, mut passed) = (settled_time(), Passed::default());
        Found {
            search,
            began,
            findings: searches::run(
                search,
                &self.trees,
                &self.points,
                self.has_btrfs(),
                worker,
                &mut passed,
                watch,
            ),
            passed,
        }
    }

    pub fn record(&mut self, Found { search, began, findings, passed }: Found) {
        self.remember_symlinks(passed.symlinks);
        self.remember_subvolumes(passed.subvolumes);
        self.trees.record(search, began, findings);
        self.trees.begin_searches(&self.layout, &self.points, Retries::Later);
        self.trees.bind(&mut self.layout);
    }

    /// The kernel knows best, hard links and bind mounts included. `None` if there is no such file.
    pub fn ask_object_of(&self, path: &Path, worker: &mut Worker) -> Result<Option<Option<Name>>> {
        let (job, mut object) =
            (Job::Label { path: path.into(), on_btrfs: self.has_btrfs() }, None);
        let ending = worker.ask(&job, sight::PATIENCE, |word| {
            if let Word::Label(label) = word {
                object =
                    Some(self.labels.get(&label).map(|id| self.policy.objects.name(*id).clone()));
            }
            Ok(())
        })?;
        ensure!(ending == Ending::Done, "the filesystem of {} does not answer", path.display());
        Ok(object)
    }

    pub fn has_symlinks(&self) -> bool {
        !self.symlinks.is_empty()
    }

    /// Whether it has found a symlink that the hooks were not watching under `old`, and that may
    /// therefore have changed since.
    pub fn watches_more_than(&self, old: &Self) -> bool {
        !self.symlinks.is_subset(&old.symlinks)
    }

    fn has_unresolved(&self) -> bool {
        self.unresolved.is_some() || !self.silent.is_empty()
    }

    /// Whether an error has left something open that another try may settle.
    pub fn is_in_doubt(&self) -> bool {
        self.has_unresolved()
            || self.folding.values().any(Option::is_some)
            || self.trees.fault().is_some()
    }

    /// For the administrator whose reload began the search.
    pub fn failed_search(&self) -> Option<Diagnostic> {
        let (path, cause) = self.trees.fault()?;
        let owner =
            self.paths.get(path.as_os_str()).copied().or_else(|| owner_of(&self.paths, path));
        let (mut report, (_, at)) = (self.sources(), owner?);
        let advice =
            "check that filesystem; until then, files with several names may be denied on it";
        report.warn(
            at,
            format!("cannot look for hard links in all of {}: {cause}", shown(path)),
            advice,
        );
        report.diagnostics().pop()
    }

    /// What to raise an alarm about.
    pub fn fault(&self) -> Option<String> {
        let unfinished =
            self.failed_search().map(|it| format!("{}; {}", it.message, it.suggestion));
        let silent = self.silent.first().map(|point| {
            format!(
                "{} does not answer, so the policy's paths there stay as they were",
                point.display()
            )
        });
        self.unresolved.clone().or(self.unclaimed.clone()).or(unfinished).or(silent)
    }
}

/// Whatever changes from now on gets a later time than this, though files are dated by a coarse clock.
pub fn settled_time() -> u32 {
    u32::try_from(jiff::Timestamp::now().as_second() - 1).unwrap_or(0)
}

pub fn first_error(report: &Report) -> Option<String> {
    let error = report.diagnostics().into_iter().find(|it| it.severity == Severity::Error)?;
    Some(format!("{}; {}", error.message, error.suggestion))
}
