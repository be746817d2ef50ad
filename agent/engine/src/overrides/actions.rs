//! An event on its way to being applied.
//!
//! The JSON of these types is a stored format: add fields only with `#[serde(default)]`.

use rbac_policy::{BuiltIn, Override, Policy, View, Warrant};
use rbac_terms::limits::{HIGHEST_PRIORITY, NAME_BYTES};
use rbac_terms::{Duration, Event, Fact, Instant, Interval, Name, Op, Reason, Refusal, suggest};
use serde::{Deserialize, Serialize};

use super::end_of;

pub const ADMINISTRATOR_PRIORITY: i64 = HIGHEST_PRIORITY + 1;

/// An event to apply.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Effect {
    pub event: Event,
    pub lasting: Option<Duration>,
    pub priority: i64,
    pub by: String,
}

impl Effect {
    /// If it starts then. A role's days are those of its own zone.
    pub(crate) fn end(&self, policy: &Policy, start: Instant) -> Instant {
        let role = self.event.role().and_then(|role| policy.roles.id(role));
        end_of(self.lasting, start, role.map_or(&policy.zone, |it| &policy.roles[it].zone))
    }

    pub(crate) fn is_by_trigger(&self) -> bool {
        is_trigger(&self.by)
    }

    /// Whether it is the opposite of `other`, and wins if both come at one instant.
    pub(crate) fn beats(&self, other: &Self) -> bool {
        let rank = |effect: &Self| (effect.priority, matches!(effect.event, Event::Set(_, false)));
        matches!(self.event, Event::Set(..))
            && self.event.opposite().as_ref() == Some(&other.event)
            && rank(self) > rank(other)
    }

    pub(crate) fn outranked_by(&self, rival: &str) -> Refusal {
        let event = &self.event;
        let message =
            format!("`{event}` lost to the opposite event by {rival} at the same instant");
        Refusal::new(Reason::Outranked, message, "give it a higher priority")
    }
}

/// An effect, when it falls due, and where it comes from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Action {
    pub due: Instant,
    pub effect: Effect,
    /// The user whose activation or deactivation fired it, or the delegate whose event it comes of.
    #[serde(default)]
    pub cause: Option<Name>,
    /// The named event that drops it, or the override that it becomes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until_event: Option<Name>,
    /// The role by whose `administers` it was raised.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegation: Option<Name>,
    /// The host of a fleet on which someone raised it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Name>,
    /// When what it sets begins and ends, if that does not go by when it is applied.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub span: Option<Interval>,
    /// The digest of the fleet's order that it comes of, and those of the losses that this names.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub order: Option<Name>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lifts: Vec<Name>,
    /// It rests on another host's word, or under a lock on root's, so nothing may be gained by it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_hearsay: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warrant: Option<Warrant>,
}

impl Action {
    pub(crate) fn new(due: Instant, effect: Effect) -> Self {
        let (cause, until_event, delegation, host, span, order, lifts) = Default::default();
        Self {
            due,
            effect,
            cause,
            until_event,
            delegation,
            host,
            span,
            order,
            lifts,
            is_hearsay: false,
            warrant: None,
        }
    }

    /// One that would make this override.
    pub(crate) fn behind(fact: &Fact, standing: &Override) -> Self {
        let Override {
            value,
            priority,
            since,
            until,
            by,
            until_event,
            delegation,
            host,
            order,
            is_hearsay,
            warrant,
            ..
        } = standing.clone();
        let effect = Effect { event: Event::Set(fact.clone(), value), lasting: None, priority, by };
        let span = Some(Interval::new(since, until));
        Self {
            until_event,
            delegation,
            host,
            span,
            order,
            is_hearsay,
            warrant,
            ..Self::new(since, effect)
        }
    }

    pub(super) fn standing(&self, id: u64, Interval { from: since, until }: Interval) -> Override {
        let Self {
            effect: Effect { event, priority, by, .. },
            until_event,
            delegation,
            host,
            order,
            is_hearsay,
            warrant,
            ..
        } = self.clone();
        let value = matches!(event, Event::Set(_, true));
        Override {
            id,
            value,
            priority,
            since,
            until,
            by,
            until_event,
            delegation,
            host,
            order,
            is_hearsay,
            warrant,
        }
    }

    /// Whether it would take the place of an earlier one for the same fact.
    pub(crate) fn would_replace(&self, earlier: &Self) -> bool {
        let [new, old] = [self, earlier].map(|it| it.standing(0, Interval::ALL));
        !outlasts(&old, &new)
    }

    /// Whether it has no say over this override, as a loss that its author did not know of or may not lift.
    pub(super) fn spares(&self, old: &Override, new: &Override) -> bool {
        let is_same_word =
            old.is_hearsay && old.order.is_none() && new.order.is_none() && old.host == new.host;
        !old.value
            && match (&old.order, &new.order) {
                _ if new.is_hearsay => {
                    !(is_same_word && (new.host.is_some() || new.until >= old.until))
                }
                (Some(old), Some(_)) => !self.lifts.contains(old),
                _ => self.span.is_some() && old.since > new.since,
            }
    }

    /// Refuses one that could do nothing. `awaited` are the names that other events wait for.
    pub(crate) fn check(&self, view: &View, now: Instant, awaited: &[&str]) -> Result<(), Refusal> {
        let (policy, event) = (view.policy, &self.effect.event);
        match event {
            Event::Set(fact, resumes) if let Some(user) = fact.suspends() => {
                if *resumes && !view.suspended(user).contains(now) {
                    let message = format!("{user} is not suspended");
                    return Err(Refusal::new(
                        Reason::NotFound,
                        message,
                        "`rbacctl overrides` lists who is",
                    ));
                }
                return self.until_event.as_ref().map_or(Ok(()), |name| check_awaited(event, name));
            }
            Event::Named(name) => {
                let triggering = policy.triggers.iter().filter_map(|trigger| match &trigger.on {
                    Event::Named(name) => Some(&**name),
                    _ => None,
                });
                let known = triggering.chain(awaited.iter().copied());
                if !known.clone().any(|known| known == &**name) {
                    let message =
                        format!("no trigger waits for `{event}`, nor does any `--until-event`");
                    return Err(Refusal::new(Reason::NotFound, message, suggest(name, known)));
                }
            }
            Event::Set(Fact::Granted { object, .. }, _)
                if policy.built_in(BuiltIn::State) == Some(policy.object_id(object)?) =>
            {
                let message = format!("`{object}` is the daemon's alone");
                return Err(Refusal::new(Reason::NotPermitted, message, "name another object"));
            }
            Event::Set(Fact::Granted { object, op, .. }, _)
                if !policy.objects[policy.object_id(object)?].governs(*op) =>
            {
                return Err(Refusal::new(
                    Reason::NotPermitted,
                    format!("object `{object}` does not govern its sockets, so anyone may connect"),
                    "add `sockets = true` to the object, and reload",
                ));
            }
            Event::Set(Fact::Granted { object, op: Op::Create, .. }, true)
                if !policy.created_in().any(|it| policy.objects.name(it) == object) =>
            {
                return Err(Refusal::new(
                    Reason::NotPermitted,
                    format!(
                        "nobody has `create` on `{object}`, so it is not noted who makes its files"
                    ),
                    "grant that to some role in the policy, and reload",
                ));
            }
            Event::Set(Fact::Assigned { user, role }, true)
                if view
                    .term(&view.person(user), policy.role_id(role)?)
                    .first_from(now)
                    .is_none() =>
            {
                return Err(Refusal::new(
                    Reason::AssignmentClosed,
                    format!("{user}'s access has ended, so an assignment would give nothing"),
                    "change the user's `until`, and reload",
                ));
            }
            _ => {}
        }
        let is_grant = matches!(event, Event::Set(Fact::Granted { .. }, _));
        if let Some(role) = event.role().map(|role| policy.role_id(role)).transpose()?
            && (policy.is_carrier(role) || (is_grant && policy.roles[role].level.is_some()))
        {
            let message = "a level's grants follow from the policy's [mac]";
            return Err(Refusal::new(Reason::Level, message, "give the object a level there"));
        }
        self.until_event.as_ref().map_or(Ok(()), |name| check_awaited(event, name))
    }
}

/// An override of higher priority stays on top, and the new one takes over when that ends.
pub(super) fn outlasts(old: &Override, new: &Override) -> bool {
    old.priority > new.priority
        || (old.priority < new.priority && old.value == new.value)
        || stands_beside(old, new)
}

pub(super) fn stands_beside(old: &Override, new: &Override) -> bool {
    // Someone with two claims keeps the role until both are settled.
    let awaited = old.until_event.as_ref().zip(new.until_event.as_ref());
    // What a delegate covers for a time must be there again afterwards.
    let is_anothers = old.delegation.is_none() || old.by != new.by;
    (old.value == new.value && awaited.is_some_and(|(old, new)| old != new))
        || (new.delegation.is_some() && is_anothers)
}

/// Refuses what could never be dropped by the event `name`.
fn check_awaited(event: &Event, name: &Name) -> Result<(), Refusal> {
    if !matches!(event, Event::Set(..)) {
        let message = format!("`{event}` happens once, so it cannot last until an event");
        return Err(Refusal::new(Reason::Invalid, message, "leave out --until-event"));
    }
    if name.len() > NAME_BYTES || format!("event {name}").parse() != Ok(Event::Named(name.clone()))
    {
        let advice = format!("use one word of at most {NAME_BYTES} bytes");
        return Err(Refusal::new(Reason::Invalid, "that cannot be the name of an event", advice));
    }
    Ok(())
}

pub(super) fn is_trigger(by: &str) -> bool {
    by.strip_prefix("trigger ").is_some_and(|number| number.parse::<usize>().is_ok())
}
