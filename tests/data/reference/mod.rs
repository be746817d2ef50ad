//! The model, straight from its definitions in docs/model.md. It asks every question afresh for
//! one instant, plans nothing ahead, and shares no code with the engine.

mod approvals;
mod facts;
mod limits;
mod separation;

use std::collections::{BTreeMap, BTreeSet};

use jiff::tz::TimeZone;
use limits::Meter;

use crate::scenario::*;

const NEVER: i64 = i64::MAX;

#[derive(Clone, Copy)]
struct Override {
    fact: Fact,
    value: bool,
    priority: i64,
    since: i64,
    until: i64,
    until_outside: bool,
}

#[derive(Clone, Copy)]
struct Activation {
    session: usize,
    role: usize,
    since: i64,
    expires: i64,
    /// It rests on a span or on `unless`.
    is_timed: bool,
}

#[derive(Clone)]
struct Session {
    user: usize,
    opened: usize,
    /// Roles, and when each stops being wanted.
    kept: Vec<(usize, i64)>,
}

#[derive(Clone)]
pub struct World<'a> {
    scenario: &'a Scenario,
    zone: TimeZone,
    pub now: i64,
    sessions: Vec<Option<Session>>,
    opened: usize,
    /// Oldest first.
    activations: Vec<Activation>,
    overrides: Vec<Override>,
    pending: Vec<(i64, Effect)>,
    /// Time and activations.
    used: BTreeMap<Meter, (i64, u32)>,
    /// When each user last had each role in force.
    last_had: BTreeMap<(usize, usize), i64>,
    had_today: BTreeSet<(usize, usize)>,
    /// Whether each trigger's fact held when last looked at.
    seen: Vec<bool>,
    raised: Vec<Event>,
    grants: Vec<approvals::Grant>,
    /// The users and roles of emergencies.
    unreviewed: BTreeSet<(usize, usize)>,
    suspended: BTreeSet<usize>,
}

impl<'a> World<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let mut world = Self {
            scenario,
            zone: TimeZone::get(scenario.zone).expect("tzdata is installed"),
            now: scenario.start.as_nanosecond() as i64,
            sessions: vec![None; SESSIONS],
            opened: 0,
            activations: Vec::new(),
            overrides: Vec::new(),
            pending: Vec::new(),
            used: BTreeMap::new(),
            last_had: BTreeMap::new(),
            had_today: BTreeSet::new(),
            seen: Vec::new(),
            raised: Vec::new(),
            grants: Vec::new(),
            unreviewed: BTreeSet::new(),
            suspended: BTreeSet::new(),
        };
        world.seen = world.watched();
        world
    }

    pub fn permits(&self, session: usize, op: usize, object: usize, given: Given) -> bool {
        if OPS[op] == "connect" && object != WITH_SOCKETS {
            return true;
        }
        let has_grant = |role| self.allows(role, op, object, self.now, Some(given));
        let inherits = |edge: &Edge| edge.inherits && self.is_open(edge);
        self.active(session).into_iter().any(|active| self.reaches(active, &has_grant, &inherits))
    }

    pub fn active(&self, session: usize) -> Vec<usize> {
        self.activations.iter().filter(|it| it.session == session).map(|it| it.role).collect()
    }

    pub fn is_open_session(&self, session: usize) -> bool {
        self.sessions[session].is_some()
    }

    /// Returns whether the step was accepted. A refused one changes nothing.
    pub fn take(&mut self, step: &Step) -> bool {
        let mut next = self.clone();
        let accepted = next.attempt(step);
        if accepted {
            next.settle(Vec::new());
            next.bring_back();
            *self = next;
        }
        accepted
    }

    pub fn end_of(&self, step: &Step) -> i64 {
        match step {
            Step::NextHour => self.now - self.now % HOUR + HOUR,
            Step::NextSecond => self.now + 1_000_000_000,
            _ => self.now,
        }
    }

    /// Kept roles come back only `with_daemon`.
    pub fn run_until(&mut self, end: i64, with_daemon: bool) {
        while self.now < end {
            let ends = (self.activations.iter().map(|it| self.expiry(it)))
                .chain(self.overrides.iter().map(|it| it.until))
                .chain(self.pending.iter().map(|(due, _)| *due));
            let due = ends
                .chain(self.drains())
                .chain(self.lapses())
                .chain(self.edges_of_spans())
                .filter(|at| *at > self.now);
            let next = due.fold(end.min(self.end_of(&Step::NextHour)), i64::min);

            let is_new_day = self.wall_clock(next).date() != self.wall_clock(self.now).date();
            self.charge_until(next, is_new_day);
            self.now = next;
            self.remember_roles();
            if is_new_day {
                self.had_today.clear();
            }
            self.overrides.retain(|it| it.until > next);
            let due = self
                .pending
                .extract_if(.., |(due, _)| *due <= next)
                .map(|(_, effect)| effect)
                .collect();
            self.settle(due);
            if with_daemon {
                self.bring_back();
            }
        }
    }

    fn attempt(&mut self, step: &Step) -> bool {
        match *step {
            Step::NextHour | Step::NextSecond => self.run_until(self.end_of(step), true),
            Step::Open { session, user } => {
                self.take(&Step::Close { session });
                let kept = self
                    .scenario
                    .defaults
                    .iter()
                    .filter(|it| it.0 == user)
                    .map(|it| (it.1, NEVER))
                    .collect();
                self.opened += 1;
                self.sessions[session] = Some(Session { user, opened: self.opened, kept });
                for role in 0..ROLES {
                    if self.span_at(user, role, self.now).is_some() {
                        self.admit(session, role, NEVER);
                    }
                }
            }
            Step::Close { session } => {
                self.end_activations(|_, it| it.session == session);
                return self.sessions[session].take().is_some();
            }
            Step::Activate { session, role, hours, keep } => {
                return self.is_open_session(session) && self.activate(session, role, hours, keep);
            }
            Step::Deactivate { session, role } => {
                let was_active = self.active(session).contains(&role);
                self.end_activations(|_, it| (it.session, it.role) == (session, role));
                return self.forget(session, role).is_some() || was_active;
            }
            Step::Command(Effect {
                event: Event::Set(Fact::Assigned { user, .. }, true), ..
            }) if self.scenario.terms[user][1]
                .is_some_and(|last| self.wall_clock(self.now).date() > last) =>
            {
                return false;
            }
            Step::Decide { user, role, decision } => return self.decide(user, role, decision),
            Step::Command(effect) => match effect.after {
                Some(hours) => self.pending.push((self.now + hours * HOUR, effect)),
                None => return self.apply(effect),
            },
        }
        true
    }

    fn activate(&mut self, session: usize, role: usize, hours: Option<i64>, keep: bool) -> bool {
        let mut expires = hours.map_or(NEVER, |hours| self.now + hours * HOUR);
        let kept_until = self.forget(session, role);
        if let Some(active) =
            self.activations.iter_mut().find(|it| (it.session, it.role) == (session, role))
        {
            match hours {
                Some(_) => active.expires = expires,
                None => expires = kept_until.unwrap_or(NEVER),
            }
        } else if !self.admit(session, role, expires) {
            return false;
        }
        if keep
            || kept_until.is_some()
            || self.scenario.defaults.contains(&(self.user(session), role))
        {
            self.sessions[session].iter_mut().for_each(|it| it.kept.push((role, expires)));
        }
        true
    }

    fn forget(&mut self, session: usize, role: usize) -> Option<i64> {
        let now = self.now;
        let kept = &mut self.sessions[session].as_mut()?.kept;
        Some(kept.remove(kept.iter().position(|it| it.0 == role)?).1).filter(|until| *until > now)
    }

    fn admit(&mut self, session: usize, role: usize, expires: i64) -> bool {
        let (user, needs_approval) =
            (self.user(session), self.scenario.approval_of(role).is_some());
        let is_timed = needs_approval && self.is_permitted(user, role);
        let activation = Activation { session, role, since: self.now, expires, is_timed };
        if !self.is_admissible(&activation)
            || (needs_approval && !is_timed && !self.spend_approval(user, role))
        {
            return false;
        }
        self.count(&activation);
        self.activations.push(activation);
        self.remember_roles();
        self.raised.push(Event::Activate(role));
        true
    }

    fn is_admissible(&self, activation: &Activation) -> bool {
        self.may_go_on(activation, &self.activations)
            && self.has_room(activation)
            && !self.is_barred_by_the_past(activation)
    }

    /// `earlier` are the activations that it would have to give way to.
    fn may_go_on(&self, activation: &Activation, earlier: &[Activation]) -> bool {
        let (user, role) = (self.user(activation.session), activation.role);
        let leads_here = |start| {
            self.reaches(start, &|end| end == role, &|edge| edge.activates && self.is_open(edge))
        };
        self.holds(Fact::Enabled { role }, self.now)
            && (0..ROLES).any(|start| {
                self.holds(Fact::Assigned { user, role: start }, self.now) && leads_here(start)
            })
            && !self.breaks_a_dsd(activation, earlier)
            && self.expiry(activation) > self.now
            && self.has_time(activation)
            && !self.suspended.contains(&user)
            && (!activation.is_timed || self.is_permitted(user, role))
    }

    fn bring_back(&mut self) {
        for _ in 0..16 {
            let mut order: Vec<(usize, Session)> = self
                .sessions
                .iter()
                .cloned()
                .enumerate()
                .filter_map(|(index, it)| Some((index, it?)))
                .collect();
            order.sort_by_key(|(_, it)| (it.user, it.opened));
            for (session, it) in order {
                for (role, until) in it.kept {
                    if !self.active(session).contains(&role) {
                        self.admit(session, role, until);
                    }
                }
            }
            if self.raised.is_empty() {
                return;
            }
            self.settle(Vec::new());
        }
    }

    fn settle(&mut self, mut effects: Vec<Effect>) {
        loop {
            let rank = |it: &Effect| {
                (it.priority.unwrap_or(NEVER), matches!(it.event, Event::Set(_, false)))
            };
            let is_beaten = |it: &Effect| match it.event {
                Event::Set(fact, value) => effects
                    .iter()
                    .any(|rival| rival.event == Event::Set(fact, !value) && rank(rival) > rank(it)),
                _ => false,
            };
            let is_dropped = |it: &Effect| {
                it.until_outside && effects.iter().any(|it| it.event == Event::Outside)
            };
            let mut winners: Vec<Effect> =
                effects.iter().filter(|it| !is_beaten(it) && !is_dropped(it)).copied().collect();
            winners
                .sort_by_key(|it| (matches!(it.event, Event::Set(_, true)), -rank(it).0, it.event));
            winners.into_iter().for_each(|effect| _ = self.apply(effect));

            for goes_on in [Self::may_go_on, Self::fits_its_windows] {
                let mut kept = Vec::new();
                self.end_activations(|world, it| {
                    let goes_on = goes_on(world, it, &kept);
                    kept.extend(goes_on.then_some(*it));
                    !goes_on
                });
            }
            let (raised, watched) = (std::mem::take(&mut self.raised), self.watched());
            effects = Vec::new();
            for (index, trigger) in self.scenario.triggers.iter().enumerate() {
                let has_happened =
                    raised.contains(&trigger.on) || (watched[index] && !self.seen[index]);
                if has_happened
                    && trigger
                        .if_enabled
                        .is_none_or(|role| self.holds(Fact::Enabled { role }, self.now))
                {
                    match trigger.effect.after {
                        Some(hours) => self.pending.push((self.now + hours * HOUR, trigger.effect)),
                        None => effects.push(trigger.effect),
                    }
                }
            }
            self.seen = watched;
            if effects.is_empty() {
                return self.remember_roles();
            }
        }
    }

    fn apply(&mut self, effect: Effect) -> bool {
        let Event::Set(fact, value) = effect.event else {
            if let Event::Deactivate(role) = effect.event {
                for session in 0..SESSIONS {
                    self.forget(session, role);
                }
                self.end_activations(|_, it| it.role == role);
            } else {
                self.drop_what_waits();
                self.raised.push(effect.event);
            }
            return true;
        };
        let (now, priority) = (self.now, effect.priority.unwrap_or(NEVER));
        let longest = match fact {
            Fact::Assigned { role, .. } if value => self.scenario.roles[role].assigned_for,
            _ => None,
        };
        let mut until = effect
            .lasting
            .into_iter()
            .chain(longest)
            .map(|hours| now + hours * HOUR)
            .min()
            .unwrap_or(NEVER);
        match self
            .overrides
            .iter()
            .find(|it| (it.fact, it.priority, it.since) == (fact, priority, now))
        {
            Some(tie) if tie.value == value => until = until.max(tie.until),
            Some(_) if value => return false,
            _ => {}
        }
        let before = self.overrides.clone();
        self.overrides.retain(|old| {
            old.fact != fact
                || old.priority > priority
                || (old.priority < priority && old.value == value)
        });
        self.overrides.push(Override {
            fact,
            value,
            priority,
            since: now,
            until,
            until_outside: effect.until_outside,
        });
        let is_refused = self.breaks_a_constraint();
        if is_refused {
            self.overrides = before;
        }
        !is_refused
    }

    fn drop_what_waits(&mut self) {
        self.pending.retain(|(_, effect)| !effect.until_outside);
        self.overrides.retain(|it| !(it.until_outside && it.value));
        let facts: BTreeSet<Fact> =
            self.overrides.iter().filter(|it| it.until_outside).map(|it| it.fact).collect();
        for fact in facts {
            let before = self.overrides.clone();
            self.overrides.retain(|it| !(it.until_outside && it.fact == fact));
            if self.breaks_a_constraint() {
                self.overrides = before;
            }
        }
    }

    fn end_activations(&mut self, mut is_over: impl FnMut(&Self, &Activation) -> bool) {
        let (over, going_on): (Vec<_>, Vec<_>) =
            self.activations.iter().partition(|it| is_over(self, it));
        self.activations = going_on;
        self.raised.extend(over.iter().map(|it: &Activation| Event::Deactivate(it.role)));
    }

    fn watched(&self) -> Vec<bool> {
        let is_so = |trigger: &Trigger| matches!(trigger.on, Event::Set(fact, value) if self.holds(fact, self.now) == value);
        self.scenario.triggers.iter().map(is_so).collect()
    }

    pub fn user(&self, session: usize) -> usize {
        self.sessions[session].as_ref().expect("the session is open").user
    }
}
