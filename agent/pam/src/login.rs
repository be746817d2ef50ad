//! What happens at a login.

#![forbid(unsafe_code)]

use std::path::Path;
use std::time::Duration;

use rbac_host::accounts::Account;
use rbac_host::confined::{self, Confined};
use rbac_model::engine::Reason;
use rbac_protocol::{Client, Error, Open, Request};
use serde::de::IgnoredAny;

/// These change ids within a login, and the caller keeps their session. `keep=a,b` adds others.
const KEEPING: [&str; 12] = [
    "su",
    "su-l",
    "sudo",
    "sudo-i",
    "runuser",
    "runuser-l",
    "doas",
    "polkit-1",
    "chfn",
    "chsh",
    "newgrp",
    "passwd",
];
/// A user's service manager outlives their logins, so it gets no roles. It is still confined.
const BARE: &str = "systemd-user";
const PATIENCE: Duration = Duration::from_secs(20);

pub struct Login {
    pub service: String,
    pub user: String,
    pub options: Vec<String>,
}

pub enum Outcome {
    Done,
    WithoutRoles(String),
    Refused(String),
}

impl Login {
    pub fn open(&self) -> Outcome {
        let mut keeping =
            KEEPING.into_iter().chain(self.option("keep").unwrap_or_default().split(','));
        if keeping.any(|service| service == self.service)
            || rbac_host::readiness::is_switched_off_at_boot()
        {
            return Outcome::Done;
        }
        let client = Client {
            socket: self.option("socket").unwrap_or(rbac_protocol::DEFAULT_SOCKET).into(),
            patience: Some(PATIENCE),
        };
        let open =
            Open { user: Some(self.user.clone()), bare: self.service == BARE, ..Open::default() };
        match client.call::<IgnoredAny>(Request::Open(open)) {
            Ok(_) => Outcome::Done,
            // The login would stay in the caller's session, with the caller's roles.
            Err(Error::Refused(refusal)) if refusal.is(Reason::Sealed) => {
                Outcome::Refused(refusal.message)
            }
            Err(error) if self.may_be_confined() => {
                Outcome::Refused(format!("{} is confined, and {error}", self.user))
            }
            Err(error) => Outcome::WithoutRoles(error.to_string()),
        }
    }

    /// In doubt, everyone but root is.
    fn may_be_confined(&self) -> bool {
        let list = Path::new(self.option("state").unwrap_or(rbac_host::DEFAULT_STATE))
            .join(confined::FILE);
        let trusted = Confined::read(&list).ok().filter(|_| !confined::is_in_doubt());
        match (trusted, Account::by_name(&self.user)) {
            (Some(confined), _) if confined.is_empty() => false,
            (Some(confined), Ok(Some(account))) => confined.includes(&account.person),
            _ => self.user != "root",
        }
    }

    fn option(&self, name: &str) -> Option<&str> {
        self.options.iter().find_map(|option| option.strip_prefix(name)?.strip_prefix('='))
    }
}
