//! `[roles]` and `[[grants]]`.

use rbac_terms::{Duration, Location, ObjectId, RoleId, When, limits};

use super::declaration::PolicyKey;
use super::keys::{approval, further_grant, grant, junior, role, section};
use super::node::Node;
use super::scope::Scope;
use crate::{Approval, Circumstances, Edge, Grant, Listed, Role};

impl Scope<'_> {
    pub(super) fn read_roles(&mut self) {
        let entries = self.definitions(&section::ROLES, limits::ROLES);
        // Roles name each other, so all the names come first.
        let declare = |entry: &&super::node::Entry| {
            let name = self.qualified(&entry.key);
            if self.policy.roles.id(&name).is_some() {
                self.report.error(
                    entry.at,
                    format!("`{name}` is the name of a level's role"),
                    "choose another name",
                );
            }
            self.policy
                .roles
                .push(name, Role { domain: self.domain, ..Role::new(entry.at, self.zone.clone()) })
        };
        let ids: Vec<_> = entries.iter().map(declare).collect();
        for (id, entry) in ids.into_iter().zip(entries) {
            let node = &entry.node;
            node.check_keys(&role::TABLE, self.report);
            self.read_hosts(node, &role::HOSTS, entry.at);
            let expiry = node.choice(&role::ON_EXPIRY, self.report);
            let juniors = node.list(&role::JUNIORS);
            let [(limits, shared), (user_limits, per_user)] =
                [&role::LIMITS, &role::USER_LIMITS].map(|key| self.limits(node, key));
            let mut max_users = self.max_users(node).into_iter();
            self.policy.roles[id] = Role {
                at: entry.at,
                zone: self.zone.clone(),
                when: self.when(node, &role::WHEN),
                enabled: node.flag(&role::ENABLED, self.report),
                enabled_for: self.duration(node, &role::ENABLED_FOR),
                assigned_for: self.duration(node, &role::ASSIGNED_FOR),
                granted_for: self.duration(node, &role::GRANTED_FOR),
                grants: node.get(&role::ALLOW).map_or_else(Vec::new, |allow| self.grants(allow)),
                juniors: juniors.iter().filter_map(|junior| self.junior(junior)).collect(),
                max_users: max_users.next(),
                limits,
                user_limits,
                listed: Listed {
                    limits: shared,
                    user_limits: per_user,
                    max_users: max_users.collect(),
                },
                description: self.description(node, &role::DESCRIPTION),
                approval: node.get(&role::APPROVAL).and_then(|table| self.approval(id, table)),
                reason: self.reason_rule(node),
                authenticate: node.choice(&role::AUTHENTICATE, self.report),
                administers: self.delegations(id, node),
                kills_on_expiry: expiry.unwrap_or(false),
                domain: self.domain,
                level: None,
            };
        }
    }

    /// `[[grants]]` adds to a role that another file defines.
    pub(super) fn read_further_grants(&mut self) {
        let mut extended = std::collections::BTreeSet::new();
        for table in self.sections(&section::GRANTS).flat_map(Node::items) {
            table.check_keys(&further_grant::TABLE, self.report);
            let role =
                table.find(&further_grant::ROLE, self.report).and_then(|node| self.role(node));
            let object =
                table.find(&further_grant::OBJECT, self.report).and_then(|node| self.object(node));
            let when = self.when(table, &grant::WHEN);
            let grants = self.grants_in(table, &further_grant::OPS, (table.at, object), when);
            if let Some(role) = role {
                self.policy.roles[role].grants.extend(grants);
                extended.insert(role);
            }
        }
        for role in extended {
            self.policy.roles[role].grants.sort_by_key(|grant| grant.object);
        }
    }

    fn grants(&mut self, allow: &Node) -> Vec<Grant> {
        let mut grants = Vec::new();
        for entry in allow.entries(self.report) {
            let object = self.object_named(&entry.key, entry.at);
            for item in entry.node.items() {
                item.check_keys(&grant::TABLE, self.report);
                let when = self.when(item, &grant::WHEN);
                grants.extend(self.grants_in(item, &grant::OPS, (entry.at, object), when));
            }
        }
        grants.sort_by_key(|grant| grant.object);
        grants.shrink_to_fit();
        grants
    }

    /// One for each of the table's operations and programs.
    pub(super) fn grants_in(
        &mut self,
        table: &Node,
        ops: &PolicyKey,
        (at, object): (Location, Option<ObjectId>),
        when: When,
    ) -> Vec<Grant> {
        let (ops, is_owner) = (self.ops(table, ops), table.flag(&grant::OWNER, self.report));
        let programs: Vec<Option<ObjectId>> = match table.get(&grant::USING) {
            Some(using) => {
                if using.items().is_empty() {
                    self.report.error(
                        using.at,
                        "no program would have it",
                        "list an object, or remove `using`",
                    );
                }
                using.items().iter().filter_map(|it| self.object(it)).map(Some).collect()
            }
            None => vec![None],
        };
        let Some(object) = object else { return Vec::new() };
        let grant =
            |op, program| Grant { at, object, op, when, only: Circumstances { program, is_owner } };
        ops.iter().flat_map(|op| programs.iter().map(move |it| grant(*op, *it))).collect()
    }

    fn junior(&mut self, node: &Node) -> Option<Edge> {
        node.check_keys(&junior::TABLE, self.report);
        let junior = node.find(&junior::ROLE, self.report);
        self.edge(node, junior)
    }

    pub(super) fn edge(&mut self, table: &Node, junior: Option<&Node>) -> Option<Edge> {
        let kind = table.choice(&junior::KIND, self.report);
        let (inherits, activates) = kind.unwrap_or((true, true));
        let strong = table.choice(&junior::RESTRICTION, self.report);
        let when = self.unranked_when(table, &junior::WHEN);
        self.policy.stated_strong.extend((strong == Some(true)).then_some(table.at));
        self.policy.stated_kind.extend(kind.map(|_| table.at));
        Some(Edge {
            at: table.at,
            junior: self.role(junior?)?,
            inherits,
            activates,
            strong: strong.unwrap_or(true),
            when,
            mapping: None,
        })
    }

    fn approval(&mut self, own: RoleId, node: &Node) -> Option<Approval> {
        node.check_keys(&approval::TABLE, self.report);
        let count = node.count(&approval::COUNT, self.report).unwrap_or(1);
        let expires = self.duration(node, &approval::EXPIRES).unwrap_or(Duration::hours(1));
        let unless = node.get(&approval::UNLESS).map_or_else(Vec::new, |it| self.roles(it));
        if unless.contains(&own) {
            let message = "whoever has this role would be spared its approval";
            self.report.error(
                node.at,
                message,
                "name another role in `unless`, such as that of being on call",
            );
        }
        let emergency = self.duration(node, &approval::EMERGENCY);
        let by = node.find(&approval::BY, self.report)?;
        if by.items().is_empty() {
            self.report.error(by.at, "nobody could approve", "list at least one role");
        }
        Some(Approval { by: self.roles(by), count: count as usize, expires, unless, emergency })
    }
}
