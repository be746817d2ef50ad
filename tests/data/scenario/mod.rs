//! Policies and histories as plain data.

mod dice;
mod text;

pub const USERS: [&str; 3] = ["ann", "bob", "cat"];
pub const ROLES: usize = 5;
pub const OBJECTS: usize = 2;
/// The one object that governs its sockets.
pub const WITH_SOCKETS: usize = 0;
pub const SESSIONS: usize = 4;
pub const OPS: [&str; 6] = ["read", "write", "append", "execute", "connect", "create"];
/// Objects that hold programs, after the others.
pub const PROGRAMS: usize = 2;
/// It is in the object with sockets.
pub const PORT: &str = "127.0.0.1:15432";
pub const APPROVER: &str = "lena";
/// For how long an approval of one activation is good.
pub const APPROVAL_HOURS: i64 = 2;
pub const HOUR: i64 = 3_600_000_000_000;

/// What is so of an access, or must be for a grant to hold.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Given {
    pub program: Option<usize>,
    pub is_owner: bool,
}

impl Given {
    /// Each in turn.
    pub fn nth(turn: usize) -> Self {
        Self { program: (turn / 2 % (PROGRAMS + 1)).checked_sub(1), is_owner: turn % 2 == 1 }
    }
}

#[derive(Clone, Debug)]
pub enum Recurrence {
    /// Days from Monday, and hours; `until` may lie in the next day.
    Weekly { days: [bool; 7], from: i8, until: i8 },
    /// Hours from Monday's midnight; `until` may lie in the next week.
    Span { from: i16, until: i16 },
    /// `all.Months + {days}.Days + hour.Hours > length.Hours`; a negative day counts from the end.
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

#[derive(Clone, Debug, Default)]
pub struct Limits {
    pub total_hours: Option<i64>,
    pub hours_each: Option<i64>,
    pub activations: Option<u32>,
    pub concurrent: Option<u32>,
    pub per_day: bool,
    pub when: When,
}

#[derive(Clone, Debug)]
pub struct Role {
    pub when: When,
    pub enabled: bool,
    pub assigned_for: Option<i64>,
    pub max_users: Vec<(usize, When)>,
    pub limits: Vec<Limits>,
    pub user_limits: Vec<Limits>,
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
    pub until_outside: bool,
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
    pub form: Form,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Form {
    Plain,
    PerSession,
    PerDay,
    OnEnabling,
    /// These count as one.
    Users([usize; 2]),
    /// Operations and objects, in place of the roles.
    Permissions(Vec<(usize, usize)>),
}

#[derive(Clone, Debug)]
pub struct Wall {
    pub roles: Vec<usize>,
    pub lapses_hours: Option<i64>,
}

/// A user's first day and last day.
pub type Term = [Option<jiff::civil::Date>; 2];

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
    Decide {
        user: usize,
        role: usize,
        decision: Decision,
    },
}

/// The first three are requests that are approved at once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decision {
    Once,
    Span {
        ahead: i64,
        hours: i64,
    },
    Extend {
        hours: i64,
    },
    Emergency,
    /// Approves the emergency.
    Review,
    /// All of the user's requests for the role.
    Reject,
    Suspend,
    Resume,
}

#[derive(Clone, Debug)]
pub struct Approval {
    pub role: usize,
    pub unless: Option<usize>,
    pub emergency_hours: Option<i64>,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub zone: &'static str,
    pub start: jiff::Timestamp,
    pub roles: Vec<Role>,
    pub edges: Vec<Edge>,
    /// Assignments and grants.
    pub facts: Vec<(Fact, When, Given)>,
    /// Users and roles.
    pub defaults: Vec<(usize, usize)>,
    pub ssd: Vec<Separation>,
    pub dsd: Vec<Separation>,
    pub walls: Vec<Wall>,
    /// By user.
    pub terms: Vec<Term>,
    pub triggers: Vec<Trigger>,
    pub approvals: Vec<Approval>,
    pub steps: Vec<Step>,
}

impl Scenario {
    pub fn approval_of(&self, role: usize) -> Option<&Approval> {
        self.approvals.iter().find(|it| it.role == role)
    }
}
