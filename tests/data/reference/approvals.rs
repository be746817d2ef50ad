//! Approvals, spans, `unless`, emergencies and suspension.

use super::{Activation, NEVER, World};
use crate::scenario::*;

#[derive(Clone, Copy)]
pub struct Grant {
    user: usize,
    role: usize,
    from: i64,
    until: i64,
    /// Otherwise it is good for one activation.
    is_span: bool,
}

impl World<'_> {
    pub(super) fn decide(&mut self, user: usize, role: usize, decision: Decision) -> bool {
        let (now, pair) = (self.now, (user, role));
        let span =
            |from, hours| Grant { user, role, from, until: from + hours * HOUR, is_span: true };
        let grant = match decision {
            Decision::Suspend => {
                self.suspended.insert(user);
                self.grants.retain(|it| it.user != user);
                let gains = |event| matches!(event, Event::Set(Fact::Assigned { user: whom, .. }, true) if whom == user);
                self.pending.retain(|(_, it)| !gains(it.event));
                return true;
            }
            Decision::Resume => return self.suspended.remove(&user),
            Decision::Review => return self.unreviewed.remove(&pair),
            Decision::Reject => {
                self.grants.retain(|it| (it.user, it.role) != pair);
                self.unreviewed.remove(&pair);
                return true;
            }
            _ if self.suspended.contains(&user) => return false,
            Decision::Once => {
                self.grants.retain(|it| it.is_span || (it.user, it.role) != pair);
                Grant { is_span: false, ..span(now, APPROVAL_HOURS) }
            }
            Decision::Span { ahead, hours } => span(now + ahead * HOUR, hours),
            Decision::Extend { hours } => {
                let mut end = now;
                while let Some(later) = self.span_at(user, role, end) {
                    end = later.until;
                }
                if end == now {
                    return false;
                }
                span(end, hours)
            }
            Decision::Emergency => {
                let hours = self.scenario.approval_of(role).and_then(|it| it.emergency_hours);
                let Some(hours) = hours.filter(|_| self.would_admit(user, role)) else {
                    return false;
                };
                if !self.unreviewed.insert(pair) {
                    return false;
                }
                span(now, hours)
            }
        };
        self.grants.push(grant);
        true
    }

    /// In a new session, if it were not for the approval.
    fn would_admit(&self, user: usize, role: usize) -> bool {
        let mut trial = self.clone();
        trial.sessions.push(Some(super::Session { user, opened: 0, kept: Vec::new() }));
        trial.is_admissible(&Activation {
            session: SESSIONS,
            role,
            since: self.now,
            expires: NEVER,
            is_timed: false,
        })
    }

    pub(super) fn span_at(&self, user: usize, role: usize, at: i64) -> Option<&Grant> {
        let is_running = |it: &&Grant| it.is_span && (it.from..it.until).contains(&at);
        self.grants.iter().filter(is_running).find(|it| (it.user, it.role) == (user, role))
    }

    pub(super) fn is_permitted(&self, user: usize, role: usize) -> bool {
        let unless = self.scenario.approval_of(role).and_then(|it| it.unless);
        self.span_at(user, role, self.now).is_some()
            || unless.is_some_and(|role| self.holds(Fact::Assigned { user, role }, self.now))
    }

    pub(super) fn spend_approval(&mut self, user: usize, role: usize) -> bool {
        let is_good =
            |it: &Grant| !it.is_span && (it.user, it.role) == (user, role) && self.now < it.until;
        self.grants.iter().position(is_good).map(|index| self.grants.remove(index)).is_some()
    }

    pub(super) fn edges_of_spans(&self) -> impl Iterator<Item = i64> {
        self.grants.iter().flat_map(|it| [it.from, it.until])
    }
}
