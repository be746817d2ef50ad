//! When each fact holds, and what follows through the hierarchy.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use imbl::OrdMap;
use rbac_terms::{
    DomainId, Fact, Instant, Location, Name, ObjectId, Op, Person, RoleId, Timeline, When,
};
use serde::{Deserialize, Serialize};

use crate::calendar::Calendar;
use crate::{Circumstances, Edge, Policy, Subject};

/// A run-time event that stands over what the policy says of a fact.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Override {
    pub id: u64,
    pub value: bool,
    pub priority: i64,
    pub since: Instant,
    pub until: Instant,
    /// The administrator or the trigger.
    pub by: String,
    /// The named event that drops it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until_event: Option<Name>,
    /// The role by whose `administers` it was raised.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegation: Option<Name>,
    /// The host of a fleet on which someone raised it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Name>,
    /// The digest of the fleet's order that it comes of.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub order: Option<Name>,
    /// It rests on another host's word, so nothing may be gained by it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_hearsay: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warrant: Option<Warrant>,
}

/// Whose signed order has fired a trigger. What that gives lasts no longer than their authority.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Warrant {
    pub user: Name,
    /// Its fingerprint.
    pub key: Name,
    /// The role by whose `administers` they gave it.
    pub delegation: Option<Name>,
}

/// Each fact's overrides, from the lowest priority to the highest.
pub type OverrideStacks = OrdMap<Fact, Vec<Override>>;
/// For each fact, an instant from which it is taken as false.
pub type Cuts = BTreeMap<Fact, Instant>;
pub type Roles = BTreeMap<RoleId, Timeline>;

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub policy: &'a Policy,
    pub calendar: &'a Calendar,
    pub overrides: Option<&'a OverrideStacks>,
    pub cuts: Option<&'a Cuts>,
    /// Leaves out overrides that end, to tell which timelines a duration has shaped.
    pub lasting_only: bool,
    /// Mappings to leave out, by their index.
    pub unmapped: &'a [bool],
    /// Leaves out all mappings.
    pub is_alone: bool,
    /// When the roles that a search starts from are had with no mapping. `None` is always.
    pub natives: Option<&'a Roles>,
    /// Each user's groups, as far as they are known.
    pub groups: Option<&'a OrdMap<Name, Vec<Name>>>,
    /// Includes the roles and assignments that only other hosts have.
    pub is_everywhere: bool,
    /// Leaves out the grants that need others. With `None`, all count.
    pub circumstances: Option<Circumstances>,
}

impl<'a> View<'a> {
    /// The policy alone, with no run-time events.
    pub fn of(policy: &'a Policy, calendar: &'a Calendar) -> Self {
        Self {
            policy,
            calendar,
            overrides: None,
            cuts: None,
            lasting_only: false,
            unmapped: &[],
            is_alone: false,
            natives: None,
            groups: None,
            is_everywhere: false,
            circumstances: None,
        }
    }

    /// All hosts together.
    pub fn everywhere(&self) -> Self {
        Self { is_everywhere: true, ..*self }
    }

    pub fn given(&self, circumstances: Circumstances) -> Self {
        Self { circumstances: Some(circumstances), ..*self }
    }

    pub fn is_public(&self, op: Op, object: ObjectId) -> bool {
        self.policy.objects[object].is_public_in(op, self.circumstances)
    }

    fn has(&self, at: Location) -> bool {
        self.is_everywhere || self.policy.hosts.has(at)
    }

    /// Each domain by itself.
    pub fn alone(&self) -> Self {
        Self { is_alone: true, natives: None, ..*self }
    }

    pub fn person(&self, user: &Name) -> Person {
        let groups = self.groups.and_then(|groups| groups.get(user));
        Person { name: user.clone(), groups: groups.cloned().unwrap_or_default() }
    }

    /// The users and services that the policy or an event names, or whose groups are known, each
    /// with those groups; and then the groups.
    pub fn people(&self) -> Vec<Person> {
        let by_event = self.overrides.into_iter().flatten().filter_map(|(fact, _)| match fact {
            Fact::Assigned { user, .. } => Some(user),
            _ => None,
        });
        let named = self.policy.individuals().map(|(name, _)| name).chain(by_event);
        let users: BTreeSet<&Name> =
            named.chain(self.groups.into_iter().flat_map(OrdMap::keys)).collect();
        let groups = self.policy.groups.keys().map(|name| Person::any_member_of(name));
        users.into_iter().map(|user| self.person(user)).chain(groups).collect()
    }

    pub fn open(&self, when: When) -> Timeline {
        self.calendar.open(self.policy, when)
    }

    pub fn enabled(&self, role: RoleId) -> Timeline {
        if !self.has(self.policy.roles[role].at) {
            return Timeline::never();
        }
        let base = self.calendar.enabled(self.policy, role);
        let fact = || Fact::Enabled { role: self.policy.roles.name(role).clone() };
        self.overridden(base, [self.policy.roles[role].when], fact)
    }

    pub fn assigned(&self, person: &Person, role: RoleId) -> Timeline {
        let (mut base, mut whens) = (Timeline::never(), Vec::new());
        for subject in self.policy.subjects(person) {
            let own = subject.assignments_of(role).iter().filter(|it| self.has(it.at));
            let own = own.map(|it| it.when);
            base = base
                .union(&self.any_open(own.clone()).intersection(&self.within_terms(subject, role)));
            whens.extend(own);
        }
        let fact = || Fact::Assigned {
            user: person.name.clone(),
            role: self.policy.roles.name(role).clone(),
        };
        self.overridden(base, whens, fact).intersection(&self.term(person, role))
    }

    /// When the user's own `from` and `until` let them have the role, however they come by it.
    pub fn term(&self, person: &Person, role: RoleId) -> Timeline {
        let user = self.policy.users.get(&person.name);
        user.map_or_else(Timeline::always, |user| self.within_terms(user, role))
    }

    /// A domain's dates bound only its own roles, and levels if it has any.
    fn within_terms(&self, subject: &Subject, role: RoleId) -> Timeline {
        let (policy, role) = (self.policy, &self.policy.roles[role]);
        let binds = |domain: DomainId| {
            domain == DomainId::default()
                || domain == role.domain
                || role.level.is_some_and(|it| policy.ratings[domain.0].holds.contains(&it.into()))
        };
        (subject.terms.iter().filter(|(domain, _)| binds(*domain)))
            .fold(Timeline::always(), |all, (_, term)| all.intersection(&self.open(Some(*term))))
    }

    /// The grant of exactly this operation.
    pub fn granted(&self, role: RoleId, op: Op, object: ObjectId) -> Timeline {
        let grants = self.policy.roles[role].grants_on(object).iter();
        let grants = grants.filter(move |grant| grant.op == op);
        let met = grants.clone().filter(|it| it.holds_in(self.circumstances));
        // An event gives back what the policy has narrowed, and no more.
        if met.clone().count() == 0 && grants.clone().count() != 0 {
            return Timeline::never();
        }
        let fact = || Fact::Granted {
            role: self.policy.roles.name(role).clone(),
            object: self.policy.objects.name(object).clone(),
            op,
        };
        self.overridden(self.any_open(met.map(|it| it.when)), grants.map(|it| it.when), fact)
    }

    /// When the role's own grants allow the operation; `write` allows `append` and `create`.
    pub fn allows(&self, role: RoleId, op: Op, object: ObjectId) -> Timeline {
        op.allowed_by()
            .fold(Timeline::never(), |all, op| all.union(&self.granted(role, op, object)))
    }

    /// The objects on which the role has a grant, in the policy or by an event.
    pub fn granted_objects(&self, role: RoleId) -> BTreeSet<ObjectId> {
        self.grants(role).map(|(object, _)| object).collect()
    }

    /// The role's grants from the policy and from events, whether or not they ever hold. One may
    /// come twice.
    pub fn grants(&self, role: RoleId) -> impl Iterator<Item = (ObjectId, Op)> + use<'a> {
        let policy = self.policy;
        let name = policy.roles.name(role);
        let first = Fact::Granted { role: name.clone(), object: Name::default(), op: Op::Read };
        let by_event = self.overridden_from(first).map_while(move |fact| match fact {
            Fact::Granted { role, object, op } if role == name => {
                Some(policy.objects.id(object).map(|object| (object, *op)))
            }
            _ => None,
        });
        let written = policy.roles[role].grants.iter().map(|grant| (grant.object, grant.op));
        written.chain(by_event.flatten())
    }

    pub fn assigned_roles(&self, person: &Person) -> Roles {
        let first = Fact::Assigned { user: person.name.clone(), role: Name::default() };
        let by_event = self.overridden_from(first).map_while(|fact| match fact {
            Fact::Assigned { user, role } if *user == person.name => {
                Some(self.policy.roles.id(role))
            }
            _ => None,
        });
        let written = self.policy.subjects(person).flat_map(|subject| &subject.assignments);
        (written.map(|assignment| assignment.role).chain(by_event.flatten()))
            .map(|role| (role, self.assigned(person, role)))
            .collect()
    }

    /// When the person may activate each role, as far as assignment, hierarchy and enabling go.
    pub fn activatable(&self, person: &Person) -> Roles {
        let mut roles = self.activatable_from(self.assigned_roles(person));
        self.leave_out_suspension(&person.name, &mut roles);
        roles
    }

    pub fn suspended(&self, user: &Name) -> Timeline {
        let standing =
            self.overridden(Timeline::always(), [], || Fact::in_good_standing(user.clone()));
        Timeline::always().without(&standing)
    }

    pub(crate) fn leave_out_suspension(&self, user: &Name, roles: &mut Roles) {
        let suspended = self.suspended(user);
        if !suspended.is_never() {
            roles.values_mut().for_each(|during| *during = during.without(&suspended));
        }
    }

    /// When the person needs no approval for the role.
    pub fn spared(&self, person: &Person, role: RoleId) -> Timeline {
        let Some(approval) = &self.policy.roles[role].approval else { return Timeline::always() };
        let assigned = approval.unless.iter().map(|it| self.assigned(person, *it));
        assigned.fold(Timeline::never(), |all, one| all.union(&one))
    }

    pub fn activatable_from(&self, assigned: Roles) -> Roles {
        let mut roles = self
            .descend(assigned, |senior, edge| edge.activates.then(|| self.edge_open(senior, edge)));
        for (role, timeline) in &mut roles {
            *timeline = timeline.intersection(&self.enabled(*role));
        }
        pair_levels(self.policy, &mut roles);
        roles
    }

    /// The roles whose grants an active `role` has, and when. `role` itself is among them.
    pub fn inherited(&self, role: RoleId) -> Roles {
        self.in_force(only(role))
    }

    /// Like [`Self::inherited`], whether or not the roles on the way are enabled.
    pub fn contained(&self, roles: Roles) -> Roles {
        self.descend(roles, |_, edge| edge.inherits.then(|| self.open(edge.when)))
    }

    /// The roles that the person could activate or inherit if all roles were enabled.
    pub fn authorized(&self, person: &Person) -> Roles {
        self.reachable(self.assigned_roles(person))
    }

    /// What being assigned `roles` authorizes.
    pub fn reachable(&self, roles: Roles) -> Roles {
        let natives = self.natives_from(&roles, Self::activatable_if_enabled);
        View { natives: natives.as_ref(), ..*self }.contained(self.activatable_if_enabled(roles))
    }

    pub fn activatable_if_enabled(&self, assigned: Roles) -> Roles {
        self.descend(assigned, |_, edge| edge.activates.then(|| self.open(edge.when)))
    }

    /// Whose grants someone who is assigned `roles` can have, and when.
    pub fn usable(&self, assigned: Roles) -> Roles {
        let natives = self.natives_from(&assigned, Self::activatable_from);
        View { natives: natives.as_ref(), ..*self }.in_force(self.activatable_from(assigned))
    }

    fn natives_from(&self, assigned: &Roles, reach: fn(&Self, Roles) -> Roles) -> Option<Roles> {
        (!self.policy.mappings.is_empty()).then(|| reach(&self.alone(), assigned.clone()))
    }

    /// Whose grants the `active` roles have.
    pub fn in_force(&self, active: Roles) -> Roles {
        self.descend(active, |senior, edge| edge.inherits.then(|| self.edge_open(senior, edge)))
    }

    fn juniors(&self, senior: RoleId) -> impl Iterator<Item = &'a Edge> {
        let is_cut = |index| self.is_alone || self.unmapped.get(index) == Some(&true);
        self.policy.roles[senior]
            .juniors
            .iter()
            .filter(move |edge| !edge.mapping.is_some_and(is_cut))
    }

    fn is_transitive(&self, edge: &Edge) -> bool {
        edge.mapping.is_none_or(|index| self.policy.mappings[index].transitive)
    }

    /// The shortest way from one of `starts`, over edges that `passes` accepts, to a role that
    /// `is_goal` accepts: the role that it starts at, and each edge with its senior.
    pub fn path(
        &self,
        starts: impl IntoIterator<Item = RoleId>,
        passes: impl Fn(RoleId, &Edge) -> bool,
        is_goal: impl Fn(RoleId) -> bool,
    ) -> Option<(RoleId, Vec<(RoleId, Edge)>)> {
        /// A role, and whether a mapping lies on the way to it.
        type Step = (RoleId, bool);
        let is_foreign =
            |role| self.natives.is_some_and(|it| it.get(&role).is_none_or(Timeline::is_never));
        let mut came_by: BTreeMap<Step, Option<(Step, Edge)>> =
            starts.into_iter().map(|role| ((role, is_foreign(role)), None)).collect();
        let mut queue: VecDeque<_> = came_by.keys().copied().collect();
        while let Some(step @ (role, has_crossed)) = queue.pop_front() {
            if is_goal(role) {
                let back = std::iter::successors(came_by[&step], |(before, _)| came_by[before]);
                let mut edges: Vec<_> = back.map(|((senior, _), edge)| (senior, edge)).collect();
                edges.reverse();
                return Some((edges.first().map_or(role, |(senior, _)| *senior), edges));
            }
            for edge in self.juniors(role).filter(|edge| !has_crossed || self.is_transitive(edge)) {
                let next = (edge.junior, has_crossed || edge.mapping.is_some());
                if !came_by.contains_key(&next) && passes(role, edge) {
                    came_by.insert(next, Some((step, *edge)));
                    queue.push_back(next);
                }
            }
        }
        None
    }

    pub fn edge_open(&self, senior: RoleId, edge: &Edge) -> Timeline {
        if !self.has(self.policy.roles[edge.junior].at) {
            return Timeline::never();
        }
        let open = self.open(edge.when);
        if !edge.strong {
            return open;
        }
        open.intersection(&self.enabled(senior)).intersection(&self.enabled(edge.junior))
    }

    /// Spreads `reached` down the edges that `open` gives a timeline for, until nothing grows.
    /// Mappings between domains may form cycles, so there is no order to rely on.
    pub fn descend(
        &self,
        reached: Roles,
        open: impl Fn(RoleId, &Edge) -> Option<Timeline>,
    ) -> Roles {
        self.spread(reached, &open)
    }

    fn spread(
        &self,
        mut reached: Roles,
        open: &dyn Fn(RoleId, &Edge) -> Option<Timeline>,
    ) -> Roles {
        let starts = if self.policy.mappings.is_empty() { Roles::new() } else { reached.clone() };
        let natives = OnceCell::new();
        let reach_alone = || {
            let mut starts = starts.clone();
            for (role, during) in &mut starts {
                let native = self.natives.map(|it| it.get(role).cloned().unwrap_or_default());
                *during = during.intersection(&native.unwrap_or_else(Timeline::always));
            }
            starts.retain(|role, _| self.natives.is_none_or(|it| it.contains_key(role)));
            self.alone().spread(starts, open)
        };
        let mut grown: BTreeSet<RoleId> = reached.keys().copied().collect();
        while let Some(senior) = grown.pop_first() {
            for edge in self.juniors(senior) {
                let from = if self.is_transitive(edge) {
                    &reached
                } else {
                    natives.get_or_init(reach_alone)
                };
                let Some((during, open)) = from.get(&senior).zip(open(senior, edge)) else {
                    continue;
                };
                let passed = during.intersection(&open);
                let known = reached.get(&edge.junior);
                let widened = known.map_or_else(|| passed.clone(), |known| known.union(&passed));
                if known != Some(&widened) {
                    reached.insert(edge.junior, widened);
                    grown.insert(edge.junior);
                }
            }
        }
        reached
    }

    /// `groups` are those of the user that the fact names, if it names one.
    pub fn holds(&self, fact: &Fact, groups: &[Name]) -> Timeline {
        if let Some(user) = fact.suspends() {
            return Timeline::always().without(&self.suspended(user));
        }
        let Some(role) = self.policy.roles.id(fact.role()) else { return Timeline::never() };
        match fact {
            Fact::Enabled { .. } => self.enabled(role),
            Fact::Assigned { user, .. } => {
                self.assigned(&Person { name: user.clone(), groups: groups.to_vec() }, role)
            }
            Fact::Granted { object, op, .. } => (self.policy.objects.id(object))
                .map_or_else(Timeline::never, |object| self.granted(role, *op, object)),
        }
    }

    fn any_open(&self, whens: impl Iterator<Item = When>) -> Timeline {
        whens.fold(Timeline::never(), |all, when| all.union(&self.open(when)))
    }

    fn overridden_from(&self, first: Fact) -> impl Iterator<Item = &'a Fact> + use<'a> {
        let overrides = self.overrides.filter(|overrides| !overrides.is_empty());
        overrides
            .map(|overrides| overrides.range(first..))
            .into_iter()
            .flatten()
            .map(|(fact, _)| fact)
    }

    fn overridden(
        &self,
        base: Timeline,
        whens: impl IntoIterator<Item = When>,
        fact: impl FnOnce() -> Fact,
    ) -> Timeline {
        let Some(overrides) = self.overrides else { return base };
        if overrides.is_empty() && self.cuts.is_none_or(Cuts::is_empty) {
            return base;
        }
        let fact = fact();
        let rank =
            whens.into_iter().flatten().filter_map(|id| self.policy.schedules[id.0].priority).max();
        let mut timeline = base;
        for event in overrides.get(&fact).into_iter().flatten() {
            // On a tie the negative one wins, be it the event or the schedule.
            let prevails = rank.is_none_or(|rank| {
                event.priority > rank || (event.priority == rank && !event.value)
            });
            if prevails && (event.until == Instant::MAX || !self.lasting_only) {
                let span = Timeline::before(event.until);
                timeline =
                    if event.value { timeline.union(&span) } else { timeline.without(&span) };
            }
        }
        match self.cuts.and_then(|cuts| cuts.get(&fact)) {
            Some(cut) => timeline.intersection(&Timeline::before(*cut)),
            None => timeline,
        }
    }
}

/// One role, at all times.
pub fn only(role: RoleId) -> Roles {
    Roles::from([(role, Timeline::always())])
}

pub fn merge(into: &mut Roles, more: &Roles) {
    for (role, timeline) in more {
        let known = into.entry(*role).or_default();
        *known = known.union(timeline);
    }
}

/// A level's two roles come only as a pair.
pub fn pair_levels(policy: &Policy, roles: &mut Roles) {
    let halves: Vec<(RoleId, RoleId)> =
        roles.keys().filter_map(|role| Some((*role, policy.partner(*role)?))).collect();
    for (role, partner) in halves {
        match roles.get(&partner).map(|other| other.intersection(&roles[&role])) {
            Some(both) => roles.insert(role, both),
            None => roles.remove(&role),
        };
    }
}
