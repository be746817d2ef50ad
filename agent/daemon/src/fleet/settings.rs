//! Whether this host is in a fleet, and what it knows of that.

use std::path::Path;
use std::rc::Rc;

use anyhow::Result;
use rbac_engine::Membership;
use rbac_fleet::config::{Config, DEFAULT_LEASE};
use rbac_fleet::member::Member;
use rbac_host::policy_files::Writers;
use rbac_terms::names::Name;

/// A copy of the last terms that could be read.
const MEMBERSHIP: &str = "membership.json";

pub struct Settings {
    /// `None` only if `fleet.toml` has never been usable.
    pub membership: Option<Membership>,
    /// Or why `fleet.toml` cannot be used. The host is then cut off from its fleet, not free of it.
    pub member: Result<Rc<Member>, String>,
}

impl Settings {
    /// `stored` is the fleet that the state database knows of.
    pub fn read(file: &Path, state: &Path, stored: Option<&Name>, host: &Name) -> Option<Self> {
        let copy = state.join(MEMBERSHIP);
        if file.symlink_metadata().is_err_and(|it| it.kind() == std::io::ErrorKind::NotFound) {
            let _ = std::fs::remove_file(copy);
            return None;
        }
        let (membership, member) = match Config::load(file, Writers::OnlyRoot) {
            Ok(config) => {
                keep(&copy, &config.membership)
                    .unwrap_or_else(|error| log::warn!("cannot write {MEMBERSHIP}: {error:#}"));
                (Some(config.membership.clone()), Ok(Member::new(config)))
            }
            Err(error) => {
                let last = std::fs::read(copy).ok().and_then(|it| serde_json::from_slice(&it).ok());
                let assumed = stored.map(|fleet| Membership {
                    fleet: fleet.clone(),
                    host: host.clone(),
                    lease: DEFAULT_LEASE,
                    max_offline: None,
                });
                (last.or(assumed), Err(format!("{error:#}")))
            }
        };
        Some(Self { membership, member })
    }
}

fn keep(path: &Path, membership: &Membership) -> Result<()> {
    Ok(rbac_host::files::replace(path, &serde_json::to_vec(membership)?, 0o600)?)
}
