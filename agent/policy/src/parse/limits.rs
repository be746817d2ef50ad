//! `limits`, `user_limits`, `max_users` and `per`.

use rbac_terms::limits::LIMITS;
use rbac_terms::names::When;
use rbac_terms::time::Duration;

use super::node::{Node, Value};
use super::scope::Scope;
use crate::{Limit, Limits, Period};

impl Scope<'_> {
    /// One table without a window, or else all of them as a list.
    pub(super) fn limits(&mut self, table: &Node, key: &str) -> (Limits, Vec<Limit>) {
        let listed: Vec<Limit> = self.tables(table, key).iter().map(|it| self.limit(it)).collect();
        match listed[..] {
            [Limit { amounts, when: None }] => (amounts, Vec::new()),
            _ => (Limits::default(), listed),
        }
    }

    pub(super) fn max_users(&mut self, role: &Node) -> Vec<(usize, When)> {
        let read = |node: &Node| {
            node.allow_keys_if_table(&["count", "when"], self.report);
            let when = self.unranked_when(node);
            Some((
                node.main_value("count", "5", self.report)?.count(0, self.report)? as usize,
                when,
            ))
        };
        role.get("max_users").map_or(&[][..], Node::items).iter().filter_map(read).collect()
    }

    fn tables<'n>(&mut self, table: &'n Node, key: &str) -> &'n [Node] {
        let tables = table.get(key).map_or(&[][..], Node::items);
        if let Some(surplus) = tables.get(LIMITS) {
            let message = format!("a list has at most {LIMITS} limits");
            self.report.error(surplus.at, message, "merge those of one period and window");
        }
        &tables[..tables.len().min(LIMITS)]
    }

    fn limit(&mut self, node: &Node) -> Limit {
        node.allow_keys(
            &["total_time", "per_activation", "activations", "concurrent", "per", "when"],
            self.report,
        );
        let total_time = self.duration(node, "total_time").map(Duration::nanoseconds);
        if total_time == Some(None) {
            self.report.error(
                node.at,
                "`total_time` cannot be in months or years, which vary",
                "give it in hours or days",
            );
        }
        let amounts = Limits {
            total_time: total_time.flatten(),
            per_activation: self.duration(node, "per_activation"),
            activations: node.get("activations").and_then(|it| it.count(0, self.report)),
            concurrent: node.get("concurrent").and_then(|it| it.count(0, self.report)),
            per: self.period(node),
        };
        if let Some(when) = node.get("when").filter(|_| amounts.is_empty())
            && !self.report.has_errors()
        {
            self.report.error(
                when.at,
                "this table limits nothing",
                "add an amount, such as `concurrent = 1`",
            );
        }
        Limit { amounts, when: self.unranked_when(node) }
    }

    /// The table's `per`.
    pub(super) fn period(&mut self, table: &Node) -> Option<Period> {
        let node = table.get("per")?;
        let is_named = |name: &str| matches!(&node.value, Value::Text(text) if text.eq_ignore_ascii_case(name));
        // As a schedule, `daily` is one unbroken window, which would never renew a limit.
        let named =
            Period::NAMED.iter().chain(&[("daily", Period::Day)]).find(|(name, _)| is_named(name));
        let name = node.summary();
        if named.is_some() && self.schedules.definitions.contains_key(&*name) {
            self.report.warn(
                node.at,
                format!("`{name}` is the calendar's here, not the schedule of that name"),
                "rename the schedule",
            );
        }
        self.warn_of_priority(node);
        named.map(|(_, period)| *period).or_else(|| self.schedule(node).map(Period::Window))
    }
}
