//! Whether this host is in a fleet, and what it knows of that.

use std::path::Path;
use std::rc::Rc;

use rbac_engine::Membership;
use rbac_fleet::config::{Config, DEFAULT_LEASE};
use rbac_fleet::member::Member;
use rbac_host::policy_files::Writers;
use rbac_host::spare;
use rbac_terms::Name;

pub struct Settings {
    /// `None` only if `fleet.toml` has never been usable.
    pub membership: Option<Membership>,
    /// Or why `fleet.toml` cannot be used. The host is then cut off from its fleet, not free of it.
    pub member: Result<Rc<Member>, String>,
}

impl Settings {
    /// `stored` is the fleet that the state database knows of.
    pub fn read(file: &Path, state: &Path, stored: Option<&Name>, host: &Name) -> Option<Self> {
        if file.symlink_metadata().is_err_and(|it| it.kind() == std::io::ErrorKind::NotFound) {
            return None;
        }
        let (membership, member) = match Config::load(file, Writers::OnlyRoot) {
            Ok(config) => (Some(config.membership.clone()), Ok(Member::new(config))),
            Err(error) => {
                let last = spare::read(state, spare::MEMBERSHIP);
                let assumed = stored.map(|fleet| Membership {
                    fleet: fleet.clone(),
                    host: host.clone(),
                    lease: DEFAULT_LEASE,
                    max_offline: None,
                    signers: Vec::new(),
                });
                (last.or(assumed), Err(format!("{error:#}")))
            }
        };
        Some(Self { membership, member })
    }
}
