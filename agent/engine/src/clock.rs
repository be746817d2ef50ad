//! The passing of time, and the clock being set.

use std::sync::Arc;

use rbac_policy::calendar::Calendar;
use rbac_terms::names::SessionId;
use rbac_terms::refusal::Reason;
use rbac_terms::time::Instant;

use crate::Engine;
use crate::agenda::Item;
use crate::state::update_all;
use crate::usage::Renewals;

impl Engine {
    /// When [`Self::advance`] next has something to do.
    pub fn next_wakeup(&self) -> Instant {
        self.next_due().min(self.calendar.renew_at())
    }

    pub(super) fn next_due(&self) -> Instant {
        let pending = self.state.pending.values().map(|pending| pending.due);
        let requests = self.state.requests.values().map(|request| request.expires);
        pending.chain(requests).chain(self.agenda.next()).min().unwrap_or(Instant::MAX)
    }

    /// Applies, in order, all that falls due up to `to`, then brings back the kept roles.
    pub fn advance(&mut self, to: Instant) {
        self.catch_up(to);
        self.resume();
        self.foresee();
    }

    /// Like [`Self::advance`], but brings no kept role back. It replays time that has passed, in
    /// which the kernel never had those roles, so they must not be charged for it.
    pub fn catch_up(&mut self, to: Instant) {
        while self.next_wakeup() <= to && self.next_wakeup() != Instant::MAX {
            self.run_instant(self.next_wakeup());
        }
        self.state.progress.now = self.now().max(to);
    }

    /// A copy for questions about another time. It has no sessions; and for a time in the past
    /// or beyond the horizon, no run-time events either.
    #[must_use]
    pub fn as_of(&self, at: Instant) -> Self {
        if at < self.now() || at > self.horizon() {
            return Self::new(self.policy.clone(), at);
        }
        let mut copy = self.clone();
        copy.close_all_sessions();
        copy.advance(at);
        copy
    }

    /// Returns whether facts or events were involved, and not only activations.
    pub(super) fn run_instant(&mut self, at: Instant) -> bool {
        let now = self.now().max(at);
        self.state.progress.now = now;
        if now >= self.calendar.renew_at() && !self.forecasting {
            self.renew_calendar();
            // A window that lay past the old horizon may start the next period.
            self.accrue_all();
            self.recount_usage(Renewals::NoSooner);
        }
        while let Some(item) = self.agenda.take_due(now) {
            match item {
                Item::Facts => self.dirty.facts = true,
                Item::Plan(user) => drop(self.dirty.unplanned.insert(user)),
                Item::Resume(user) => drop(self.dirty.resumable.insert(user)),
            }
        }
        self.expire_requests();
        if self.member.is_some() && self.dirty.facts && now <= self.contact().fired_until {
            // A host whose clock is a little ahead has passed this instant.
            self.forget_seen();
            self.observe_facts();
        }
        self.expire_overrides();
        let effects = self.take_due_events();
        let is_eventful = self.dirty.facts || !effects.is_empty();
        self.settle(effects);
        is_eventful
    }

    pub(super) fn renew_calendar(&mut self) {
        self.calendar = Arc::new(Calendar::around(&self.policy, self.now()));
        self.exhaustive = Arc::default();
        self.reconsider_all();
    }

    /// The wall clock jumped by `step` nanoseconds while no time passed. Windows follow the
    /// clock; durations keep what was left of them.
    pub fn set_clock(&mut self, step: i64) {
        self.accrue_all();
        let shift = |instant: &mut Instant| *instant = instant.plus(step);
        let state = &mut self.state;
        shift(&mut state.progress.now);
        update_all(&mut state.pending, |pending| shift(&mut pending.due));
        update_all(&mut state.requests, |request| shift(&mut request.expires));
        update_all(&mut state.usage, |meters| {
            meters.0.iter_mut().for_each(|it| shift(&mut it.as_of))
        });
        update_all(&mut state.last_held, |held| shift(&mut held.ended));
        update_all(&mut state.overrides, |stack| {
            stack.iter_mut().flat_map(|event| [&mut event.since, &mut event.until]).for_each(shift);
        });
        update_all(&mut state.sessions, |session| {
            session.wishes.iter_mut().for_each(|kept| shift(&mut kept.expires));
            let activations = session.activations.iter_mut();
            activations
                .flat_map(|it| [&mut it.since, &mut it.expires, &mut it.drained, &mut it.lease])
                .for_each(shift);
        });

        self.shift_fleet(step);

        let windows = self.windows_after_step(step);
        self.renew_calendar();
        self.accrue_all();
        self.recount_usage(Renewals::NoSooner);
        for (id, role) in windows {
            self.end_activation(id, &role, Reason::ClockSet, true);
        }
        self.settle(Vec::new());
    }

    /// The activations whose window the clock has jumped out of, even if into a later one.
    fn windows_after_step(&self, step: i64) -> Vec<(SessionId, rbac_terms::names::Name)> {
        let now = self.now();
        let mut left = Vec::new();
        for (id, session) in self.state.sessions.iter().filter(|(_, it)| !it.activations.is_empty())
        {
            // The window may end with an override, which has just moved with the clock.
            let activatable = self.entitlement(&session.user).activatable();
            for activation in session.activations.iter().filter(|it| !it.window.contains(now)) {
                let timeline =
                    self.policy.roles.id(&activation.role).and_then(|role| activatable.get(&role));
                let window = timeline.and_then(|timeline| timeline.window_at(now.plus(-step)));
                if !window.is_some_and(|window| window.contains(now)) {
                    left.push((*id, activation.role.clone()));
                }
            }
        }
        left
    }
}
