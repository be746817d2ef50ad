//! Everything that must outlive the daemon, and its form as rows for a store.

use imbl::OrdMap;
use rbac_terms::{Event, Instant, Name, SECOND, SessionId};
use serde::{Deserialize, Serialize};

use crate::approvals::Approvals;
use crate::claims::Elsewhere;
use crate::member::Contact;
use crate::orders::Orders;
use crate::overrides::{Action, Overrides, Revocations};
use crate::rows::{Change, Row, Rows, differences, shift, tables, update_all};
use crate::rules::Groups;
use crate::sessions::{Session, Sessions};
use crate::usage::Usage;
use crate::walls::Walls;
use crate::watch::Watch;

/// Its JSON is a stored format: add fields only with `#[serde(default)]`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub now: Instant,
    pub sessions: u64,
    pub activations: u64,
    pub events: u64,
    pub requests: u64,
    /// When this state first joined a fleet. It tells a reinstalled host from the one before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_joined: Option<Instant>,
    /// Until an administrator accepts it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lost: Option<Lost>,
}

/// What is unknown of the state that this one has replaced.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Lost {
    AllButRevocations,
    All,
}

const PROGRESS: &str = "progress";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct State {
    pub(crate) progress: Progress,
    pub sessions: Sessions,
    pub overrides: Overrides,
    pub requests: Approvals,
    pub groups: Groups,
    pub(crate) walls: Walls,
    pub(crate) usage: Usage,
    pub(crate) watch: Watch,

    /// By the name of the fleet that this host is in. Without one, the tables below are empty too.
    contact: OrdMap<Name, Contact>,
    pub(crate) elsewhere: Elsewhere,
    pub(crate) orders: Orders,
    /// How often hosts of 0.2 have raised each `deactivate`.
    pub(crate) ended: OrdMap<Event, u64>,
    /// Tables of 0.2, which the first start empties.
    pub(crate) holding: OrdMap<(Name, u64), (Name, Name)>,
    pub(crate) unsent: OrdMap<u64, Action>,
}

tables!(State: sessions, overrides, requests, groups, walls, usage, watch, contact, elsewhere, orders, ended, holding, unsent);

impl State {
    pub fn starting(now: Instant) -> Self {
        Self { progress: Progress { now, ..Progress::default() }, ..Self::default() }
    }

    /// For going on while the stored state cannot be read. Its sessions are numbered above any of
    /// that one's, or else, once it is restored, a process could be in someone else's session.
    pub fn standing_in(now: Instant, lost: Lost) -> Self {
        let mut state = Self::starting(now);
        state.progress.lost = Some(lost);
        state.progress.sessions = (now.0 / SECOND).max(1 << 30) as u64;
        state
    }

    pub fn lost(&self) -> Option<Lost> {
        self.progress.lost
    }

    /// `None` if they are not known.
    pub fn revocations(&self) -> Option<Revocations> {
        let mut all = (self.lost() != Some(Lost::All)).then(|| self.overrides.revocations())?;
        let unsent = self.orders.orders.iter().filter(|(_, it)| it.is_unsent);
        all.unsent = unsent.map(|(digest, it)| (digest.clone(), it.clone())).collect();
        Some(all)
    }

    pub fn restore(&mut self, revocations: Revocations) {
        for (digest, known) in
            revocations.unsent.iter().filter(|it| !self.orders.lifted.contains_key(&it.0))
        {
            self.orders.orders.entry(digest.clone()).or_insert_with(|| known.clone());
        }
        self.overrides.restore(revocations, &mut self.progress.events);
    }

    pub fn now(&self) -> Instant {
        self.progress.now
    }

    /// The rows that turn `old` into this. Empty if nothing but the time has moved.
    pub fn changes_since(&self, old: &Self) -> serde_json::Result<Vec<Change>> {
        let mut changes = Vec::new();
        self.add_changes("", old, &mut changes)?;
        if !changes.is_empty() || (Progress { now: old.now(), ..self.progress }) != old.progress {
            changes.push(self.progress_row()?);
        }
        Ok(changes)
    }

    pub fn insert_row(&mut self, table: &str, key: &str, value: &str) -> Result<(), String> {
        let row = Row { table, key, value: Some(value) };
        if table != PROGRESS {
            return row.put_in(self);
        }
        self.progress = serde_json::from_str(value).map_err(|error| row.fault(&error))?;
        Ok(())
    }

    /// The row that holds the state's time.
    pub fn progress_row(&self) -> serde_json::Result<Change> {
        let value = Some(serde_json::to_string(&self.progress)?);
        Ok(Change { table: PROGRESS, key: "null".into(), value })
    }

    /// Each session that differs from `old`: its id, and what it was and is.
    pub fn sessions_changed_since<'a>(
        &'a self,
        old: &'a Self,
    ) -> impl Iterator<Item = (SessionId, Option<&'a Session>, Option<&'a Session>)> {
        differences(&old.sessions, &self.sessions).map(|(id, old, new)| (*id, old, new))
    }

    /// The fleet that this host was in when it was stored.
    pub fn fleet(&self) -> Option<&Name> {
        self.contact.keys().next()
    }

    pub(crate) fn contact(&self) -> Contact {
        self.contact.values().next().copied().unwrap_or_default()
    }

    pub(crate) fn update_contact(&mut self, update: impl FnMut(&mut Contact)) {
        update_all(&mut self.contact, update);
    }

    /// Leaves the fleet that it was in, and returns true, if that is another.
    pub(crate) fn move_to(&mut self, fleet: Option<&Name>) -> bool {
        if self.fleet() == fleet {
            return false;
        }
        (self.contact, self.elsewhere, self.orders) = Default::default();
        (self.ended, self.holding, self.unsent) = Default::default();
        self.overrides.disown_orders();
        if let Some(fleet) = fleet {
            self.contact.insert(fleet.clone(), Contact { last: self.now(), ..Contact::default() });
            self.progress.first_joined.get_or_insert(self.progress.now);
        }
        true
    }

    /// Of an event or a request.
    pub(crate) fn has_id(&self, id: u64) -> bool {
        self.overrides.has_id(id) || self.requests.contains_key(&id)
    }

    /// Sets the clock `step` nanoseconds ahead. Durations keep what was left of them.
    pub(crate) fn shift(&mut self, step: i64) {
        shift([&mut self.progress.now], step);
        self.sessions.shift(step);
        self.overrides.shift(step);
        self.requests.shift(step);
        self.walls.shift(step);
        self.usage.shift(step);
        self.update_contact(|Contact { last, joined, lead, .. }| {
            joined.iter_mut().chain([last]).for_each(|it| shift([it], step));
            *lead = None;
        });
    }
}
