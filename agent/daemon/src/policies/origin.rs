//! Loading a policy from its files or from a stored copy. All of it may block.

use std::sync::OnceLock;

use rbac_host::policy_files::{RegularFiles, Writers};
use rbac_host::zones::HostZones;
use rbac_policy::load::Loaded;
use rbac_policy::{load, signatures};
use rbac_terms::{Files, Instant, Name, Snapshot, Spellings};

use super::Version;
use crate::failure::Failure;
use crate::survey::first_error;

/// The name that `hosts` is matched against. It is set once, at the start.
pub static HOST: OnceLock<Name> = OnceLock::new();

pub struct Origin {
    /// Its report has no errors.
    pub loaded: Loaded,
    pub version: Version,
    pub condition: Condition,
}

pub enum Condition {
    Sound,
    /// It is in force whole, but would no longer be accepted.
    Flawed(String),
    /// It has objects that were only for the host's former name.
    Renamed {
        former: Name,
        now: Name,
    },
    /// It does not load, and only its paths are in force.
    Shut(String),
}

impl Origin {
    /// Its users and groups are as written.
    pub fn file(path: &str, now: Instant) -> Result<Self, Failure> {
        let mut loaded = load::load(path, &mut Writers::OnlyRoot, &HostZones::default(), now)?;
        loaded.snapshot.signatures = signatures::read(&loaded.snapshot, &mut RegularFiles);
        let version = Version::new(loaded.snapshot.clone(), now);
        Ok(Self::placed(loaded, version))
    }

    /// What the fleet has released is checked like a file, unless it is merely misleading. It was
    /// accepted when it was signed, and may take access away.
    pub fn released(snapshot: Snapshot, digest: String, now: Instant) -> Result<Self, Failure> {
        let loaded = load::load_signed(&snapshot, &HostZones::default(), now)?;
        let version = Version { digest: Some(digest), ..Version::new(snapshot, now) };
        Ok(Self::placed(loaded, version))
    }

    /// On this host. Any errors become its condition.
    fn placed(mut loaded: Loaded, mut version: Version) -> Self {
        let mut condition = first_error(&loaded.report).map_or(Condition::Sound, Condition::Flawed);
        if let Some(host) = HOST.get() {
            loaded.policy.place_on(host, &version.hosts);
            if !loaded.policy.hosts.patterns.is_empty() && !version.hosts.contains(host) {
                version.hosts.push(host.clone());
            }
            if let Some(former) = loaded.policy.hosts.former.first() {
                condition = Condition::Renamed { former: former.clone(), now: host.clone() };
            }
        }
        if loaded.report.has_errors() {
            loaded.report = loaded.report.without_findings();
        }
        Self { loaded, version, condition }
    }

    /// Two entries that turn out to be one person can break a constraint together.
    pub fn respelled(mut self, spellings: Spellings, now: Instant) -> Result<Self, Failure> {
        self.loaded.respell(&spellings, now);
        let report = &mut self.loaded.report;
        match self.condition {
            Condition::Flawed(_) if !report.is_broken() => *report = report.without_findings(),
            _ if report.has_errors() => return Err(report.diagnostics().into()),
            _ => {}
        }
        self.version.spellings = spellings;
        Ok(self)
    }

    pub fn stored(version: &Version, now: Instant) -> Result<Self, Failure> {
        if version.is_refused {
            return Err(anyhow::anyhow!("no policy has been valid yet").into());
        }
        let mut loaded = load::restore(
            &version.snapshot,
            None,
            &HostZones::or_stored(version.zones.clone()),
            now,
        )?;
        loaded.respell(&version.spellings, now);
        Ok(Self::placed(loaded, version.clone()))
    }

    /// The last resort: every path that the stored policy or the file names, and no roles.
    pub fn shut(stored: Option<&Version>, path: &str, cause: &Failure, now: Instant) -> Self {
        let (mut copy, mut on_disk) = (stored.map(|it| it.snapshot.clone()), RegularFiles);
        let mut sources: Vec<(&str, &mut dyn Files)> = Vec::new();
        if let Some((stored, copy)) = stored.zip(copy.as_mut()) {
            sources.push((&stored.snapshot.main, copy));
        }
        sources.push((path, &mut on_disk));
        let mut loaded =
            load::remains(&mut sources, stored.is_some_and(|it| !it.is_refused), rbac_host::zone());
        stored.iter().for_each(|stored| loaded.respell(&stored.spellings, now));
        loaded.report = loaded.report.without_findings();
        let version = stored.cloned().unwrap_or_else(|| Version {
            is_refused: true,
            ..Version::new(loaded.snapshot.clone(), now)
        });
        Self { loaded, version, condition: Condition::Shut(cause.to_string()) }
    }

    /// The last good policy, which is what any old programs enforce; without one, the file. It
    /// fails only if nothing says what to govern.
    pub fn at_start(stored: Option<&Version>, path: &str, now: Instant) -> Result<Self, Failure> {
        if let Some(version) = stored {
            return Ok(Self::stored(version, now)
                .unwrap_or_else(|failure| Self::shut(stored, path, &failure, now)));
        }
        let failure = match Self::file(path, now) {
            Ok(origin) if origin.loaded.policy.lock.is_none() => return Ok(origin),
            Ok(_) => {
                let cause =
                    anyhow::anyhow!("a first lock is a trial, which `rbacctl reload` begins");
                return Ok(Self::shut(None, path, &cause.into(), now));
            }
            Err(failure) => failure,
        };
        let shut = Self::shut(None, path, &failure, now);
        let policy = &shut.loaded.policy;
        if policy.objects.is_empty() && !policy.confines_anyone() { Err(failure) } else { Ok(shut) }
    }
}

impl Condition {
    pub fn is_shut(&self) -> bool {
        matches!(self, Self::Shut(_))
    }

    pub fn alarm(&self) -> Option<String> {
        match self {
            Self::Sound => None,
            Self::Flawed(error) => {
                Some(format!("the policy in force would no longer be accepted: {error}"))
            }
            Self::Renamed { former, now } => Some(format!(
                "this host is now called {now}, and keeps the objects that it had as {former}; correct its \
                 name or the policy's `hosts`, or run `rbacctl reload` to open them"
            )),
            Self::Shut(cause) => Some(format!(
                "NO ROLE WORKS, and the paths that the policy names are shut, until a valid one is reloaded: {cause}"
            )),
        }
    }
}
