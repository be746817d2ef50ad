//! `[mac]`: levels become read and write roles with opposite hierarchies.
//!
//! Levels with one name are one level in every domain, so the domains' lattices are combined.

use std::collections::{BTreeMap, BTreeSet};

use rbac_terms::{DomainId, LevelId, Location, Name, Report, RoleId, limits, suggest};

use super::declaration::PolicyKey;
use super::documents::Domain;
use super::keys::{mac, section};
use super::node::{Entry, Node};
use super::scope::check_name;
use crate::{Categories, Edge, Level, Policy, Role};

/// Each level, with those that it is said to dominate.
type Order = BTreeMap<LevelId, BTreeSet<LevelId>>;

#[derive(Default)]
pub struct Lattice {
    /// By domain.
    orders: Vec<Order>,
    declared_at: BTreeMap<(DomainId, LevelId), Location>,
    categories: Vec<Categories>,
}

fn sections(domain: &Domain) -> impl Iterator<Item = &Node> {
    domain.documents.iter().filter_map(|document| document.get(&section::MAC))
}

pub fn entries<'a>(section: &'a Node, key: &PolicyKey, report: &mut Report) -> &'a [Entry] {
    section.get(key).map_or(&[], |table| table.entries(report))
}

pub fn declared_levels<'a>(domain: &'a Domain, report: &mut Report) -> Vec<&'a Entry> {
    sections(domain).flat_map(|section| entries(section, &mac::LEVELS, report)).collect()
}

impl Lattice {
    pub fn declare(domains: &[Domain], policy: &mut Policy, report: &mut Report) -> Self {
        let mut lattice = Self::default();
        let mut star: Option<bool> = None;
        for (index, domain) in domains.iter().enumerate() {
            for section in sections(domain) {
                section.check_keys(&mac::TABLE, report);
            }
            let declared = declared_levels(domain, report);
            let order = lattice.read_order(DomainId(index), &declared, policy, report);
            policy.ratings[index].holds.extend(order.keys().map(|level| (*level).into()));
            lattice.orders.push(order);
            lattice.categories.push(read_categories(domain, report));
            policy.labelling.categories.extend(lattice.categories[index].iter().cloned());

            let Some((is_strict, at)) = read_star(domain, !declared.is_empty(), report) else {
                continue;
            };
            if *star.get_or_insert(is_strict) != is_strict {
                let message = "the domains have different star properties, so one of them would gain or lose writes";
                report.error(at, message, "give every domain the same `star`");
            }
        }
        policy.labelling.is_strict = star.unwrap_or(false);
        let declared = domains.iter().flat_map(|it| declared_levels(it, &mut Report::default()));
        for entry in
            declared.filter(|it| it.key.contains(':') && !policy.labelling.categories.is_empty())
        {
            let message = format!("`{}` would read as a level with a category", entry.key);
            report.error(entry.at, message, "name the level without a colon");
        }
        lattice.combine(policy, report);
        lattice
    }

    /// Its own, and those of the file that composes the domains.
    pub fn categories_of(&self, domain: DomainId) -> impl Iterator<Item = &Name> {
        self.categories[domain.0].union(&self.categories[0])
    }

    pub fn level_of(
        &self,
        domain: DomainId,
        name: &str,
        at: Location,
        policy: &Policy,
        report: &mut Report,
    ) -> Option<LevelId> {
        level_in(&self.orders[domain.0], name, at, policy, report)
    }

    fn read_order(
        &mut self,
        domain: DomainId,
        declared: &[&Entry],
        policy: &mut Policy,
        report: &mut Report,
    ) -> Order {
        let mut order = Order::new();
        let mut own_names = BTreeMap::new();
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
            let id = policy.level_named(&entry.key).unwrap_or_else(|| add_level(policy, entry));
            if let Some(other) = own_names.insert(id, &entry.key).filter(|it| **it != entry.key) {
                let message = format!(
                    "`same_levels` makes one level of this domain's `{other}` and `{}`",
                    entry.key
                );
                report.error(
                    entry.at,
                    message,
                    "levels of one name are one level in every domain; rename one",
                );
            }
            self.declared_at.insert((domain, id), entry.at);
            order.insert(id, BTreeSet::new());
        }
        for entry in declared {
            let below: Vec<LevelId> = entry
                .node
                .items()
                .iter()
                .filter_map(|item| level_in(&order, item.text(report)?, item.at, policy, report))
                .collect();
            policy
                .level_named(&entry.key)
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
        for (level, below) in combined.iter().filter(|_| !report.is_broken()) {
            for lower in below {
                let [high, low] =
                    [*level, *lower].map(|id| (policy.levels[id].read, policy.levels[id].write));
                add_junior(policy, high.0, low.0);
                if !policy.labelling.is_strict {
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
}

fn read_categories(domain: &Domain, report: &mut Report) -> Categories {
    let mut categories = Categories::new();
    for node in sections(domain).flat_map(|section| section.list(&mac::CATEGORIES)) {
        let Some(name) = node.text(report) else { continue };
        check_name(name, node.at, report);
        if name.contains(':') {
            report.error(node.at, "a category cannot have a colon in its name", "remove it");
        }
        categories.insert(name.into());
    }
    categories
}

/// Whether the domain's star property is the strict one, and where it says so. `None` if it has
/// nothing to say.
fn read_star(domain: &Domain, has_levels: bool, report: &mut Report) -> Option<(bool, Location)> {
    let star =
        |section: &Node| Some((section.choice(&mac::STAR, report)?, section.get(&mac::STAR)?.at));
    let chosen: Vec<_> = sections(domain).filter_map(star).collect();
    for (_, at) in chosen.iter().filter(|(is_strict, _)| *is_strict != chosen[0].0) {
        let message =
            format!("this is ignored, since {} has set `star`", report.position(chosen[0].1));
        report.misleading(*at, message, "keep one");
    }
    let by_default = sections(domain).next().filter(|_| has_levels).map(|it| (false, it.at));
    chosen.first().copied().or(by_default)
}

fn closure(order: &Order, top: LevelId) -> BTreeSet<LevelId> {
    let (mut reached, mut open) = (BTreeSet::from([top]), vec![top]);
    while let Some(level) = open.pop() {
        open.extend(order[&level].iter().filter(|below| reached.insert(**below)));
    }
    reached
}

fn level_in(
    order: &Order,
    name: &str,
    at: Location,
    policy: &Policy,
    report: &mut Report,
) -> Option<LevelId> {
    let found = policy.level_named(name).filter(|id| order.contains_key(id));
    if found.is_none() {
        report.error(
            at,
            format!("unknown level `{name}`"),
            suggest(name, order.keys().map(|id| &**policy.levels.name(*id))),
        );
    }
    found
}

fn add_level(policy: &mut Policy, entry: &Entry) -> LevelId {
    let level = Some(LevelId(policy.levels.len()));
    let name = policy.labelling.aliases.get(&*entry.key).cloned().unwrap_or((*entry.key).into());
    let [read, write] = ["read", "write"].map(|half| {
        policy.roles.push(
            format!("{name}.{half}").into(),
            Role { level, ..Role::new(entry.at, policy.zone.clone()) },
        )
    });
    policy.levels.push(name, Level { read, write, dominates: BTreeSet::new() })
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
