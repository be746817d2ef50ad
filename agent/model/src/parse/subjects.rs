//! `[users]` and `[groups]`.

use super::node::{Entry, Node};
use super::scope::Scope;
use crate::limits;
use crate::policy::{Assignment, Subject};

const KEYS: [&str; 3] = ["roles", "default", "confined"];

impl<'a> Scope<'a> {
    pub(super) fn read_subjects(&mut self) {
        for section in ["users", "groups"] {
            let mut accounts = Vec::new();
            for table in self.sections(section) {
                for entry in table.entries(self.report) {
                    self.find_accounts(entry.key.to_string(), entry, &mut accounts);
                }
            }
            for (name, entry) in accounts {
                let read = self.subject(entry);
                let subjects = if section == "users" {
                    &mut self.policy.users
                } else {
                    &mut self.policy.groups
                };
                // Several files and domains may each speak of one account.
                let subject = subjects
                    .entry(name.into())
                    .or_insert_with(|| Subject { at: entry.at, ..Subject::default() });
                subject.assignments.extend(read.assignments);
                subject.defaults.extend(read.defaults);
                subject.confined |= read.confined;
                *subject.domains.entry(self.domain).or_default() |= read.confined;
            }
        }
    }

    /// TOML reads `[users.ann.lee]` as a table within `ann`; it means the account `ann.lee`.
    fn find_accounts(
        &mut self,
        name: String,
        entry: &'a Entry,
        accounts: &mut Vec<(String, &'a Entry)>,
    ) {
        let entries = entry.node.entries(self.report);
        let is_longer_name = |inner: &&Entry| inner.node.is_table() && !KEYS.contains(&&*inner.key);
        let (longer, own): (Vec<&Entry>, Vec<&Entry>) = entries.iter().partition(is_longer_name);
        for inner in &longer {
            self.find_accounts(format!("{name}.{}", inner.key), inner, accounts);
        }
        for unknown in own.iter().filter(|inner| !KEYS.contains(&&*inner.key)) {
            let advice = crate::spelling::suggest(&unknown.key, KEYS);
            self.report.error(unknown.at, format!("unknown key `{}`", unknown.key), advice);
        }
        if name.is_empty() || name.len() > 2 * limits::NAME_BYTES || name.contains(char::is_control)
        {
            let message = format!("`{}` is not an account name", name.escape_debug());
            self.report.error(
                entry.at,
                message,
                r"put a name with a backslash in single quotes: 'CORP\nina'",
            );
        } else if longer.is_empty() || !own.is_empty() {
            accounts.push((name, entry));
        }
    }

    fn subject(&mut self, entry: &Entry) -> Subject {
        let node = &entry.node;
        let roles = node.get("roles").map_or(&[][..], Node::items);
        Subject {
            at: entry.at,
            assignments: roles.iter().filter_map(|role| self.assignment(role)).collect(),
            defaults: node.get("default").map_or_else(Vec::new, |roles| self.roles(roles)),
            domains: Default::default(),
            confined: node.get("confined").and_then(|it| it.boolean(self.report)).unwrap_or(false),
        }
    }

    fn assignment(&mut self, node: &Node) -> Option<Assignment> {
        node.allow_keys_if_table(&["role", "when", "limits"], self.report);
        let (when, limits) = (self.when(node), self.limits(node, "limits"));
        let role = node.main_value("role", "\"nurse\"", self.report)?;
        Some(Assignment { at: node.at, role: self.role(role)?, when, limits })
    }
}
