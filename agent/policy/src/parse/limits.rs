//! `limits`, `user_limits`, `max_users` and `per`.

use rbac_terms::limits::LIMITS;
use rbac_terms::{Duration, When};

use super::declaration::PolicyKey;
use super::keys::{limit, max_users, role};
use super::node::{Node, Value};
use super::scope::Scope;
use crate::{Limit, Limits, Period};

impl Scope<'_> {
    /// One table without a window, or else all of them as a list.
    pub(super) fn limits(&mut self, table: &Node, key: &PolicyKey) -> (Limits, Vec<Limit>) {
        let listed: Vec<Limit> = self.tables(table, key).iter().map(|it| self.limit(it)).collect();
        match listed[..] {
            [Limit { amounts, when: None }] => (amounts, Vec::new()),
            _ => (Limits::default(), listed),
        }
    }

    pub(super) fn max_users(&mut self, role: &Node) -> Vec<(usize, When)> {
        let read = |node: &Node| {
            node.check_keys(&max_users::TABLE, self.report);
            let when = self.unranked_when(node, &max_users::WHEN);
            Some((node.count(&max_users::COUNT, self.report)? as usize, when))
        };
        role.list(&role::MAX_USERS).iter().filter_map(read).collect()
    }

    fn tables<'n>(&mut self, table: &'n Node, key: &PolicyKey) -> &'n [Node] {
        let tables = table.list(key);
        if let Some(surplus) = tables.get(LIMITS) {
            let message = format!("a list has at most {LIMITS} limits");
            self.report.error(surplus.at, message, "merge those of one period and window");
        }
        &tables[..tables.len().min(LIMITS)]
    }

    fn limit(&mut self, node: &Node) -> Limit {
        node.check_keys(&limit::TABLE, self.report);
        let total_time = self.duration(node, &limit::TOTAL_TIME).map(Duration::nanoseconds);
        if total_time == Some(None) {
            self.report.error(
                node.at,
                "`total_time` cannot be in months or years, which vary",
                "give it in hours or days",
            );
        }
        let amounts = Limits {
            total_time: total_time.flatten(),
            per_activation: self.duration(node, &limit::PER_ACTIVATION),
            activations: node.count(&limit::ACTIVATIONS, self.report),
            concurrent: node.count(&limit::CONCURRENT, self.report),
            per: self.period(node, &limit::PER),
        };
        if let Some(when) = node.get(&limit::WHEN).filter(|_| amounts.is_empty())
            && !self.report.is_broken()
        {
            self.report.error(
                when.at,
                "this table limits nothing",
                "add an amount, such as `concurrent = 1`",
            );
        }
        Limit { amounts, when: self.unranked_when(node, &limit::WHEN) }
    }

    pub(super) fn period(&mut self, table: &Node, key: &PolicyKey) -> Option<Period> {
        let node = table.get(key)?;
        let is_named = |name: &str| matches!(&node.value, Value::Text(text) if text.eq_ignore_ascii_case(name));
        // As a schedule, `daily` is one unbroken window, which would never renew a limit.
        let named =
            Period::NAMED.iter().chain(&[("daily", Period::Day)]).find(|(name, _)| is_named(name));
        let name = node.summary();
        if named.is_some() && self.schedules.definitions.contains_key(&*name) {
            self.report.misleading(
                node.at,
                format!("`{name}` is the calendar's here, not the schedule of that name"),
                "rename the schedule",
            );
        }
        if named.is_some() && self.zone.is_unknown() {
            let message = "this period is in the host's time zone, which cannot be read";
            self.report.error(node.at, message, "repair /etc/localtime, or set `timezone`");
        }
        self.warn_of_priority(node);
        named.map(|(_, period)| *period).or_else(|| self.schedule(node).map(Period::Window))
    }
}
