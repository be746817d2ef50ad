//! What an engine does as one host of a fleet.
//!
//! Activations stay on their host, which tells the others of them in a [`Claim`]. Run-time events
//! and requests are [`Common`] to all. The engine only says what to exchange, and takes in the
//! answers: moving them is its caller's work.

use std::collections::{BTreeMap, BTreeSet};

use rbac_policy::Entitlement;
use rbac_terms::{Duration, Event, Instant, Name, Person, Refusal, RoleId, Wanted};

use super::{Engine, finish};
use crate::claims::{Claim, Elsewhere, Topic};
use crate::common::Common;
use crate::member::{Member, Membership};
use crate::overrides::{Effect, Order};
use crate::passes::Pass;
use crate::rebasing::Presence;
use crate::{passes, rebasing, topics};

impl Engine {
    pub fn membership(&self) -> Option<&Membership> {
        self.0.member.as_ref().map(|member| &member.terms)
    }

    /// `None` while this state stands in for a lost one, and so knows nothing of the past.
    pub fn identity(&self) -> Option<Instant> {
        self.0.state.progress.first_joined.filter(|_| !self.0.is_stand_in)
    }

    /// What the fleet must be asked about before the person can have these roles.
    pub fn topics_for(
        &self,
        person: &Person,
        roles: impl IntoIterator<Item = RoleId>,
    ) -> BTreeSet<Topic> {
        topics::of_all(&self.0, &Entitlement::of(self.0.view(), person.clone()), roles)
    }

    /// The roles that activating `wanted` would bring, as far as the policy knows them.
    pub fn roles_in(&self, wanted: &Wanted) -> Vec<RoleId> {
        let policy = self.0.policy();
        let of_level = wanted.level.iter().flat_map(|level| policy.level_roles(level)).flatten();
        let names = wanted.roles.iter().cloned().chain(of_level);
        names.filter_map(|name| policy.roles.id(&name)).collect()
    }

    /// The topic, and the others that must be read with it to renew or bring back its user's roles.
    pub fn topics_with(&self, topic: &Topic) -> BTreeSet<Topic> {
        passes::topics_with(&self.0, topic)
    }

    pub fn unsettled(&self) -> impl Iterator<Item = &Topic> {
        self.0.member.iter().flat_map(Member::unsettled)
    }

    pub fn unsettle(&mut self, topics: impl IntoIterator<Item = Topic>) {
        self.0.unsettle(topics);
    }

    /// Everything that this host has anything to say about.
    pub fn unsettle_all(&mut self) {
        topics::unsettle_all(&mut self.0);
    }

    /// Renews the activations that rest on the topics of the pass, and brings back kept roles.
    pub fn open_pass(&mut self, pass: Pass) {
        if self.0.member.is_some() {
            passes::open(&mut self.0, pass);
            finish(&mut self.0);
        }
    }

    /// This host's claims on the topics of the pass have been stored.
    pub fn close_pass(&mut self) {
        passes::close(&mut self.0);
    }

    /// The fleet was reached at `contact`, and keeps this host's places up to `until`. Renews what
    /// needs no more than that, and leaves the rest unsettled.
    pub fn renew_leases(&mut self, contact: Instant, until: Instant) {
        passes::renew_without(&mut self.0, contact, until);
        finish(&mut self.0);
    }

    /// This host's.
    pub fn claim(&self, topic: &Topic) -> Claim {
        passes::claim(&self.0, topic)
    }

    /// A copy for questions about the whole fleet.
    #[must_use]
    pub fn knowing_claims(&self, others: BTreeMap<Topic, Claim>) -> Self {
        let mut copy = self.clone();
        copy.0.state.elsewhere = Elsewhere::of(others);
        copy
    }

    /// The hosts that have used the role's limit, or the user's share of it.
    pub fn hosts_using(&self, role: RoleId, user: Option<Name>) -> BTreeSet<Name> {
        passes::hosts_using(&self.0, &(self.0.policy().roles.name(role).clone(), user))
    }

    /// [`Self::command`] for a loss, on a host that cannot tell its fleet yet.
    pub fn command_unsent(
        &mut self,
        effect: Effect,
        after: Option<Duration>,
        until_event: Option<Name>,
    ) -> Result<Option<u64>, Refusal> {
        if !effect.event.is_loss() {
            let message = "this host cannot ask its fleet now, so it can only take access away";
            return Err(Refusal::offline(message.into()));
        }
        let id = self.command(effect.clone(), after, until_event.clone())?;
        let (now, host) = (self.0.now(), self.0.host());
        let due = after.map_or(now, |delay| delay.after(now, &self.0.policy().zone));
        let unsent = &mut self.0.state.unsent;
        let place = unsent.get_max().map_or(0, |(last, _)| last + 1);
        unsent.insert(place, Order { until_event, host, ..Order::new(due, effect) });
        Ok(id)
    }

    /// Whether the event holds only on this host so far.
    pub fn is_unsent(&self, event: &Event) -> bool {
        self.0.state.unsent.values().any(|order| order.effect.event == *event)
    }

    pub fn has_unsent(&self) -> bool {
        !self.0.state.unsent.is_empty()
    }

    /// The version of the fleet's events and requests that this host has taken in.
    pub fn common_version(&self) -> i64 {
        self.0.state.contact().version
    }

    /// As this host has it now. `lead` is its clock less the fleet's.
    pub fn common(&self, lead: i64) -> Common {
        let mut common = self.0.state.common();
        common.holding.extend(rebasing::own_holding(&self.0));
        common.shifted(-lead)
    }

    /// What [`Self::common`] gave has been stored as this version.
    pub fn note_sent(&mut self, version: i64, lead: i64) {
        let state = &mut self.0.state;
        state.update_contact(|contact| (contact.version, contact.lead) = (version, Some(lead)));
        state.unsent.clear();
    }

    /// Whether [`Self::rebase`] has anything to do.
    pub fn is_behind(&self, fleet: &Common, is_present: Presence, lead: i64) -> bool {
        rebasing::is_behind(&self.0.state, fleet, is_present, lead)
    }

    /// Takes the fleet's events and requests for this host's. The activations of a host that is not
    /// present have ended with its lease.
    pub fn rebase(&mut self, fleet: &Common, is_present: Presence, lead: i64) {
        if self.0.member.is_some() {
            rebasing::rebase(&mut self.0, fleet, is_present, lead);
            finish(&mut self.0);
        }
    }
}
