//! `[roles]` and `[[grants]]`.

use rbac_terms::limits;
use rbac_terms::names::Authentication;
use rbac_terms::time::Duration;

use super::node::Node;
use super::scope::Scope;
use crate::{Approval, Edge, Grant, Listed, Role};

const KEYS: [&str; 16] = [
    "description",
    "allow",
    "when",
    "juniors",
    "enabled",
    "enabled_for",
    "assigned_for",
    "granted_for",
    "max_users",
    "limits",
    "user_limits",
    "approval",
    "authenticate",
    "administers",
    "on_expiry",
    "hosts",
];

const AUTHENTICATIONS: [(&str, Authentication); 2] =
    [("key", Authentication::Key), ("pam", Authentication::Pam)];

impl Scope<'_> {
    pub(super) fn read_roles(&mut self) {
        let entries = self.definitions("roles", limits::ROLES);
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
            node.allow_keys(&KEYS, self.report);
            self.read_hosts(node, entry.at);
            let expiry = node
                .get("on_expiry")
                .and_then(|it| it.choice(&[("deny", false), ("kill", true)], self.report));
            let juniors = node.get("juniors").map_or(&[][..], Node::items);
            let [(limits, shared), (user_limits, per_user)] =
                ["limits", "user_limits"].map(|key| self.limits(node, key));
            let mut max_users = self.max_users(node).into_iter();
            self.policy.roles[id] = Role {
                at: entry.at,
                zone: self.zone.clone(),
                when: self.when(node),
                enabled: node.get("enabled").and_then(|it| it.boolean(self.report)).unwrap_or(true),
                enabled_for: self.duration(node, "enabled_for"),
                assigned_for: self.duration(node, "assigned_for"),
                granted_for: self.duration(node, "granted_for"),
                grants: node.get("allow").map_or_else(Vec::new, |allow| self.grants(allow)),
                juniors: juniors.iter().filter_map(|junior| self.junior(junior)).collect(),
                max_users: max_users.next(),
                limits,
                user_limits,
                listed: Listed {
                    limits: shared,
                    user_limits: per_user,
                    max_users: max_users.collect(),
                },
                description: self.description(node),
                approval: node.get("approval").and_then(|it| self.approval(it)),
                authenticate: (node.get("authenticate"))
                    .and_then(|it| it.choice(&AUTHENTICATIONS, self.report)),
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
        for table in self.sections("grants").flat_map(Node::items) {
            table.allow_keys(&["role", "object", "ops", "when"], self.report);
            let role =
                table.require("role", "\"nurse\"", self.report).and_then(|role| self.role(role));
            let object = table.require("object", "\"charts\"", self.report).and_then(|node| {
                let name = node.text(self.report)?;
                self.object_named(name, node.at)
            });
            let ops = table
                .require("ops", "[\"read\"]", self.report)
                .map_or_else(Vec::new, |ops| self.ops(ops));
            let when = self.when(table);
            if let Some((role, object)) = role.zip(object) {
                self.policy.roles[role].grants.extend(ops.into_iter().map(|op| Grant {
                    at: table.at,
                    object,
                    op,
                    when,
                }));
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
                item.allow_keys_if_table(&["ops", "when"], self.report);
                let when = self.when(item);
                let ops = item
                    .main_value("ops", "[\"read\"]", self.report)
                    .map_or_else(Vec::new, |ops| self.ops(ops));
                if let Some(object) = object {
                    grants.extend(ops.into_iter().map(|op| Grant {
                        at: entry.at,
                        object,
                        op,
                        when,
                    }));
                }
            }
        }
        grants.sort_by_key(|grant| grant.object);
        grants.shrink_to_fit();
        grants
    }

    fn junior(&mut self, node: &Node) -> Option<Edge> {
        node.allow_keys_if_table(&["role", "kind", "restriction", "when"], self.report);
        let junior = node.main_value("role", "\"nurse\"", self.report);
        self.edge(node, junior)
    }

    pub(super) fn edge(&mut self, table: &Node, junior: Option<&Node>) -> Option<Edge> {
        let kinds =
            [("both", (true, true)), ("inherit", (true, false)), ("activate", (false, true))];
        let kind = table.get("kind").and_then(|kind| kind.choice(&kinds, self.report));
        let (inherits, activates) = kind.unwrap_or((true, true));
        let strong = table
            .get("restriction")
            .and_then(|it| it.choice(&[("strong", true), ("weak", false)], self.report));
        let when = self.unranked_when(table);
        if strong == Some(true) {
            self.policy.stated_strong.insert(table.at);
        }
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

    fn approval(&mut self, node: &Node) -> Option<Approval> {
        node.allow_keys(&["by", "count", "expires"], self.report);
        let count = node.get("count").and_then(|count| count.count(1, self.report)).unwrap_or(1);
        let expires = self.duration(node, "expires").unwrap_or(Duration::hours(1));
        let by = node.require("by", "[\"controller\"]", self.report)?;
        if by.items().is_empty() {
            self.report.error(by.at, "nobody could approve", "list at least one role");
        }
        Some(Approval { by: self.roles(by), count: count as usize, expires })
    }
}
