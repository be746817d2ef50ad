//! `administers`.

use rbac_terms::{DomainId, Name, RoleId};

use super::declaration::PolicyKey;
use super::keys::{delegation, role};
use super::node::Node;
use super::scope::{Scope, Sees};
use crate::Delegation;

impl Scope<'_> {
    pub(super) fn delegations(&mut self, role: RoleId, node: &Node) -> Vec<Delegation> {
        let before = self.sees;
        if self.domain == DomainId::default() {
            self.sees = Sees::All;
        }
        let all = node
            .list(&role::ADMINISTERS)
            .iter()
            .map(|table| self.delegation(role, table))
            .collect();
        self.sees = before;
        all
    }

    fn delegation(&mut self, role: RoleId, table: &Node) -> Delegation {
        table.check_keys(&delegation::TABLE, self.report);
        let powers = [&delegation::ASSIGN, &delegation::ENABLE, &delegation::EVENTS];
        if table.is_table() && powers.into_iter().all(|key| table.list(key).is_empty()) {
            self.report.error(
                table.at,
                "this delegates nothing",
                "list roles in `assign` or `enable`, or `events`",
            );
        }
        if let Some(empty) = table.get(&delegation::USERS).filter(|it| it.items().is_empty()) {
            self.report.error(
                empty.at,
                "this names nobody",
                "list users and %groups, or leave `users` out for everyone",
            );
        }
        let (mut users, mut groups) = (Vec::new(), Vec::new());
        for item in table.list(&delegation::USERS) {
            let Some(text) = item.text(self.report) else { continue };
            let (name, list) = match text.strip_prefix('%') {
                Some(group) => (group, &mut groups),
                None => (text, &mut users),
            };
            self.is_account_name(name, item.at);
            list.push(name.into());
        }
        Delegation {
            at: table.at,
            role,
            assign: self.ordinary_roles(table, &delegation::ASSIGN),
            enable: self.ordinary_roles(table, &delegation::ENABLE),
            events: table
                .list(&delegation::EVENTS)
                .iter()
                .filter_map(|it| self.event_pattern(it))
                .collect(),
            users,
            groups,
            longest: self.duration(table, &delegation::FOR),
            gain: self.ordinary_roles(table, &delegation::GAIN),
        }
    }

    fn ordinary_roles(&mut self, table: &Node, key: &PolicyKey) -> Vec<RoleId> {
        let Some(node) = table.get(key) else { return Vec::new() };
        let roles = self.roles(node);
        if roles.iter().any(|role| self.policy.roles[*role].level.is_some()) {
            self.report.error(
                node.at,
                "a level's roles cannot be delegated",
                "give a clearance in [mac] instead",
            );
        }
        roles
    }

    fn event_pattern(&mut self, node: &Node) -> Option<Name> {
        let pattern = node.text(self.report)?;
        if pattern.is_empty() || pattern.contains(char::is_whitespace) {
            let message = format!("`{}` is not the name of an event", pattern.escape_debug());
            self.report.error(node.at, message, "write one word, in which `*` matches any part");
        }
        Some(self.qualified(pattern))
    }
}
