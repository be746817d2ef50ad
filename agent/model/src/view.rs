//! When each fact holds, and what follows through the hierarchy.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::calendar::Calendar;
use crate::event::Fact;
use crate::policy::{Edge, Name, ObjectId, Op, Person, Policy, RoleId, When};
use crate::time::Instant;
use crate::timeline::Timeline;

/// A run-time event that stands over what the policy says of a fact.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Override {
    pub id: u64,
    pub value: bool,
    pub priority: i64,
    pub since: Instant,
    pub until: Instant,
    /// The administrator or the trigger.
    pub by: String,
}

/// Each fact's overrides, from the lowest priority to the highest.
pub type Overrides = OrdMap<Fact, Vec<Override>>;
/// For each fact, an instant from which it is taken as false.
pub type Cuts = BTreeMap<Fact, Instant>;
pub type Roles = BTreeMap<RoleId, Timeline>;

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub policy: &'a Policy,
    pub calendar: &'a Calendar,
    pub(crate) overrides: Option<&'a Overrides>,
    pub(crate) cuts: Option<&'a Cuts>,
    /// Leaves out overrides that end, to tell which timelines a duration has shaped.
    pub(crate) lasting_only: bool,
    /// Mappings to leave out, by their index.
    pub(crate) unmapped: &'a [bool],
}

impl<'a> View<'a> {
    /// The policy alone, with no run-time events.
    pub fn of(policy: &'a Policy, calendar: &'a Calendar) -> Self {
        Self { policy, calendar, overrides: None, cuts: None, lasting_only: false, unmapped: &[] }
    }

    pub fn open(&self, when: When) -> Timeline {
        self.calendar.open(self.policy, when)
    }

    pub fn enabled(&self, role: RoleId) -> Timeline {
        let base = self.calendar.enabled(self.policy, role);
        let fact = || Fact::Enabled { role: self.policy.roles.name(role).clone() };
        self.overridden(base, [self.policy.roles[role].when], fact)
    }

    pub fn assigned(&self, person: &Person, role: RoleId) -> Timeline {
        let assignments = self.policy.subjects(person).flat_map(|subject| &subject.assignments);
        let whens: Vec<When> = assignments.filter(|it| it.role == role).map(|it| it.when).collect();
        let fact = || Fact::Assigned {
            user: person.name.clone(),
            role: self.policy.roles.name(role).clone(),
        };
        self.overridden(self.any_open(whens.iter().copied()), whens, fact)
    }

    /// The grant of exactly this operation.
    pub fn granted(&self, role: RoleId, op: Op, object: ObjectId) -> Timeline {
        let grants = self.policy.roles[role].grants_on(object).iter();
        let whens = grants.filter(move |grant| grant.op == op).map(|grant| grant.when);
        let fact = || Fact::Granted {
            role: self.policy.roles.name(role).clone(),
            object: self.policy.objects.name(object).clone(),
            op,
        };
        self.overridden(self.any_open(whens.clone()), whens, fact)
    }

    /// When the role's own grants allow the operation; `write` allows `append`.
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
        self.activatable_from(self.assigned_roles(person))
    }

    pub fn activatable_from(&self, assigned: Roles) -> Roles {
        let mut roles = self
            .descend(assigned, |senior, edge| edge.activates.then(|| self.edge_open(senior, edge)));
        for (role, timeline) in &mut roles {
            *timeline = timeline.intersection(&self.enabled(*role));
        }
        // A level's two roles come only as a pair.
        let halves: Vec<(RoleId, RoleId)> =
            roles.keys().filter_map(|role| Some((*role, self.policy.partner(*role)?))).collect();
        for (role, partner) in halves {
            match roles.get(&partner).map(|other| other.intersection(&roles[&role])) {
                Some(both) => roles.insert(role, both),
                None => roles.remove(&role),
            };
        }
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
        self.contained(self.descend(roles, |_, edge| edge.activates.then(|| self.open(edge.when))))
    }

    /// Whose grants someone who is assigned `roles` can have, and when.
    pub fn usable(&self, assigned: Roles) -> Roles {
        self.in_force(self.activatable_from(assigned))
    }

    /// Whose grants the `active` roles have.
    pub fn in_force(&self, active: Roles) -> Roles {
        self.descend(active, |senior, edge| edge.inherits.then(|| self.edge_open(senior, edge)))
    }

    fn juniors(&self, senior: RoleId) -> impl Iterator<Item = &'a Edge> {
        let is_cut =
            |edge: &Edge| edge.mapping.is_some_and(|index| self.unmapped.get(index) == Some(&true));
        self.policy.roles[senior].juniors.iter().filter(move |edge| !is_cut(edge))
    }

    /// The shortest way from one of `starts`, over edges that `passes` accepts, to a role that
    /// `is_goal` accepts: the role that it starts at, and each edge with its senior.
    pub fn path(
        &self,
        starts: impl IntoIterator<Item = RoleId>,
        passes: impl Fn(RoleId, &Edge) -> bool,
        is_goal: impl Fn(RoleId) -> bool,
    ) -> Option<(RoleId, Vec<(RoleId, Edge)>)> {
        let mut came_by: BTreeMap<RoleId, Option<(RoleId, Edge)>> =
            starts.into_iter().map(|role| (role, None)).collect();
        let mut queue: VecDeque<RoleId> = came_by.keys().copied().collect();
        while let Some(role) = queue.pop_front() {
            if is_goal(role) {
                let mut edges: Vec<_> =
                    std::iter::successors(came_by[&role], |(senior, _)| came_by[senior]).collect();
                edges.reverse();
                return Some((edges.first().map_or(role, |(senior, _)| *senior), edges));
            }
            for edge in self.juniors(role) {
                if !came_by.contains_key(&edge.junior) && passes(role, edge) {
                    came_by.insert(edge.junior, Some((role, *edge)));
                    queue.push_back(edge.junior);
                }
            }
        }
        None
    }

    pub fn edge_open(&self, senior: RoleId, edge: &Edge) -> Timeline {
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
        mut reached: Roles,
        open: impl Fn(RoleId, &Edge) -> Option<Timeline>,
    ) -> Roles {
        let mut grown: BTreeSet<RoleId> = reached.keys().copied().collect();
        while let Some(senior) = grown.pop_first() {
            for edge in self.juniors(senior) {
                let Some(open) = open(senior, edge) else { continue };
                let passed = reached[&senior].intersection(&open);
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
