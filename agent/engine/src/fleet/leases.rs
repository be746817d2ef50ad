//! How long an activation lasts without word from the fleet. The end goes into the kernel like any
//! other, so it holds whatever becomes of the daemon.

use std::collections::{BTreeMap, BTreeSet};

use rbac_policy::entitlement::Entitlement;
use rbac_policy::view::only;
use rbac_terms::names::{Name, RoleId, SessionId};
use rbac_terms::refusal::Refusal;
use rbac_terms::time::{Instant, describe_length};

use super::{Claim, Topic};
use crate::{Engine, under};

/// Every session's record changes with the time of the last contact, so that moves only in steps of
/// this fraction of `max_offline`.
const OFFLINE_STEPS: i64 = 50;

/// The other hosts' claims, just read. What is done on it counts only if this host's own claims are
/// then stored before any of theirs has changed.
pub struct Pass {
    pub others: BTreeMap<Topic, Claim>,
    /// The fleet keeps this host's places at least so long.
    pub until: Instant,
    /// False while claims may be missing. Running activations are still renewed.
    pub admits: bool,
}

impl Engine {
    /// Renews the activations that rest on these topics, and brings back kept roles.
    pub fn open_pass(&mut self, Pass { others, until, admits }: Pass) {
        let Some(member) = &mut self.member else { return };
        member.pass = Some((others.keys().cloned().collect(), until));
        member.admits = admits;
        let mut users = Vec::new();
        for (topic, claim) in others {
            // The next activation is then later than all that it has been weighed against.
            self.state.progress.activations =
                self.state.progress.activations.max(claim.last_serial());
            let known = self.state.elsewhere.insert(topic.clone(), claim.clone());
            match &topic {
                Topic::User(user) => users.push(user.clone()),
                Topic::Role(role) if known.is_some_and(|known| known != claim) => {
                    let holders =
                        under(&self.holders, role).filter_map(|id| self.state.sessions.get(&id));
                    self.dirty.unplanned.extend(holders.map(|it| it.user.clone()));
                }
                Topic::Role(_) => {}
            }
        }
        for user in users {
            self.renew_for(&user, until);
            self.dirty.unplanned.insert(user);
        }
        self.finish();
    }

    /// This host's claims on the topics of the pass have been stored.
    pub fn close_pass(&mut self) {
        let Some(member) = &mut self.member else { return };
        let Some((topics, _)) = member.pass.take() else { return };
        member.unsettled = member.unsettled.clone().relative_complement(topics.clone());
        for topic in topics.iter().filter(|it| !self.is_moving(it)).collect::<Vec<_>>() {
            self.state.elsewhere.remove(topic);
        }
    }

    /// Whether the ends of running activations depend on what others claim under the topic.
    fn is_moving(&self, topic: &Topic) -> bool {
        match topic {
            Topic::User(user) => {
                let holder = self.entitlement(user);
                let mut roles = self.roles_of(user).into_iter();
                roles.any(|(role, is_active)| is_active && self.moves(topic, &holder, role))
            }
            Topic::Role(name) => {
                let role = self.policy.roles.id(name);
                under(&self.holders, name).next().is_some()
                    && role.is_some_and(|role| self.moves(topic, &self.entitlement(""), role))
            }
        }
    }

    /// The fleet was reached at `contact`, and keeps this host's places up to `until`. Renews what
    /// needs no more than that, and leaves the rest unsettled.
    pub fn renew_leases(&mut self, contact: Instant, until: Instant) {
        let step = self.membership().and_then(|it| it.max_offline).map(|it| it / OFFLINE_STEPS);
        if step.is_some_and(|step| contact.since(self.contact().last).abs() > step) {
            self.update_contact(|it| it.last = contact);
            self.dirty.unplanned.extend(self.users_in_session());
        }
        let mut unsettled = Vec::new();
        for user in self.users_in_session() {
            let waiting = self.roles_of(&user).into_iter().filter(|(_, is_active)| !is_active);
            let is_waiting =
                !self.topics_for(&self.person(&user), waiting.map(|(role, _)| role)).is_empty();
            if !self.renew_for(&user, until) || is_waiting {
                unsettled.push(Topic::User(user));
            }
        }
        self.unsettle(unsettled);
        self.finish();
    }

    /// Returns false if some activation needs topics to be read first.
    fn renew_for(&mut self, user: &Name, until: Instant) -> bool {
        let holder = self.entitlement(user);
        let (mut renewed, mut is_complete) = (BTreeSet::new(), true);
        for (role, _) in self.roles_of(user).into_iter().filter(|(_, is_active)| *is_active) {
            let is_sure = |it: &Topic| {
                self.is_in_pass(it) || !(self.is_unsettled(it) || self.moves(it, &holder, role))
            };
            match self.topics(&holder, role) {
                topics if topics.is_empty() => {}
                topics if topics.iter().all(is_sure) => {
                    renewed.insert(self.policy.roles.name(role).clone());
                }
                _ => is_complete = false,
            }
        }
        for id in self.sessions_of(user).filter(|_| !renewed.is_empty()).collect::<Vec<_>>() {
            let activations = self.state.sessions.get_mut(&id).map(|it| &mut it.activations);
            let activations = activations.into_iter().flatten();
            activations.filter(|it| renewed.contains(&it.role)).for_each(|it| it.lease = until);
            self.dirty.unplanned.insert(user.clone());
        }
        is_complete
    }

    fn is_in_pass(&self, topic: &Topic) -> bool {
        let pass = self.member.as_ref().and_then(|it| it.pass.as_ref());
        pass.is_some_and(|(topics, _)| topics.contains(topic))
    }

    /// The lease of a new activation.
    pub(crate) fn grant_lease(
        &self,
        session: SessionId,
        user: &Name,
        role: RoleId,
    ) -> Result<Instant, Refusal> {
        let Some(member) = &self.member else { return Ok(Instant::MAX) };
        let (holder, name) = (self.entitlement(user), self.policy.roles.name(role));
        let refuse = |message| Err(Refusal::offline(message));
        let offline_end = self.offline_end(session, &holder, role);
        if offline_end <= self.now() {
            let length = describe_length(member.terms.max_offline.unwrap_or_default());
            return refuse(format!("this host has been out of touch with its fleet for {length}"));
        }
        let topics = self.topics(&holder, role);
        match &member.pass {
            _ if topics.is_empty() => Ok(offline_end),
            Some(_) if !member.admits => refuse(format!(
                "role `{name}` is constrained across the fleet, whose etcd is being brought up to date"
            )),
            Some((read, until))
                if *until > self.now()
                    && !self.is_stand_in
                    && topics.iter().all(|it| read.contains(it)) =>
            {
                Ok(offline_end.min(*until))
            }
            _ => refuse(format!(
                "role `{name}` is constrained across the fleet, which this host cannot ask now"
            )),
        }
    }

    /// The lease of a running activation. A new policy may have made its role shared, or no longer.
    pub(crate) fn lease_of(
        &self,
        session: SessionId,
        holder: &Entitlement,
        role: RoleId,
        known: Instant,
    ) -> Instant {
        // Whatever a trigger can take away has a lease too, so a forecast need not follow them.
        let Some(terms) = self.membership().filter(|_| !self.forecasting) else {
            return Instant::MAX;
        };
        let offline_end = self.offline_end(session, holder, role);
        if self.topics(holder, role).is_empty() {
            return offline_end;
        }
        known.min(self.now().plus(terms.lease)).min(offline_end)
    }

    fn offline_end(&self, session: SessionId, holder: &Entitlement, role: RoleId) -> Instant {
        let is_spared = || {
            let contained = holder.contained(only(role));
            self.state.sessions.get(&session).is_some_and(|it| it.is_service())
                || self.policy.admins.iter().any(|it| contained.contains_key(it))
        };
        let longest = self.membership().and_then(|it| it.max_offline).filter(|_| !is_spared());
        longest.map_or(Instant::MAX, |it| self.contact().last.plus(it))
    }
}
