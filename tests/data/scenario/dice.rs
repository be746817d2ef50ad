//! Makes random scenarios.

use fastrand::Rng;

use super::*;

/// Zones, each with a time a day or two before its clocks change or a month ends oddly.
const SETTINGS: [(&str, &str); 5] = [
    ("Europe/Berlin", "2027-03-27T00:00:00Z"),
    ("Europe/Berlin", "2027-10-30T00:00:00Z"),
    ("America/New_York", "2027-11-06T06:00:00Z"),
    ("Australia/Sydney", "2028-02-27T12:00:00Z"),
    ("UTC", "2027-04-29T20:00:00Z"),
];

struct Dice {
    rng: Rng,
    first_day: jiff::civil::Date,
    has_durations: bool,
    /// Whether roles and grants may have windows that do not repeat weekly.
    may_be_monthly: bool,
}

impl Scenario {
    /// Without durations, a history can be replayed by setting a clock.
    pub fn random(seed: u64, has_durations: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (zone, start) = SETTINGS[rng.usize(..SETTINGS.len())];
        let first_day = start[..10].parse().expect("it starts with a date");
        let mut dice = Dice { rng, first_day, has_durations, may_be_monthly: false };
        let ssd: Vec<Separation> = dice.maybe(3, Dice::ssd).into_iter().collect();
        dice.may_be_monthly = ssd.iter().all(|it| matches!(it.form, Form::Plain | Form::Users(_)));
        let pairs: Vec<(usize, usize)> = (0..ROLES)
            .flat_map(|senior| (senior + 1..ROLES).map(move |junior| (senior, junior)))
            .collect();
        let mut facts =
            dice.some(5..=9, |dice| (dice.assignment(), dice.when(3, false), Given::default()));
        facts
            .extend(dice.some(6..=12, |dice| (dice.grant(), dice.when(4, true), Given::default())));
        facts.extend(dice.some(0..=12, |dice| {
            (dice.grant(), dice.when(4, true), Given::nth(dice.rng.usize(..60)))
        }));
        let mut steps: Vec<Step> = (0..SESSIONS)
            .map(|session| Step::Open { session, user: session % USERS.len() })
            .collect();
        steps.extend(dice.some(40..=40, Dice::steps).into_iter().flatten());
        Self {
            zone,
            start: start.parse().expect("it is an instant"),
            roles: dice.some(ROLES..=ROLES, Dice::role),
            edges: pairs
                .into_iter()
                .filter_map(|(senior, junior)| dice.maybe(3, |dice| dice.edge(senior, junior)))
                .collect(),
            defaults: (0..USERS.len())
                .filter_map(|user| dice.maybe(2, |dice| (user, dice.rng.usize(..ROLES))))
                .collect(),
            ssd,
            dsd: dice.some(0..=1, Dice::dsd),
            walls: dice.maybe(4, Dice::wall).into_iter().collect(),
            terms: dice.some(USERS.len()..=USERS.len(), |dice| dice.dates(8)),
            triggers: if dice.rng.bool() { dice.some(1..=4, Dice::trigger) } else { Vec::new() },
            approvals: Vec::new(),
            facts,
            steps,
        }
    }

    /// Has one or two roles need approval, and mixes decisions about them into the history.
    #[must_use]
    pub fn with_approvals(mut self, seed: u64) -> Self {
        let (rng, first_day) =
            (Rng::with_seed(!seed), jiff::tz::TimeZone::UTC.to_datetime(self.start).date());
        let mut dice = Dice { rng, first_day, has_durations: true, may_be_monthly: false };
        let mut roles = dice.roles();
        let unless = roles.pop();
        for role in roles.iter().copied() {
            let (unless, emergency_hours) = (
                unless.filter(|_| dice.rng.bool()),
                dice.hours(1).filter(|_| dice.rng.u8(..4) != 0),
            );
            self.approvals.push(Approval { role, unless, emergency_hours });
            self.facts.extend(dice.some(1..=2, |dice| {
                (
                    Fact::Assigned { user: dice.rng.usize(..2), role },
                    dice.when(4, false),
                    Given::default(),
                )
            }));
            // Inheriting it would go around the approval.
            for edge in self.edges.iter_mut().filter(|it| it.junior == role) {
                (edge.inherits, edge.activates) = (false, true);
            }
        }
        for _ in 0..30 {
            let (user, role) = (dice.rng.usize(..2), roles[dice.rng.usize(..roles.len())]);
            let activation =
                Step::Activate { session: user, role, hours: dice.hours(6), keep: dice.rng.bool() };
            let steps = [Step::Decide { user, role, decision: dice.decision() }, activation];
            let place = dice.rng.usize(SESSIONS..self.steps.len());
            self.steps.splice(place..place, steps);
        }
        self
    }
}

impl Dice {
    fn maybe<T>(&mut self, one_in: u32, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        (self.rng.u32(..one_in) == 0).then(|| make(self))
    }

    fn some<T>(
        &mut self,
        count: std::ops::RangeInclusive<usize>,
        mut make: impl FnMut(&mut Self) -> T,
    ) -> Vec<T> {
        (0..self.rng.usize(count)).map(|_| make(self)).collect()
    }

    fn hours(&mut self, one_in: u32) -> Option<i64> {
        self.maybe(one_in, |dice| dice.rng.i64(1..=7)).filter(|_| self.has_durations)
    }

    fn dates(&mut self, one_in: u32) -> Term {
        [0..=1, 1..=3].map(|days| {
            self.maybe(one_in, |dice| dice.first_day + jiff::Span::new().days(dice.rng.i8(days)))
        })
    }

    fn when(&mut self, one_in: u32, may_be_monthly: bool) -> When {
        let may_be_monthly = may_be_monthly && self.may_be_monthly;
        self.maybe(one_in, |dice| {
            let [from, until] = dice.dates(6);
            Schedule {
                every: dice.some(1..=2, |dice| dice.recurrence(may_be_monthly)),
                from,
                until,
                priority: dice.maybe(4, |dice| dice.rng.i64(0..=2)),
            }
        })
    }

    fn recurrence(&mut self, may_be_monthly: bool) -> Recurrence {
        if self.rng.u8(..6) == 0 {
            let from = self.rng.i16(0..7 * 24);
            return Recurrence::Span { from, until: from + self.rng.i16(25..6 * 24) };
        }
        if may_be_monthly && self.rng.u8(..3) == 0 {
            let days = self.some(2..=5, |dice| {
                [1, 2, 6, 7, 8, 27, 28, 29, 30, 31, -1, -2][dice.rng.usize(..12)]
            });
            return Recurrence::Monthly {
                days,
                hour: self.rng.i8(1..=24),
                length: self.rng.i8(1..=30),
            };
        }
        let mut days = [(); 7].map(|()| self.rng.u8(..4) != 0);
        days[self.rng.usize(..7)] = true;
        let from = self.rng.i8(0..24);
        Recurrence::Weekly { days, from, until: from + self.rng.i8(1..24) }
    }

    fn limits(&mut self) -> Vec<Limits> {
        let limits = |dice: &mut Self| Limits {
            total_hours: dice.hours(2),
            hours_each: dice.hours(3),
            activations: dice.maybe(3, |dice| dice.rng.u32(1..=3)),
            concurrent: dice.maybe(3, |dice| dice.rng.u32(1..=2)),
            per_day: dice.rng.bool(),
            when: dice.when(2, true),
        };
        let mut all = self.maybe(3, |dice| dice.some(1..=2, limits)).unwrap_or_default();
        all.iter_mut()
            .for_each(|it| it.per_day &= it.total_hours.is_some() || it.activations.is_some());
        all.retain(|it| {
            it.total_hours.or(it.hours_each).is_some() || it.activations.or(it.concurrent).is_some()
        });
        all
    }

    fn role(&mut self) -> Role {
        let (when, enabled) = (self.when(2, true), self.rng.u8(..8) != 0);
        Role {
            when: when.filter(|_| enabled),
            enabled,
            assigned_for: self.hours(6),
            max_users: self
                .maybe(8, |dice| dice.some(1..=2, |dice| (2, dice.when(2, false))))
                .unwrap_or_default(),
            limits: self.limits(),
            user_limits: self.limits(),
        }
    }

    fn edge(&mut self, senior: usize, junior: usize) -> Edge {
        let kind = self.rng.u8(1..=3);
        Edge {
            senior,
            junior,
            inherits: kind & 1 != 0,
            activates: kind & 2 != 0,
            strong: self.rng.bool(),
        }
    }

    fn assignment(&mut self) -> Fact {
        Fact::Assigned { user: self.rng.usize(..USERS.len()), role: self.rng.usize(..ROLES) }
    }

    fn grant(&mut self) -> Fact {
        let (role, object) = (self.rng.usize(..ROLES), self.rng.usize(..OBJECTS));
        let ops = (0..OPS.len()).filter(|op| OPS[*op] != "connect" || object == WITH_SOCKETS);
        let op = self.rng.choice(Vec::from_iter(ops)).expect("there are some");
        Fact::Granted { role, object, op }
    }

    fn roles(&mut self) -> Vec<usize> {
        let mut roles: Vec<usize> = (0..ROLES).collect();
        self.rng.shuffle(&mut roles);
        roles.truncate(self.rng.usize(2..=3));
        roles
    }

    fn separation(&mut self, form: Form) -> Separation {
        let roles = self.roles();
        let when = self.when(2, false).filter(|_| form != Form::PerDay);
        Separation { n: self.rng.usize(2..=roles.len()), roles, when, form }
    }

    fn ssd(&mut self) -> Separation {
        let form = match self.rng.u8(..4) {
            0 => Form::Plain,
            1 => Form::OnEnabling,
            2 => Form::Users([0, self.rng.usize(1..USERS.len())]),
            _ => {
                let permissions =
                    (0..OBJECTS).map(|object| (self.rng.usize(..4), object)).collect();
                return Separation {
                    roles: Vec::new(),
                    n: 2,
                    ..self.separation(Form::Permissions(permissions))
                };
            }
        };
        self.separation(form)
    }

    fn dsd(&mut self) -> Separation {
        let form = [Form::Plain, Form::PerSession, Form::PerDay][self.rng.usize(..3)].clone();
        self.separation(form)
    }

    fn wall(&mut self) -> Wall {
        Wall { roles: self.roles(), lapses_hours: self.hours(1).filter(|_| self.rng.u8(..4) != 0) }
    }

    fn setting(&mut self) -> Event {
        let fact = match self.rng.u8(..5) {
            0 | 1 => Fact::Enabled { role: self.rng.usize(..ROLES) },
            2 | 3 => self.assignment(),
            _ => self.grant(),
        };
        Event::Set(fact, self.rng.bool())
    }

    fn effect(&mut self, event: Event, priority: Option<i64>) -> Effect {
        Effect {
            event,
            after: self.hours(3),
            lasting: self.hours(2).filter(|_| matches!(event, Event::Set(..))),
            priority,
            until_outside: false,
        }
    }

    fn trigger(&mut self) -> Trigger {
        let role = self.rng.usize(..ROLES);
        let on = [
            Event::Activate(role),
            Event::Deactivate(role),
            Event::Outside,
            Event::Set(Fact::Enabled { role }, self.rng.bool()),
            self.setting(),
        ];
        let event = match self.rng.u8(..10) {
            0 | 1 => Event::Deactivate(self.rng.usize(..ROLES)),
            2 => Event::Outside,
            _ => self.setting(),
        };
        let priority = Some(self.rng.i64(0..=2));
        Trigger {
            on: on[self.rng.usize(..on.len())],
            if_enabled: self.maybe(4, |dice| dice.rng.usize(..ROLES)),
            effect: self.effect(event, priority),
        }
    }

    fn decision(&mut self) -> Decision {
        let hours = self.rng.i64(1..=7);
        match self.rng.u8(..20) {
            0..2 => Decision::Once,
            2..8 => Decision::Span { ahead: self.hours(3).unwrap_or(0), hours },
            8..11 => Decision::Extend { hours },
            11..14 => Decision::Emergency,
            14 => Decision::Review,
            15 => Decision::Reject,
            16 => Decision::Suspend,
            _ => Decision::Resume,
        }
    }

    fn steps(&mut self) -> Vec<Step> {
        let (session, role) = (self.rng.usize(..SESSIONS), self.rng.usize(..ROLES));
        let step = match self.rng.u8(..20) {
            0..5 => return vec![Step::NextHour; self.rng.usize(1..=8)],
            5 => Step::Open { session, user: self.rng.usize(..USERS.len()) },
            6 if self.rng.bool() => Step::Close { session },
            6 | 7 => Step::Deactivate { session, role },
            8 => Step::Command(self.effect(Event::Outside, None)),
            9..12 => {
                let (event, priority) = (self.setting(), self.maybe(2, |dice| dice.rng.i64(0..=2)));
                Step::Command(Effect {
                    until_outside: self.rng.u8(..3) == 0,
                    ..self.effect(event, priority)
                })
            }
            _ => Step::Activate { session, role, hours: self.hours(4), keep: self.rng.bool() },
        };
        // A real clock never shows one instant twice.
        if self.has_durations && self.rng.u8(..4) != 0 {
            vec![step]
        } else {
            vec![Step::NextSecond, step]
        }
    }
}
