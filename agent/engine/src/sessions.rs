//! Sessions and their activations.
//!
//! The JSON of these types is a stored format: add fields only with `#[serde(default)]`.

use std::collections::BTreeSet;
use std::iter::repeat;
use std::ops::Deref;

use imbl::{OrdMap, OrdSet};
use rbac_policy::Policy;
use rbac_terms::{Instant, Interval, Name, Reason, Refusal, RoleId, SessionId, Timeline};
use serde::{Deserialize, Serialize};

use crate::by_role::{ByRole, OfRole};
use crate::claims::Pool;
use crate::proofs::Proof;
use crate::rows::{Change, Row, Rows, shift, update_all};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub user: Name,
    pub uid: u32,
    /// The index of its slot in the kernel's image.
    pub slot: u32,
    pub opened: Instant,
    pub sealed: bool,
    pub confined: bool,
    /// It has no roles and can get none, but its processes live on.
    pub ended: bool,
    /// Read it with [`Self::is_kill_pending`]. The name is part of the stored format.
    pub doomed: bool,
    /// Once set, it is the session's for life.
    #[serde(default)]
    pub level: Option<Name>,
    pub activations: ByRole<Activation>,
    /// The kept roles. The name is part of the stored format.
    pub wishes: ByRole<KeptRole>,
}

impl Session {
    /// The uid of a service's session, whose processes may run as anyone. To the kernel and to
    /// auditd it means that nobody has logged in.
    pub const SERVICE_UID: u32 = u32::MAX;

    /// If so, its user is the name of an entry of `[services]`.
    pub fn is_service(&self) -> bool {
        self.uid == Self::SERVICE_UID
    }

    /// Whether it stays open while it has no process.
    pub fn is_standing(&self) -> bool {
        self.is_service() && !self.ended
    }

    /// Whether its processes are to be killed.
    pub fn is_kill_pending(&self) -> bool {
        self.doomed
    }

    pub fn activation(&self, role: &str) -> Option<&Activation> {
        self.activations.get(role)
    }

    pub(crate) fn kept(&self, role: &str) -> Option<&KeptRole> {
        self.wishes.get(role)
    }

    pub(crate) fn has_or_keeps(&self, role: &str) -> bool {
        self.activation(role).is_some() || self.kept(role).is_some()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Activation {
    pub role: Name,
    /// Orders activations, so that the later of two gives way to a DSD.
    pub serial: u64,
    pub since: Instant,
    /// From `--for` and `per_activation`. Like `drained`, it moves when the clock is set.
    pub expires: Instant,
    /// When a time budget runs out, at the present rate.
    pub drained: Instant,
    /// The unbroken time around now in which the user may have the role.
    pub window: Interval,
    #[serde(default, skip_serializing_if = "Proof::is_empty")]
    pub proof: Proof,
    /// When it ends unless the fleet renews it. It moves when the clock is set.
    #[serde(default = "never", skip_serializing_if = "is_never")]
    pub lease: Instant,
    /// It rests on a span or on `unless`, and its window ends with those.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_permitted: bool,
    /// The span that it rests on just now.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<u64>,
}

fn never() -> Instant {
    Instant::MAX
}

fn is_never(instant: &Instant) -> bool {
    *instant == Instant::MAX
}

impl Activation {
    /// If its lease keeps being renewed.
    pub fn end(&self) -> Instant {
        self.expires.min(self.drained).min(self.window.until)
    }
}

/// A role that is activated again whenever it can be.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeptRole {
    pub role: Name,
    pub expires: Instant,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub reason: String,
}

impl OfRole for Activation {
    fn role(&self) -> &Name {
        &self.role
    }
}

impl OfRole for KeptRole {
    fn role(&self) -> &Name {
        &self.role
    }
}

/// Reads as a map from their ids.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sessions {
    by_id: OrdMap<SessionId, Session>,
    by_user: Index,
    by_active_role: Index,
}

type Index = OrdSet<(Name, SessionId)>;

fn under<'a>(index: &'a Index, name: &Name) -> impl Iterator<Item = SessionId> + use<'a> {
    index.range((name.clone(), 0)..=(name.clone(), SessionId::MAX)).map(|(_, id)| *id)
}

impl Deref for Sessions {
    type Target = OrdMap<SessionId, Session>;

    fn deref(&self) -> &Self::Target {
        &self.by_id
    }
}

impl Rows for Sessions {
    fn add_changes(
        &self,
        table: &'static str,
        old: &Self,
        all: &mut Vec<Change>,
    ) -> serde_json::Result<()> {
        self.by_id.add_changes(table, &old.by_id, all)
    }

    fn take_row(&mut self, table: &str, row: Row) -> Option<serde_json::Result<()>> {
        (row.table == table).then(|| row.parse().map(|(id, session)| self.replace(id, session)))
    }
}

pub fn no_such_session(id: SessionId) -> Refusal {
    let message = format!("you have no session {id}");
    Refusal::new(Reason::NotFound, message, "`rbacctl sessions` lists them")
}

pub fn sealed(id: SessionId) -> Refusal {
    let message = format!("session {id} is sealed: no role can be added and no session opened");
    Refusal::new(Reason::Sealed, message, "start from a session that is not sealed")
}

impl Sessions {
    pub(crate) fn find(&self, id: SessionId) -> Result<&Session, Refusal> {
        self.get(&id).ok_or_else(|| no_such_session(id))
    }

    pub fn ids_of(&self, user: &Name) -> impl Iterator<Item = SessionId> + use<'_> {
        under(&self.by_user, user)
    }

    pub fn users(&self) -> BTreeSet<Name> {
        self.by_user.iter().map(|(user, _)| user.clone()).collect()
    }

    /// The session that the units of an entry of `[services]` are started in.
    pub fn standing(&self, entry: &Name) -> Option<(SessionId, &Session)> {
        self.of(entry).find(|(_, session)| session.is_standing())
    }

    /// Until the last of the user's activations of the role ends.
    pub fn active_during(&self, user: &Name, role: &Name) -> Timeline {
        let ends = self.running(&(role.clone(), Some(user.clone()))).map(Activation::end).max();
        ends.map_or_else(Timeline::never, Timeline::before)
    }

    fn of(&self, user: &Name) -> impl Iterator<Item = (SessionId, &Session)> + use<'_> {
        self.ids_of(user).filter_map(|id| Some((id, self.get(&id)?)))
    }

    /// The sessions in which the role is active.
    pub(crate) fn holding(&self, role: &Name) -> impl Iterator<Item = &Session> + use<'_> {
        under(&self.by_active_role, role).filter_map(|id| self.get(&id))
    }

    /// The user's activations in all sessions, oldest first.
    pub(crate) fn activations_of(&self, user: &Name) -> Vec<(SessionId, &Activation)> {
        let each =
            self.of(user).flat_map(|(id, session)| repeat(id).zip(session.activations.iter()));
        let mut all: Vec<_> = each.collect();
        all.sort_by_key(|(_, activation)| activation.serial);
        all
    }

    /// Each role that the user has in some session.
    pub(crate) fn active_roles(&self, policy: &Policy, user: &Name) -> BTreeSet<RoleId> {
        let active = self.of(user).flat_map(|(_, session)| session.activations.iter());
        active.filter_map(|activation| policy.roles.id(&activation.role)).collect()
    }

    /// Each role that waits to come back in some session of the user's.
    pub(crate) fn waiting_roles(&self, policy: &Policy, user: &Name) -> BTreeSet<RoleId> {
        let waiting = self.of(user).flat_map(|(_, session)| {
            session.wishes.iter().filter(|kept| session.activation(&kept.role).is_none())
        });
        waiting.filter_map(|kept| policy.roles.id(&kept.role)).collect()
    }

    /// The activations that draw on the pool.
    pub(crate) fn running(&self, (role, user): &Pool) -> impl Iterator<Item = &Activation> {
        let ids = match user {
            Some(user) => under(&self.by_user, user),
            None => under(&self.by_active_role, role),
        };
        ids.filter_map(|id| self.get(&id)?.activation(role))
    }

    /// Those that the activations could draw on.
    pub(crate) fn pools(&self) -> impl Iterator<Item = Pool> {
        self.by_active_role.iter().flat_map(|(role, id)| {
            [None, Some(self.by_id[id].user.clone())].map(|user| (role.clone(), user))
        })
    }

    pub(crate) fn count_running(&self, pool: &Pool) -> u32 {
        match pool {
            (role, None) => under(&self.by_active_role, role).count() as u32,
            _ => self.running(pool).count() as u32,
        }
    }

    /// With `None`, removes the session.
    pub(crate) fn replace(&mut self, id: SessionId, session: Option<Session>) {
        if let Some(old) = self.by_id.remove(&id) {
            self.by_user.remove(&(old.user, id));
            for activation in old.activations.iter() {
                self.by_active_role.remove(&(activation.role.clone(), id));
            }
        }
        if let Some(new) = session {
            self.by_user.insert((new.user.clone(), id));
            self.by_active_role.extend(new.activations.iter().map(|new| (new.role.clone(), id)));
            self.by_id.insert(id, new);
        }
    }

    /// The caller must change neither its user nor which roles are active, by which it is indexed.
    pub(crate) fn edit(&mut self, id: SessionId) -> Option<&mut Session> {
        self.by_id.get_mut(&id)
    }

    pub(crate) fn edit_activation(
        &mut self,
        id: SessionId,
        role: &Name,
    ) -> Option<&mut Activation> {
        self.edit(id)?.activations.get_mut(role)
    }

    pub(crate) fn start(&mut self, id: SessionId, activation: Activation) {
        if let Some(session) = self.by_id.get_mut(&id) {
            self.by_active_role.insert((activation.role.clone(), id));
            session.activations.insert(activation);
        }
    }

    /// Returns the session, if the role was active in it.
    pub(crate) fn stop(&mut self, id: SessionId, role: &Name) -> Option<&Session> {
        self.by_active_role.remove(&(role.clone(), id))?;
        let session = self.edit(id)?;
        session.activations.remove(role);
        Some(session)
    }

    pub(crate) fn shift(&mut self, step: i64) {
        update_all(&mut self.by_id, |session| {
            for kept in session.wishes.iter_mut() {
                shift([&mut kept.expires], step);
            }
            for Activation { since, expires, drained, lease, .. } in session.activations.iter_mut()
            {
                shift([since, expires, drained, lease], step);
            }
        });
    }
}
