//! What happens at a login.

#![forbid(unsafe_code)]

use std::path::Path;
use std::time::Duration;

use rbac_host::accounts::{Account, can_become_root};
use rbac_host::confined::{self, Confined};
use rbac_host::readiness;
use rbac_model::engine::Reason;
use rbac_protocol::{Client, Error, Open, Request};
use serde::Deserialize;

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

/// The one part of a reply that is read. A login that has its session must not fail over the rest,
/// as it could while an upgrade has the module and the daemon of different releases.
#[derive(Deserialize)]
struct Alarms {
    #[serde(default)]
    alarms: Vec<String>,
}

pub enum Outcome {
    Done,
    WithoutRoles(String),
    Refused(String),
}

impl Login {
    /// Also returns the alarms to show, if the user is an administrator.
    pub fn open(&self) -> (Outcome, Vec<String>) {
        let mut keeping =
            KEEPING.into_iter().chain(self.option("keep").unwrap_or_default().split(','));
        if keeping.any(|service| service == self.service) {
            return (Outcome::Done, Vec::new());
        }
        if readiness::is_switched_off_at_boot() {
            return (
                Outcome::Done,
                self.for_administrator(|| vec![readiness::without_daemon().into()]),
            );
        }
        let client = Client {
            socket: self.option("socket").unwrap_or(rbac_protocol::DEFAULT_SOCKET).into(),
            patience: Some(PATIENCE),
        };
        let open =
            Open { user: Some(self.user.clone()), bare: self.service == BARE, ..Open::default() };
        let error = match client.call::<Alarms>(Request::Open(open)) {
            Ok(Alarms { alarms }) => return (Outcome::Done, alarms),
            // The login would stay in the caller's session, with the caller's roles.
            Err(Error::Refused(refusal)) if refusal.is(Reason::Sealed) => {
                return (Outcome::Refused(refusal.message), Vec::new());
            }
            Err(error) => error,
        };
        if self.may_be_confined() {
            return (
                Outcome::Refused(format!("{} is confined, and {error}", self.user)),
                Vec::new(),
            );
        }
        let alarms = self.for_administrator(|| match &error {
            Error::Refused(_) | Error::Failed(_) => {
                let status = client.call::<Alarms>(Request::Status);
                status.map_or_else(|error| vec![error.to_string()], |status| status.alarms)
            }
            _ => vec![format!("rbacd does not answer; {}", readiness::without_daemon())],
        });
        (Outcome::WithoutRoles(error.to_string()), alarms)
    }

    fn for_administrator(&self, alarms: impl FnOnce() -> Vec<String>) -> Vec<String> {
        let account = Account::by_name(&self.user).ok().flatten();
        if account.is_some_and(|it| can_become_root(it.uid(), &it.person)) {
            alarms()
        } else {
            Vec::new()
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
