//! `[users]` and `[groups]`.

use rbac_terms::diagnostic::Location;
use rbac_terms::limits;
use rbac_terms::names::RoleId;

use super::node::{Entry, Node};
use super::scope::Scope;
use crate::{Assignment, Limit, ListedKey, Subject};

const KEYS: [&str; 6] = ["roles", "default", "confined", "from", "until", "keys"];

impl<'a> Scope<'a> {
    pub(super) fn read_subjects(&mut self) {
        for section in ["users", "groups"] {
            let mut accounts = Vec::new();
            for table in self.sections(section) {
                for entry in table.entries(self.report) {
                    self.find_subjects(entry.key.to_string(), entry, &KEYS, &mut accounts);
                }
            }
            for (name, entry) in accounts {
                if !self.is_account_name(&name, entry.at) {
                    continue;
                }
                let terms = self.term(&entry.node).map(|term| (self.domain, term));
                let keys = self.keys(&entry.node, section == "users");
                let read =
                    Subject { terms: terms.into_iter().collect(), keys, ..self.subject(entry) };
                let subjects = if section == "users" {
                    &mut self.policy.users
                } else {
                    &mut self.policy.groups
                };
                subjects
                    .entry(name.into())
                    .or_insert_with(|| Subject { at: entry.at, ..Subject::default() })
                    .add(read, self.domain);
            }
        }
    }

    /// TOML reads `[users.ann.lee]` as a table within `ann`; it means the account `ann.lee`.
    pub(super) fn find_subjects(
        &mut self,
        name: String,
        entry: &'a Entry,
        keys: &[&'static str],
        accounts: &mut Vec<(String, &'a Entry)>,
    ) {
        let entries = entry.node.entries(self.report);
        let is_longer_name = |inner: &&Entry| match &*inner.key {
            _ if !inner.node.is_table() => false,
            // No date or key is a table.
            "from" | "until" | "keys" => true,
            // Someone who writes this means dates, not an account.
            "when" if inner.node.get("from").or(inner.node.get("until")).is_some() => false,
            key => !keys.contains(&key),
        };
        let (longer, own): (Vec<&Entry>, Vec<&Entry>) = entries.iter().partition(is_longer_name);
        for inner in &longer {
            self.find_subjects(format!("{name}.{}", inner.key), inner, keys, accounts);
        }
        for unknown in own.iter().filter(|inner| !keys.contains(&&*inner.key)) {
            let advice = rbac_terms::spelling::suggest(&unknown.key, keys.iter().copied());
            self.report.error(unknown.at, format!("unknown key `{}`", unknown.key), advice);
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
        let roles = node.get("roles").map_or(&[][..], Node::items);
        let mut listed_limits = Vec::new();
        Subject {
            at: entry.at,
            assignments: roles
                .iter()
                .filter_map(|it| self.assignment(it, &mut listed_limits))
                .collect(),
            defaults: node.get("default").map_or_else(Vec::new, |roles| self.roles(roles)),
            confined: node.get("confined").and_then(|it| it.boolean(self.report)).unwrap_or(false),
            listed_limits,
            ..Subject::default()
        }
    }

    fn keys(&mut self, subject: &Node, is_user: bool) -> Vec<ListedKey> {
        let Some(keys) = subject.get("keys").filter(|it| !it.is_table()) else { return Vec::new() };
        if !is_user {
            self.report.error(keys.at, "a key is one person's", "move it to [users]");
        }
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
        node.allow_keys_if_table(&["role", "when", "limits", "hosts"], self.report);
        self.read_hosts(node, node.at);
        if let Some((_, limits)) = node.get("hosts").zip(node.get("limits")) {
            let message = "a user's limits count on all hosts, so they do not go with `hosts`";
            self.report.error(limits.at, message, "give these hosts a role of their own");
        }
        let (when, (limits, listed)) = (self.when(node), self.limits(node, "limits"));
        let role = node.main_value("role", "\"nurse\"", self.report)?;
        let role = self.role(role)?;
        all_listed.extend(listed.into_iter().map(|limit| (role, limit)));
        Some(Assignment { at: node.at, role, when, limits })
    }
}
