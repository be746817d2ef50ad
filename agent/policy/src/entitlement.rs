//! What one person gets from their roles.
//!
//! In a composition that is less than the hierarchy alone says. A mapping that is not transitive
//! depends on how the person came to its role, and no mapping gives them more in a domain of their
//! own than that domain does. `check` refuses what it can see of the latter; Unix groups it cannot.

use std::cell::{LazyCell, OnceCell};
use std::collections::{BTreeMap, BTreeSet};

use rbac_terms::{DomainId, Op, Person, RoleId, Timeline};

use crate::safeguards::Safeguard;
use crate::view::{Roles, View, merge, only};
use crate::{Categories, Label, Policy, safeguards};

pub struct Entitlement<'a> {
    view: View<'a>,
    pub person: Person,
    assigned: OnceCell<Roles>,
    homes: OnceCell<BTreeSet<DomainId>>,
    /// What they can activate with no mapping.
    own: OnceCell<Roles>,
    own_if_enabled: OnceCell<Roles>,
    routes: OnceCell<Vec<Route>>,
    denied_labels: OnceCell<BTreeSet<DeniedLabel>>,
}

/// A domain of theirs, and a label of objects that only its clearances keep them from reading (0) or
/// writing (1).
type DeniedLabel = (DomainId, Label, usize);

/// A role that the person can activate with no mapping.
struct Route {
    role: RoleId,
    gives: Roles,
    safeguards: Vec<Safeguard>,
    /// What it puts in force that a DSD or a wall keeps apart from other roles of theirs.
    separated: Vec<RoleId>,
}

/// For a role that its own domain denies the person: each active role that brings it, and when.
pub(crate) type Gains = BTreeMap<RoleId, Roles>;

impl<'a> Entitlement<'a> {
    pub fn of(view: View<'a>, person: Person) -> Self {
        let (assigned, homes, own, own_if_enabled, routes, denied_labels) = Default::default();
        Self { view, person, assigned, homes, own, own_if_enabled, routes, denied_labels }
    }

    /// Of someone who is assigned these roles and no other.
    pub fn of_roles(view: View<'a>, roles: Roles) -> Self {
        Self { assigned: roles.into(), ..Self::of(view, Person::default()) }
    }

    /// The same person under another view of the same facts.
    pub fn under<'b>(&self, view: View<'b>) -> Entitlement<'b> {
        let assigned = self.assigned().clone().into();
        Entitlement { assigned, ..Entitlement::of(view, self.person.clone()) }
    }

    pub fn assigned(&self) -> &Roles {
        self.assigned.get_or_init(|| self.view.assigned_roles(&self.person))
    }

    /// When they may activate each role, as far as assignment, hierarchy and enabling go.
    pub fn activatable(&self) -> Roles {
        let mut roles = self.view.activatable_from(self.assigned().clone());
        for (role, during) in roles.iter_mut().filter(|(role, _)| self.is_guarded(**role)) {
            *during = during.intersection(&self.allowed(*role, *role));
        }
        for (role, during) in &mut roles {
            if self.view.policy.roles[*role]
                .level
                .is_some_and(|it| self.gained_at(&it.into()).is_some())
            {
                *during = Timeline::never();
            }
        }
        self.view.leave_out_suspension(&self.person.name, &mut roles);
        roles
    }

    /// Whose grants they have while `active` is active.
    pub fn inherited(&self, active: RoleId) -> Roles {
        let mut roles = self.mapped().inherited(active);
        for (role, during) in roles.iter_mut().filter(|(role, _)| self.is_guarded(**role)) {
            *during = during.intersection(&self.allowed(active, *role));
        }
        roles
    }

    /// Whose grants they have through any of `active`, at the best label that they are cleared for.
    pub fn in_force(&self, active: Roles) -> Roles {
        let policy = self.view.policy;
        let mut roles = Roles::new();
        if policy.mappings.is_empty() {
            roles = self.view.in_force(active);
        } else {
            for (role, during) in active {
                let mut inherited = self.inherited(role);
                inherited.values_mut().for_each(|it| *it = it.intersection(&during));
                merge(&mut roles, &inherited);
            }
        }
        self.add_carriers(&mut roles);
        roles
    }

    /// What `active` puts in force for DSD and walls, which count a role whether or not it is enabled.
    /// What is withheld from them at all times does not count.
    pub fn contained(&self, active: Roles) -> Roles {
        if self.view.policy.mappings.is_empty() {
            return self.view.contained(active);
        }
        let mut all = Roles::new();
        for (active, during) in active {
            let mut roles = self.led_to(Roles::from([(active, during)]));
            let at_home = self.view.alone().contained(only(active));
            roles.retain(|role, _| {
                at_home.contains_key(role)
                    || !self.is_guarded(*role)
                    || !self.allowed(active, *role).is_never()
            });
            merge(&mut all, &roles);
        }
        all
    }

    /// The roles that they could activate or inherit if all roles were enabled.
    pub fn authorized(&self) -> Roles {
        let mut roles = self.view.reachable(self.assigned().clone());
        let at_home = LazyCell::new(|| self.view.alone().reachable(self.assigned().clone()));
        roles.retain(|role, _| !self.is_guarded(*role) || at_home.contains_key(role));
        roles
    }

    /// A domain of theirs, and a label of its objects that it denies them and that a session at
    /// `label` would reach.
    pub fn gained_at(&self, label: &Label) -> Option<(DomainId, &Label)> {
        let policy = self.view.policy;
        // A level that an event assigns is the administrator's own doing.
        self.clearances().find(|it| policy.domains.len() > 1 && policy.dominates(it, label))?;
        let mut denied = self.denied_labels().iter();
        denied
            .find(|(_, its, half)| policy.label_allows(label, its)[*half])
            .map(|(home, its, _)| (*home, its))
    }

    /// The same, for any session that they are cleared for.
    pub(crate) fn gained_by_clearance(&self) -> Option<(DomainId, &Label)> {
        self.clearances().find_map(|clearance| {
            let lower = self.view.policy.levels[clearance.level]
                .dominates
                .iter()
                .map(|it| Label::from(*it));
            std::iter::once(clearance.clone()).chain(lower).find_map(|it| self.gained_at(&it))
        })
    }

    fn clearances(&self) -> impl Iterator<Item = &Label> {
        self.view
            .policy
            .subjects(&self.person)
            .flat_map(|it| &it.clearances)
            .map(|(_, label)| label)
    }

    fn denied_labels(&self) -> &BTreeSet<DeniedLabel> {
        self.denied_labels.get_or_init(|| {
            let (view, policy) = (self.view, self.view.policy);
            let mut all = BTreeSet::new();
            for (home, half) in self.homes().iter().flat_map(|home| [(*home, 0), (*home, 1)]) {
                all.extend(
                    policy.ratings[home.0].ungranted[half]
                        .iter()
                        .map(|it| (home, it.clone(), half)),
                );
            }
            for role in self.authorized().into_keys().filter(|it| policy.roles[*it].level.is_none())
            {
                for (object, op) in view
                    .grants(role)
                    .filter(|(object, op)| !view.granted(role, *op, *object).is_never())
                {
                    let (home, half) = (
                        policy.objects[object].domain,
                        usize::from(matches!(op, Op::Write | Op::Append | Op::Create)),
                    );
                    let label = policy.label_of(object).filter(|_| self.homes().contains(&home));
                    all.extend(label.map(|label| (home, label, half)));
                }
            }
            all.retain(|(home, label, half)| !policy.cleared_in(*home, &self.person, label)[*half]);
            all
        })
    }

    /// Adds the roles of labels with categories that the best of their sessions would have.
    pub fn add_carriers(&self, roles: &mut Roles) {
        let policy = self.view.policy;
        add_carriers(policy, roles, |label| {
            let [reads, writes] = policy.clearance_allows(&self.person, label);
            let is_open = reads && self.gained_at(label).is_none();
            [is_open, writes && (is_open || !policy.labelling.is_strict)]
        });
    }

    /// Like [`Self::contained`], with nothing withheld.
    pub(crate) fn led_to(&self, active: Roles) -> Roles {
        let alone = || self.view.alone().activatable_if_enabled(self.assigned().clone());
        self.knowing(|| self.own_if_enabled.get_or_init(alone)).contained(active)
    }

    pub(crate) fn homes(&self) -> &BTreeSet<DomainId> {
        self.homes.get_or_init(|| {
            let policy = self.view.policy;
            let listed = policy.subjects(&self.person).flat_map(|it| it.domains.keys().copied());
            let roles = self.assigned().keys().map(|role| &policy.roles[*role]);
            listed.chain(roles.filter(|it| it.level.is_none()).map(|it| it.domain)).collect()
        })
    }

    /// What the mappings would give them against the principle of security.
    pub fn gains(&self) -> Gains {
        let active = self.view.activatable_from(self.assigned().clone());
        let usable = self.mapped().in_force(active.clone());
        let edges = usable.keys().flat_map(|role| &self.view.policy.roles[*role].juniors);
        if !edges.into_iter().any(|edge| edge.mapping.is_some() && self.is_guarded(edge.junior)) {
            return Gains::new();
        }
        let mut free = Roles::new();
        for route in
            self.routes().iter().filter(|it| it.safeguards.is_empty() && it.separated.is_empty())
        {
            merge(&mut free, &route.gives);
        }
        let is_free = |role, during: &Timeline| {
            free.get(role).is_some_and(|it| during.without(it).is_never())
        };
        let doubtful: Vec<RoleId> = (usable.iter())
            .filter(|(role, during)| self.is_guarded(**role) && !is_free(role, during))
            .map(|(role, _)| *role)
            .collect();
        let mut gains = Gains::new();
        for (through, open) in active.iter().filter(|_| !doubtful.is_empty()) {
            let inherited = self.mapped().inherited(*through);
            for (role, during) in doubtful.iter().filter_map(|it| inherited.get_key_value(it)) {
                let gained = during.intersection(open).without(&self.allowed(*through, *role));
                if !gained.is_never() {
                    gains.entry(*role).or_default().insert(*through, gained);
                }
            }
        }
        gains
    }

    /// If their own domain gives them `role` at times within `during`: what `active` gets around.
    pub fn skipped_by(&self, active: RoleId, role: RoleId, during: &Timeline) -> Option<String> {
        let gives_it = |route: &&Route| {
            route.gives.get(&role).is_some_and(|it| !it.intersection(during).is_never())
        };
        self.routes().iter().filter(gives_it).find_map(|route| self.skipped(active, route))
    }

    /// Whether the role is in a domain of theirs, which then has the last word on it.
    fn is_guarded(&self, role: RoleId) -> bool {
        let (policy, role) = (self.view.policy, &self.view.policy.roles[role]);
        !policy.mappings.is_empty() && role.level.is_none() && self.homes().contains(&role.domain)
    }

    /// When their own domain gives them `role` on terms that are no harder than those of `active`.
    fn allowed(&self, active: RoleId, role: RoleId) -> Timeline {
        (self.routes().iter())
            .filter_map(|route| {
                route.gives.get(&role).filter(|_| self.skipped(active, route).is_none())
            })
            .fold(Timeline::never(), |all, one| all.union(one))
    }

    fn skipped(&self, active: RoleId, route: &Route) -> Option<String> {
        if active == route.role || (route.safeguards.is_empty() && route.separated.is_empty()) {
            return None;
        }
        let policy = self.view.policy;
        let own = safeguards::on_activation(&self.view, &self.person, active);
        // Another role's budget comes on top of this one's, however small it is.
        let is_kept = |it: &&Safeguard| !it.is_budget() && own.iter().any(|own| own.implies(it));
        let name = policy.roles.name(route.role);
        if let Some(skipped) = route.safeguards.iter().find(|it| !is_kept(it)) {
            return Some(format!("the {skipped} of `{name}`"));
        }
        let contained = self.led_to(only(active));
        let apart = route.separated.iter().find(|role| !contained.contains_key(role))?;
        Some(format!("the separation of `{}`", policy.roles.name(*apart)))
    }

    fn routes(&self) -> &[Route] {
        self.routes.get_or_init(|| {
            let (policy, alone) = (self.view.policy, self.view.alone());
            let authorized = alone.reachable(self.assigned().clone());
            let binding = policy.dsd.iter().chain(&policy.walls).filter(|it| {
                it.roles.iter().filter(|role| authorized.contains_key(role)).count() >= it.n
            });
            let separated: BTreeSet<RoleId> = binding.flat_map(|it| &it.roles).copied().collect();
            let route = |(role, during): (&RoleId, &Timeline)| Route {
                role: *role,
                gives: alone.in_force(Roles::from([(*role, during.clone())])),
                safeguards: safeguards::on_activation(&alone, &self.person, *role),
                separated: (alone.contained(only(*role)).into_keys())
                    .filter(|it| separated.contains(it))
                    .collect(),
            };
            self.own()
                .iter()
                .filter(|(it, _)| policy.roles[**it].level.is_none())
                .map(route)
                .collect()
        })
    }

    fn own(&self) -> &Roles {
        self.own.get_or_init(|| self.view.alone().activatable_from(self.assigned().clone()))
    }

    /// The view in which to follow what their active roles inherit.
    pub fn mapped(&self) -> View<'_> {
        self.knowing(|| self.own())
    }

    fn knowing<'b>(&'b self, natives: impl FnOnce() -> &'b Roles) -> View<'b> {
        View { natives: (!self.view.policy.mappings.is_empty()).then(natives), ..self.view }
    }
}

/// Adds the roles of labels with categories, for the times when their levels' roles are there.
/// `allows` says whether a label may be read, and written.
pub fn add_carriers(policy: &Policy, roles: &mut Roles, allows: impl Fn(&Label) -> [bool; 2]) {
    for (label, carriers) in &policy.labelling.carriers {
        let level = &policy.levels[label.level];
        for (half, role) in [level.read, level.write].iter().enumerate() {
            if let Some(during) = roles.get(role).filter(|_| allows(label)[half]) {
                roles.insert(carriers[half], during.clone());
            }
        }
    }
}

/// Turns what a level's role inherits into what it gives a session that has these categories.
pub fn apply_categories(policy: &Policy, roles: &mut Roles, own: &Categories) {
    add_carriers(policy, roles, |label| policy.categories_allow(own, &label.categories));
    if !own.is_empty() {
        // Writing what has no category would carry data out of them.
        roles.retain(|role, _| {
            policy.roles[*role].level.is_none_or(|it| policy.levels[it].write != *role)
        });
    }
}
