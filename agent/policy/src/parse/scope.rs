//! One set of documents being read into a policy: its settings and its names.

use std::collections::HashMap;

use jiff::tz::TimeZone;
use rbac_terms::{
    DomainId, Duration, Location, Mode, Name, ObjectId, Op, Report, RoleId, ScheduleId, When,
    Zones, closest, limits, suggest,
};

use super::declaration::PolicyKey;
use super::keys::{section, setting};
use super::node::{Entry, Node, Value};
use crate::{BuiltIn, Policy};

pub struct Scope<'a> {
    pub policy: &'a mut Policy,
    pub report: &'a mut Report,
    /// The main file first.
    documents: &'a [Node],
    zones: &'a dyn Zones,
    pub zone: TimeZone,
    pub mode: Mode,
    pub domain: DomainId,
    pub sees: Sees,
    pub schedules: Schedules<'a>,
}

/// The schedules that the scope has met so far.
#[derive(Default)]
pub struct Schedules<'a> {
    pub definitions: HashMap<&'a str, &'a Node>,
    /// `None` for one that has an error.
    pub named: HashMap<&'a str, When>,
    /// The names being resolved, innermost last.
    pub resolving: Vec<&'a str>,
    pub in_place: HashMap<String, ScheduleId>,
    /// The one being read has a priority of its own.
    pub is_ranked: bool,
}

/// Which roles the section that is being read may name.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Sees {
    Own,
    /// And those that levels expand to.
    Levels,
    /// And other domains'.
    All,
}

impl<'a> Scope<'a> {
    pub fn new(
        policy: &'a mut Policy,
        report: &'a mut Report,
        documents: &'a [Node],
        zones: &'a dyn Zones,
        domain: DomainId,
    ) -> Self {
        let (zone, mode) = (policy.zone.clone(), policy.mode);
        Self {
            policy,
            report,
            documents,
            zones,
            zone,
            mode,
            domain,
            sees: Sees::Own,
            schedules: Schedules::default(),
        }
    }

    pub fn read_sections(&mut self) {
        self.read_schedules();
        self.read_objects();
        self.read_further_paths();
        self.read_roles();
        self.read_further_grants();
        self.read_subjects();
        self.read_services();
        self.sees = Sees::Levels;
        self.read_triggers();
        if self.domain == DomainId::default() {
            self.sees = Sees::All;
        }
        self.read_separations();
        self.read_tests();
    }

    pub fn read_settings(&mut self) {
        let known = setting::TABLE.names().chain(section::TABLE.names());
        for (index, document) in self.documents.iter().enumerate() {
            for entry in document.entries(self.report) {
                entry.check_key(known.clone(), self.report);
            }
            let settings = setting::TABLE.keys.iter().filter_map(|key| document.get(key));
            for setting in settings.filter(|_| index > 0) {
                self.report.error(
                    setting.at,
                    "an included file cannot change this setting",
                    "move it to the main file",
                );
            }
            let version = if index == 0 {
                document.require(&section::VERSION, "1", self.report)
            } else {
                document.get(&section::VERSION)
            };
            if let Some(version) =
                version.filter(|node| node.value != Value::Integer(section::VERSION.kind.0))
            {
                self.report.error(
                    version.at,
                    "this release reads only version 1",
                    "write `version = 1`, or upgrade rbacd",
                );
            }
        }
        if let Some(zone) = self.setting(&setting::TIMEZONE).and_then(|node| self.time_zone(node)) {
            self.zone = zone;
        }
        if let Some(mode) = self.main().and_then(|main| main.choice(&setting::MODE, self.report)) {
            self.mode = mode;
        }
    }

    pub fn main(&self) -> Option<&'a Node> {
        self.documents.first()
    }

    pub fn setting(&self, key: &PolicyKey) -> Option<&'a Node> {
        self.main()?.get(key)
    }

    pub fn sections(&self, key: &'static PolicyKey) -> impl Iterator<Item = &'a Node> + use<'a> {
        self.documents.iter().filter_map(move |document| document.get(key))
    }

    /// A section's entries from all the files, less those whose name is taken or malformed.
    pub fn definitions(&mut self, section: &'static PolicyKey, most: usize) -> Vec<&'a Entry> {
        let mut first: HashMap<&str, Location> = HashMap::new();
        let mut entries = Vec::new();
        for table in self.sections(section) {
            for entry in table.entries(self.report) {
                if entries.len() >= most {
                    self.report.error(
                        entry.at,
                        format!("a policy has at most {most} {}", section.name),
                        "merge some of them",
                    );
                    return entries;
                }
                if let Some(earlier) = first.insert(&entry.key, entry.at) {
                    self.defined_twice(&entry.key, entry.at, earlier);
                } else {
                    self.check_name(&entry.key, entry.at);
                    entries.push(entry);
                }
            }
        }
        entries
    }

    fn defined_twice(&mut self, name: &str, at: Location, earlier: Location) {
        if !self.report.is_full() {
            let advice = format!("merge it with the one at {}", self.report.position(earlier));
            self.report.error(at, format!("`{name}` is defined twice"), advice);
        }
    }

    pub fn check_name(&mut self, name: &str, at: Location) {
        check_name(name, at, self.report);
    }

    pub fn qualified(&self, name: &str) -> Name {
        match &*self.policy.domains[self.domain.0] {
            "" => name.into(),
            domain => format!("{domain}/{name}").into(),
        }
    }

    pub fn role_named(&mut self, name: &str, at: Location) -> Option<RoleId> {
        let roles = &self.policy.roles;
        let of_level = || {
            let (level, half) = name.rsplit_once('.')?;
            let level = self.policy.levels.name(self.policy.level_named(level)?);
            roles.id(&format!("{level}.{half}")).filter(|id| roles[*id].level.is_some())
        };
        let (message, advice) = match roles.id(&self.qualified(name)).or_else(of_level) {
            Some(id)
                if roles[id].level.is_some()
                    && (self.sees < Sees::Levels || self.policy.is_carrier(id)) =>
            {
                (format!("`{name}` is a level's role"), "give a clearance in [mac] instead".into())
            }
            Some(id)
                if roles[id].level.is_none()
                    && roles[id].domain != self.domain
                    && self.sees < Sees::All =>
            {
                (format!("`{name}` belongs to another domain"), "reach it through a mapping".into())
            }
            Some(id) => return Some(id),
            None if self.report.is_full() => return None,
            None => (format!("unknown role `{name}`"), self.suggest_own(name, roles.names())),
        };
        self.report.error(at, message, advice);
        None
    }

    pub fn object_named(&mut self, name: &str, at: Location) -> Option<ObjectId> {
        let objects = &self.policy.objects;
        let found =
            objects.id(&self.qualified(name)).filter(|id| objects[*id].domain == self.domain);
        if found.is_some() && found == self.policy.built_in(BuiltIn::State) {
            self.report.error(at, format!("`{name}` is the daemon's alone"), "remove this");
            return None;
        }
        if found.is_none() && BuiltIn::ALL.iter().any(|it| it.name() == name) {
            let advice =
                "add a `[lock]` to the file that rbacd loads and name it there, or remove this";
            self.report.error(at, format!("`{name}` comes with a lock"), advice);
        } else if found.is_none() && !self.report.is_full() {
            let own = objects
                .iter()
                .filter(|(_, it)| it.domain == self.domain)
                .map(|(id, _)| &**objects.name(id));
            self.report.error(at, format!("unknown object `{name}`"), self.suggest_own(name, own));
        }
        found
    }

    fn suggest_own<'n>(&self, name: &str, known: impl Iterator<Item = &'n str>) -> String {
        let prefix = self.qualified("");
        suggest(name, known.filter_map(|it| it.strip_prefix(&*prefix)))
    }

    pub fn role(&mut self, node: &Node) -> Option<RoleId> {
        let name = node.text(self.report)?;
        self.role_named(name, node.at)
    }

    /// The roles that the node names, without repeats.
    pub fn roles(&mut self, node: &Node) -> Vec<RoleId> {
        let mut roles = Vec::new();
        for item in node.items() {
            match self.role(item) {
                Some(role) if roles.contains(&role) => {
                    self.report.error(item.at, "this role is listed twice", "remove one")
                }
                Some(role) => roles.push(role),
                None => {}
            }
        }
        roles
    }

    pub fn object(&mut self, node: &Node) -> Option<ObjectId> {
        let name = node.text(self.report)?;
        self.object_named(name, node.at)
    }

    pub fn ops(&mut self, table: &Node, key: &PolicyKey) -> Vec<Op> {
        let items = table.find(key, self.report).into_iter().flat_map(Node::items);
        items.filter_map(|item| item.parsed("", self.report)).collect()
    }

    pub fn duration(&mut self, table: &Node, key: &PolicyKey) -> Option<Duration> {
        let node = table.get(key)?;
        let duration: Duration =
            node.parsed("write a number and a unit, such as \"2h\"", self.report)?;
        let (text, span) = (node.summary(), duration.span());
        let has_clock_units = span.get_hours() != 0 || span.get_seconds() != 0;
        let has_bare_m = text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M");
        if has_bare_m && span.get_minutes() != 0 && !has_clock_units && !text.contains('T') {
            self.report.misleading(
                node.at,
                format!("`M` in `{text}` is minutes"),
                "write `m`, or `months`",
            );
        }
        Some(duration)
    }

    pub fn description(&mut self, table: &Node, key: &PolicyKey) -> Option<Name> {
        let node = table.get(key)?;
        let words: Vec<&str> = node.text(self.report)?.split_whitespace().collect();
        let text = words.join(" ");
        if text.len() > limits::DESCRIPTION_BYTES {
            let message = format!("a description has at most {} bytes", limits::DESCRIPTION_BYTES);
            self.report.error(node.at, message, "put the rest in a comment");
        }
        (!text.is_empty()).then(|| text.into())
    }

    pub fn time_zone(&mut self, node: &Node) -> Option<TimeZone> {
        let name = node.text(self.report)?;
        self.zone_named(name, node.at)
    }

    pub fn zone_named(&mut self, name: &str, at: Location) -> Option<TimeZone> {
        let zone = self.zones.named(name);
        if let Some(zone) = &zone {
            self.policy.used_zones.named.insert(name.to_owned(), zone.clone());
        } else {
            let known: Vec<String> =
                jiff::tz::db().available().map(|name| name.to_string()).collect();
            let advice = match closest(name, known.iter().map(String::as_str)) {
                Some(near) => format!("did you mean `{near}`?"),
                None => {
                    "use an IANA name such as Europe/Berlin, and check that tzdata is installed"
                        .into()
                }
            };
            self.report.error(at, format!("unknown time zone `{name}`"), advice);
        }
        zone
    }
}

pub fn check_name(name: &str, at: Location, report: &mut Report) {
    let is_allowed = |c: char| c.is_alphanumeric() || "-_.@:+".contains(c);
    if name.is_empty() || name.len() > limits::NAME_BYTES || !name.chars().all(is_allowed) {
        let advice =
            format!("use letters, digits and -_.@:+, at most {} bytes", limits::NAME_BYTES);
        report.error(at, format!("`{}` is not a valid name", name.escape_debug()), advice);
    }
}
