//! The labels of objects and the clearances of users, and `risks` between labels.

use rbac_terms::{DomainId, Location, Name, Op, RoleId, ScheduleId, limits, suggest};

use super::keys::{mac, risk, section, setting};
use super::levels::{Lattice, entries};
use super::node::{Entry, Node};
use super::scope::Scope;
use crate::{Assignment, Grant, Label, Level, Limits, Policy, Risk, Role, Subject};

pub struct Clearance {
    domain: DomainId,
    user: Name,
    label: Label,
    at: Location,
}

impl Scope<'_> {
    pub(super) fn read_labels(&mut self, lattice: &Lattice, clearances: &mut Vec<Clearance>) {
        for section in self.sections(&section::MAC) {
            for entry in entries(section, &mac::OBJECTS, self.report) {
                self.read_label_of_object(entry, lattice);
            }
            for entry in entries(section, &mac::CLEARANCES, self.report) {
                self.read_clearance(entry.key.to_string(), entry, lattice, clearances);
            }
        }
    }

    fn read_label_of_object(&mut self, entry: &Entry, lattice: &Lattice) {
        let label = self.own_label(&entry.node, lattice);
        let Some((object, label)) = self.object_named(&entry.key, entry.at).zip(label) else {
            return;
        };
        if self.policy.objects[object].level.replace(label.level).is_some() {
            self.report.error(entry.at, format!("`{}` has two levels", entry.key), "keep one");
        }
        let [read, write] = self.carriers(&label, entry.at);
        self.policy.objects[object].categories = label.categories;
        for (role, op) in [(read, Op::Read), (read, Op::Execute), (write, Op::Write)] {
            self.policy.roles[role].grants.push(Grant {
                at: entry.at,
                object,
                op,
                when: None,
                only: Default::default(),
            });
        }
    }

    fn carriers(&mut self, label: &Label, at: Location) -> [RoleId; 2] {
        let Level { read, write, .. } = self.policy.levels[label.level];
        if label.categories.is_empty() {
            return [read, write];
        }
        let name = self.policy.label_name(label);
        let (roles, zone) = (&mut self.policy.roles, &self.policy.zone);
        let mut is_taken = false;
        let pair = *self.policy.labelling.carriers.entry(label.clone()).or_insert_with(|| {
            ["read", "write"].map(|half| {
                let name = format!("{name}.{half}");
                is_taken |= roles.id(&name).is_some();
                roles.push(
                    name.into(),
                    Role { level: Some(label.level), ..Role::new(at, zone.clone()) },
                )
            })
        });
        if is_taken {
            let message = format!("a role has the name `{name}.read` or `{name}.write`");
            self.report.error(at, message, "rename the role");
        }
        pair
    }

    fn read_clearance(
        &mut self,
        user: String,
        entry: &Entry,
        lattice: &Lattice,
        clearances: &mut Vec<Clearance>,
    ) {
        if entry.node.is_table() {
            // `ann.lee = "secret"`
            for inner in entry.node.entries(self.report) {
                self.read_clearance(format!("{user}.{}", inner.key), inner, lattice, clearances);
            }
            return;
        }
        let Some(label) = self.own_label(&entry.node, lattice) else { return };
        // The lowest write role leads to all others, except under the strict star property.
        let (levels, is_strict) = (&self.policy.levels, self.policy.labelling.is_strict);
        let cleared = levels[label.level].dominates.iter().map(|id| &levels[*id]);
        let writes = cleared.filter(|it| is_strict || it.dominates.len() == 1).map(|it| it.write);
        let roles = std::iter::once(levels[label.level].read).chain(writes);

        let subject = (self.policy.users.entry(user.as_str().into()))
            .or_insert_with(|| Subject { at: entry.at, ..Subject::default() });
        subject.assignments.extend(roles.map(|role| Assignment {
            at: entry.at,
            role,
            when: None,
            limits: Limits::default(),
        }));
        subject.domains.entry(self.domain).or_default();
        subject.clearances.push((self.domain, label.clone()));
        clearances.push(Clearance { domain: self.domain, user: user.into(), label, at: entry.at });
    }

    /// One whose level and categories this domain knows. The domain then holds it.
    fn own_label(&mut self, node: &Node, lattice: &Lattice) -> Option<Label> {
        let text = node.text(self.report)?;
        let is_plain = self.policy.level_named(text).is_some();
        let (name, list) = text.split_once(':').filter(|_| !is_plain).unzip();
        let level = lattice.level_of(
            self.domain,
            name.unwrap_or(text).trim(),
            node.at,
            self.policy,
            self.report,
        )?;
        let mut label = Label::from(level);
        for name in list.into_iter().flat_map(|list| list.split(',')).map(str::trim) {
            let Some(category) = lattice.categories_of(self.domain).find(|it| &***it == name)
            else {
                let advice = suggest(name, lattice.categories_of(self.domain).map(|it| &**it));
                self.report.error(node.at, format!("unknown category `{name}`"), advice);
                return None;
            };
            label.categories.insert(category.clone());
        }
        let holds = &mut self.policy.ratings[self.domain.0].holds;
        if !holds.contains(&label)
            && holds.len().max(self.policy.labelling.carriers.len()) >= limits::LABELS
        {
            let message = format!("a policy uses at most {} labels", limits::LABELS);
            self.report.error(node.at, message, "merge some categories");
            return None;
        }
        holds.insert(label.clone());
        Some(label)
    }

    /// One domain's clearance must not take another's own user higher than that one does.
    pub(super) fn check_clearances(&mut self, clearances: &[Clearance]) {
        let policy = &*self.policy;
        for Clearance { domain, user, label, at } in clearances {
            if let Some(other) = bounding_elsewhere(policy, &policy.users[user], *domain) {
                let message = format!(
                    "domain `{}` gives {user} dates that this clearance lacks; levels are shared, so that breaks the principle of autonomy or of security",
                    policy.domains[other.0],
                );
                self.report.error(
                    *at,
                    message,
                    "write the same `from` and `until` in both domains",
                );
            }
            for home in policy.users[user].domains.keys().filter(|home| *home != domain) {
                let own = clearances.iter().filter(|it| (it.domain, &it.user) == (*home, user));
                let is_gained = |held: &&Label| {
                    policy.dominates(label, held)
                        && !own.clone().any(|own| policy.dominates(&own.label, held))
                };
                if let Some(gained) = policy.ratings[home.0].holds.iter().find(is_gained) {
                    let message = format!(
                        "this clearance takes {user} to level `{}`, which domain `{}` denies them; that breaks the principle of security",
                        policy.label_name(gained),
                        policy.domains[home.0],
                    );
                    self.report.error(
                        *at,
                        message,
                        "give the user the same clearance in both domains",
                    );
                }
            }
        }
    }

    pub(super) fn read_risks(&mut self) {
        let Some(list) = self.setting(&setting::RISKS) else { return };
        for table in list.items() {
            let risk = self.risk(table);
            self.policy.risks.extend(risk);
        }
        if self.policy.ratings.iter().all(|it| it.assurance.is_none()) && !self.report.is_broken() {
            self.report.error(
                list.at,
                "`risks` has no effect until a domain states an assurance",
                "write a domain as { policy = \"ops.toml\", assurance = 1 }",
            );
        }
    }

    fn risk(&mut self, table: &Node) -> Option<Risk> {
        table.check_keys(&risk::TABLE, self.report);
        let [from, to] = [&risk::FROM, &risk::TO].map(|key| {
            let node = table.find(key, self.report)?;
            let label = self.policy.label(node.text(self.report)?);
            label.map_err(|it| self.report.error(node.at, it.message, it.advice)).ok()
        });
        let needs = table.count(&risk::NEEDS, self.report);
        let (from, to, needs) = (from?, to?, needs?);
        let [high, low] = [&from, &to].map(|label| self.policy.label_name(label));
        if self.policy.dominates(&to, &from) {
            let message = format!("data may go from `{high}` to `{low}`, so that is no risk");
            self.report.error(table.at, message, "write the higher level as `from`");
        } else if self.policy.risks.iter().any(|it| (&it.from, &it.to) == (&from, &to)) {
            let message = format!("the risk from `{high}` to `{low}` is given twice");
            self.report.error(table.at, message, "keep one");
        }
        let includes_it =
            |it: &Label| it.level == from.level && it.categories.is_superset(&from.categories);
        if !self.policy.ratings.iter().flat_map(|it| &it.holds).any(includes_it) {
            let message = format!("this risk has no effect: no domain holds `{high}`");
            self.report.warn(table.at, message, "name the label of an object or a clearance");
        }
        Some(Risk { from, to, needs })
    }
}

/// Another domain with levels, whose dates on the user `domain` does not share.
fn bounding_elsewhere(policy: &Policy, user: &Subject, domain: DomainId) -> Option<DomainId> {
    let text = |term: &ScheduleId| &policy.schedules[term.0].label;
    let is_own = |term| user.terms.iter().any(|(it, own)| *it == domain && text(own) == text(term));
    let others =
        user.terms.iter().filter(|(other, term)| *other != DomainId::default() && !is_own(term));
    others.map(|(other, _)| *other).find(|other| !policy.ratings[other.0].holds.is_empty())
}
