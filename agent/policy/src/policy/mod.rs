//! A validated policy. Levels and domains have already become plain roles and objects.

mod accounts;
mod authority;
mod evidence;
mod hosts;
mod labels;
mod limits;
mod lock;
mod narrowing;
mod ports;
mod separation;
mod services;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;

pub use authority::{Delegation, ListedKey};
pub use evidence::{Evidence, Expectation, ReasonRule, Test};
pub use hosts::{Hosts, is_host_pattern, matches_host};
use jiff::tz::TimeZone;
pub use labels::{Categories, Label, Labelling, Level, Rating, Risk};
pub use limits::{Limit, Limits, Listed, Period};
pub use lock::{BuiltIn, Lock};
pub use narrowing::Circumstances;
pub use ports::{Network, Port, port_asked};
use rbac_terms::{
    Authentication, Condition, DomainId, Duration, Event, Fact, LevelId, Location, Mode, Name,
    ObjectId, Op, Person, Reason, Refusal, RoleId, ScheduleId, UsedZones, When, suggest,
};
pub use separation::Separation;
pub(crate) use services::service_name;
pub use services::{login_program, service_rank};

use crate::paths;
use crate::recurrence::Schedule;
use crate::table::Table;

#[derive(Debug)]
pub struct Policy {
    pub zone: TimeZone,
    pub used_zones: UsedZones,
    pub mode: Mode,
    pub revalidate: bool,
    /// The host must not finish booting unless this policy is enforced.
    pub required: bool,
    pub admins: Vec<RoleId>,
    pub lock: Option<Lock>,
    pub evidence: Evidence,
    pub schedules: Vec<Schedule>,
    pub objects: Table<ObjectId, Object>,
    pub roles: Table<RoleId, Role>,
    pub users: BTreeMap<Name, Subject>,
    pub groups: BTreeMap<Name, Subject>,
    /// By [`service_name`]. All of a service's roles are default roles.
    pub services: BTreeMap<Name, Subject>,
    pub ssd: Vec<Separation>,
    pub dsd: Vec<Separation>,
    pub triggers: Vec<Trigger>,
    /// Conflict classes: a user who has activated one of the roles is barred from the others.
    pub walls: Vec<Separation>,
    pub levels: Table<LevelId, Level>,
    /// The first is the file that composes the others, and has no name.
    pub domains: Vec<Name>,
    pub mappings: Vec<Mapping>,
    pub labelling: Labelling,
    /// One for each of `domains`.
    pub ratings: Vec<Rating>,
    pub risks: Vec<Risk>,
    /// The places of the edges that are strong because they say so, and not by default.
    pub stated_strong: BTreeSet<Location>,
    /// Likewise, those that have a `kind`.
    pub stated_kind: BTreeSet<Location>,
    /// The edges, as written, that pass no permissions because their junior asks for proof.
    pub stopped_at_proof: Vec<(RoleId, Edge)>,
    pub hosts: Hosts,
    /// For a user's name as it was written, this host's spelling.
    pub spellings: BTreeMap<Name, Name>,
}

impl Policy {
    /// Governs nothing.
    pub fn empty(zone: TimeZone) -> Self {
        Self {
            used_zones: UsedZones { local: zone.clone(), named: BTreeMap::new() },
            zone,
            mode: Mode::Enforce,
            revalidate: true,
            required: false,
            admins: Vec::new(),
            lock: None,
            evidence: Evidence::default(),
            schedules: Vec::new(),
            objects: Table::default(),
            roles: Table::default(),
            users: BTreeMap::new(),
            groups: BTreeMap::new(),
            services: BTreeMap::new(),
            ssd: Vec::new(),
            dsd: Vec::new(),
            triggers: Vec::new(),
            walls: Vec::new(),
            levels: Table::default(),
            domains: vec![Name::default()],
            mappings: Vec::new(),
            labelling: Labelling::default(),
            ratings: vec![Rating::default()],
            risks: Vec::new(),
            stated_strong: BTreeSet::new(),
            stated_kind: BTreeSet::new(),
            stopped_at_proof: Vec::new(),
            hosts: Hosts::default(),
            spellings: BTreeMap::new(),
        }
    }

    /// The object of the file at `path`, which is absolute and normal.
    pub fn object_at(&self, path: &str) -> Option<ObjectId> {
        PathIndex::of(self).object_at(path)
    }

    /// The entries that speak of `person`: their own, then their groups'.
    pub fn subjects<'a>(&'a self, person: &'a Person) -> impl Iterator<Item = &'a Subject> {
        let groups = person.groups.iter().filter_map(|group| self.groups.get(group));
        let own = self.users.get(&person.name).or_else(|| self.services.get(&person.name));
        own.into_iter().chain(groups)
    }

    /// The users and then the services: all who can be named in an assignment.
    pub fn individuals(&self) -> impl Iterator<Item = (&Name, &Subject)> {
        self.users.iter().chain(&self.services)
    }

    pub fn confines(&self, person: &Person) -> bool {
        self.subjects(person).any(|subject| subject.confined)
    }

    pub fn confines_anyone(&self) -> bool {
        self.mode == Mode::Enforce && self.would_confine_anyone()
    }

    /// In either mode.
    pub fn would_confine_anyone(&self) -> bool {
        self.everyone().any(|(_, subject)| subject.confined)
    }

    pub fn denies_anything(&self) -> bool {
        self.objects.iter().any(|(_, object)| object.mode == Mode::Enforce)
            || self.confines_anyone()
    }

    /// In either mode.
    pub fn governs_anything(&self) -> bool {
        !self.objects.is_empty() || self.would_confine_anyone()
    }

    pub fn governs_sockets(&self) -> bool {
        self.objects.iter().any(|(_, object)| object.sockets)
    }

    pub fn defaults(&self, person: &Person) -> Vec<RoleId> {
        let (all, mut seen) = (self.subjects(person).flat_map(|it| &it.defaults), BTreeSet::new());
        all.copied().filter(|role| seen.insert(*role)).collect()
    }

    pub(crate) fn sort_assignments(&mut self) {
        let subjects = [&mut self.users, &mut self.groups, &mut self.services];
        for subject in subjects.into_iter().flat_map(|all| all.values_mut()) {
            subject.assignments.sort_by_key(|it| it.role);
        }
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

    /// Each user, each service and then each group, as someone who is in nothing else.
    pub fn everyone(&self) -> impl Iterator<Item = (Person, &Subject)> {
        let users = self.individuals().map(|(name, user)| (Person::named(name), user));
        users.chain(self.groups.iter().map(|(name, group)| (Person::any_member_of(name), group)))
    }

    pub fn schedule_label(&self, when: When) -> &str {
        when.map_or("always", |id| &self.schedules[id.0].label)
    }

    pub fn role_id(&self, name: &str) -> Result<RoleId, Refusal> {
        self.roles.id(name).ok_or_else(|| {
            let message = format!("there is no role `{name}`");
            Refusal::new(Reason::UnknownRole, message, suggest(name, self.roles.names()))
        })
    }

    pub fn object_id(&self, name: &str) -> Result<ObjectId, Refusal> {
        self.objects.id(name).ok_or_else(|| {
            let message = format!("there is no object `{name}`");
            Refusal::new(Reason::UnknownObject, message, suggest(name, self.objects.names()))
        })
    }

    pub fn role_names(&self, roles: impl IntoIterator<Item = RoleId>) -> String {
        let names: Vec<&str> = roles.into_iter().map(|role| &**self.roles.name(role)).collect();
        names.join(", ")
    }
}

/// The policy's paths, for finding the objects of many.
pub struct PathIndex<'a>(BTreeMap<Cow<'a, OsStr>, (&'a str, ObjectId)>);

impl<'a> PathIndex<'a> {
    pub fn of(policy: &'a Policy) -> Self {
        let paths = policy.objects.iter().flat_map(|(id, object)| {
            object.paths.iter().map(move |(path, _)| (paths::key_of(path), (path.as_str(), id)))
        });
        Self(paths.collect())
    }

    /// The object of the file at `path`, which is absolute and normal.
    pub fn object_at(&self, path: &str) -> Option<ObjectId> {
        paths::standing(&self.0, path.as_ref()).claim.map(|(_, (_, object))| *object)
    }

    pub fn paths(&self) -> impl Iterator<Item = &'a str> {
        self.0.values().map(|(path, _)| *path)
    }
}

#[derive(Debug)]
pub struct Object {
    pub at: Location,
    pub paths: Vec<(String, Location)>,
    pub ports: Vec<(Port, Location)>,
    pub public: Vec<Op>,
    /// What is public only in some circumstances.
    pub partly_public: Vec<Grant>,
    pub mode: Mode,
    pub log_allowed: bool,
    /// Reaching a Unix socket in it needs `connect`.
    pub sockets: bool,
    /// Having read it does not stop a core dump.
    pub core_dumps: bool,
    pub domain: DomainId,
    pub level: Option<LevelId>,
    /// False only for an object with a level and nothing else that speaks of it.
    pub needs_grant: bool,
    /// Those of its label.
    pub categories: Categories,
    pub description: Option<Name>,
}

impl Object {
    /// Whether the object has any say in `op`.
    pub fn governs(&self, op: Op) -> bool {
        op != Op::Connect || self.sockets || !self.ports.is_empty()
    }

    /// In all circumstances.
    pub fn is_public(&self, op: Op) -> bool {
        op.allowed_by().any(|op| self.public.contains(&op))
    }

    /// In these circumstances, or with `None` in any.
    pub fn is_public_in(&self, op: Op, given: Option<Circumstances>) -> bool {
        let mut met = self.partly_public.iter().filter(|it| it.holds_in(given));
        self.is_public(op) || met.any(|it| op.allowed_by().any(|op| op == it.op))
    }

    /// Those that are public in any circumstances.
    pub fn public_ops(&self) -> impl Iterator<Item = Op> {
        self.public.iter().copied().chain(self.partly_public.iter().map(|it| it.op))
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
    pub reason: Option<ReasonRule>,
    pub authenticate: Option<Authentication>,
    pub administers: Vec<Delegation>,
    pub kills_on_expiry: bool,
    pub domain: DomainId,
    /// For the two roles that a level expands to.
    pub level: Option<LevelId>,
    pub listed: Listed,
    pub description: Option<Name>,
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
            reason: None,
            authenticate: None,
            administers: Vec::new(),
            kills_on_expiry: false,
            domain: DomainId::default(),
            level: None,
            listed: Listed::default(),
            description: None,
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
    pub only: Circumstances,
}

impl Grant {
    /// In these circumstances, or with `None` in any.
    pub fn holds_in(&self, given: Option<Circumstances>) -> bool {
        given.is_none_or(|it| it.meet(self.only))
    }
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
    /// Its index in [`Policy::mappings`], if it crosses domains.
    pub mapping: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub struct Mapping {
    pub at: Location,
    pub from: RoleId,
    pub to: RoleId,
    /// False if it is closed to those who reach `from` only through another mapping.
    pub transitive: bool,
}

#[derive(Debug)]
pub struct Approval {
    pub by: Vec<RoleId>,
    pub count: usize,
    pub expires: Duration,
    /// Whoever is assigned one of these needs no approval.
    pub unless: Vec<RoleId>,
    /// The longest span that a user may take unasked.
    pub emergency: Option<Duration>,
}

impl Approval {
    pub fn describe(&self, policy: &Policy) -> String {
        let names = |roles: &[RoleId]| policy.role_names(roles.iter().copied());
        let mut text = format!("approval by {} of {}", self.count, names(&self.by));
        text.extend(
            (!self.unless.is_empty()).then(|| format!(", unless assigned {}", names(&self.unless))),
        );
        text.extend(self.emergency.map(|most| format!(", or an emergency of {most}")));
        text
    }
}

/// What the policy says of a user, a group or a service.
#[derive(Debug, Default)]
pub struct Subject {
    pub at: Location,
    /// In the order of their roles, once the policy has been read.
    pub assignments: Vec<Assignment>,
    pub defaults: Vec<RoleId>,
    pub confined: bool,
    /// The domains that speak of it, and whether each confines it.
    pub domains: BTreeMap<DomainId, bool>,
    /// Each `from` and `until`, with the domain that says it.
    pub terms: Vec<(DomainId, ScheduleId)>,
    /// The limits of assignments that have several, or one with a window.
    pub listed_limits: Vec<(RoleId, Limit)>,
    /// Each with the domain that gives it.
    pub clearances: Vec<(DomainId, Label)>,
    pub keys: Vec<ListedKey>,
}

impl Subject {
    pub fn assignments_of(&self, role: RoleId) -> &[Assignment] {
        let rest = &self.assignments[self.assignments.partition_point(|it| it.role < role)..];
        &rest[..rest.partition_point(|it| it.role == role)]
    }

    /// Several files and domains may each speak of one subject.
    pub(crate) fn add(&mut self, read: Self, domain: DomainId) {
        self.assignments.extend(read.assignments);
        self.defaults.extend(read.defaults);
        self.terms.extend(read.terms);
        self.keys.extend(read.keys);
        self.listed_limits.extend(read.listed_limits);
        self.confined |= read.confined;
        *self.domains.entry(domain).or_default() |= read.confined;
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Assignment {
    pub at: Location,
    pub role: RoleId,
    pub when: When,
    pub limits: Limits,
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
