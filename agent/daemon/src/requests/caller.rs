//! Who is asking. All of it comes from the kernel and NSS, none from the request.

use std::cell::Cell;
use std::rc::Rc;

use rbac_common::Ticket;
use rbac_engine::Session;
use rbac_protocol::{Reach, Request};
use rbac_terms::{Mode, Name, Person, Reason, Refusal, SessionId};

use crate::accounts::{Account, Key};
use crate::core::Core;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::jobs::names;
use crate::proof::Proving;
use crate::syscalls::Process;

/// The process at the other end of a connection.
pub struct Peer {
    pub process: Process,
    pub pid: u32,
    pub uid: u32,
    pub proving: Proving,
    /// Set if its order would have done more with a signature: whether it counts on other hosts at all.
    pub unsigned: Cell<Option<bool>>,
}

/// The accounts that a request needs. They are looked up before the core is asked.
pub struct Lookups {
    ticket: Ticket,
    /// The caller is `rbacctl run` as a unit's own command, and asks as if it were in no session.
    is_wrapper: bool,
    /// The entry of the unit that the request names.
    service: Option<Name>,
    uid: u32,
    own: Option<Account>,
    named: Option<Account>,
    /// The caller was not entitled to have the name in the request looked up.
    is_name_skipped: bool,
}

impl Lookups {
    pub async fn perform(
        daemon: &Rc<Daemon>,
        peer: &Peer,
        request: &Request,
    ) -> Result<Self, Failure> {
        let (kind, is_open) = (request.kind(), matches!(request, Request::Open(_)));
        let core = daemon.core.lock().await;
        let ticket = core.ticket_of(&peer.process)?;
        // In this order, so that an exec between the two looks gains nothing.
        let is_wrapper = ticket.is_service()
            && is_open
            && runs_rbacctl(peer)
            && core.is_first_program(&peer.process)?;
        let (id, session) = session_of(&core, ticket).filter(|_| !is_wrapper).unzip();
        let is_delegated = || {
            matches!(kind.reach, Reach::Event)
                && id.is_some_and(|id| !core.engine().delegations_in(id).is_empty())
        };
        let is_auditing = || {
            matches!(request, Request::Explain(_) | Request::Usage { .. })
                && has_auditors_role(&core, session)
        };
        // Others may only name themselves, and must not make the daemon search the directory.
        let name = kind.user.filter(|_| {
            peer.uid == 0 || is_admin(&core, peer, session) || is_delegated() || is_auditing()
        });
        let is_name_skipped = name.is_none();
        let is_login = session.is_none() && name.is_some() && is_open;
        let service = name.and_then(|name| core.policy().service_of(name)).cloned();
        let name = name.filter(|_| service.is_none() || is_open);
        let mut lookups = Self {
            ticket,
            is_wrapper,
            service,
            uid: session.map_or(peer.uid, |it| it.uid),
            own: None,
            named: None,
            is_name_skipped,
        };
        drop(core);
        if !is_login && lookups.uid != Session::SERVICE_UID {
            lookups.own = names::look_up(daemon, &Key::Uid(lookups.uid)).await?;
        }
        if let Some(name) = name {
            lookups.named = names::look_up(daemon, &Key::Name(name.into())).await?;
        }
        Ok(lookups)
    }

    /// A caller who has become entitled meanwhile would act on someone who seems to be in no group.
    pub fn require_lookup(&self) -> anyhow::Result<()> {
        anyhow::ensure!(!self.is_name_skipped, "your roles changed during the request; try again");
        Ok(())
    }

    /// For the caller, or the user that a login is for.
    pub fn require_unexpired(&self, user: &Name) -> Result<(), Refusal> {
        let mut accounts = self.own.iter().chain(&self.named).filter(|it| it.person.name == *user);
        if accounts.next().is_some_and(|it| !it.has_expired()) {
            return Ok(());
        }
        let message = format!("the account {user} has expired or gone");
        Err(Refusal::new(Reason::NotPermitted, message, format!("check it with `chage -l {user}`")))
    }

    pub fn has_own(&self) -> bool {
        self.own.is_some()
    }

    /// `name` is the one that the request has.
    pub fn account(&self, name: &str) -> Result<&Account, Refusal> {
        self.named.as_ref().ok_or_else(|| {
            Refusal::new(
                Reason::NotFound,
                format!("there is no account `{name}`"),
                "check it with `getent passwd`",
            )
        })
    }

    /// Someone with no account is in no group.
    pub fn person(&self, name: &str) -> Person {
        let unknown = |_| Person::named(self.service.as_deref().unwrap_or(name));
        self.account(name).map_or_else(unknown, |account| account.person.clone())
    }
}

/// In a user namespace of its own, a process can choose what `exe` says.
fn runs_rbacctl(peer: &Peer) -> bool {
    let link = |name| std::fs::read_link(format!("/proc/{}/{name}", peer.pid)).ok();
    link("exe").is_some_and(|it| it.ends_with("rbacctl") || it.ends_with("rbacctl (deleted)"))
        && link("ns/user") == std::fs::read_link("/proc/self/ns/user").ok()
}

pub struct Caller<'a> {
    pub peer: &'a Peer,
    pub ticket: Ticket,
    pub session: Option<SessionId>,
    /// The session's user, even under sudo.
    pub person: Person,
    pub uid: u32,
    pub is_admin: bool,
    /// The policy's lock, if it has one.
    lock: Option<Mode>,
    /// They are an administrator only as root, and the lock is in audit mode.
    pub is_tolerated: bool,
    /// They may read everything, as administrators may too.
    pub is_auditor: bool,
    pub accounts: &'a Lookups,
    pub max_sessions: usize,
}

impl<'a> Caller<'a> {
    pub async fn of(
        core: &mut Core,
        peer: &'a Peer,
        accounts: &'a Lookups,
        max_sessions: usize,
    ) -> Result<Self, Failure> {
        let ticket = core.ticket_of(&peer.process)?;
        // A dead process reads as having no session, which would bypass the seal.
        if ticket != accounts.ticket || !peer.process.is_alive() {
            return Err(anyhow::anyhow!(
                "the calling process changed during the request; try again"
            )
            .into());
        }
        let ticket = if accounts.is_wrapper {
            Ticket::new(0, 0, ticket.is_confined(), false)
        } else {
            ticket
        };
        let user = session_of(core, ticket).map(|(_, session)| session.user.clone());
        let own = accounts.own.as_ref().map(|account| account.person.clone());
        let person = match &user {
            Some(user) => {
                own.filter(|own| own.name == *user).unwrap_or_else(|| Person::named(user))
            }
            // An account that has the name of a service is not that service.
            None => own
                .filter(|own| !core.policy().services.contains_key(&own.name))
                .unwrap_or_else(|| Person::named(&format!("#{}", peer.uid))),
        };
        if user.is_some() {
            core.update_groups(&person).await?;
        }
        let (session, record) = session_of(core, ticket).unzip();
        let is_admin = is_admin(core, peer, record);
        let lock = core.policy().lock.as_ref().map(|lock| lock.mode);
        Ok(Self {
            peer,
            ticket,
            session,
            person,
            uid: accounts.uid,
            is_admin,
            lock,
            is_tolerated: is_admin && lock.is_some() && !has_admins_role(core, record),
            is_auditor: is_admin || peer.uid == 0 || has_auditors_role(core, record),
            accounts,
            max_sessions,
        })
    }

    pub fn user(&self) -> &Name {
        &self.person.name
    }

    /// They may take access away, even under a lock.
    pub fn is_root_or_admin(&self) -> bool {
        self.is_admin || self.peer.uid == 0
    }

    pub fn require_root_or_admin(&self, what: &str) -> Result<(), Refusal> {
        if self.is_root_or_admin() { Ok(()) } else { self.require_admin(what) }
    }

    pub fn require_admin(&self, what: &str) -> Result<(), Refusal> {
        let advice = match self.lock {
            Some(Mode::Enforce) => {
                "this host is locked; activate a role that the policy lists in `admins`"
            }
            _ => "use sudo, or activate a role that the policy lists in `admins`",
        };
        self.is_admin.then_some(()).ok_or_else(|| {
            Refusal::new(Reason::NotPermitted, format!("only an administrator may {what}"), advice)
        })
    }

    pub fn require_auditor(&self, what: &str) -> Result<(), Refusal> {
        let advice = "use sudo, or activate a role that the policy lists in `admins` or `auditors`";
        self.is_auditor.then_some(()).ok_or_else(|| {
            Refusal::new(
                Reason::NotPermitted,
                format!("only an administrator or an auditor may {what}"),
                advice,
            )
        })
    }

    /// For someone who is no administrator, the session whose roles let them administer something.
    pub fn require_admin_or_delegate(
        &self,
        core: &Core,
        what: &str,
    ) -> Result<Option<SessionId>, Refusal> {
        let is_delegate =
            |id: &SessionId| !self.is_admin && !core.engine().delegations_in(*id).is_empty();
        match self.session.filter(is_delegate) {
            None => self.require_admin(what).map(|()| None),
            session => Ok(session),
        }
    }

    pub fn may_see(&self, user: &str) -> bool {
        self.is_auditor || **self.user() == *user
    }
}

fn is_admin(core: &Core, peer: &Peer, session: Option<&Session>) -> bool {
    (peer.uid == 0 && !core.policy().is_locked()) || has_admins_role(core, session)
}

fn has_admins_role(core: &Core, session: Option<&Session>) -> bool {
    session.is_some_and(|it| core.engine().has_in_force(it, &core.policy().admins))
}

fn has_auditors_role(core: &Core, session: Option<&Session>) -> bool {
    let auditors = &core.policy().evidence.auditors;
    !auditors.is_empty() && session.is_some_and(|it| core.engine().has_in_force(it, auditors))
}

/// A ticket from before the state was lost names no session.
fn session_of(core: &Core, ticket: Ticket) -> Option<(SessionId, &Session)> {
    let session = core.engine().state().sessions.get(&ticket.session())?;
    (session.slot == ticket.slot()).then_some((ticket.session(), session))
}
