//! The model, straight from its definitions in docs/model.md. It asks every question afresh for
//! one instant, plans nothing ahead, and shares no code with the engine.

use std::collections::BTreeMap;

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};

use crate::scenario::*;

const NEVER: i64 = i64::MAX;
/// A time budget below this is spent.
const CRUMB: i64 = 100_000;

#[derive(Clone, Copy)]
struct Override {
    fact: Fact,
    value: bool,
    priority: i64,
    since: i64,
    until: i64,
}

#[derive(Clone, Copy)]
struct Activation {
    session: usize,
    role: usize,
    since: i64,
    expires: i64,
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
    sessions: [Option<Session>; SESSIONS],
    opened: usize,
    /// Oldest first.
    activations: Vec<Activation>,
    overrides: Vec<Override>,
    pending: Vec<(i64, Effect)>,
    /// Time and activations, by role and user; no user is the shared pool.
    used: BTreeMap<(usize, Option<usize>), (i64, u32)>,
    /// Whether each trigger's fact held when last looked at.
    seen: Vec<bool>,
    raised: Vec<Event>,
}

impl<'a> World<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let mut world = Self {
            scenario,
            zone: TimeZone::get(scenario.zone).expect("tzdata is installed"),
            now: scenario.start.as_nanosecond() as i64,
            sessions: Default::default(),
            opened: 0,
            activations: Vec::new(),
            overrides: Vec::new(),
            pending: Vec::new(),
            used: BTreeMap::new(),
            seen: Vec::new(),
            raised: Vec::new(),
        };
        world.seen = world.watched();
        world
    }

    pub fn permits(&self, session: usize, op: usize, object: usize) -> bool {
        if OPS[op] == "connect" && object != WITH_SOCKETS {
            return true;
        }
        let is_granted = |role, op| self.holds(Fact::Granted { role, object, op }, self.now);
        let has_grant = |role| is_granted(role, op) || (OPS[op] == "append" && is_granted(role, 1));
        let inherits = |edge: &Edge| edge.inherits && self.is_open(edge);
        self.active(session).into_iter().any(|active| self.reaches(active, &has_grant, &inherits))
    }

    pub fn active(&self, session: usize) -> Vec<usize> {
        self.activations.iter().filter(|it| it.session == session).map(|it| it.role).collect()
    }

    pub fn is_open_session(&self, session: usize) -> bool {
        self.sessions[session].is_some()
    }

    /// Whether an assignment breaks SSD or `max_users` now or later. Assignments' schedules
    /// repeat weekly, once their bounds have passed.
    pub fn breaks_a_constraint(&self) -> bool {
        let hours = (1..24 * 19).map(|hour| self.now - self.now % HOUR + hour * HOUR);
        let mut instants = hours
            .chain(self.overrides.iter().map(|it| it.until).filter(|it| *it != NEVER))
            .chain([self.now]);
        let has_constraints = !self.scenario.ssd.is_empty()
            || self.scenario.roles.iter().any(|role| role.max_users.is_some());
        has_constraints
            && instants.any(|at| {
                let is_assigned = |user, role| self.holds(Fact::Assigned { user, role }, at);
                let is_crowded = |(role, it): (usize, &Role)| {
                    it.max_users.is_some_and(|most| {
                        (0..USERS.len()).filter(|user| is_assigned(*user, role)).count() > most
                    })
                };
                let is_authorized = |user, role| {
                    let contains =
                        |start| self.reaches(start, &|end| end == role, &|edge| edge.inherits);
                    (0..ROLES).any(|start| {
                        self.reaches(start, &contains, &|edge| edge.activates)
                            && is_assigned(user, start)
                    })
                };
                let is_broken = |ssd: &Separation| {
                    self.is_within(&ssd.when, at)
                        && (0..USERS.len()).any(|user| {
                            ssd.roles.iter().filter(|role| is_authorized(user, **role)).count()
                                >= ssd.n
                        })
                };
                self.scenario.roles.iter().enumerate().any(is_crowded)
                    || self.scenario.ssd.iter().any(is_broken)
            })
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
            let drains = self.pools().filter_map(|(pool, limits)| {
                Some(
                    self.now
                        + (limits.total_hours? * HOUR - self.usage(pool).0)
                            .checked_div(self.running(pool) as i64)?,
                )
            });
            let ends = self
                .activations
                .iter()
                .map(|it| self.expiry(it))
                .chain(self.overrides.iter().map(|it| it.until));
            let due = drains.chain(ends).chain(self.pending.iter().map(|(due, _)| *due));
            let next = due.fold(end.min(self.end_of(&Step::NextHour)), i64::min);

            let is_new_day = self.wall_clock(next).date() != self.wall_clock(self.now).date();
            for (pool, limits) in self.pools().collect::<Vec<_>>() {
                let (time, count) = self.usage(pool);
                let charged = (time + (next - self.now) * self.running(pool) as i64, count);
                self.used.insert(pool, if is_new_day && limits.per_day { (0, 0) } else { charged });
            }
            self.now = next;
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
        let activation = Activation { session, role, since: self.now, expires };
        let pools = self.pools_of(&activation);
        let has_room = |(pool, limits): &((usize, Option<usize>), Limits)| {
            limits.activations.is_none_or(|most| self.usage(*pool).1 < most)
                && limits.concurrent.is_none_or(|most| self.running(*pool) < most as usize)
        };
        if !self.may_go_on(&activation, &self.activations) || !pools.iter().all(has_room) {
            return false;
        }
        pools.iter().for_each(|(pool, _)| self.used.entry(*pool).or_default().1 += 1);
        self.activations.push(activation);
        self.raised.push(Event::Activate(role));
        true
    }

    /// `earlier` are the activations that it would have to give way to.
    fn may_go_on(&self, activation: &Activation, earlier: &[Activation]) -> bool {
        let (user, role) = (self.user(activation.session), activation.role);
        let leads_here = |start| {
            self.reaches(start, &|end| end == role, &|edge| edge.activates && self.is_open(edge))
        };
        let is_separated = |dsd: &Separation| {
            let in_scope = |it: &&Activation| {
                if dsd.per_session {
                    it.session == activation.session
                } else {
                    self.user(it.session) == user
                }
            };
            let is_in_force =
                |role: &&usize| {
                    earlier.iter().filter(in_scope).chain([activation]).any(|it| {
                        self.reaches(it.role, &|end| end == **role, &|edge| edge.inherits)
                    })
                };
            self.is_within(&dsd.when, self.now)
                && dsd.roles.iter().filter(is_in_force).count() >= dsd.n
        };
        self.holds(Fact::Enabled { role }, self.now)
            && (0..ROLES).any(|start| {
                self.holds(Fact::Assigned { user, role: start }, self.now) && leads_here(start)
            })
            && !self.scenario.dsd.iter().any(is_separated)
            && self.expiry(activation) > self.now
            && self.pools_of(activation).iter().all(|(pool, it)| {
                it.total_hours.is_none_or(|total| total * HOUR - self.usage(*pool).0 >= CRUMB)
            })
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
            let mut winners: Vec<Effect> =
                effects.iter().filter(|it| !is_beaten(it)).copied().collect();
            winners
                .sort_by_key(|it| (matches!(it.event, Event::Set(_, true)), -rank(it).0, it.event));
            winners.into_iter().for_each(|effect| _ = self.apply(effect));

            let mut kept = Vec::new();
            self.end_activations(|world, it| {
                let goes_on = world.may_go_on(it, &kept);
                kept.extend(goes_on.then_some(*it));
                !goes_on
            });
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
                return;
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
        self.overrides.push(Override { fact, value, priority, since: now, until });
        let is_refused = matches!(fact, Fact::Assigned { .. }) && self.breaks_a_constraint();
        if is_refused {
            self.overrides = before;
        }
        !is_refused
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

    fn holds(&self, fact: Fact, at: i64) -> bool {
        let (is_enabled, whens): (bool, Vec<&When>) = match fact {
            Fact::Enabled { role } => {
                (self.scenario.roles[role].enabled, vec![&self.scenario.roles[role].when])
            }
            _ => (
                true,
                self.scenario.facts.iter().filter(|it| it.0 == fact).map(|it| &it.1).collect(),
            ),
        };
        let written = is_enabled && whens.iter().any(|when| self.is_within(when, at));
        let rank =
            whens.iter().filter_map(|when| when.as_ref()?.priority).max().unwrap_or(i64::MIN);
        let events = self
            .overrides
            .iter()
            .filter(|it| it.fact == fact && at < it.until)
            .map(|it| (it.priority, it.value));
        // The highest priority wins, and on a tie the negative one.
        events
            .chain([(rank, written)])
            .max_by_key(|(priority, value)| (*priority, !value))
            .is_some_and(|(_, value)| value)
    }

    fn is_open(&self, edge: &Edge) -> bool {
        !edge.strong
            || [edge.senior, edge.junior]
                .iter()
                .all(|role| self.holds(Fact::Enabled { role: *role }, self.now))
    }

    fn reaches(
        &self,
        role: usize,
        is_goal: &dyn Fn(usize) -> bool,
        is_usable: &dyn Fn(&Edge) -> bool,
    ) -> bool {
        is_goal(role)
            || self.scenario.edges.iter().any(|edge| {
                edge.senior == role
                    && is_usable(edge)
                    && self.reaches(edge.junior, is_goal, is_usable)
            })
    }

    fn is_within(&self, when: &When, at: i64) -> bool {
        let Some(schedule) = when else { return true };
        let clock = self.wall_clock(at);
        let recurs = |recurrence: &Recurrence| {
            (0..3).any(|days_ago| {
                let (day, hour) =
                    (clock.date() - Span::new().days(days_ago), clock.hour() + 24 * days_ago);
                match recurrence {
                    Recurrence::Weekly { days, from, until } => {
                        days[day.weekday().to_monday_zero_offset() as usize]
                            && (*from..*until).contains(&hour)
                    }
                    Recurrence::Monthly { days, hour: nth, length } => {
                        days.contains(&day.day()) && (nth - 1..nth - 1 + length).contains(&hour)
                    }
                }
            })
        };
        schedule.from.is_none_or(|from| clock.date() >= from)
            && schedule.until.is_none_or(|until| clock.date() <= until)
            && schedule.every.iter().any(recurs)
    }

    fn wall_clock(&self, at: i64) -> DateTime {
        self.zone.to_datetime(Timestamp::from_nanosecond(at.into()).expect("any i64 is in range"))
    }

    pub fn user(&self, session: usize) -> usize {
        self.sessions[session].as_ref().expect("the session is open").user
    }

    fn expiry(&self, activation: &Activation) -> i64 {
        let longest =
            self.pools_of(activation).into_iter().filter_map(|(_, limits)| limits.hours_each);
        longest.map(|hours| activation.since + hours * HOUR).fold(activation.expires, i64::min)
    }

    fn pools_of(&self, activation: &Activation) -> [((usize, Option<usize>), Limits); 2] {
        let role = &self.scenario.roles[activation.role];
        [
            ((activation.role, None), role.limits),
            ((activation.role, Some(self.user(activation.session))), role.user_limits),
        ]
    }

    fn pools(&self) -> impl Iterator<Item = ((usize, Option<usize>), Limits)> {
        self.scenario.roles.iter().enumerate().flat_map(|(index, role)| {
            (0..USERS.len())
                .map(move |user| ((index, Some(user)), role.user_limits))
                .chain([((index, None), role.limits)])
        })
    }

    fn usage(&self, pool: (usize, Option<usize>)) -> (i64, u32) {
        self.used.get(&pool).copied().unwrap_or_default()
    }

    fn running(&self, (role, user): (usize, Option<usize>)) -> usize {
        self.activations
            .iter()
            .filter(|it| it.role == role && user.is_none_or(|user| user == self.user(it.session)))
            .count()
    }
}
