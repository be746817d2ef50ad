//! `[users]` and `[groups]`.

use rbac_terms::{Location, RoleId, limits};

use super::declaration::{PolicyKey, Table};
use super::keys::{assignment, group, schedule, section, user};
use super::node::{Entry, Node};
use super::scope::Scope;
use crate::{Assignment, Limit, ListedKey, Subject};

impl<'a> Scope<'a> {
    pub(super) fn read_subjects(&mut self) {
        for (name, entry) in self.accounts(&section::USERS, &user::TABLE) {
            let keys = self.keys(&entry.node);
            let read = Subject { keys, ..self.account(entry, [&user::FROM, &user::UNTIL]) };
            let user = self.policy.users.entry(name.into());
            user.or_insert_with(|| Subject { at: entry.at, ..Subject::default() })
                .add(read, self.domain);
        }
        for (name, entry) in self.accounts(&section::GROUPS, &group::TABLE) {
            if let Some(keys) = entry.node.get(&group::KEYS).filter(|node| !node.is_table()) {
                self.report.error(keys.at, "a key is one person's", "move it to [users]");
            }
            let keys = self.keys(&entry.node);
            let read = Subject { keys, ..self.account(entry, [&group::FROM, &group::UNTIL]) };
            let group = self.policy.groups.entry(name.into());
            group
                .or_insert_with(|| Subject { at: entry.at, ..Subject::default() })
                .add(read, self.domain);
        }
    }

    fn accounts(&mut self, section: &'static PolicyKey, table: &Table) -> Vec<(String, &'a Entry)> {
        let mut accounts = self.subjects(section, table);
        accounts.retain(|(name, entry)| self.is_account_name(name, entry.at));
        accounts
    }

    fn account(&mut self, entry: &Entry, ends: [&PolicyKey; 2]) -> Subject {
        let terms = self.term(&entry.node, ends).map(|term| (self.domain, term));
        Subject { terms: terms.into_iter().collect(), ..self.subject(entry) }
    }

    /// The section's entries from all the files, with their whole names.
    pub(super) fn subjects(
        &mut self,
        section: &'static PolicyKey,
        table: &Table,
    ) -> Vec<(String, &'a Entry)> {
        let mut found = Vec::new();
        for node in self.sections(section) {
            for entry in node.entries(self.report) {
                self.find_subjects(entry.key.to_string(), entry, table, &mut found);
            }
        }
        found
    }

    /// TOML reads `[users.ann.lee]` as a table within `ann`; it means the account `ann.lee`.
    fn find_subjects(
        &mut self,
        name: String,
        entry: &'a Entry,
        table: &Table,
        accounts: &mut Vec<(String, &'a Entry)>,
    ) {
        let entries = entry.node.entries(self.report);
        let has_dates =
            |node: &Node| node.get(&schedule::FROM).or(node.get(&schedule::UNTIL)).is_some();
        let is_longer_name = |inner: &&Entry| match &*inner.key {
            _ if !inner.node.is_table() => false,
            // No date or key is a table.
            key if [user::FROM.name, user::UNTIL.name, user::KEYS.name].contains(&key) => true,
            // Someone who writes this means dates, not an account.
            key if key == assignment::WHEN.name && has_dates(&inner.node) => false,
            key => !table.names().any(|known| known == key),
        };
        let (longer, own): (Vec<&Entry>, Vec<&Entry>) = entries.iter().partition(is_longer_name);
        for inner in &longer {
            self.find_subjects(format!("{name}.{}", inner.key), inner, table, accounts);
        }
        for inner in &own {
            inner.check_key(table.names(), self.report);
        }
        if longer.is_empty() || !own.is_empty() {
            accounts.push((name, entry));
        }
    }

    pub(super) fn is_account_name(&mut self, name: &str, at: Location) -> bool {
        let is_valid =
            (1..=2 * limits::NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control);
        if !is_valid {
            let message = format!("`{}` is not an account name", name.escape_debug());
            self.report.error(
                at,
                message,
                r"put a name with a backslash in single quotes: 'CORP\nina'",
            );
        }
        is_valid
    }

    pub(super) fn subject(&mut self, entry: &Entry) -> Subject {
        let node = &entry.node;
        let roles = node.list(&user::ROLES);
        let mut listed_limits = Vec::new();
        Subject {
            at: entry.at,
            assignments: roles
                .iter()
                .filter_map(|it| self.assignment(it, &mut listed_limits))
                .collect(),
            defaults: node.get(&user::DEFAULT).map_or_else(Vec::new, |roles| self.roles(roles)),
            confined: node.flag(&user::CONFINED, self.report),
            listed_limits,
            ..Subject::default()
        }
    }

    fn keys(&mut self, subject: &Node) -> Vec<ListedKey> {
        let Some(keys) = subject.get(&user::KEYS).filter(|node| !node.is_table()) else {
            return Vec::new();
        };

        let listed = |node: &Node| {
            Some(ListedKey { at: node.at, domain: self.domain, key: node.parsed("", self.report)? })
        };
        keys.items().iter().filter_map(listed).collect()
    }

    fn assignment(
        &mut self,
        node: &Node,
        all_listed: &mut Vec<(RoleId, Limit)>,
    ) -> Option<Assignment> {
        node.check_keys(&assignment::TABLE, self.report);
        self.read_hosts(node, &assignment::HOSTS, node.at);
        if let Some((_, limits)) = node.get(&assignment::HOSTS).zip(node.get(&assignment::LIMITS)) {
            let message = "a user's limits count on all hosts, so they do not go with `hosts`";
            self.report.error(limits.at, message, "give these hosts a role of their own");
        }
        let (when, (limits, listed)) =
            (self.when(node, &assignment::WHEN), self.limits(node, &assignment::LIMITS));
        let role = node.find(&assignment::ROLE, self.report)?;
        let role = self.role(role)?;
        all_listed.extend(listed.into_iter().map(|limit| (role, limit)));
        Some(Assignment { at: node.at, role, when, limits })
    }
}
