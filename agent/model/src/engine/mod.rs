//! Sessions, run-time events and limits. Commands and the time go in; a new state, notes for the
//! audit log and the next time to wake come out.
//!
//! An engine is cheap to clone, and a clone shares all that has not changed. A caller can so try
//! a change on a clone, store the difference, and only then adopt it.

mod activation;
mod agenda;
mod approvals;
mod clock;
mod events;
mod forecast;
mod holds;
mod levels;
mod loss;
mod outcome;
mod sessions;
mod standing;
mod state;
mod triggers;
mod usage;
mod vetoes;
mod walls;

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

pub use activation::Wanted;
use agenda::Agenda;
pub use events::{ADMINISTRATOR_PRIORITY, Effect, HIGHEST_PRIORITY};
use forecast::Forecast;
pub use holds::{Hold, Shaped};
use imbl::OrdSet;
pub use outcome::{Note, Reason, Refusal};
pub use sessions::Opening;
pub use state::{
    Activation, Change, Pending, Request, RequestState, Session, SessionId, State, Wish,
};
pub use usage::Remaining;
use usage::Renewals;

use crate::event::Event;
use crate::policy::{Name, ObjectId, Person, Policy, RoleId};
use crate::schedule::Calendar;
use crate::spelling::suggest;
use crate::time::Instant;
use crate::view::View;

#[derive(Clone)]
pub struct Engine {
    policy: Arc<Policy>,
    calendar: Arc<Calendar>,
    exhaustive: Arc<OnceLock<Calendar>>,
    state: State,
    forecast: Arc<Forecast>,
    forecast_is_stale: bool,
    /// Grows whenever something changes that is not in one session's own record.
    revision: u64,

    sessions_by_user: OrdSet<(Name, SessionId)>,
    /// By role.
    holders: OrdSet<(Name, SessionId)>,
    /// Roles, and the users who wait for them to come back.
    waiting: OrdSet<(Name, Name)>,
    agenda: Agenda,

    /// Users whose activations must be planned again.
    unplanned: BTreeSet<Name>,
    /// Users whose kept roles may be able to come back.
    hopeful: BTreeSet<Name>,
    facts_unseen: bool,
    /// Events that no trigger has seen yet.
    raised: Vec<Event>,
    notes: Vec<(Instant, Note)>,
    forecasting: bool,
    /// The state stands in for one that cannot be read.
    is_stand_in: bool,
}

impl Engine {
    pub fn new(policy: Arc<Policy>, now: Instant) -> Self {
        Self::restore(policy, State::starting(now))
    }

    /// As it was at the state's own time. [`Self::advance`] then applies what fell due since.
    pub fn restore(policy: Arc<Policy>, state: State) -> Self {
        let mut engine = Self {
            calendar: Arc::new(Calendar::around(&policy, state.now())),
            exhaustive: Arc::default(),
            policy,
            forecast: Arc::default(),
            forecast_is_stale: true,
            revision: 0,
            sessions_by_user: state
                .sessions
                .iter()
                .map(|(id, it)| (it.user.clone(), *id))
                .collect(),
            holders: (state.sessions.iter())
                .flat_map(|(id, it)| it.activations.iter().map(|active| (active.role.clone(), *id)))
                .collect(),
            waiting: OrdSet::new(),
            agenda: Agenda::default(),
            unplanned: BTreeSet::new(),
            hopeful: BTreeSet::new(),
            facts_unseen: true,
            raised: Vec::new(),
            notes: Vec::new(),
            forecasting: false,
            is_stand_in: false,
            state,
        };
        engine.accrue_all();
        engine.recount_usage(Renewals::NoSooner);
        engine.reconsider_all();
        engine.settle(Vec::new());
        engine.foresee();
        engine
    }

    /// Puts another policy in force. Sessions, overrides and usage carry over by name.
    ///
    /// If `strict`, a standing assignment that breaks a new constraint refuses the change.
    /// Otherwise it stays, and SSD keeps its roles from being activated.
    pub fn reload(&mut self, policy: Arc<Policy>, strict: bool) -> Result<(), Refusal> {
        self.atomically(|engine| {
            engine.accrue_all();
            engine.policy = policy;
            engine.renew_calendar();
            engine.recount_usage(Renewals::Anew);
            engine.confine_as_told();
            if strict { engine.check_overrides() } else { Ok(()) }
        })
    }

    pub fn policy(&self) -> &Arc<Policy> {
        &self.policy
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn now(&self) -> Instant {
        self.state.now()
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Recurring windows are compiled up to here; past it they deny.
    pub fn horizon(&self) -> Instant {
        self.calendar.range().until
    }

    /// Whether a budget or a duration is running, so that the time itself is worth storing.
    pub fn is_timing(&self) -> bool {
        let state = &self.state;
        state.usage.values().any(|usage| usage.running > 0)
            || !state.pending.is_empty()
            || state.overrides.values().flatten().any(|event| event.until != Instant::MAX)
    }

    pub fn take_notes(&mut self) -> Vec<(Instant, Note)> {
        std::mem::take(&mut self.notes)
    }

    /// The policy under the run-time events that stand now.
    pub fn view(&self) -> View<'_> {
        View { overrides: Some(&self.state.overrides), ..View::of(&self.policy, &self.calendar) }
    }

    /// With the groups last learned from [`Self::meet`].
    pub fn person(&self, user: &str) -> Person {
        Person {
            name: user.into(),
            groups: self.state.groups.get(user).cloned().unwrap_or_default(),
        }
    }

    /// Learns a user's groups. Roles that came from a group they have left end now.
    pub fn meet(&mut self, person: &Person) {
        if self.person(&person.name) != *person {
            // The groups decide which limits apply.
            self.accrue_all();
            self.state.groups.insert(person.name.clone(), person.groups.clone());
            self.recount_usage(Renewals::NoSooner);
            self.unplanned.insert(person.name.clone());
            self.facts_unseen = true;
            self.confine_as_told();
            self.finish();
        }
    }

    pub fn role_id(&self, name: &str) -> Result<RoleId, Refusal> {
        self.policy.roles.id(name).ok_or_else(|| {
            Refusal::new(
                Reason::UnknownRole,
                format!("there is no role `{name}`"),
                suggest(name, self.policy.roles.names()),
            )
        })
    }

    pub fn object_id(&self, name: &str) -> Result<ObjectId, Refusal> {
        self.policy.objects.id(name).ok_or_else(|| {
            Refusal::new(
                Reason::UnknownObject,
                format!("there is no object `{name}`"),
                suggest(name, self.policy.objects.names()),
            )
        })
    }

    fn atomically<T>(
        &mut self,
        change: impl FnOnce(&mut Self) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let mut next = self.clone();
        let result = change(&mut next)?;
        next.finish();
        *self = next;
        Ok(result)
    }

    fn finish(&mut self) {
        self.settle(Vec::new());
        self.resume();
        self.foresee();
    }

    fn reconsider_all(&mut self) {
        self.unplanned.extend(self.users_in_session());
        self.facts_unseen = true;
        self.revision += 1;
    }

    fn note(&mut self, note: Note) {
        self.notes.push((self.now(), note));
    }

    fn show(&self, instant: Instant) -> String {
        instant.display(&self.policy.zone)
    }
}

/// The second halves of the pairs that start with `name`.
fn under<'a>(
    pairs: &'a OrdSet<(Name, SessionId)>,
    name: &Name,
) -> impl Iterator<Item = SessionId> + use<'a> {
    pairs.range((name.clone(), 0)..=(name.clone(), SessionId::MAX)).map(|(_, id)| *id)
}
