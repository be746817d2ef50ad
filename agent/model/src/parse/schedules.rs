//! `[schedules]` and every `when`.

use std::sync::Arc;

use jiff::tz::TimeZone;

use super::node::{Node, Value};
use super::scope::Scope;
use crate::limits;
use crate::policy::{ScheduleId, When};
use crate::recurrence::{Bounded, Pattern, Rule, Schedule};
use crate::spelling::closest;

const EXAMPLE: &str = "write days, times or both, such as \"Mon..Fri 09:00-14:00\"";

impl Scope<'_> {
    pub(super) fn read_schedules(&mut self) {
        let entries = self.definitions("schedules", usize::MAX);
        self.schedules.definitions.extend(entries.iter().map(|entry| (&*entry.key, &entry.node)));
        for entry in entries {
            self.named_schedule(&entry.key, &entry.node);
        }
    }

    /// The table's `when`.
    pub(super) fn when(&mut self, table: &Node) -> When {
        self.schedule(table.get("when")?)
    }

    pub(super) fn schedule(&mut self, node: &Node) -> When {
        let label = node.summary();
        if self.schedules.definitions.contains_key(&*label) {
            return self.named_schedule(&label, node);
        }
        if let Some(known) = self.schedules.in_place.get(&label) {
            return Some(*known);
        }
        let id = self.add_schedule(label.clone(), node)?;
        self.schedules.in_place.insert(label, id);
        Some(id)
    }

    fn named_schedule(&mut self, name: &str, used_at: &Node) -> When {
        let (&name, &definition) = self.schedules.definitions.get_key_value(name)?;
        if let Some(known) = self.schedules.named.get(name) {
            return *known;
        }
        if self.schedules.resolving.contains(&name)
            || self.schedules.resolving.len() >= limits::SCHEDULE_DEPTH
        {
            let chain = self.schedules.resolving.join(" -> ");
            let message =
                format!("schedules name each other in a cycle or too deeply: {chain} -> {name}");
            self.report.error(used_at.at, message, "write the days and times out");
            return None;
        }
        self.schedules.resolving.push(name);
        let id = self.add_schedule(name.to_owned(), definition);
        self.schedules.resolving.pop();
        self.schedules.named.insert(name, id);
        id
    }

    fn add_schedule(&mut self, label: String, node: &Node) -> When {
        let priority = match &node.value {
            Value::Text(name) => {
                self.named_schedule(name, node).and_then(|id| self.policy.schedules[id.0].priority)
            }
            _ => node.get("priority").and_then(|priority| priority.priority(self.report)),
        };
        let rule = self.rule(node, &self.zone.clone(), true)?;
        if rule.size() > limits::SCHEDULE_PARTS {
            let message = format!("a schedule has at most {} parts", limits::SCHEDULE_PARTS);
            self.report.error(node.at, message, "use ranges of days and dates");
            return None;
        }
        self.policy.schedules.push(Schedule { label, at: node.at, rule, priority });
        Some(ScheduleId(self.policy.schedules.len() - 1))
    }

    fn rule(&mut self, node: &Node, zone: &TimeZone, outermost: bool) -> Option<Arc<Rule>> {
        match &node.value {
            Value::List(items) => Some(Arc::new(Rule::Union(self.rules(items, zone)?))),
            Value::Table(_) => {
                self.bounded(node, zone, outermost).map(|it| Arc::new(Rule::Bounded(it)))
            }
            Value::Text(name) if self.schedules.definitions.contains_key(&**name) => {
                let id = self.named_schedule(name, node)?;
                Some(self.policy.schedules[id.0].rule.clone())
            }
            Value::Text(text) if text.eq_ignore_ascii_case("always") => {
                Some(Arc::new(Rule::Always))
            }
            _ => Some(Arc::new(Rule::Pattern(self.pattern(node)?, zone.clone()))),
        }
    }

    /// Reads them all, even after one that is wrong.
    fn rules(&mut self, nodes: &[Node], zone: &TimeZone) -> Option<Vec<Arc<Rule>>> {
        let rules: Vec<_> = nodes.iter().map(|node| self.rule(node, zone, false)).collect();
        rules.into_iter().collect()
    }

    fn pattern(&mut self, node: &Node) -> Option<Pattern> {
        let text = node.text(self.report)?;
        match closest(text, self.schedules.definitions.keys().copied()) {
            Some(near) if text.parse::<Pattern>().is_err() => {
                self.report.error(
                    node.at,
                    format!("unknown schedule `{text}`"),
                    format!("did you mean `{near}`?"),
                );
                None
            }
            _ => node.parsed(EXAMPLE, self.report),
        }
    }

    fn bounded(&mut self, table: &Node, zone: &TimeZone, outermost: bool) -> Option<Bounded> {
        table
            .allow_keys(&["every", "from", "until", "except", "timezone", "priority"], self.report);
        if let Some(priority) = table.get("priority").filter(|_| !outermost) {
            self.report.error(
                priority.at,
                "only a whole schedule has a priority",
                "write { every = [...], priority = N }",
            );
        }
        let zone = table
            .get("timezone")
            .and_then(|node| self.time_zone(node))
            .unwrap_or_else(|| zone.clone());
        let [from, until] = ["from", "until"].map(|key| {
            table.get(key)?.parsed(
                "write a date as 2027-03-31, or an instant as 2027-03-31T14:00:00Z",
                self.report,
            )
        });
        let every = table
            .get("every")
            .map_or(Some(Arc::new(Rule::Always)), |every| self.rule(every, &zone, false));
        let except = self.rules(table.get("except").map_or(&[], Node::items), &zone);
        let bounded = Bounded { every: every?, from, until, except: except?, zone };
        if from.is_some() && until.is_some() && bounded.limits().is_never() {
            self.report.error(table.at, "`until` is not after `from`", "swap or correct the two");
        }
        Some(bounded)
    }
}
