//! Keeping a host's events and requests in step with the fleet's.
//!
//! Every host applies what falls due and fires its triggers, connected or not. Whichever stores the
//! result first has done so for all: the others drop their own, take the fleet's, and play the time
//! since then again on top of it.

use std::collections::BTreeSet;

use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use rbac_policy::view::{Override, Overrides};
use rbac_terms::event::{Event, Fact, Holders};
use rbac_terms::names::Name;
use rbac_terms::refusal::Refusal;
use rbac_terms::time::{Duration, HOUR, Instant, SECOND};

use super::{Common, Contact, Holding, Stamp};
use crate::state::next;
use crate::{Effect, Engine, Note, Pending, State};

/// What is dated further ahead, and further than two clocks that pass for right can differ, was written
/// by a clock that has since been corrected.
const MOST_AHEAD: i64 = HOUR / 6;
const MOST_LEASES_AHEAD: i64 = 6;

/// Whether a host still has its lease.
type Presence<'a> = &'a dyn Fn(&Name) -> bool;

/// In whole seconds. `None` if nothing is left.
fn at_least(nanoseconds: i64) -> Option<Duration> {
    format!("{}s", nanoseconds / SECOND + 1).parse().ok().filter(|_| nanoseconds > 0)
}

impl State {
    /// What administrators have taken away here, which joining a fleet must not give back.
    pub(super) fn standing_losses(&self) -> OrdMap<u64, Pending> {
        let now = self.now();
        let standing = self.overrides.iter().flat_map(|(fact, stack)| {
            stack.iter().map(move |it| {
                let effect = Effect {
                    event: Event::Set(fact.clone(), it.value),
                    lasting: it.until.finite().and_then(|until| at_least(until.since(now).max(1))),
                    priority: it.priority,
                    by: it.by.clone(),
                };
                let (until_event, host) = (it.until_event.clone(), it.host.clone());
                (
                    it.id,
                    Pending {
                        due: now,
                        effect,
                        cause: None,
                        until_event,
                        delegation: None,
                        host,
                        groups: Default::default(),
                    },
                )
            })
        });
        let all = standing.chain(self.pending.iter().map(|(id, it)| (*id, it.clone())));
        all.filter(|(_, it)| it.effect.event.is_loss() && !it.effect.is_by_trigger()).collect()
    }
}

impl Engine {
    /// [`Self::command_until`] for a loss, on a host that cannot tell its fleet yet.
    pub fn command_unsent(
        &mut self,
        effect: Effect,
        after: Option<Duration>,
        until_event: Option<Name>,
    ) -> Result<Option<u64>, Refusal> {
        if !effect.event.is_loss() {
            return Err(Refusal::offline(
                "this host cannot ask its fleet now, so it can only take access away".into(),
            ));
        }
        let id = self.command_until(effect.clone(), after, until_event.clone())?;
        let due = after.map_or(self.now(), |it| it.after(self.now(), &self.policy.zone));
        let place = self.state.unsent.get_max().map_or(0, |(last, _)| last + 1);
        let unsent = Pending {
            due,
            effect,
            cause: None,
            until_event,
            delegation: None,
            host: self.host(),
            groups: Default::default(),
        };
        self.state.unsent.insert(place, unsent);
        Ok(id)
    }

    /// Whether it holds only on this host so far.
    pub fn is_unsent(&self, event: &Event) -> bool {
        self.state.unsent.values().any(|it| it.effect.event == *event)
    }

    pub fn has_unsent(&self) -> bool {
        !self.state.unsent.is_empty()
    }

    /// As this host has it now. `lead` is its clock less the fleet's.
    pub fn common(&self, lead: i64) -> Common {
        let mut common = self.state.common(self.contact());
        common.holding.extend(self.own_holding());
        common.shifted(-lead)
    }

    /// What [`Self::common`] gave has been stored as this version.
    pub fn note_sent(&mut self, version: i64, lead: i64) {
        self.update_contact(|it| (it.version, it.lead) = (version, Some(lead)));
        self.state.unsent.clear();
    }

    fn own_holding(&self) -> Holding {
        let (host, mut holding) = (self.host().unwrap_or_default(), Holding::new());
        let events = self
            .policy
            .triggers
            .iter()
            .flat_map(|it| it.conditions.iter().map(|condition| &condition.0).chain([&it.on]));
        let roles = events.filter_map(|event| match event {
            Event::Activate(holders) | Event::Deactivate(holders) => Some(&holders.role),
            _ => None,
        });
        for role in roles.collect::<BTreeSet<_>>() {
            let sessions = crate::under(&self.holders, role);
            for session in sessions.filter_map(|id| self.state.sessions.get(&id)) {
                let entry = |serial| ((host.clone(), serial), (role.clone(), session.user.clone()));
                holding.extend(session.activation(role).map(|it| entry(it.serial)));
            }
        }
        holding
    }

    /// Whether [`Self::rebase`] has anything to do. A fleet that has less than this host has been
    /// restored from a backup, and is not followed.
    pub fn is_behind(&self, fleet: &Common, is_present: Presence, lead: i64) -> bool {
        let contact = self.contact();
        let has_lost_a_host = || self.state.holding.keys().any(|(host, _)| !is_present(host));
        fleet.stamp.version > contact.version
            || (fleet.stamp.version == contact.version
                && contact.version != 0
                // A wrong clock fires triggers at wrong times.
                && (lead != 0 || contact.lead != Some(0) || has_lost_a_host()))
    }

    /// Takes the fleet's events and requests for this host's. The activations of a host that is not
    /// present have ended with its lease.
    pub fn rebase(&mut self, fleet: &Common, is_present: Presence, lead: i64) {
        let Some(host) = self.host() else { return };
        let Common { stamp, overrides, pending, requests, mut holding, ended } =
            self.replayed(fleet, is_present, lead).shifted(lead);
        holding = holding.into_iter().filter(|((holder, _), _)| *holder != host).collect();

        let is_joining = self.contact().version == 0;
        let deactivations: Vec<Event> = (ended.iter())
            .filter(|(event, count)| !is_joining && self.state.ended.get(*event) < Some(*count))
            .map(|(event, _)| event.clone())
            .collect();
        let old = std::mem::replace(&mut self.state.overrides, overrides);
        let changed = requests
            .iter()
            .filter(|(id, it)| self.state.requests.get(*id).map(|old| old.state) != Some(it.state));
        self.dirty.resumable.extend(changed.map(|(_, it)| it.user.clone()));
        let state = &mut self.state;
        (state.pending, state.requests, state.holding) = (pending, requests, holding);
        (state.progress.events, state.progress.requests) = (stamp.events, stamp.requests);
        state.ended = ended;
        state.learn_groups_of_pending();
        // The triggers for what has changed have fired already.
        state.seen.clear();
        self.update_contact(|it| {
            *it = Contact {
                version: stamp.version,
                fired_until: stamp.as_of,
                lead: Some(lead),
                ..*it
            };
        });
        self.follow_overrides(&old);
        for event in deactivations {
            if let Event::Deactivate(holders) = &event {
                self.deactivate_holders(holders);
            }
            self.note(Note::Happened { event, by: "fleet".into() });
        }

        self.dirty.facts = true;
        self.finish();
    }

    /// The fleet's state with the time since then, and what has happened here, played on top.
    fn replayed(&self, fleet: &Common, is_present: Presence, lead: i64) -> Common {
        let now = self.now().plus(-lead);
        let most = MOST_AHEAD.max(self.membership().map_or(0, |it| MOST_LEASES_AHEAD * it.lease));
        let ahead = Some(fleet.stamp.as_of.since(now)).filter(|it| *it > most);
        let fleet = fleet.clone().shifted(-ahead.unwrap_or_default());
        let mut copy = self.without_sessions(&fleet, now);
        // A trigger does not fire for what happened before the policy had it.
        let fired_until = fleet.stamp.as_of.max(self.contact().reloaded.plus(-lead).min(now));
        copy.update_contact(|it| (it.version, it.fired_until) = (fleet.stamp.version, fired_until));
        copy.forget_seen();
        copy.dirty.facts = true;
        copy.settle(Vec::new());
        for mut unsent in self.state.unsent.values().cloned() {
            unsent.due = unsent.due.plus(-lead);
            // One that comes late still ends when it would have.
            if let Some(lasting) = unsent.effect.lasting.filter(|_| unsent.due < copy.now()) {
                let left = lasting.after(unsent.due, &self.policy.zone).since(copy.now());
                let Some(left) = at_least(left) else { continue };
                unsent.effect.lasting = Some(left);
            }
            let id = next(&mut copy.state.progress.events);
            copy.state.pending.insert(id, unsent);
        }
        while copy.next_due() <= now {
            copy.run_instant(copy.next_due());
        }
        copy.state.progress.now = now;

        let (own, host) = (self.own_holding(), self.host());
        for (key, (role, user)) in &fleet.holding {
            let is_own = Some(&key.0) == host.as_ref();
            if !own.contains_key(key) && (is_own || !is_present(&key.0)) {
                copy.state.holding.remove(key);
                let holders = Holders { role: role.clone(), user: Some(user.clone()) };
                copy.dirty.raised.push(Event::Deactivate(holders));
            }
        }
        copy.state.holding.extend(own);
        copy.settle(Vec::new());
        copy.state.common(copy.contact())
    }

    /// An engine that has nothing but `fleet`, at the time of that or else at `latest`.
    fn without_sessions(&self, fleet: &Common, latest: Instant) -> Self {
        let calendar = match self.calendar.serves(latest) {
            true => self.calendar.clone(),
            false => rbac_policy::calendar::Calendar::around(&self.policy, latest).into(),
        };
        let Common { stamp, overrides, pending, requests, holding, ended } = fleet.clone();
        let mut state = State::starting(stamp.as_of.clamp(calendar.range().from, latest));
        (state.progress.events, state.progress.requests) = (stamp.events, stamp.requests);
        (state.overrides, state.pending, state.requests) = (overrides, pending, requests);
        (state.holding, state.ended) = (holding, ended);
        (state.groups, state.contact) = (self.state.groups.clone(), self.state.contact.clone());
        state.learn_groups_of_pending();
        Self {
            exhaustive: self.exhaustive.clone(),
            forecasting: true,
            ..Self::unplanned(self.policy.clone(), calendar, state, self.member.clone())
        }
    }

    /// Does for each fact whose overrides have changed what applying them here would have done.
    fn follow_overrides(&mut self, old: &Overrides) {
        let (none, new) = (Vec::new(), self.state.overrides.clone());
        for change in old.diff(&new) {
            let (fact, before, after) = match change {
                DiffItem::Add(fact, after) => (fact, &none, after),
                DiffItem::Update { old: (fact, before), new: (_, after) } => (fact, before, after),
                DiffItem::Remove(fact, before) => (fact, before, &none),
            };
            let is_new = |it: &&Override| {
                !before
                    .iter()
                    .any(|old| (old.since, old.value, &old.by) == (it.since, it.value, &it.by))
            };
            let mut events: Vec<(bool, String)> = (after.iter().filter(is_new))
                .map(|it| {
                    (
                        it.value,
                        it.host.as_ref().map_or(it.by.clone(), |host| format!("{}@{host}", it.by)),
                    )
                })
                .collect();
            if after.len() < before.len() && events.is_empty() {
                events.push((self.is_so(fact), "fleet".into()));
            }
            for (value, by) in events {
                self.note(Note::Happened { event: Event::Set(fact.clone(), value), by });
                if let (Fact::Assigned { user, role }, true) = (fact, value) {
                    self.keep_if_service(user, role);
                }
            }
            self.reconsider(fact);
        }
    }
}

impl State {
    fn learn_groups_of_pending(&mut self) {
        for (user, groups) in self.pending.clone().values().flat_map(|it| &it.groups) {
            self.groups.entry(user.clone()).or_insert_with(|| groups.clone());
        }
    }

    fn common(&self, contact: Contact) -> Common {
        Common {
            stamp: Stamp {
                version: contact.version,
                as_of: self.now().max(contact.fired_until),
                events: self.progress.events,
                requests: self.progress.requests,
                is_partial: false,
            },
            overrides: self.overrides.clone(),
            pending: self.pending.clone(),
            requests: self.requests.clone(),
            holding: self.holding.clone(),
            ended: self.ended.clone(),
        }
    }
}
