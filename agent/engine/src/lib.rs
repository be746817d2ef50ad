//! Sessions, run-time events and limits. Commands and the time go in; a new state, notes for the
//! audit log and the next time to wake come out.
//!
//! An engine is cheap to clone, and a clone shares all that has not changed. A caller can so try
//! a change on a clone, store the difference, and only then adopt it.

#![forbid(unsafe_code)]

mod activation;
mod agenda;
mod approvals;
mod awaiting;
mod budgets;
mod clock;
mod delegates;
mod events;
mod fleet;
mod forecast;
mod history;
mod holds;
mod levels;
mod loss;
mod notes;
mod proofs;
mod prospects;
mod records;
mod services;
mod sessions;
mod standing;
mod state;
mod triggers;
mod usage;
mod vetoes;
mod walls;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use agenda::Agenda;
pub use delegates::DELEGATE_PRIORITY;
pub use events::ADMINISTRATOR_PRIORITY;
use fleet::Member;
pub use fleet::{Common, Membership, Pass, Stamp};
use forecast::LazyForecast;
pub use holds::{EnforcedTimeline, Hold};
use imbl::OrdSet;
pub use notes::Note;
pub use proofs::{Demand, Proof};
use rbac_policy::Policy;
use rbac_policy::calendar::Calendar;
use rbac_policy::entitlement::Entitlement;
use rbac_policy::view::View;
use rbac_terms::accounts::Person;
use rbac_terms::event::Event;
use rbac_terms::names::{Name, ObjectId, RoleId, SessionId};
use rbac_terms::refusal::{Reason, Refusal};
use rbac_terms::spelling::suggest;
use rbac_terms::time::Instant;
pub use records::{Claim, Held, Meter, Side, Topic};
pub use sessions::Opening;
pub use state::{
    Activation, ApprovalRequest, Change, Effect, KeptRole, Pending, Session, Shared, State,
};
pub use usage::Remaining;
use usage::Renewals;

#[derive(Clone)]
pub struct Engine {
    policy: Arc<Policy>,
    calendar: Arc<Calendar>,
    exhaustive: Arc<OnceLock<Calendar>>,
    state: State,
    /// The revision of the last change to the policy, the calendar or the overrides.
    revision: u64,
    /// The last revision handed out. Clones share it, so that two which diverge never agree.
    revisions: Arc<AtomicU64>,

    sessions_by_user: OrdSet<(Name, SessionId)>,
    /// Each role, and the sessions in which it is active.
    holders: OrdSet<(Name, SessionId)>,
    /// Roles, and the users who wait for them to come back.
    waiting: OrdSet<(Name, Name)>,
    agenda: Agenda,

    dirty: Dirty,
    notes: Vec<(Instant, Note)>,
    /// This is the copy on which a forecast is worked out.
    forecasting: bool,
    /// The state stands in for one that cannot be read.
    is_stand_in: bool,
    /// `None` on a host that is in no fleet.
    member: Option<Member>,
}

/// The work that changes have left to do.
#[derive(Clone, Default)]
struct Dirty {
    /// Users whose activations must be planned again.
    unplanned: BTreeSet<Name>,
    /// Users whose kept roles may be able to come back.
    resumable: BTreeSet<Name>,
    /// Activations, by serial, that may be too many for a window that has opened.
    surplus: BTreeSet<(u64, SessionId, RoleId)>,
    /// A watched fact may have changed since it was last looked at.
    facts: bool,
    /// Events that no trigger has seen yet.
    raised: Vec<Event>,
    forecast: LazyForecast,
}

impl Engine {
    pub fn new(policy: Arc<Policy>, now: Instant) -> Self {
        Self::restore(policy, State::starting(now))
    }

    /// The engine as it was at the time of `state`, whose events may since have fallen due.
    pub fn restore(policy: Arc<Policy>, state: State) -> Self {
        Self::restore_as(policy, state, None)
    }

    fn restore_as(policy: Arc<Policy>, state: State, member: Option<Member>) -> Self {
        let calendar = Arc::new(Calendar::around(&policy, state.now()));
        let mut engine = Self::unplanned(policy, calendar, state, member);
        engine.plan_from_scratch();
        engine
    }

    fn unplanned(
        policy: Arc<Policy>,
        calendar: Arc<Calendar>,
        state: State,
        member: Option<Member>,
    ) -> Self {
        Self {
            calendar,
            exhaustive: Arc::default(),
            policy,
            revision: 0,
            revisions: Arc::default(),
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
            dirty: Dirty::default(),
            notes: Vec::new(),
            forecasting: false,
            is_stand_in: false,
            member,
            state,
        }
    }

    /// Takes over a shared part that another writer has changed, and ends the activations that it
    /// no longer allows. As after [`Self::restore`], it is [`Self::advance`] that applies events
    /// which are due and brings kept roles back.
    pub fn adopt_shared(&mut self, shared: Shared) {
        self.state.shared = shared;
        self.state.raise_counters();
        self.plan_from_scratch();
    }

    fn plan_from_scratch(&mut self) {
        self.accrue_all();
        self.recount_usage(Renewals::NoSooner);
        self.date_walls();
        self.reconsider_all();
        self.settle(Vec::new());
        self.foresee();
    }

    /// Puts another policy in force. Sessions, overrides and usage carry over by name.
    ///
    /// If `strict`, a standing event that breaks a new constraint refuses the change.
    /// Otherwise it stays, and SSD keeps its roles from being activated.
    pub fn reload(&mut self, policy: Arc<Policy>, strict: bool) -> Result<(), Refusal> {
        self.reload_by(strict, |engine| {
            engine.policy = policy;
            engine.renew_calendar();
        })
    }

    /// [`Self::reload`] with the policy of `draft`, whose expanded schedules it reuses. They are
    /// expanded anew only if the clock has moved too far since the draft was made.
    pub fn reload_as(&mut self, draft: &Self, strict: bool) -> Result<(), Refusal> {
        self.reload_by(strict, |engine| {
            engine.policy = draft.policy.clone();
            if draft.calendar.serves(engine.now()) {
                engine.calendar = draft.calendar.clone();
                engine.exhaustive = draft.exhaustive.clone();
                engine.reconsider_all();
            } else {
                engine.renew_calendar();
            }
        })
    }

    fn reload_by(&mut self, strict: bool, install: impl FnOnce(&mut Self)) -> Result<(), Refusal> {
        self.atomically(|engine| {
            engine.accrue_all();
            let causes = engine.causes();
            install(engine);
            engine.recount_usage(Renewals::Anew);
            engine.date_walls();
            engine.undo_postdating();
            engine.follow_services();
            engine.review_approvals();
            engine.confine_as_told();
            engine.note_reload(causes != engine.causes());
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

    /// Grows whenever something that an enforcer needs changes outside the sessions' own records.
    pub fn revision(&self) -> u64 {
        self.revision.max(self.forecast_revision())
    }

    /// Recurring windows are compiled up to here; past it they deny.
    pub fn horizon(&self) -> Instant {
        self.calendar.range().until
    }

    /// Whether a budget or a duration is running. If so, the stored time decides how much of it is
    /// left after a crash, and should be kept fresh.
    pub fn is_timing(&self) -> bool {
        let state = &self.state;
        state.usage.values().flat_map(|meters| &meters.0).any(|usage| usage.running > 0)
            || state.last_held.values().any(|held| held.ended == Instant::MAX)
            || !state.pending.is_empty()
            || state.overrides.values().flatten().any(|event| event.until != Instant::MAX)
    }

    pub fn take_notes(&mut self) -> Vec<(Instant, Note)> {
        std::mem::take(&mut self.notes)
    }

    /// The policy under the run-time events that stand now.
    pub fn view(&self) -> View<'_> {
        let (overrides, groups) = (Some(&self.state.overrides), Some(&self.state.groups));
        View { overrides, groups, ..View::of(&self.policy, &self.calendar) }
    }

    /// What the user gets from their roles, with the groups last learned.
    pub fn entitlement(&self, user: &str) -> Entitlement<'_> {
        Entitlement::of(self.view(), self.person(user))
    }

    /// With the groups last learned from [`Self::update_groups`].
    pub fn person(&self, user: &str) -> Person {
        Person {
            name: user.into(),
            groups: self.state.groups.get(user).cloned().unwrap_or_default(),
        }
    }

    /// The earlier name of [`Self::update_groups`].
    pub fn meet(&mut self, person: &Person) {
        self.update_groups(person);
    }

    /// Learns a user's groups. Roles that came from a group they have left end now.
    pub fn update_groups(&mut self, person: &Person) {
        if self.person(&person.name) != *person {
            // The groups decide which limits apply.
            self.accrue_all();
            self.state.groups.insert(person.name.clone(), person.groups.clone());
            self.recount_usage(Renewals::NoSooner);
            self.reconsider_user(&person.name);
            if !self.activations_of(&person.name).is_empty() {
                self.unsettle([Topic::User(person.name.clone())]);
            }
            self.dirty.facts = true;
            self.confine_as_told();
            self.finish();
            if self.holds_rest_on_groups_of(&person.name) {
                self.revise();
            }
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
        self.dirty.unplanned.extend(self.users_in_session());
        self.dirty.facts = true;
        self.revise();
    }

    fn reconsider_user(&mut self, user: &Name) {
        self.dirty.unplanned.extend(self.policy.counted_with(user).chain([user]).cloned());
    }

    fn revise(&mut self) {
        self.revision = self.next_revision();
    }

    fn next_revision(&self) -> u64 {
        self.revisions.fetch_add(1, Ordering::Relaxed) + 1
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
