//! The users and groups that a policy names, and renaming them to the host's spelling.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use rbac_terms::{Fact, Instant, LevelId, Location, Name, RoleId, Spellings, are_alike};

use super::{Assignment, Categories, Limits, Period, Policy, Subject};

/// A name as it was written, and as it is now.
pub(crate) type Renamed = BTreeSet<(Name, Name)>;

impl Policy {
    /// Every user that the policy mentions, each with one place where it does.
    pub fn named_users(&self) -> BTreeMap<Name, Location> {
        let mut named = places(&self.users);
        for trigger in &self.triggers {
            let conditions = trigger.conditions.iter().map(|condition| &condition.0);
            let events = trigger.effects.iter().chain([&trigger.on]).chain(conditions);
            for user in events.filter_map(|event| event.user()) {
                named.entry(user.clone()).or_insert(trigger.at);
            }
        }
        let in_ssds = self.ssd.iter().map(|it| (&it.users, it.at));
        for (users, at) in in_ssds.chain(self.delegations().map(|it| (&it.users, it.at))) {
            users.iter().for_each(|user| _ = named.entry(user.clone()).or_insert(at));
        }
        named.retain(|name, _| !self.services.contains_key(name));
        named
    }

    /// Every group that the policy mentions, each with one place where it does.
    pub fn named_groups(&self) -> BTreeMap<Name, Location> {
        let mut named = places(&self.groups);
        for it in self.delegations() {
            it.groups.iter().for_each(|group| _ = named.entry(group.clone()).or_insert(it.at));
        }
        named
    }

    /// The spelling that every host with this policy understands.
    pub fn as_written(&self, user: &Name) -> Name {
        self.spellings.iter().find(|(_, real)| *real == user).map_or(user, |it| it.0).clone()
    }

    /// The account that a name in the policy stands for on this host.
    pub fn as_real<'a>(&'a self, user: &'a Name) -> &'a Name {
        self.spellings.get(user).unwrap_or(user)
    }

    /// Whether the names may be two hosts' spellings of one account. Two users of the policy are not.
    pub fn may_be_one(&self, one: &Name, other: &Name) -> bool {
        let (one, other) = (self.as_real(one), self.as_real(other));
        one == other
            || are_alike(one, other)
                && !(self.users.contains_key(one) && self.users.contains_key(other))
    }

    pub fn may_be_one_fact(&self, one: &Fact, other: &Fact) -> bool {
        match (one, other) {
            (Fact::Assigned { user, role }, Fact::Assigned { user: other, role: others }) => {
                role == others && self.may_be_one(user, other)
            }
            _ => one == other,
        }
    }

    /// Renames each account once, and returns the names that changed.
    pub(crate) fn respell(&mut self, spellings: &Spellings, now: Instant) -> Renamed {
        let mut renamed = Renamed::new();
        let mut users = std::mem::take(&mut self.users);
        let mut groups = std::mem::take(&mut self.groups);
        self.rename(&mut users, &spellings.users, now, &mut renamed);
        self.rename(&mut groups, &spellings.groups, now, &mut renamed);
        (self.users, self.groups) = (users, groups);
        self.sort_assignments();
        self.spellings.extend(spellings.users.clone());

        let in_triggers = self.triggers.iter_mut().flat_map(|trigger| {
            let conditions = trigger.conditions.iter_mut().map(|condition| &mut condition.0);
            let events = trigger.effects.iter_mut().chain([&mut trigger.on]).chain(conditions);
            events.filter_map(|event| event.user_mut())
        });
        let mut respell = |name: &mut Name, real_names: &BTreeMap<Name, Name>| {
            if let Some(real) = real_names.get(name).filter(|real| *real != name) {
                renamed.insert((std::mem::replace(name, real.clone()), real.clone()));
            }
        };
        for user in in_triggers.chain(self.ssd.iter_mut().flat_map(|ssd| &mut ssd.users)) {
            respell(user, &spellings.users);
        }
        for role in (0..self.roles.len()).map(RoleId) {
            for it in &mut self.roles[role].administers {
                it.users.iter_mut().for_each(|user| respell(user, &spellings.users));
                it.groups.iter_mut().for_each(|group| respell(group, &spellings.groups));
            }
        }
        renamed
    }

    fn rename(
        &self,
        subjects: &mut BTreeMap<Name, Subject>,
        real_names: &BTreeMap<Name, Name>,
        now: Instant,
        renamed: &mut Renamed,
    ) {
        // All leave before any returns, since one's real name may be another's written name.
        let moved: Vec<_> = (real_names.iter().filter(|(written, real)| written != real))
            .filter_map(|(written, real)| Some((written, real, subjects.remove(written)?)))
            .collect();
        for (written, real, subject) in moved {
            renamed.insert((written.clone(), real.clone()));
            match subjects.entry(real.clone()) {
                Entry::Vacant(entry) => drop(entry.insert(subject)),
                Entry::Occupied(entry) => self.merge(entry.into_mut(), subject, now),
            }
        }
    }

    fn merge(&self, into: &mut Subject, mut other: Subject, now: Instant) {
        self.lower_clearances(into, &mut other);
        let roles: BTreeSet<RoleId> = other.assignments.iter().map(|it| it.role).collect();
        for role in roles {
            let Some((ours, theirs)) = limits_on(into, role).zip(limits_on(&other, role)) else {
                continue;
            };
            let limits = self.stricter(role, ours, theirs, now);
            let assignments = into.assignments.iter_mut().chain(&mut other.assignments);
            assignments.filter(|it| it.role == role).for_each(|it| it.limits = limits);
        }
        into.assignments.extend(other.assignments);
        into.defaults.extend(other.defaults);
        into.terms.extend(other.terms);
        into.keys.extend(other.keys);
        into.listed_limits.extend(other.listed_limits);
        into.clearances.extend(other.clearances);
        into.confined |= other.confined;
        for (domain, confines) in other.domains {
            *into.domains.entry(domain).or_default() |= confines;
        }
    }

    /// A user has one clearance. Of two, only the levels that both reach remain.
    fn lower_clearances(&self, first: &mut Subject, second: &mut Subject) {
        let level_of = |assignment: &Assignment| self.roles[assignment.role].level;
        let cleared = |subject: &Subject| -> BTreeSet<LevelId> {
            let levels = subject.assignments.iter().filter_map(level_of);
            levels.flat_map(|level| &self.levels[level].dominates).copied().collect()
        };
        let (ours, theirs) = (cleared(first), cleared(second));
        let clearance = first.assignments.iter().find(|it| level_of(it).is_some()).copied();
        let Some(clearance) = clearance.filter(|_| !theirs.is_empty()) else { return };
        let common = &ours & &theirs;
        let [ours, theirs] = [&*first, second].map(|subject| -> Categories {
            subject.clearances.iter().flat_map(|(_, it)| &it.categories).cloned().collect()
        });
        for subject in [&mut *first, second] {
            for (_, clearance) in &mut subject.clearances {
                clearance.categories.retain(|it| ours.contains(it) && theirs.contains(it));
            }
            subject.assignments.retain(|it| level_of(it).is_none_or(|it| common.contains(&it)));
        }
        // If neither clearance dominates the other, both read roles have just been removed.
        for role in common.iter().map(|level| self.levels[*level].read) {
            first.assignments.push(Assignment { role, ..clearance });
        }
    }

    /// The smaller of each amount, over the longer period. What neither sets stays unset.
    fn stricter(&self, role: RoleId, first: Limits, second: Limits, now: Instant) -> Limits {
        let role = &self.roles[role];
        let written = first.or(second);
        let both = [first, second].map(|limits| limits.or(role.user_limits));
        let each = || both.iter();
        let length = |per: &Option<Period>| match per {
            Some(Period::Hour) => 0,
            Some(Period::Day) => 1,
            Some(Period::Week) => 2,
            Some(Period::Month) => 3,
            Some(Period::Year) => 4,
            // A schedule's windows may be any distance apart.
            Some(Period::Window(_)) => 5,
            None => 6,
        };
        let adding_up = each().filter(|it| it.adds_up());
        let per_activation = each().filter_map(|it| it.per_activation);
        Limits {
            total_time: written.total_time.and(each().filter_map(|it| it.total_time).min()),
            per_activation: (written.per_activation)
                .and(per_activation.min_by_key(|it| it.after(now, &role.zone))),
            activations: written.activations.and(each().filter_map(|it| it.activations).min()),
            concurrent: written.concurrent.and(each().filter_map(|it| it.concurrent).min()),
            per: written.per.and(adding_up.map(|it| it.per).max_by_key(length).flatten()),
        }
    }
}

fn places(subjects: &BTreeMap<Name, Subject>) -> BTreeMap<Name, Location> {
    subjects.iter().map(|(name, subject)| (name.clone(), subject.at)).collect()
}

/// `None` if the subject is not assigned the role.
fn limits_on(subject: &Subject, role: RoleId) -> Option<Limits> {
    subject.assignments.iter().filter(|it| it.role == role).map(|it| it.limits).reduce(Limits::or)
}
