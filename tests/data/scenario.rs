//! Random policies and histories, as plain data and as policy text.

use std::fmt::Write;

use fastrand::Rng;

pub const USERS: [&str; 3] = ["ann", "bob", "cat"];
pub const ROLES: usize = 5;
pub const OBJECTS: usize = 2;
pub const SESSIONS: usize = 4;
pub const OPS: [&str; 4] = ["read", "write", "append", "execute"];
pub const HOUR: i64 = 3_600_000_000_000;

/// Zones, each with a time a day or two before its clocks change or a month ends oddly.
const SETTINGS: [(&str, &str); 5] = [
    ("Europe/Berlin", "2027-03-27T00:00:00Z"),
    ("Europe/Berlin", "2027-10-30T00:00:00Z"),
    ("America/New_York", "2027-11-06T06:00:00Z"),
    ("Australia/Sydney", "2028-02-27T12:00:00Z"),
    ("UTC", "2027-04-29T20:00:00Z"),
];

#[derive(Clone, Debug)]
pub enum Recurrence {
    /// Days from Monday, and hours; `until` may lie in the next day.
    Weekly { days: [bool; 7], from: i8, until: i8 },
    /// `all.Months + {days}.Days + hour.Hours > length.Hours`
    Monthly { days: Vec<i8>, hour: i8, length: i8 },
}

#[derive(Clone, Debug)]
pub struct Schedule {
    pub every: Vec<Recurrence>,
    pub from: Option<jiff::civil::Date>,
    pub until: Option<jiff::civil::Date>,
    pub priority: Option<i64>,
}

pub type When = Option<Schedule>;

#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    pub total_hours: Option<i64>,
    pub hours_each: Option<i64>,
    pub activations: Option<u32>,
    pub concurrent: Option<u32>,
    pub per_day: bool,
}

#[derive(Clone, Debug)]
pub struct Role {
    pub when: When,
    pub enabled: bool,
    pub assigned_for: Option<i64>,
    pub max_users: Option<usize>,
    pub limits: Limits,
    pub user_limits: Limits,
}

#[derive(Clone, Copy, Debug)]
pub struct Edge {
    pub senior: usize,
    pub junior: usize,
    pub inherits: bool,
    pub activates: bool,
    pub strong: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fact {
    Enabled { role: usize },
    Assigned { user: usize, role: usize },
    Granted { role: usize, object: usize, op: usize },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    Set(Fact, bool),
    Activate(usize),
    Deactivate(usize),
    Outside,
}

#[derive(Clone, Copy, Debug)]
pub struct Effect {
    pub event: Event,
    pub after: Option<i64>,
    pub lasting: Option<i64>,
    /// `None` is an administrator's.
    pub priority: Option<i64>,
}

#[derive(Clone, Debug)]
pub struct Trigger {
    pub on: Event,
    pub if_enabled: Option<usize>,
    pub effect: Effect,
}

#[derive(Clone, Debug)]
pub struct Separation {
    pub roles: Vec<usize>,
    pub n: usize,
    pub when: When,
    pub per_session: bool,
}

#[derive(Clone, Debug)]
pub enum Step {
    /// Until the clock next shows a whole hour.
    NextHour,
    /// So that the next event is not at the same instant as the last.
    NextSecond,
    /// Replaces the session in this place, with the user's default roles.
    Open {
        session: usize,
        user: usize,
    },
    Close {
        session: usize,
    },
    Activate {
        session: usize,
        role: usize,
        hours: Option<i64>,
        keep: bool,
    },
    Deactivate {
        session: usize,
        role: usize,
    },
    Command(Effect),
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub zone: &'static str,
    pub start: jiff::Timestamp,
    pub roles: Vec<Role>,
    pub edges: Vec<Edge>,
    /// Assignments and grants.
    pub facts: Vec<(Fact, When)>,
    /// Users and roles.
    pub defaults: Vec<(usize, usize)>,
    pub ssd: Vec<Separation>,
    pub dsd: Vec<Separation>,
    pub triggers: Vec<Trigger>,
    pub steps: Vec<Step>,
}

struct Dice {
    rng: Rng,
    first_day: jiff::civil::Date,
    has_durations: bool,
}

impl Scenario {
    /// Without durations, a history can be replayed by setting a clock.
    pub fn random(seed: u64, has_durations: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (zone, start) = SETTINGS[rng.usize(..SETTINGS.len())];
        let first_day = start[..10].parse().expect("it starts with a date");
        let mut dice = Dice { rng, first_day, has_durations };
        let pairs: Vec<(usize, usize)> = (0..ROLES)
            .flat_map(|senior| (senior + 1..ROLES).map(move |junior| (senior, junior)))
            .collect();
        let mut facts = dice.some(5..=9, |dice| (dice.assignment(), dice.when(3, false)));
        facts.extend(dice.some(6..=12, |dice| (dice.grant(), dice.when(4, true))));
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
            ssd: dice.maybe(4, Dice::separation).into_iter().collect(),
            dsd: dice.some(0..=1, Dice::separation),
            triggers: if dice.rng.bool() { dice.some(1..=4, Dice::trigger) } else { Vec::new() },
            facts,
            steps,
        }
    }

    /// Object `oN` is `DIRECTORY/oN`.
    pub fn policy(&self, directory: &str) -> String {
        let mut text = format!("version = 1\ntimezone = '{}'\n[objects]\n", self.zone);
        text.extend((0..OBJECTS).map(|object| format!("o{object} = ['{directory}/o{object}']\n")));
        for (index, role) in self.roles.iter().enumerate() {
            self.write_role(&mut text, index, role);
        }
        for (index, name) in USERS.iter().enumerate() {
            let roles = self.facts.iter().filter_map(|(fact, when)| match fact {
                Fact::Assigned { user, role } if *user == index => {
                    Some(format!("{{ {}role = 'r{role}' }}", when_key(when, ", ")))
                }
                _ => None,
            });
            let defaults = self
                .defaults
                .iter()
                .filter(|(user, _)| *user == index)
                .map(|(_, role)| format!("'r{role}'"));
            let _ = writeln!(
                text,
                "[users.{name}]\nroles = [{}]\ndefault = [{}]",
                joined(roles),
                joined(defaults)
            );
        }
        for (kind, it) in
            self.ssd.iter().map(|it| ("ssd", it)).chain(self.dsd.iter().map(|it| ("dsd", it)))
        {
            let scope = if kind == "dsd" && it.per_session { "scope = 'session'" } else { "" };
            let roles = joined(it.roles.iter().map(|role| format!("'r{role}'")));
            let _ = writeln!(
                text,
                "[[{kind}]]\nroles = [{roles}]\nn = {}\n{}{scope}",
                it.n,
                when_key(&it.when, "\n")
            );
        }
        for Trigger { on, if_enabled, effect } in &self.triggers {
            let _ = writeln!(text, "[[triggers]]\non = '{on}'\ndo = '{}'", effect.event);
            text.extend(if_enabled.map(|role| format!("if = ['enabled r{role}']\n")));
            text.extend(effect.after.map(|hours| format!("after = '{hours}h'\n")));
            text.extend(effect.lasting.map(|hours| format!("for = '{hours}h'\n")));
            text.extend(effect.priority.map(|priority| format!("priority = {priority}\n")));
        }
        // So that there is always something for an outside event to fire.
        text + "[[triggers]]\non = 'event outside'\ndo = []\n"
    }

    fn write_role(&self, text: &mut String, index: usize, role: &Role) {
        let _ = writeln!(
            text,
            "[roles.r{index}]\n{}enabled = {}",
            when_key(&role.when, "\n"),
            role.enabled
        );
        text.extend(role.assigned_for.map(|hours| format!("assigned_for = '{hours}h'\n")));
        text.extend(role.max_users.map(|most| format!("max_users = {most}\n")));
        for (key, limits) in [("limits", role.limits), ("user_limits", role.user_limits)] {
            let keys = [
                limits.total_hours.map(|it| format!("total_time = '{it}h'")),
                limits.hours_each.map(|it| format!("per_activation = '{it}h'")),
                limits.activations.map(|it| format!("activations = {it}")),
                limits.concurrent.map(|it| format!("concurrent = {it}")),
                limits.per_day.then(|| "per = 'day'".into()),
            ];
            let _ = writeln!(text, "{key} = {{ {} }}", joined(keys.into_iter().flatten()));
        }
        let juniors = self.edges.iter().filter(|edge| edge.senior == index).map(|edge| {
            let kind = ["", "inherit", "activate", "both"]
                [usize::from(edge.inherits) + 2 * usize::from(edge.activates)];
            format!(
                "{{ role = 'r{}', kind = '{kind}', restriction = '{}' }}",
                edge.junior,
                if edge.strong { "strong" } else { "weak" }
            )
        });
        let _ = writeln!(text, "juniors = [{}]", joined(juniors));
        for wanted in 0..OBJECTS {
            let grants = self.facts.iter().filter_map(|(fact, when)| match *fact {
                Fact::Granted { role, object, op } if (role, object) == (index, wanted) => {
                    Some(format!("{{ {}ops = ['{}'] }}", when_key(when, ", "), OPS[op]))
                }
                _ => None,
            });
            let _ = writeln!(text, "allow.o{wanted} = [{}]", joined(grants));
        }
    }
}

fn joined(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

fn when_key(when: &When, separator: &str) -> String {
    let Some(schedule) = when else { return String::new() };
    let every = schedule.every.iter().map(|recurrence| match recurrence {
        Recurrence::Weekly { days, from, until } => {
            let names = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
                .iter()
                .zip(days)
                .filter(|(_, is_in)| **is_in);
            format!(
                "'{} {from:02}:00-{:02}:00'",
                joined(names.map(|(name, _)| name.to_string())),
                until % 24
            )
        }
        Recurrence::Monthly { days, hour, length } => {
            format!(
                "'all.Months + {{{}}}.Days + {hour}.Hours ▷ {length}.Hours'",
                joined(days.iter().map(i8::to_string))
            )
        }
    });
    let keys = [
        Some(format!("every = [{}]", joined(every))),
        schedule.from.map(|day| format!("from = {day}")),
        schedule.until.map(|day| format!("until = '{day}'")),
        schedule.priority.map(|priority| format!("priority = {priority}")),
    ];
    format!("when = {{ {} }}{separator}", joined(keys.into_iter().flatten()))
}

impl std::fmt::Display for Event {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let pick = |value: bool, yes: &'static str, no: &'static str| if value { yes } else { no };
        match *self {
            Self::Set(Fact::Enabled { role }, value) => {
                write!(out, "{} r{role}", pick(value, "enable", "disable"))
            }
            Self::Set(Fact::Assigned { user, role }, value) => {
                write!(
                    out,
                    "{} r{role} {} {}",
                    pick(value, "assign", "deassign"),
                    pick(value, "to", "from"),
                    USERS[user]
                )
            }
            Self::Set(Fact::Granted { role, object, op }, value) => {
                write!(
                    out,
                    "{} {} on o{object} {} r{role}",
                    pick(value, "grant", "revoke"),
                    OPS[op],
                    pick(value, "to", "from")
                )
            }
            Self::Activate(role) => write!(out, "activate r{role}"),
            Self::Deactivate(role) => write!(out, "deactivate r{role}"),
            Self::Outside => write!(out, "event outside"),
        }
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

    fn when(&mut self, one_in: u32, may_be_monthly: bool) -> When {
        self.maybe(one_in, |dice| Schedule {
            every: dice.some(1..=2, |dice| dice.recurrence(may_be_monthly)),
            from: dice.maybe(6, |dice| dice.first_day + jiff::Span::new().days(dice.rng.i8(0..=1))),
            until: dice
                .maybe(6, |dice| dice.first_day + jiff::Span::new().days(dice.rng.i8(1..=3))),
            priority: dice.maybe(4, |dice| dice.rng.i64(0..=2)),
        })
    }

    fn recurrence(&mut self, may_be_monthly: bool) -> Recurrence {
        if may_be_monthly && self.rng.u8(..3) == 0 {
            let days =
                self.some(2..=5, |dice| [1, 2, 6, 7, 8, 27, 28, 29, 30, 31][dice.rng.usize(..10)]);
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

    fn limits(&mut self) -> Limits {
        let limits = self.maybe(3, |dice| Limits {
            total_hours: dice.hours(2),
            hours_each: dice.hours(3),
            activations: dice.maybe(3, |dice| dice.rng.u32(1..=3)),
            concurrent: dice.maybe(3, |dice| dice.rng.u32(1..=2)),
            per_day: dice.rng.bool(),
        });
        limits.unwrap_or_default()
    }

    fn role(&mut self) -> Role {
        Role {
            when: self.when(2, true),
            enabled: self.rng.u8(..8) != 0,
            assigned_for: self.hours(6),
            max_users: self.maybe(8, |_| 2),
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
        Fact::Granted {
            role: self.rng.usize(..ROLES),
            object: self.rng.usize(..OBJECTS),
            op: self.rng.usize(..OPS.len()),
        }
    }

    fn separation(&mut self) -> Separation {
        let mut roles: Vec<usize> = (0..ROLES).collect();
        self.rng.shuffle(&mut roles);
        roles.truncate(self.rng.usize(2..=3));
        Separation {
            n: self.rng.usize(2..=roles.len()),
            roles,
            when: self.when(2, false),
            per_session: self.rng.bool(),
        }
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
        let event = if self.rng.u8(..5) == 0 {
            Event::Deactivate(self.rng.usize(..ROLES))
        } else {
            self.setting()
        };
        let priority = Some(self.rng.i64(0..=2));
        Trigger {
            on: on[self.rng.usize(..on.len())],
            if_enabled: self.maybe(4, |dice| dice.rng.usize(..ROLES)),
            effect: self.effect(event, priority),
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
                Step::Command(self.effect(event, priority))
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
