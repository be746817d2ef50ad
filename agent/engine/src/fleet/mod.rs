//! What an engine does as one host of a fleet.
//!
//! Activations stay on their host, which tells the others of them in a [`Claim`]. Run-time events
//! and requests are [`Common`] to all. The engine only says what to exchange, and takes in the
//! answers: moving them is its caller's work.

mod claims;
mod common;
mod leases;
mod rebasing;
mod topics;

pub use common::{Common, Stamp};
use imbl::OrdSet;
pub use leases::Pass;
use rbac_policy::Trigger;
use rbac_terms::event::Event;
use rbac_terms::names::Name;
use rbac_terms::time::{DAY, Instant};
use rbac_terms::timeline::{Interval, Timeline};
use serde::{Deserialize, Serialize};

use crate::Engine;
use crate::records::{Claim, Contact, Holding, Topic};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Membership {
    pub fleet: Name,
    pub host: Name,
    /// How long a shared activation outlives its last renewal, in nanoseconds.
    pub lease: i64,
    pub max_offline: Option<i64>,
}

#[derive(Clone)]
pub(super) struct Member {
    terms: Membership,
    /// The topics that have just been read, and until when what rests on them may last.
    pass: Option<(OrdSet<Topic>, Instant)>,
    admits: bool,
    /// The fleet has yet to hear of a change in these, or a kept role waits for its word on them.
    unsettled: OrdSet<Topic>,
}

impl Engine {
    /// [`Self::restore`] on a host that is in this fleet now, or in none.
    pub fn restore_in(
        policy: std::sync::Arc<rbac_policy::Policy>,
        mut state: crate::State,
        membership: Option<Membership>,
    ) -> Self {
        let fleet = membership.as_ref().map(|it| &it.fleet);
        if state.fleet() != fleet {
            state.leave_fleet();
            if let Some(fleet) = fleet {
                state.join_fleet(fleet);
            }
        }
        let member = membership.map(|terms| Member {
            terms,
            pass: None,
            admits: false,
            unsettled: OrdSet::new(),
        });
        Self::restore_as(policy, state, member)
    }

    pub fn membership(&self) -> Option<&Membership> {
        self.member.as_ref().map(|it| &it.terms)
    }

    pub(super) fn host(&self) -> Option<Name> {
        self.membership().map(|it| it.host.clone())
    }

    pub(super) fn contact(&self) -> Contact {
        self.state.contact.values().next().copied().unwrap_or_default()
    }

    fn update_contact(&mut self, update: impl FnMut(&mut Contact)) {
        crate::state::update_all(&mut self.state.contact, update);
    }

    /// The version of the fleet's events and requests that this host has taken in.
    pub fn common_version(&self) -> i64 {
        self.contact().version
    }

    /// `None` while this state stands in for a lost one, and so knows nothing of the past.
    pub fn identity(&self) -> Option<Instant> {
        self.state.progress.first_joined.filter(|_| !self.is_stand_in)
    }

    /// Each trigger, and when in the recent past the fact that it waits for held.
    pub(super) fn causes(&self) -> Vec<(Event, Vec<Event>, Option<Timeline>)> {
        let past = Interval::new(self.now().plus(-30 * DAY), self.now()).into();
        let cause = |it: &Trigger| match &it.on {
            Event::Set(fact, _) => Some(self.timeline(&self.view(), fact).intersection(&past)),
            _ => None,
        };
        let triggers = self.policy.triggers.iter().filter(|_| self.member.is_some());
        triggers.map(|it| (it.on.clone(), it.effects.clone(), cause(it))).collect()
    }

    /// `has_new_causes` if the past would now fire other triggers than it did.
    pub(super) fn note_reload(&mut self, has_new_causes: bool) {
        let now = self.now();
        if has_new_causes {
            self.update_contact(|it| it.reloaded = now);
        }
        self.unsettle_all();
    }

    /// Takes each fact as it now is, because another host has fired the triggers for its changes.
    /// That host would have dropped an override that has run out, so the end of one is still news.
    pub(super) fn forget_seen(&mut self) {
        let now = self.now();
        let overrides = self.state.overrides.iter();
        let ended = overrides.filter_map(|(fact, stack)| {
            Some((fact.clone(), stack.last().filter(|it| it.until <= now)?.value))
        });
        self.state.seen = ended.collect();
    }

    /// Durations keep what was left of them when the clock is set.
    pub(super) fn shift_fleet(&mut self, step: i64) {
        self.update_contact(|it| {
            *it = Contact {
                fired_until: it.fired_until.plus(step),
                last: it.last.plus(step),
                reloaded: it.reloaded.plus(step),
                lead: None,
                ..*it
            };
        });
        crate::state::update_all(&mut self.state.unsent, |it| it.due = it.due.plus(step));
    }
}

impl crate::State {
    /// The fleet that this host was in when it was stored.
    pub fn fleet(&self) -> Option<&Name> {
        self.contact.keys().next()
    }

    fn leave_fleet(&mut self) {
        self.contact.clear();
        self.elsewhere.clear();
        self.holding.clear();
        self.ended.clear();
        self.unsent.clear();
    }

    fn join_fleet(&mut self, fleet: &Name) {
        let contact = Contact {
            version: 0,
            fired_until: Instant::MIN,
            lead: Some(0),
            last: self.now(),
            reloaded: self.now(),
        };
        self.progress.first_joined.get_or_insert(contact.last);
        self.contact.insert(fleet.clone(), contact);
        self.unsent = self.standing_losses();
    }
}
