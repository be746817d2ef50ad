//! `[[triggers]]`.

use rbac_terms::{Condition, Event, Location, limits};

use super::keys::{section, trigger};
use super::node::Node;
use super::scope::Scope;
use crate::Trigger;

impl Scope<'_> {
    pub(super) fn read_triggers(&mut self) {
        for table in self.sections(&section::TRIGGERS).flat_map(Node::items) {
            if self.policy.triggers.len() >= limits::TRIGGERS {
                let message = format!("a policy has at most {} triggers", limits::TRIGGERS);
                return self.report.error(table.at, message, "give one trigger a list in `do`");
            }
            let trigger = self.trigger(table);
            self.policy.triggers.extend(trigger);
        }
    }

    fn trigger(&mut self, table: &Node) -> Option<Trigger> {
        table.check_keys(&trigger::TABLE, self.report);
        let on = table.find(&trigger::ON, self.report).and_then(|on| self.event(on));
        let conditions = table.list(&trigger::IF).iter();
        let conditions = conditions.filter_map(|node| self.condition(node)).collect();
        let effects = table.find(&trigger::DO, self.report).map_or(&[][..], Node::items);
        let effects: Vec<Event> = effects.iter().filter_map(|node| self.effect(node)).collect();
        if let Some(lasting) = table
            .get(&trigger::FOR)
            .filter(|_| effects.iter().any(|it| !matches!(it, Event::Set(..))))
        {
            self.report.error(
                lasting.at,
                "a deactivation or a named event has no duration",
                "remove `for`",
            );
        }
        if let Some(priority) = table.get(&trigger::PRIORITY)
            && !effects.iter().any(|it| matches!(it, Event::Set(..)))
        {
            let message = "`priority` has no effect on a deactivation or a named event";
            self.report.warn(priority.at, message, "remove it");
        }
        let (after, lasting) =
            (self.duration(table, &trigger::AFTER), self.duration(table, &trigger::FOR));
        let priority = table.priority(&trigger::PRIORITY, self.report).unwrap_or(0);
        Some(Trigger {
            at: table.at,
            zone: self.zone.clone(),
            on: on?,
            conditions,
            effects,
            after,
            lasting,
            priority,
        })
    }

    fn condition(&mut self, node: &Node) -> Option<Condition> {
        let Condition(event) = node.parsed("", self.report)?;
        self.resolved(event, node.at).map(Condition)
    }

    fn effect(&mut self, node: &Node) -> Option<Event> {
        let event = self.event(node)?;
        if matches!(event, Event::Activate(_)) {
            self.report.error(
                node.at,
                "a trigger cannot activate a role",
                "enable or assign it; only its user activates it",
            );
            return None;
        }
        Some(event)
    }

    fn event(&mut self, node: &Node) -> Option<Event> {
        let event = node.parsed("", self.report)?;
        self.resolved(event, node.at)
    }

    /// With its names checked and qualified.
    fn resolved(&mut self, mut event: Event, at: Location) -> Option<Event> {
        let (role, object) = event.names_mut();
        let role_id = role.as_ref().map(|name| self.role_named(name, at));
        let object_id = object.as_ref().map(|name| self.object_named(name, at));
        if let Some((name, id)) = role.zip(role_id) {
            *name = self.policy.roles.name(id?).clone();
        }
        if let Some((name, id)) = object.zip(object_id) {
            *name = self.policy.objects.name(id?).clone();
            if self.policy.roles[role_id??].level.is_some() {
                self.report.error(
                    at,
                    "a level's grants follow from [mac]",
                    "give the object a level there",
                );
            }
        }
        if let Event::Named(name) = &mut event {
            *name = self.qualified(name);
        }
        Some(event)
    }
}
