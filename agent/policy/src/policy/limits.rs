//! Limits on activations, and which of them apply to whom.

use rbac_terms::{Duration, Person, RoleId, ScheduleId, When, describe_length};

use super::{Policy, Role, Subject};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Limits {
    /// In nanoseconds.
    pub total_time: Option<i64>,
    pub per_activation: Option<Duration>,
    pub activations: Option<u32>,
    pub concurrent: Option<u32>,
    pub per: Option<Period>,
}

impl Limits {
    pub fn or(self, fallback: Self) -> Self {
        Self {
            total_time: self.total_time.or(fallback.total_time),
            per_activation: self.per_activation.or(fallback.per_activation),
            activations: self.activations.or(fallback.activations),
            concurrent: self.concurrent.or(fallback.concurrent),
            per: self.per.or(fallback.per),
        }
    }

    pub fn is_empty(&self) -> bool {
        Self { per: None, ..*self } == Self::default()
    }

    /// Whether it allows no activation at all.
    pub fn is_zero(&self) -> bool {
        [self.activations, self.concurrent].contains(&Some(0)) || self.total_time == Some(0)
    }

    /// Whether it has an amount that is used up over a period.
    pub fn adds_up(&self) -> bool {
        self.total_time.is_some() || self.activations.is_some()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Period {
    Hour,
    Day,
    Week,
    Month,
    Year,
    Window(ScheduleId),
}

impl Period {
    pub const NAMED: [(&str, Self); 5] = [
        ("hour", Self::Hour),
        ("day", Self::Day),
        ("week", Self::Week),
        ("month", Self::Month),
        ("year", Self::Year),
    ];

    pub fn label(self, policy: &Policy) -> &str {
        match self {
            Self::Window(schedule) => policy.schedule_label(Some(schedule)),
            _ => Self::NAMED.iter().find(|(_, it)| *it == self).map_or("", |(name, _)| name),
        }
    }
}

/// One table of limits, which counts and binds only in its window.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Limit {
    pub amounts: Limits,
    pub when: When,
}

impl Limit {
    /// Without `per`, each window of `when` is a period.
    pub fn period(&self) -> Option<Period> {
        self.amounts.per.or(self.when.map(Period::Window))
    }

    /// Each amount as a limit of its own.
    pub(crate) fn parts(&self) -> impl Iterator<Item = Self> + use<> {
        let Limits { total_time, per_activation, activations, concurrent, per } = self.amounts;
        let (none, when) = (Limits::default(), self.when);
        let parts = [
            Limits { total_time, per, ..none },
            Limits { per_activation, ..none },
            Limits { activations, per, ..none },
            Limits { concurrent, ..none },
        ];
        parts.into_iter().filter(|it| !it.is_empty()).map(move |amounts| Self { amounts, when })
    }

    /// `8h total_time per day, during Sat`
    pub fn describe(&self, policy: &Policy) -> String {
        let Limits { total_time, per_activation, activations, concurrent, per } = self.amounts;
        let per = per.map_or_else(String::new, |per| format!(" per {}", per.label(policy)));
        let parts = [
            total_time.map(|total| format!("{} total_time{per}", describe_length(total))),
            per_activation.map(|longest| format!("{longest} per_activation")),
            activations.map(|most| format!("{most} activations{per}")),
            concurrent.map(|most| format!("{most} concurrent")),
            self.when.map(|_| format!("during {}", policy.schedule_label(self.when))),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }

    /// Less each amount that one of `others` sets for the same window and period.
    fn without(mut self, others: &[Self]) -> Self {
        for other in others.iter().filter(|other| other.when == self.when) {
            let (ours, theirs) = (&mut self.amounts, other.amounts);
            let is_same_period = ours.per == theirs.per;
            ours.total_time.take_if(|_| is_same_period && theirs.total_time.is_some());
            ours.activations.take_if(|_| is_same_period && theirs.activations.is_some());
            ours.per_activation.take_if(|_| theirs.per_activation.is_some());
            ours.concurrent.take_if(|_| theirs.concurrent.is_some());
        }
        self
    }
}

/// What a role's `limits`, `user_limits` and `max_users` say when that is more than the role's own
/// fields can: several tables, or a limit with a window.
#[derive(Debug, Default)]
pub struct Listed {
    pub limits: Vec<Limit>,
    pub user_limits: Vec<Limit>,
    pub max_users: Vec<(usize, When)>,
}

fn together(plain: Limits, listed: impl IntoIterator<Item = Limit>) -> Vec<Limit> {
    let all = std::iter::once(Limit { amounts: plain, when: None }).chain(listed);
    all.filter(|limit| !limit.amounts.is_empty()).collect()
}

impl Role {
    /// All that its users draw on together.
    pub fn shared_limits(&self) -> Vec<Limit> {
        together(self.limits, self.listed.limits.iter().copied())
    }

    /// All that a user has whose assignment sets none.
    pub fn default_limits(&self) -> Vec<Limit> {
        together(self.user_limits, self.listed.user_limits.iter().copied())
    }

    pub(crate) fn cardinalities(&self) -> impl Iterator<Item = (usize, When)> {
        self.max_users.into_iter().chain(self.listed.max_users.iter().copied())
    }
}

impl Subject {
    fn plain_limits(&self, role: RoleId) -> Limits {
        self.assignments_of(role).iter().map(|it| it.limits).fold(Limits::default(), Limits::or)
    }

    fn listed_on(&self, role: RoleId) -> impl Iterator<Item = Limit> {
        self.listed_limits.iter().filter(move |(of, _)| *of == role).map(|(_, limit)| *limit)
    }
}

impl Policy {
    /// The role's `user_limits`, with each key that the person's assignment sets replaced. It
    /// leaves out lists and windows, which [`Self::limits_of`] has too.
    pub fn user_limits(&self, person: &Person, role: RoleId) -> Limits {
        (self.subjects(person).map(|subject| subject.plain_limits(role)))
            .chain([self.roles[role].user_limits])
            .fold(Limits::default(), Limits::or)
    }

    /// All of the person's own limits on the role. Where there are lists or windows, an
    /// assignment's amount replaces only that of the same period and window.
    pub fn limits_of(&self, person: &Person, role: RoleId) -> Vec<Limit> {
        let is_listed = !self.roles[role].listed.user_limits.is_empty()
            || self.subjects(person).any(|subject| subject.listed_on(role).next().is_some());
        if !is_listed {
            return together(self.user_limits(person, role), []);
        }
        let assigned =
            self.subjects(person).map(|it| together(it.plain_limits(role), it.listed_on(role)));
        let mut all: Vec<Limit> = Vec::new();
        for layer in assigned.chain([self.roles[role].default_limits()]) {
            let left: Vec<Limit> = layer.into_iter().map(|limit| limit.without(&all)).collect();
            all.extend(left.into_iter().filter(|limit| !limit.amounts.is_empty()));
        }
        all
    }
}
