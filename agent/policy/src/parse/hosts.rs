//! `hosts`, on a role, an assignment or an object.

use rbac_terms::Location;

use super::declaration::PolicyKey;
use super::node::Node;
use super::scope::Scope;
use crate::is_host_pattern;

impl Scope<'_> {
    /// `at` is the place by which the policy knows the owner of `table`.
    pub(super) fn read_hosts(&mut self, table: &Node, key: &PolicyKey, at: Location) {
        let Some(hosts) = table.get(key) else { return };
        if hosts.items().is_empty() {
            self.report.error(hosts.at, "no host would have it", "list one, or remove `hosts`");
        }
        let mut patterns = Vec::new();
        for node in hosts.items() {
            match node.text(self.report) {
                Some(text) if is_host_pattern(text) => patterns.push(text.into()),
                Some(text) => self.report.error(
                    node.at,
                    format!("`{}` matches no host's name", text.escape_debug()),
                    "write one name, in which `*` stands for anything, such as \"db*\"",
                ),
                None => {}
            }
        }
        self.policy.hosts.patterns.insert(at, patterns);
    }
}
