//! What happens at a login.

#![forbid(unsafe_code)]

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use rbac_host::accounts::{Account, can_become_root};
use rbac_host::confined::{self, Confined};
use rbac_host::readiness;
use rbac_protocol::{Client, Error, Open, Request};
use rbac_terms::Reason;
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::announcement::announce;
use crate::served;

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
    #[serde(default)]
    notices: Vec<String>,
}

fn as_lines(alarms: Vec<String>) -> Vec<String> {
    alarms.iter().filter_map(|it| it.lines().next()).map(|it| format!("ALARM: {it}")).collect()
}

#[derive(Deserialize)]
struct Whoami {
    session: Option<Session>,
}

#[derive(Deserialize)]
struct Session {
    id: u64,
    user: String,
    confined: bool,
    active: Vec<IgnoredAny>,
    waiting: Vec<IgnoredAny>,
}

pub enum Outcome {
    Done,
    WithoutRoles(String),
    Refused(String),
}

impl Login {
    /// Also returns the lines to show: an administrator's alarms, and what waits for an approver.
    pub fn open(&self) -> (Outcome, Vec<String>) {
        if self.keeps_session() {
            return (Outcome::Done, Vec::new());
        }
        if readiness::is_switched_off_at_boot() {
            return (
                Outcome::Done,
                self.for_administrator(|| vec![readiness::without_daemon().into()]),
            );
        }
        announce();
        let present = served::arrive(&self.user);
        let (outcome, alarms) = if present.is_empty() {
            self.open_session()
        } else {
            (self.join(&present), Vec::new())
        };
        if matches!(outcome, Outcome::Refused(_)) {
            served::leave(&self.user);
        }
        (outcome, alarms)
    }

    pub fn close(&self) {
        if !self.keeps_session() {
            served::leave(&self.user);
        }
    }

    fn keeps_session(&self) -> bool {
        let mut keeping =
            KEEPING.into_iter().chain(self.option("keep").unwrap_or_default().split(','));
        keeping.any(|service| service == self.service)
    }

    fn client(&self) -> Client {
        let socket = self.option("socket").unwrap_or(rbac_protocol::DEFAULT_SOCKET).into();
        Client { socket, patience: Some(PATIENCE) }
    }

    /// The process already serves the users in `present`, and its session must stay theirs.
    fn join(&self, present: &[String]) -> Outcome {
        let Some(other) = present.iter().find(|user| **user != self.user) else {
            return Outcome::Done;
        };
        let reason = format!("this process also serves {other}");
        if !self.may_be_confined() && self.leaves_nothing_to_share() {
            return Outcome::WithoutRoles(reason);
        }
        Outcome::Refused(format!("{reason}, and two users cannot share a session; connect anew"))
    }

    /// Whether the process is in no session, or in one with no roles. That one is then ended, so
    /// that it gets none later.
    fn leaves_nothing_to_share(&self) -> bool {
        let client = self.client();
        match client.call(Request::Whoami) {
            Ok(Whoami { session: None }) => true,
            Ok(Whoami { session: Some(it) }) => {
                let end = Request::EndSession { session: it.id, kill: false };
                !it.confined
                    && it.active.is_empty()
                    && it.waiting.is_empty()
                    && client.call::<IgnoredAny>(end).is_ok()
            }
            Err(_) => !served::has_had_session(),
        }
    }

    /// After a failed open, the login stays in whatever session the process is in.
    fn would_have_anothers_roles(&self, error: &Error) -> bool {
        let has_answered = matches!(error, Error::Refused(_) | Error::Failed(_));
        match has_answered.then(|| self.client().call(Request::Whoami)) {
            Some(Ok(Whoami { session: Some(it) })) => {
                // One that the process has only inherited is not this login's to end.
                it.user != self.user
                    && !(served::has_had_session() && self.leaves_nothing_to_share())
            }
            Some(Ok(Whoami { session: None })) => false,
            _ => served::has_had_session(),
        }
    }

    fn open_session(&self) -> (Outcome, Vec<String>) {
        let client = self.client();
        let open =
            Open { user: Some(self.user.clone()), bare: self.service == BARE, ..Open::default() };
        let error = match client.call::<Alarms>(Request::Open(open)) {
            Ok(Alarms { alarms, notices }) => {
                served::note_session();
                return (Outcome::Done, [as_lines(alarms), notices].concat());
            }
            // The login would stay in the caller's session, with the caller's roles.
            Err(Error::Refused(refusal)) if refusal.is(Reason::Sealed) => {
                return (Outcome::Refused(refusal.message), Vec::new());
            }
            Err(error) => error,
        };
        if self.would_have_anothers_roles(&error) {
            let reason = format!("it would stay in another user's session, since {error}");
            return (Outcome::Refused(reason), Vec::new());
        }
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
        let reason = match &error {
            Error::Broken(cause) if cause.kind() == ErrorKind::WouldBlock => {
                format!("rbacd did not answer within {} seconds", PATIENCE.as_secs())
            }
            _ => error.to_string(),
        };
        (Outcome::WithoutRoles(format!("{reason}; `rbacctl shell` tries again")), alarms)
    }

    fn for_administrator(&self, alarms: impl FnOnce() -> Vec<String>) -> Vec<String> {
        let account = Account::by_name(&self.user).ok().flatten();
        if account.is_some_and(|it| can_become_root(it.uid(), &it.person)) {
            as_lines(alarms())
        } else {
            Vec::new()
        }
    }

    /// In doubt, everyone but root is.
    fn may_be_confined(&self) -> bool {
        let list = Path::new(self.option("state").unwrap_or(rbac_host::DEFAULT_STATE))
            .join(confined::FILE);
        let trusted = Confined::read(&list).ok().filter(|_| !confined::is_in_doubt());
        let Some(confined) = trusted else { return self.user != "root" };
        !confined.is_empty()
            && match Account::by_name(&self.user) {
                Ok(Some(account)) => confined.may_include(&account.person),
                _ => self.user != "root",
            }
    }

    fn option(&self, name: &str) -> Option<&str> {
        self.options.iter().find_map(|option| option.strip_prefix(name)?.strip_prefix('='))
    }
}
