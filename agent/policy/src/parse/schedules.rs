//! `[schedules]` and every `when`.

use std::sync::Arc;

use jiff::tz::TimeZone;
use rbac_terms::{Location, Moment, ScheduleId, When, closest, limits};

use super::declaration::PolicyKey;
use super::keys::{schedule, section};
use super::node::{Node, Value};
use super::scope::Scope;
use crate::recurrence::{Bounded, Rotation, Rule, Schedule, phrase};

const EXAMPLE: &str = "write days, times or both, such as \"Mon..Fri 09:00-14:00\"";

impl Scope<'_> {
    pub(super) fn read_schedules(&mut self) {
        let entries = self.definitions(&section::SCHEDULES, usize::MAX);
        self.schedules.definitions.extend(entries.iter().map(|entry| (&*entry.key, &entry.node)));
        for entry in entries {
            self.named_schedule(&entry.key, &entry.node);
        }
    }

    pub(super) fn when(&mut self, table: &Node, key: &PolicyKey) -> When {
        self.schedule(table.get(key)?)
    }

    /// The `when` of something that no event can override, so that it has no use for a priority.
    pub(super) fn unranked_when(&mut self, table: &Node, key: &PolicyKey) -> When {
        self.warn_of_priority(table.get(key)?);
        self.when(table, key)
    }

    pub(super) fn warn_of_priority(&mut self, schedule: &Node) {
        if let Some(priority) = schedule.get(&schedule::PRIORITY) {
            self.report.warn(
                priority.at,
                "`priority` has no effect here: events change only enabling, assignments and grants",
                "remove it",
            );
        }
    }

    /// The table's own `from` and `until`, as a schedule.
    pub(super) fn term(&mut self, table: &Node, ends: [&PolicyKey; 2]) -> When {
        let ends =
            ends.map(|key| Some((key.name, table.get(key).filter(|node| !node.is_table())?)));
        let at = ends.iter().flatten().next_back()?.1.at;
        let words = ends.iter().flatten().map(|(key, node)| format!("{key} {}", node.summary()));
        let label = words.collect::<Vec<_>>().join(" ");
        let [from, until] = ends.map(|end| self.moment(end?.1));
        let (every, zone) = (Arc::new(Rule::Always), self.zone.clone());
        let rule = self.in_order(Bounded { every, from, until, except: Vec::new(), zone }, at);
        self.policy.schedules.push(Schedule { label, at, rule, priority: None });
        Some(ScheduleId(self.policy.schedules.len() - 1))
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
            _ => node.priority(&schedule::PRIORITY, self.report),
        };
        let outer = std::mem::replace(&mut self.schedules.is_ranked, priority.is_some());
        let rule = self.rule(node, &self.zone.clone(), true);
        self.schedules.is_ranked = outer;
        let rule = rule?;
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
            Value::Table(_) => self.bounded(node, zone, outermost),
            Value::Text(name) if self.schedules.definitions.contains_key(&**name) => {
                let id = self.named_schedule(name, node)?;
                let Schedule { rule, priority, .. } = self.policy.schedules[id.0].clone();
                if priority.is_some() && !outermost && !self.schedules.is_ranked {
                    self.report.misleading(
                        node.at,
                        format!("the priority of `{name}` does not carry over into this schedule"),
                        "give the whole schedule a `priority`",
                    );
                }
                if *zone == self.zone {
                    return Some(rule);
                }
                // Read again, since what it leaves to the policy's zone is now in this one.
                let definition = self.schedules.definitions[&**name];
                self.rule(definition, zone, true)
            }
            _ => self.phrase(node, zone).map(Arc::new),
        }
    }

    /// Reads them all, even after one that is wrong.
    fn rules(&mut self, nodes: &[Node], zone: &TimeZone) -> Option<Vec<Arc<Rule>>> {
        let rules: Vec<_> = nodes.iter().map(|node| self.rule(node, zone, false)).collect();
        rules.into_iter().collect()
    }

    fn phrase(&mut self, node: &Node, zone: &TimeZone) -> Option<Rule> {
        let whole = node.text(self.report)?;
        let (text, named) = phrase::split_zone(whole);
        let zone =
            named.map_or_else(|| Some(zone.clone()), |name| self.zone_named(name, node.at))?;
        let mut doubts = Vec::new();
        let rule = phrase::read(text, &zone, &mut doubts);
        if rule.is_err()
            && let Some(near) = closest(whole, self.schedules.definitions.keys().copied())
        {
            let message = format!("unknown schedule `{whole}`");
            self.report.error(node.at, message, format!("did you mean `{near}`?"));
            return None;
        }
        let rule = node.explained(rule, EXAMPLE, self.report)?;
        for doubt in doubts {
            self.report.misleading(node.at, doubt.message, doubt.advice.unwrap_or_default());
        }
        Some(rule)
    }

    fn bounded(&mut self, table: &Node, zone: &TimeZone, outermost: bool) -> Option<Arc<Rule>> {
        table.check_keys(&schedule::TABLE, self.report);
        if let Some(priority) = table.get(&schedule::PRIORITY).filter(|_| !outermost) {
            self.report.error(
                priority.at,
                "only a whole schedule has a priority",
                "write { every = [...], priority = N }",
            );
        }
        let zone = table
            .get(&schedule::TIMEZONE)
            .and_then(|node| self.time_zone(node))
            .unwrap_or_else(|| zone.clone());
        let [from, until] =
            [&schedule::FROM, &schedule::UNTIL].map(|key| self.moment(table.get(key)?));
        let every = table
            .get(&schedule::EVERY)
            .map_or(Some(Arc::new(Rule::Always)), |every| self.rule(every, &zone, false));
        let except = self.rules(table.list(&schedule::EXCEPT), &zone);
        let every = match self.rotation(table, from, &zone) {
            Some(rotation) => Arc::new(Rule::Rotating(every?, rotation, zone.clone())),
            None => every?,
        };
        let bounded = Bounded { every, from, until, except: except?, zone: zone.clone() };
        let rule = self.in_order(bounded, table.at);
        if let Some(key) = table.get(&schedule::TIMEZONE)
            && !rule.uses_zone(&zone)
            && !self.report.is_broken()
        {
            self.report.misleading(
                key.at,
                "`timezone` has no effect: all that this schedule says has a zone of its own",
                "remove it, or the zones and offsets within",
            );
        }
        Some(rule)
    }

    fn moment(&mut self, node: &Node) -> Option<Moment> {
        node.parsed(
            "write a date as 2027-03-31, or an instant as 2027-03-31T14:00:00Z",
            self.report,
        )
    }

    fn in_order(&mut self, bounded: Bounded, at: Location) -> Arc<Rule> {
        if bounded.is_backwards() {
            self.report.error(at, "`until` is not after `from`", "swap or correct the two");
        }
        Arc::new(Rule::Bounded(bounded))
    }

    fn rotation(
        &mut self,
        table: &Node,
        from: Option<Moment>,
        zone: &TimeZone,
    ) -> Option<Rotation> {
        let (repeat, length) =
            (table.get(&schedule::REPEAT)?, self.duration(table, &schedule::REPEAT)?);
        table.require(&schedule::FROM, "\"2027-01-04\"", self.report);
        let first_day = match from? {
            Moment::Day(day) => day,
            Moment::WallClock(reading) => reading.date(),
            Moment::Exact(instant) => zone.to_datetime(instant.timestamp()).date(),
        };
        repeat.explained(Rotation::new(first_day, length), "", self.report)
    }
}
