//! Who is asking. All of it comes from the kernel and NSS, none from the request.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use rbac_common::task::Ticket;
use rbac_host::accounts::Account;
use rbac_model::engine::{Reason, Refusal, Session, SessionId};
use rbac_model::event::{Event, Fact};
use rbac_model::policy::{Name, Person};
use rbac_protocol::Request;

use super::{Agent, Failure};
use crate::syscalls::Process;

/// The process at the other end of a connection.
pub struct Peer {
    pub process: Process,
    pub pid: u32,
    pub uid: u32,
}

/// The accounts that a request needs, to be looked up off the main thread.
pub struct Lookups {
    ticket: Ticket,
    uid: u32,
    names: Vec<String>,
    own: Option<Account>,
    named: BTreeMap<String, Account>,
}

impl Lookups {
    /// May block. An error is not taken for a missing account.
    pub fn perform(mut self) -> Result<Self> {
        self.own = Account::by_uid(self.uid)
            .with_context(|| format!("cannot look up uid {}", self.uid))?;
        for name in self.names.clone() {
            if let Some(account) = Account::by_name(&name)
                .with_context(|| format!("cannot look up the account {name}"))?
            {
                self.named.insert(name, account);
            }
        }
        Ok(self)
    }

    pub(super) fn has_own(&self) -> bool {
        self.own.is_some()
    }

    pub(super) fn account(&self, name: &str) -> Result<&Account, Refusal> {
        (self.named.get(name)).ok_or_else(|| {
            Refusal::new(
                Reason::NotFound,
                format!("there is no account `{name}`"),
                "check it with `getent passwd`",
            )
        })
    }

    pub(super) fn people_asked_for(&self) -> impl Iterator<Item = Person> {
        self.names.iter().map(|name| self.person(name))
    }

    /// Someone with no account is in no group.
    pub(super) fn person(&self, name: &str) -> Person {
        self.account(name).map_or_else(|_| Person::named(name), |account| account.person.clone())
    }
}

pub(super) struct Caller<'a> {
    pub peer: &'a Peer,
    pub ticket: Ticket,
    pub session: Option<SessionId>,
    /// The session's user, even under sudo.
    pub person: Person,
    pub uid: u32,
    pub is_admin: bool,
    pub accounts: &'a Lookups,
}

impl Caller<'_> {
    pub fn user(&self) -> &Name {
        &self.person.name
    }

    pub fn require_admin(&self, what: &str) -> Result<(), Refusal> {
        let advice = "use sudo, or activate a role that the policy lists in `admins`";
        self.is_admin.then_some(()).ok_or_else(|| {
            Refusal::new(Reason::NotPermitted, format!("only an administrator may {what}"), advice)
        })
    }

    pub fn may_see(&self, user: &str) -> bool {
        self.is_admin || **self.user() == *user
    }
}

impl Agent {
    pub fn lookups(&self, peer: &Peer, request: &Request) -> Result<Lookups> {
        let ticket = self.kernel.tasks.ticket(&peer.process)?;
        let session = self.session_of(ticket).map(|(_, session)| session);
        let mut lookups = self.lookups_for(request, session.map_or(peer.uid, |it| it.uid));
        lookups.ticket = ticket;
        if peer.uid != 0
            && !session.is_some_and(|it| self.engine.has_in_force(it, &self.engine.policy().admins))
        {
            // Others may only name themselves, and must not make the daemon search the directory.
            lookups.names.clear();
        }
        Ok(lookups)
    }

    pub fn lookups_for(&self, request: &Request, uid: u32) -> Lookups {
        let names = match request {
            Request::Open(open) => open.user.iter().cloned().collect(),
            Request::Usage { user } => user.iter().cloned().collect(),
            Request::Explain(explain) => vec![explain.user.clone()],
            Request::Event { event: Event::Set(Fact::Assigned { user, .. }, _), .. } => {
                vec![user.to_string()]
            }
            Request::Reload { .. } => {
                self.engine.users_in_session().iter().map(ToString::to_string).collect()
            }
            _ => Vec::new(),
        };
        Lookups { ticket: Ticket::NONE, uid, names, own: None, named: BTreeMap::new() }
    }

    pub(super) fn caller<'a>(
        &mut self,
        peer: &'a Peer,
        accounts: &'a Lookups,
    ) -> Result<Caller<'a>, Failure> {
        let ticket = self.kernel.tasks.ticket(&peer.process)?;
        // A process that has gone reads as being in no session, which a sealed one would like.
        if ticket != accounts.ticket || !peer.process.is_alive() {
            return Err(anyhow::anyhow!(
                "the calling process changed during the request; try again"
            )
            .into());
        }
        let session = self.session_of(ticket).map(|(id, session)| (id, session.user.clone()));
        let own = accounts.own.as_ref().map(|account| account.person.clone());
        let person = match &session {
            Some((_, user)) => {
                own.filter(|own| own.name == *user).unwrap_or_else(|| Person::named(user))
            }
            None => own.unwrap_or_else(|| Person::named(&format!("#{}", peer.uid))),
        };
        if session.is_some() {
            self.meet(&person)?;
        }
        let has_admin_role = |id| {
            self.engine
                .session(id)
                .is_ok_and(|it| self.engine.has_in_force(it, &self.engine.policy().admins))
        };
        let session = session.map(|(id, _)| id);
        let is_admin = peer.uid == 0 || session.is_some_and(has_admin_role);
        Ok(Caller { peer, ticket, session, person, uid: accounts.uid, is_admin, accounts })
    }

    pub(super) fn meet(&mut self, person: &Person) -> Result<(), Failure> {
        if self.engine.person(&person.name) == *person {
            return Ok(());
        }
        self.change(|engine| {
            engine.meet(person);
            Ok(())
        })
    }

    /// A ticket from before the state was lost names no session.
    fn session_of(&self, ticket: Ticket) -> Option<(SessionId, &Session)> {
        let session = self.engine.state().sessions.get(&ticket.session())?;
        (session.slot == ticket.slot()).then_some((ticket.session(), session))
    }
}
