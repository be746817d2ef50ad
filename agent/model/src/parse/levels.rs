//! `[mac]`: levels become read and write roles with opposite hierarchies.
//!
//! Levels with one name are one level in every domain, so the domains' lattices are combined.

use std::collections::{BTreeMap, BTreeSet};

use super::documents::Domain;
use super::node::{Entry, Node};
use super::scope::Scope;
use super::scope::check_name;
use crate::diagnostic::{Location, Report};
use crate::limits;
use crate::policy::{
    Assignment, DomainId, Edge, Grant, Level, LevelId, Limits, Name, Op, Policy, Role, RoleId,
    Subject,
};
use crate::spelling::suggest;

/// Each level, with those that it is said to dominate.
type Order = BTreeMap<LevelId, BTreeSet<LevelId>>;

#[derive(Default)]
pub struct Lattice {
    /// By domain.
    orders: Vec<Order>,
    declared_at: BTreeMap<(DomainId, LevelId), Location>,
    is_strict: bool,
    clearances: Vec<(DomainId, Name, LevelId, Location)>,
}

fn sections(domain: &Domain) -> impl Iterator<Item = &Node> {
    domain.documents.iter().filter_map(|document| document.get("mac"))
}

fn entries<'a>(section: &'a Node, key: &str, report: &mut Report) -> &'a [Entry] {
    section.get(key).map_or(&[], |table| table.entries(report))
}

impl Lattice {
    pub fn declare(domains: &[Domain], policy: &mut Policy, report: &mut Report) -> Self {
        let mut lattice = Self::default();
        let mut star: Option<bool> = None;
        for (index, domain) in domains.iter().enumerate() {
            let declared: Vec<&Entry> =
                sections(domain).flat_map(|it| entries(it, "levels", report)).collect();
            let order = lattice.read_order(DomainId(index), &declared, policy, report);
            lattice.orders.push(order);
            for section in sections(domain) {
                section.allow_keys(&["levels", "objects", "clearances", "star"], report);
            }
            let Some(first) = sections(domain).next() else { continue };
            let chosen = sections(domain).find_map(|it| it.get("star"));
            let is_strict = chosen
                .and_then(|it| it.choice(&[("liberal", false), ("strict", true)], report))
                .unwrap_or(false);
            if *star.get_or_insert(is_strict) != is_strict {
                let message = "the domains have different star properties, so one of them would gain or lose writes";
                report.error(
                    chosen.unwrap_or(first).at,
                    message,
                    "give every domain the same `star`",
                );
            }
        }
        lattice.is_strict = star.unwrap_or(false);
        lattice.combine(policy, report);
        lattice
    }

    fn read_order(
        &mut self,
        domain: DomainId,
        declared: &[&Entry],
        policy: &mut Policy,
        report: &mut Report,
    ) -> Order {
        let mut order = Order::new();
        for entry in declared {
            check_name(&entry.key, entry.at, report);
            if policy.levels.len() >= limits::LEVELS {
                report.error(
                    entry.at,
                    format!("a policy has at most {} levels", limits::LEVELS),
                    "merge some of them",
                );
                return order;
            }
            let id = policy.levels.id(&entry.key).unwrap_or_else(|| add_level(policy, entry));
            self.declared_at.insert((domain, id), entry.at);
            order.insert(id, BTreeSet::new());
        }
        for entry in declared {
            let below: Vec<LevelId> = entry
                .node
                .items()
                .iter()
                .filter_map(|item| level_in(&order, item, policy, report))
                .collect();
            policy
                .levels
                .id(&entry.key)
                .into_iter()
                .for_each(|id| order.entry(id).or_default().extend(&below));
        }
        order
    }

    /// The combined order must say of each domain's levels just what the domain says.
    fn combine(&self, policy: &mut Policy, report: &mut Report) {
        let mut combined = Order::new();
        for (level, below) in self.orders.iter().flatten() {
            combined.entry(*level).or_default().extend(below);
        }
        for level in combined.keys() {
            policy.levels[*level].dominates = closure(&combined, *level);
        }
        for (&(domain, level), &at) in &self.declared_at {
            let (order, all) = (&self.orders[domain.0], &policy.levels[level].dominates);
            let own = closure(order, level);
            let chain = |to| self.chain(&combined, level, to, policy);
            if let Some(other) =
                order[&level].iter().find(|it| policy.levels[**it].dominates.contains(&level))
            {
                let back = self.chain(&combined, *other, level, policy);
                let message = format!(
                    "the order of levels contradicts itself: {}, but {back}",
                    chain(*other)
                );
                report.error(
                    at,
                    message,
                    "remove one of these from `levels`, or give the levels different names",
                );
            } else if let Some(gained) = all.iter().find(|it| {
                order.contains_key(it)
                    && !own.contains(it)
                    && !policy.levels[**it].dominates.contains(&level)
            }) {
                let message = format!(
                    "the orders of levels contradict each other: this domain keeps two levels apart, but {}",
                    chain(*gained)
                );
                report.error(
                    at,
                    message,
                    "make the domains agree, or give the levels different names",
                );
            }
        }
        for (level, below) in combined.iter().filter(|_| !report.has_errors()) {
            for lower in below {
                let [high, low] =
                    [*level, *lower].map(|id| (policy.levels[id].read, policy.levels[id].write));
                add_junior(policy, high.0, low.0);
                if !self.is_strict {
                    add_junior(policy, low.1, high.1);
                }
            }
        }
    }

    /// `secret > internal (in lab) > public`
    fn chain(&self, combined: &Order, from: LevelId, to: LevelId, policy: &Policy) -> String {
        let mut came_from = BTreeMap::new();
        let mut queue = std::collections::VecDeque::from([from]);
        while let Some(level) = queue.pop_front() {
            for below in &combined[&level] {
                came_from.entry(*below).or_insert_with(|| {
                    queue.push_back(*below);
                    level
                });
            }
        }
        let mut steps = Vec::new();
        let mut level = to;
        while let Some(&above) = came_from.get(&level) {
            let domain = self
                .orders
                .iter()
                .position(|order| order.get(&above).is_some_and(|below| below.contains(&level)));
            let place = domain
                .filter(|it| *it > 0)
                .map_or_else(String::new, |it| format!(" (in {})", policy.domains[it]));
            steps.push(format!("{}{place}", policy.levels.name(level)));
            level = above;
            if level == from {
                break;
            }
        }
        steps.push(policy.levels.name(from).to_string());
        steps.reverse();
        steps.join(" > ")
    }

    /// One domain's clearance must not take another's own user higher than that one does.
    pub fn check_clearances(&self, policy: &Policy, report: &mut Report) {
        for (giver, user, level, at) in self.clearances.iter().filter(|_| policy.domains.len() > 1)
        {
            for home in policy.users[user].domains.keys().filter(|home| *home != giver) {
                let own = self
                    .clearances
                    .iter()
                    .find(|it| (it.0, &it.1) == (*home, user))
                    .map(|it| &policy.levels[it.2].dominates);
                let mut reached = policy.levels[*level]
                    .dominates
                    .iter()
                    .filter(|it| self.orders[home.0].contains_key(it));
                if let Some(gained) = reached.find(|it| own.is_none_or(|own| !own.contains(it))) {
                    let message = format!(
                        "this clearance takes {user} to level `{}`, which domain `{}` denies them; that breaks the principle of security",
                        policy.levels.name(*gained),
                        policy.domains[home.0],
                    );
                    report.error(*at, message, "give the user the same clearance in both domains");
                }
            }
        }
    }
}

fn closure(order: &Order, top: LevelId) -> BTreeSet<LevelId> {
    let (mut reached, mut open) = (BTreeSet::from([top]), vec![top]);
    while let Some(level) = open.pop() {
        open.extend(order[&level].iter().filter(|below| reached.insert(**below)));
    }
    reached
}

fn level_in(order: &Order, node: &Node, policy: &Policy, report: &mut Report) -> Option<LevelId> {
    let name = node.text(report)?;
    let found = policy.levels.id(name).filter(|id| order.contains_key(id));
    if found.is_none() {
        report.error(
            node.at,
            format!("unknown level `{name}`"),
            suggest(name, order.keys().map(|id| &**policy.levels.name(*id))),
        );
    }
    found
}

fn add_level(policy: &mut Policy, entry: &Entry) -> LevelId {
    let level = Some(LevelId(policy.levels.len()));
    let [read, write] = ["read", "write"].map(|half| {
        policy.roles.push(
            format!("{}.{half}", entry.key).into(),
            Role { level, ..Role::new(entry.at, policy.zone.clone()) },
        )
    });
    policy.levels.push((&*entry.key).into(), Level { read, write, dominates: BTreeSet::new() })
}

/// The edge is weak, so that disabling one level does not close the levels beyond it.
fn add_junior(policy: &mut Policy, senior: RoleId, junior: RoleId) {
    let at = policy.roles[senior].at;
    policy.roles[senior].juniors.push(Edge {
        at,
        junior,
        inherits: true,
        activates: true,
        strong: false,
        when: None,
        mapping: None,
    });
}

impl Scope<'_> {
    /// The objects' levels and the users' clearances.
    pub(super) fn read_labels(&mut self, lattice: &mut Lattice) {
        for section in self.sections("mac") {
            for entry in entries(section, "objects", self.report) {
                let level =
                    level_in(&lattice.orders[self.domain.0], &entry.node, self.policy, self.report);
                let Some((object, level)) = self.object_named(&entry.key, entry.at).zip(level)
                else {
                    continue;
                };
                if self.policy.objects[object].level.replace(level).is_some() {
                    self.report.error(
                        entry.at,
                        format!("`{}` has two levels", entry.key),
                        "keep one",
                    );
                }
                let Level { read, write, .. } = self.policy.levels[level];
                for (role, op) in [(read, Op::Read), (read, Op::Execute), (write, Op::Write)] {
                    self.policy.roles[role].grants.push(Grant {
                        at: entry.at,
                        object,
                        op,
                        when: None,
                    });
                }
            }
            for entry in entries(section, "clearances", self.report) {
                self.read_clearance(entry.key.to_string(), entry, lattice);
            }
        }
    }

    fn read_clearance(&mut self, user: String, entry: &Entry, lattice: &mut Lattice) {
        if entry.node.is_table() {
            // `ann.lee = "secret"`
            for inner in entry.node.entries(self.report) {
                self.read_clearance(format!("{user}.{}", inner.key), inner, lattice);
            }
            return;
        }
        let Some(level) =
            level_in(&lattice.orders[self.domain.0], &entry.node, self.policy, self.report)
        else {
            return;
        };
        // The lowest write role leads to all others, except under the strict star property.
        let levels = &self.policy.levels;
        let cleared = levels[level].dominates.iter().map(|id| &levels[*id]);
        let writes =
            cleared.filter(|it| lattice.is_strict || it.dominates.len() == 1).map(|it| it.write);
        let roles = std::iter::once(levels[level].read).chain(writes);

        let subject = self
            .policy
            .users
            .entry(user.as_str().into())
            .or_insert_with(|| Subject { at: entry.at, ..Subject::default() });
        subject.assignments.extend(roles.map(|role| Assignment {
            at: entry.at,
            role,
            when: None,
            limits: Limits::default(),
        }));
        subject.domains.entry(self.domain).or_default();
        lattice.clearances.push((self.domain, user.into(), level, entry.at));
    }
}
