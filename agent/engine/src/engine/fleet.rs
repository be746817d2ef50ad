//! What an engine does as one host of a fleet.
//!
//! Activations stay on their host, which tells the others of them in a [`Claim`]. Run-time events
//! and requests are orders, which all post on a [`Board`]. The engine only says what to exchange, and
//! takes in the answers: moving them is its caller's work.

use std::collections::{BTreeMap, BTreeSet};

use rbac_policy::Entitlement;
use rbac_terms::{Deed, Instant, Name, Person, RoleId, Wanted};

use super::{Engine, finish};
use crate::board::{Agreed, Board, People, Posts};
use crate::claims::{Claim, Elsewhere, Topic};
use crate::member::{Member, Membership, Unsigned};
use crate::orders::Order;
use crate::passes::Pass;
use crate::sharing::{hearing, posting, requests};
use crate::{passes, topics};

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
        // An author's assignment may have run out.
        self.0.member.iter_mut().for_each(|member| member.reviewed = None);
        finish(&mut self.0);
    }

    /// Only once it is known whose clock is right.
    pub fn forget_spent_orders(&mut self) {
        let (now, state) = (self.0.fleet_now().min(self.0.now()), &mut self.0.state);
        let mut in_use = state.overrides.orders();
        in_use.extend(state.requests.values().filter_map(|it| it.order.clone()));
        state.orders.forget_spent(now, &in_use);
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

    /// Runs a command whose order is to be this signed one, if there is one. Also returns its order, if that
    /// would do more with a signature.
    pub fn sealed<T>(
        &mut self,
        seal: Option<(Order, String)>,
        command: impl FnOnce(&mut Self) -> T,
    ) -> (T, Option<Unsigned>) {
        if let Some(member) = &mut self.0.member {
            (member.seal, member.unsigned) = (seal, None);
        }
        let result = command(self);
        let unsigned = self.0.member.as_mut().and_then(|member| {
            member.seal = None;
            member.unsigned.take()
        });
        (result, unsigned)
    }

    /// What an approver of the request signs.
    pub fn deed_of_approval(&self, id: u64, comment: &str) -> Deed {
        requests::deed_of_approval(&self.0, id, comment)
    }

    /// This host's clock less the fleet's.
    pub fn set_lead(&mut self, lead: i64) {
        if self.0.member.is_some() && self.0.lead() != lead {
            self.0.state.update_contact(|contact| contact.lead = Some(lead));
        }
    }

    /// Those to look up for [`Self::hear`].
    pub fn strangers(&self, board: &Board, agreed: &Agreed) -> BTreeSet<Name> {
        hearing::strangers(&self.0, board, agreed)
    }

    /// Takes in what is new on the board. Signed orders wait until there are `people`, and a gain until
    /// all whom it concerns are among them.
    pub fn hear(&mut self, board: &Board, agreed: &Agreed, people: Option<&People>) {
        if self.0.member.is_some() {
            hearing::hear(&mut self.0, board, agreed, people);
            finish(&mut self.0);
        }
    }

    /// For an engine that has just heard the board: what spares the next look at all that it has now.
    pub fn agree(&self, board: &Board, earlier: &Agreed) -> Option<Agreed> {
        posting::agree(&self.0, board, earlier)
    }

    /// With `may_be_behind`, they overwrite no loss that a host of 0.2 has stored since the board was read.
    pub fn posts(&self, board: &Board, agreed: &Agreed, may_be_behind: bool) -> Posts {
        posting::posts(&self.0, board, agreed, may_be_behind)
    }

    /// They have been stored, and with them this revision of the host's report.
    pub fn note_posted(&mut self, posts: &Posts, revision: i64) {
        for (digest, _) in &posts.orders {
            self.0.state.orders.edit(digest, |known| known.is_unsent = false);
        }
        if !posts.old.is_empty() {
            self.0.member.iter_mut().for_each(|member| member.for_old_hosts.clear());
        }
        self.0.state.update_contact(|contact| contact.revision = revision);
    }

    /// That of the last call of [`Self::note_posted`].
    pub fn last_revision(&self) -> i64 {
        self.0.state.contact().revision
    }

    /// Whether what has been done in this pass counts only if no other host has given an order meanwhile.
    pub fn has_given(&self) -> bool {
        self.0.member.as_ref().is_some_and(|member| member.has_given)
    }

    /// Whether triggers on other hosts count one of the activations here.
    pub fn is_sighted(&self) -> bool {
        let own =
            posting::of_host(&self.0.state.orders.sightings, &self.0.host().unwrap_or_default());
        own.values().any(|it| it.is_running)
    }

    /// Whether the fleet has yet to hear of the order with this digest.
    pub fn is_unsent(&self, digest: &Name) -> bool {
        self.0.state.orders.orders.get(digest).is_some_and(|it| it.is_unsent)
    }

    pub fn has_unsent(&self) -> bool {
        self.0.state.orders.orders.values().any(|it| it.is_unsent)
    }
}
