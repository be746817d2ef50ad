//! All that an engine has: the rules, the state, and the work that changes have left to do.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use imbl::OrdSet;
use rbac_policy::{Entitlement, Policy, View, Warrant};
use rbac_terms::{Event, Fact, Instant, Name, Person, RoleId};

use crate::agenda::Agenda;
use crate::claims::Topic;
use crate::losses::LazyForecast;
use crate::member::Member;
use crate::notes::Note;
use crate::overrides::bears_on_activations;
use crate::rules::Rules;
use crate::state::State;
use crate::usage::{Remaining, Renewals};
use crate::walls::Past;
use crate::watch::timeline;

#[derive(Clone)]
pub struct World {
    pub rules: Rules,
    pub state: State,
    /// `None` on a host that is in no fleet.
    pub member: Option<Member>,
    /// The state stands in for one that cannot be read.
    pub is_stand_in: bool,
    /// This is a copy on which another time is played through.
    pub is_simulated: bool,

    pub dirty: Dirty,
    pub agenda: Agenda,
    /// Roles, and the users who wait for them to come back.
    pub waiting: OrdSet<(Name, Name)>,
    pub notes: Vec<(Instant, Note)>,
    pub forecast: LazyForecast,
    /// The revision of the last change to the policy, the calendar or the overrides.
    pub revision: u64,
    /// The last revision handed out. Clones share it, so that two which diverge never agree.
    revisions: Arc<AtomicU64>,
}

/// What must be looked at before the present instant is settled.
#[derive(Clone, Default)]
pub struct Dirty {
    /// Users whose activations must be planned again.
    pub unplanned: BTreeSet<Name>,
    /// Users whose kept roles may be able to come back.
    pub resumable: BTreeSet<Name>,
    /// A watched fact may have changed since it was last looked at.
    pub facts: bool,
    /// Events that no trigger has seen yet.
    pub raised: Vec<Event>,
    /// The same for those that rest on another host's word, each with the host if that may take it back.
    pub heard: Vec<(Event, Option<Name>)>,
    /// The events that signed orders have brought about, at first hand or through triggers.
    pub warranted: Vec<(Event, Warrant)>,
    /// Facts that another host's word has just changed.
    pub doubted: BTreeMap<Fact, Option<Name>>,
    /// It may be such word that has ended an activation here, or lets a kept role come back.
    pub is_doubted: bool,
    /// Events that have their note already.
    pub announced: BTreeSet<Event>,
    /// When what is being settled has happened, if this host hears of it at another time.
    pub as_of: Option<Instant>,
    /// Someone on this host has brought it about.
    pub is_commanded: bool,
}

impl World {
    /// Nothing in it is planned yet.
    pub fn new(rules: Rules, state: State, member: Option<Member>) -> Self {
        Self {
            rules,
            state,
            member,
            is_stand_in: false,
            is_simulated: false,
            dirty: Dirty::default(),
            agenda: Agenda::default(),
            waiting: OrdSet::new(),
            notes: Vec::new(),
            forecast: LazyForecast::default(),
            revision: 0,
            revisions: Arc::default(),
        }
    }

    /// The rules and the state as they are now, to consult while this world changes.
    pub fn snapshot(&self) -> Self {
        Self::new(self.rules.clone(), self.state.clone(), None)
    }

    pub fn now(&self) -> Instant {
        self.state.now()
    }

    pub fn horizon(&self) -> Instant {
        self.rules.calendar.range().until
    }

    pub fn policy(&self) -> &Policy {
        &self.rules.policy
    }

    pub fn view(&self) -> View<'_> {
        self.rules.view(&self.state.overrides, &self.state.groups)
    }

    pub fn entitlement(&self, user: &Name) -> Entitlement<'_> {
        Entitlement::of(self.view(), self.view().person(user))
    }

    pub fn past(&self) -> Past<'_> {
        self.state.walls.past(&self.view(), self.now(), &self.state.elsewhere)
    }

    pub fn remaining(&self, person: &Person, role: RoleId) -> Vec<Remaining> {
        self.state.usage.remaining(&self.view(), self.now(), &self.state.elsewhere, person, role)
    }

    pub fn is_so(&self, fact: &Fact) -> bool {
        timeline(&self.view(), fact).contains(self.now())
    }

    pub fn host(&self) -> Option<Name> {
        self.member.as_ref().map(|member| member.terms.host.clone())
    }

    /// This host's clock less the fleet's.
    pub fn lead(&self) -> i64 {
        self.state.contact().lead.unwrap_or_default()
    }

    pub fn fleet_now(&self) -> Instant {
        self.now().plus(-self.lead())
    }

    /// When something next falls due, the calendar's renewal aside.
    pub fn next_due(&self) -> Instant {
        let pending = self.state.overrides.pending().values().map(|action| action.due);
        let requests = self.state.requests.values().map(|request| request.expires);
        pending.chain(requests).chain(self.agenda.next()).min().unwrap_or(Instant::MAX)
    }

    pub fn note(&mut self, note: Note) {
        self.notes.push((self.now(), note));
    }

    /// Charges the time up to now. Then makes a change that alters which limits apply, or their
    /// periods, and fits the usage to it.
    pub fn changing_limits(&mut self, renewals: Renewals, change: impl FnOnce(&mut Self)) {
        self.accrue();
        change(self);
        let State { overrides, groups, usage, sessions, progress, .. } = &mut self.state;
        usage.recount(&self.rules.view(overrides, groups), progress.now, sessions, renewals);
    }

    pub fn accrue(&mut self) {
        let State { overrides, groups, usage, progress, .. } = &mut self.state;
        usage.accrue(&self.rules.view(overrides, groups), progress.now);
    }

    /// Has everything that rests on the fact looked at again.
    pub fn reconsider(&mut self, fact: &Fact) {
        match fact {
            Fact::Assigned { user, .. } => self.reconsider_user(user),
            Fact::Granted { object, .. } if !bears_on_activations(self.policy(), object) => {}
            Fact::Enabled { .. } | Fact::Granted { .. } => return self.reconsider_all(),
        }
        self.dirty.facts = true;
        self.revise();
    }

    pub fn reconsider_all(&mut self) {
        self.dirty.unplanned.extend(self.state.sessions.users());
        self.dirty.facts = true;
        self.revise();
    }

    pub fn reconsider_user(&mut self, user: &Name) {
        self.dirty.unplanned.extend(self.rules.policy.counted_with(user).chain([user]).cloned());
    }

    pub fn reconsider_holders(&mut self, role: &Name) {
        let sessions = self.state.sessions.holding(role);
        self.dirty.unplanned.extend(sessions.map(|session| session.user.clone()));
    }

    pub fn unsettle(&mut self, topics: impl IntoIterator<Item = Topic>) {
        // What stands in for a lost state would erase what the fleet still knows.
        if let Some(member) = self.member.as_mut().filter(|_| !self.is_stand_in) {
            member.unsettle(topics);
        }
    }

    pub fn revise(&mut self) {
        self.revision = self.next_revision();
    }

    pub fn next_revision(&self) -> u64 {
        self.revisions.fetch_add(1, Ordering::Relaxed) + 1
    }
}
