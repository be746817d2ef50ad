//! A validated policy. Levels and domains have already become plain roles and objects.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Index, IndexMut};
use std::str::FromStr;
use std::sync::Arc;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use crate::event::{Condition, Event, Fact};
use crate::load::Location;
use crate::schedule::Schedule;
use crate::spelling::suggest;
use crate::time::Duration;

pub type Name = Arc<str>;

macro_rules! ids {
    ($($id:ident),*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $id(pub usize);

        impl From<usize> for $id {
            fn from(index: usize) -> Self {
                Self(index)
            }
        }

        impl From<$id> for usize {
            fn from(id: $id) -> Self {
                id.0
            }
        }
    )*};
}
ids!(RoleId, ObjectId, ScheduleId);

/// `None` is always.
pub type When = Option<ScheduleId>;

#[derive(Debug)]
pub struct Policy {
    pub zone: TimeZone,
    pub mode: Mode,
    pub revalidate: bool,
    pub admins: Vec<RoleId>,
    pub schedules: Vec<Schedule>,
    pub objects: Table<ObjectId, Object>,
    pub roles: Table<RoleId, Role>,
    pub users: BTreeMap<Name, Subject>,
    pub groups: BTreeMap<Name, Subject>,
    pub ssd: Vec<Separation>,
    pub dsd: Vec<Separation>,
    pub triggers: Vec<Trigger>,
}

impl Policy {
    /// Governs nothing.
    pub fn empty(zone: TimeZone) -> Self {
        Self {
            zone,
            mode: Mode::Enforce,
            revalidate: true,
            admins: Vec::new(),
            schedules: Vec::new(),
            objects: Table::default(),
            roles: Table::default(),
            users: BTreeMap::new(),
            groups: BTreeMap::new(),
            ssd: Vec::new(),
            dsd: Vec::new(),
            triggers: Vec::new(),
        }
    }

    /// The object with the deepest path that covers `path`, which is absolute and normal.
    pub fn object_at(&self, path: &str) -> Option<(ObjectId, &str)> {
        let covers = |claim: &str| {
            claim == "/"
                || path
                    .strip_prefix(claim)
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        (self.objects.iter())
            .flat_map(|(id, object)| {
                object.paths.iter().map(move |(claim, _)| (id, claim.as_str()))
            })
            .filter(|(_, claim)| covers(claim))
            .max_by_key(|(_, claim)| claim.len())
    }

    /// The entries that speak of `person`: their own, then their groups'.
    pub fn subjects<'a>(&'a self, person: &'a Person) -> impl Iterator<Item = &'a Subject> {
        let groups = person.groups.iter().filter_map(|group| self.groups.get(group));
        self.users.get(&person.name).into_iter().chain(groups)
    }

    pub fn confines(&self, person: &Person) -> bool {
        self.subjects(person).any(|subject| subject.confined)
    }

    pub fn defaults(&self, person: &Person) -> Vec<RoleId> {
        let mut defaults = Vec::new();
        for role in self.subjects(person).flat_map(|subject| &subject.defaults) {
            if !defaults.contains(role) {
                defaults.push(*role);
            }
        }
        defaults
    }

    /// The role's `user_limits`, with each key that the person's assignment sets replaced.
    pub fn user_limits(&self, person: &Person, role: RoleId) -> Limits {
        (self.subjects(person).flat_map(|subject| &subject.assignments))
            .filter(|assignment| assignment.role == role)
            .map(|assignment| assignment.limits)
            .chain([self.roles[role].user_limits])
            .fold(Limits::default(), Limits::or)
    }

    /// How long an event may make `fact` true for.
    pub fn longest(&self, fact: &Fact) -> Option<Duration> {
        let role = &self.roles[self.roles.id(fact.role())?];
        match fact {
            Fact::Enabled { .. } => role.enabled_for,
            Fact::Assigned { .. } => role.assigned_for,
            Fact::Granted { .. } => role.granted_for,
        }
    }

    pub fn schedule_label(&self, when: When) -> &str {
        when.map_or("always", |id| &self.schedules[id.0].label)
    }

    pub fn role_names(&self, roles: impl IntoIterator<Item = RoleId>) -> String {
        let names: Vec<&str> = roles.into_iter().map(|role| &**self.roles.name(role)).collect();
        names.join(", ")
    }
}

/// Things with names, in the order of the policy.
#[derive(Debug)]
pub struct Table<Id, T> {
    rows: Vec<(Name, T)>,
    by_name: HashMap<Name, usize>,
    id: PhantomData<Id>,
}

impl<Id, T> Default for Table<Id, T> {
    fn default() -> Self {
        Self { rows: Vec::new(), by_name: HashMap::new(), id: PhantomData }
    }
}

impl<Id: From<usize> + Into<usize>, T> Table<Id, T> {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn id(&self, name: &str) -> Option<Id> {
        self.by_name.get(name).map(|&index| index.into())
    }

    pub fn name(&self, id: Id) -> &Name {
        &self.rows[id.into()].0
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.rows.iter().map(|(name, _)| &**name)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id, &T)> {
        self.rows.iter().enumerate().map(|(index, (_, row))| (index.into(), row))
    }

    pub(crate) fn push(&mut self, name: Name, row: T) -> Id {
        self.by_name.insert(name.clone(), self.rows.len());
        self.rows.push((name, row));
        (self.rows.len() - 1).into()
    }
}

impl<Id: Into<usize>, T> Index<Id> for Table<Id, T> {
    type Output = T;

    fn index(&self, id: Id) -> &T {
        &self.rows[id.into()].1
    }
}

impl<Id: Into<usize>, T> IndexMut<Id> for Table<Id, T> {
    fn index_mut(&mut self, id: Id) -> &mut T {
        &mut self.rows[id.into()].1
    }
}

/// A user, with the Unix groups that they are in.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Person {
    pub name: Name,
    pub groups: Vec<Name>,
}

impl Person {
    pub fn named(name: &str) -> Self {
        Self { name: name.into(), groups: Vec::new() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Enforce,
    Audit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Op {
    Read,
    Write,
    Append,
    Execute,
}

impl Op {
    pub const ALL: [Self; 4] = [Self::Read, Self::Write, Self::Append, Self::Execute];
    const NAMES: [&str; 4] = ["read", "write", "append", "execute"];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// The operations whose grant allows this one.
    pub fn allowed_by(self) -> impl Iterator<Item = Self> {
        std::iter::once(self).chain((self == Self::Append).then_some(Self::Write))
    }
}

impl fmt::Display for Op {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl FromStr for Op {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        (Self::ALL.into_iter().find(|op| op.name().eq_ignore_ascii_case(text.trim())))
            .ok_or_else(|| format!("`{text}` is not an operation; {}", suggest(text, Self::NAMES)))
    }
}

#[derive(Debug)]
pub struct Object {
    pub at: Location,
    pub paths: Vec<(String, Location)>,
    pub public: Vec<Op>,
    pub mode: Mode,
    pub log_allowed: bool,
}

impl Object {
    pub fn is_public(&self, op: Op) -> bool {
        op.allowed_by().any(|op| self.public.contains(&op))
    }
}

#[derive(Debug)]
pub struct Role {
    pub at: Location,
    /// For its durations and periods.
    pub zone: TimeZone,
    pub when: When,
    pub enabled: bool,
    pub enabled_for: Option<Duration>,
    pub assigned_for: Option<Duration>,
    pub granted_for: Option<Duration>,
    /// Sorted by object.
    pub grants: Vec<Grant>,
    pub juniors: Vec<Edge>,
    pub max_users: Option<(usize, When)>,
    pub limits: Limits,
    pub user_limits: Limits,
    pub approval: Option<Approval>,
    pub kills_on_expiry: bool,
}

impl Role {
    pub(crate) fn new(at: Location, zone: TimeZone) -> Self {
        Self {
            at,
            zone,
            when: None,
            enabled: true,
            enabled_for: None,
            assigned_for: None,
            granted_for: None,
            grants: Vec::new(),
            juniors: Vec::new(),
            max_users: None,
            limits: Limits::default(),
            user_limits: Limits::default(),
            approval: None,
            kills_on_expiry: false,
        }
    }

    pub fn grants_on(&self, object: ObjectId) -> &[Grant] {
        let rest = &self.grants[self.grants.partition_point(|grant| grant.object < object)..];
        &rest[..rest.partition_point(|grant| grant.object == object)]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Grant {
    pub at: Location,
    pub object: ObjectId,
    pub op: Op,
    pub when: When,
}

/// From a senior role to a junior.
#[derive(Clone, Copy, Debug)]
pub struct Edge {
    pub at: Location,
    pub junior: RoleId,
    pub inherits: bool,
    pub activates: bool,
    /// Holds only while both roles are enabled.
    pub strong: bool,
    pub when: When,
}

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
    fn or(self, fallback: Self) -> Self {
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

#[derive(Debug)]
pub struct Approval {
    pub by: Vec<RoleId>,
    pub count: usize,
    pub expires: Duration,
}

/// What the policy says of a user or a group.
#[derive(Debug, Default)]
pub struct Subject {
    pub at: Location,
    pub assignments: Vec<Assignment>,
    pub defaults: Vec<RoleId>,
    pub confined: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Assignment {
    pub at: Location,
    pub role: RoleId,
    pub when: When,
    pub limits: Limits,
}

/// A separation of duty, static or dynamic.
#[derive(Debug)]
pub struct Separation {
    pub at: Location,
    pub name: Option<String>,
    pub roles: Vec<RoleId>,
    pub n: usize,
    pub when: When,
    pub per_session: bool,
}

impl Separation {
    /// ``DSD `shifts` (2 of day-doctor, night-doctor)``
    pub fn describe(&self, kind: &str, policy: &Policy) -> String {
        let name = self.name.as_ref().map_or_else(String::new, |name| format!(" `{name}`"));
        let when = self
            .when
            .map_or_else(String::new, |_| format!(", during {}", policy.schedule_label(self.when)));
        format!(
            "{kind}{name} (no {} of {}{when})",
            self.n,
            policy.role_names(self.roles.iter().copied())
        )
    }
}

#[derive(Debug)]
pub struct Trigger {
    pub at: Location,
    pub zone: TimeZone,
    pub on: Event,
    pub conditions: Vec<Condition>,
    pub effects: Vec<Event>,
    pub after: Option<Duration>,
    pub lasting: Option<Duration>,
    pub priority: i64,
}
