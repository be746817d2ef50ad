//! `domains` and `[[mappings]]`: several policies read into one.

use std::collections::BTreeSet;

use rbac_terms::{DomainId, Event, Fact, ObjectId, Op, Report, Zones};

use super::declaration::PolicyKey;
use super::documents::Domain;
use super::keys::{mapping, section, setting};
use super::levels::Lattice;
use super::node::{Node, Value};
use super::scope::{Scope, Sees};
use crate::{Mapping, Policy, Rating};

/// `domains` starts with the file that composes the others, whose zone and mode are their default.
pub fn read(domains: &[Domain], zones: &dyn Zones, policy: &mut Policy, report: &mut Report) {
    let Some(main) = domains.first() else { return };
    policy.domains = domains.iter().map(|domain| domain.name.as_str().into()).collect();
    policy.ratings = (domains.iter())
        .map(|it| Rating { at: it.at, assurance: it.assurance, ..Rating::default() })
        .collect();
    let mut top = Scope::new(policy, report, &main.documents, zones, DomainId::default());
    top.read_settings();
    domains[1..].iter().for_each(|domain| top.check_name(&domain.name, domain.at));
    (policy.zone, policy.mode) = (top.zone, top.mode);
    let lock = main.documents.first().and_then(|main| super::lock::read(main, policy.mode, report));
    lock.into_iter().for_each(|lock| policy.add_lock(lock));

    super::aliases::read(domains, policy, report);
    let (lattice, mut clearances) = (Lattice::declare(domains, policy, report), Vec::new());
    for (index, domain) in domains.iter().enumerate().skip(1) {
        let mut scope = Scope::new(policy, report, &domain.documents, zones, DomainId(index));
        scope.read_settings();
        scope.refuse_what_only_the_top_may_say();
        scope.read_sections();
        scope.read_labels(&lattice, &mut clearances);
    }
    let mut top = Scope::new(policy, report, &main.documents, zones, DomainId::default());
    top.read_sections();
    top.read_labels(&lattice, &mut clearances);
    top.read_top();
    top.read_risks();
    top.check_clearances(&clearances);
    policy.sort_assignments();
    policy.stop_inheritance_at_proofs();
    settle_what_levelled_objects_need(policy);
    note_labels_of_objects(policy);
}

impl Scope<'_> {
    fn refuse_what_only_the_top_may_say(&mut self) {
        let composing: [&PolicyKey; _] =
            [&setting::DOMAINS, &setting::SAME_LEVELS, &setting::RISKS];
        let settings = composing.map(|key| self.setting(key));
        if let Some(node) = self.setting(&setting::ASSURANCE) {
            let advice = "state it in `domains`, as { policy = \"ops.toml\", assurance = 1 }";
            self.report.error(node.at, "a domain cannot rate itself", advice);
        }
        if let Some(node) = self.setting(&setting::LOCK) {
            let advice = "move it to the file that rbacd loads";
            self.report.error(node.at, "a lock concerns the whole host", advice);
        }
        for node in settings.into_iter().flatten().chain(self.sections(&section::MAPPINGS)) {
            self.report.error(
                node.at,
                "a domain cannot compose others",
                "move this to the file that rbacd loads",
            );
        }
        let of_host: [&PolicyKey; _] = [
            &setting::ADMINS,
            &setting::REVALIDATE,
            &setting::REQUIRED,
            &setting::AUDITORS,
            &setting::HISTORY,
            &setting::NOTIFY,
        ];
        for key in of_host {
            let Some(node) = self.setting(key) else { continue };
            let message =
                format!("`{}` concerns the whole host, so a domain's is ignored", key.name);
            let advice = "set it in the file that rbacd loads";
            // The others give less for being ignored.
            let is_lost = key.name == setting::REQUIRED.name
                && matches!(node.value, Value::Boolean(true))
                && !self.policy.required;
            let is_lost =
                is_lost || [setting::HISTORY.name, setting::NOTIFY.name].contains(&key.name);
            match is_lost {
                true => self.report.misleading(node.at, message, advice),
                false => self.report.warn(node.at, message, advice),
            }
        }
    }

    fn read_top(&mut self) {
        self.sees = Sees::All;
        let Some(main) = self.main() else { return };
        self.policy.revalidate = main.flag(&setting::REVALIDATE, self.report);
        self.policy.required = main.flag(&setting::REQUIRED, self.report);
        if let Some(admins) = main.get(&setting::ADMINS) {
            self.policy.admins = self.roles(admins);
        }
        self.read_evidence(main);
        for table in self.sections(&section::MAPPINGS).flat_map(Node::items) {
            table.check_keys(&mapping::TABLE, self.report);
            let transitive = table.flag(&mapping::TRANSITIVE, self.report);
            let from = table.find(&mapping::FROM, self.report).and_then(|from| self.role(from));
            let to = table.find(&mapping::TO, self.report);
            let Some((from, mut edge)) = from.zip(self.edge(table, to)) else { continue };
            let [senior, junior] = [from, edge.junior].map(|role| &self.policy.roles[role]);
            if senior.domain == junior.domain || senior.level.or(junior.level).is_some() {
                self.report.error(
                    table.at,
                    "a mapping joins ordinary roles of two domains",
                    "within one domain, use `juniors`",
                );
                continue;
            }
            edge.mapping = Some(self.policy.mappings.len());
            self.policy.mappings.push(Mapping { at: table.at, from, to: edge.junior, transitive });
            self.policy.roles[from].juniors.push(edge);
        }
    }
}

/// An object with a level needs a grant as well only if the policy gives it any.
fn settle_what_levelled_objects_need(policy: &mut Policy) {
    if policy.levels.is_empty() {
        return;
    }
    let ordinary = policy.roles.iter().filter(|(_, role)| role.level.is_none());
    let by_trigger = policy.triggers.iter().flat_map(|trigger| &trigger.effects).filter_map(
        |effect| match effect {
            Event::Set(Fact::Granted { object, .. }, _) => policy.objects.id(object),
            _ => None,
        },
    );
    let granted: BTreeSet<_> = ordinary
        .flat_map(|(_, role)| &role.grants)
        .map(|grant| grant.object)
        .chain(by_trigger)
        .collect();
    for id in (0..policy.objects.len()).map(ObjectId) {
        let object = &mut policy.objects[id];
        object.needs_grant =
            object.level.is_none() || object.public_ops().count() > 0 || granted.contains(&id);
    }
    let pairs = policy.levels.iter().map(|(_, level)| [level.read, level.write]);
    for role in pairs.chain(policy.labelling.carriers.values().copied()).flatten() {
        policy.roles[role].grants.sort_by_key(|grant| grant.object);
    }
}

fn note_labels_of_objects(policy: &mut Policy) {
    for (id, object) in policy.objects.iter() {
        let Some(label) = policy.label_of(id) else { continue };
        for (half, ops) in [[Op::Read, Op::Execute], [Op::Append, Op::Create]].iter().enumerate() {
            if !object.needs_grant || ops.iter().any(|op| object.is_public_in(*op, None)) {
                policy.ratings[object.domain.0].ungranted[half].insert(label.clone());
            }
        }
    }
}
