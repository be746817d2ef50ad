//! What can still be made out of policies that do not load: which files to shut.

use std::collections::BTreeMap;

use jiff::tz::TimeZone;
use rbac_terms::{DomainId, Files, INIT, Location, Mode, Name, Op, Report};

use super::declaration::{Choice, PolicyKey};
use super::documents::{Documents, Domain, Flaws};
use super::keys::{further_paths, object, public, section, setting, user};
use super::loaded::Loaded;
use super::node::{Entry, Node, Value};
use super::objects::normal_path;
use crate::paths::{Claim, Graph};
use crate::{Object, Policy, Port, Subject, paths, service_name};

/// A policy with no roles. It has each path that one of the sources puts in an object, and
/// confines whomever one of them does. Audit mode and `public` are kept where all agree, so that
/// a slip elsewhere in the file does not shut the programs that would mend it.
///
/// The snapshot is that of the first source. If that one `was_accepted` and has a lock, it keeps the lock,
/// and no other source has a say.
pub fn remains(
    sources: &mut [(&str, &mut dyn Files)],
    was_accepted: bool,
    zone: TimeZone,
) -> Loaded {
    let mut found =
        Remains { policy: Policy::empty(zone), claims: BTreeMap::new(), ports: BTreeMap::new() };
    found.policy.mode = Mode::Audit;
    let (mut report, mut snapshot) = (Report::default(), None);
    for (path, files) in sources {
        let mut documents = Documents::new(path, *files, Flaws::ReadAround);
        let domains = documents.gather_domains(path, &mut report);
        found.add_source(&domains);
        let main = domains.first().and_then(|top| top.documents.first());
        let main = main.filter(|_| was_accepted && snapshot.is_none());
        let lock = main.and_then(|main| super::lock::read(main, found.policy.mode, &mut report));
        report = report.without_findings();
        snapshot.get_or_insert(documents.snapshot);
        if let Some(lock) = lock {
            found.policy.add_lock(lock);
            break;
        }
    }
    Loaded { policy: found.finish(), snapshot: snapshot.unwrap_or_default(), report }
}

struct Remains {
    policy: Policy,
    /// By path.
    claims: BTreeMap<String, SalvagedPath>,
    ports: BTreeMap<Port, SalvagedPath>,
}

#[derive(Clone)]
struct SalvagedPath {
    object: String,
    at: Location,
    is_audited: bool,
    sockets: bool,
    public: Vec<Op>,
}

impl SalvagedPath {
    fn agree_with(&mut self, other: &Self) {
        self.is_audited &= other.is_audited;
        self.sockets |= other.sockets;
        self.public.retain(|op| other.public.contains(op));
    }
}

impl Remains {
    fn add_source(&mut self, domains: &[Domain]) {
        let Some(main) = domains.first().and_then(|top| top.documents.first()) else { return };
        let audits_all = audits(main, &setting::MODE).unwrap_or(false);
        self.policy.required |= main.get(&setting::REQUIRED).is_some_and(is_true);
        if !audits_all {
            self.policy.mode = Mode::Enforce;
        }
        for domain in domains {
            let audits_domain = domain
                .documents
                .first()
                .and_then(|main| audits(main, &setting::MODE))
                .unwrap_or(audits_all);
            let sections = |key: &'static PolicyKey| {
                domain.documents.iter().filter_map(move |document| document.get(key))
            };
            let labelled: Vec<&str> = sections(&section::MAC).flat_map(words).collect();
            let mut defined = BTreeMap::new();
            for entry in sections(&section::OBJECTS).flat_map(entries) {
                // An object with a level needs that level as well, and nobody has one now.
                let public =
                    entry.node.get(&object::PUBLIC).filter(|_| !labelled.contains(&&*entry.key));
                let claim = SalvagedPath {
                    object: entry.key.to_string(),
                    at: entry.at,
                    is_audited: audits(&entry.node, &object::MODE).unwrap_or(audits_domain),
                    sockets: entry.node.get(&object::SOCKETS).is_some_and(is_true),
                    public: public
                        .into_iter()
                        .flat_map(Node::items)
                        .filter_map(always_public)
                        .flat_map(words)
                        .flat_map(str::parse)
                        .collect(),
                };
                // Under any key, since the slip may be in `paths`.
                let paths = words(&entry.node).into_iter().flat_map(normal_path);
                paths.for_each(|path| self.claim(path, &claim));
                for port in words(&entry.node).into_iter().flat_map(str::parse) {
                    self.ports.entry(port).or_insert_with(|| claim.clone()).agree_with(&claim);
                }
                defined.insert(&*entry.key, claim);
            }
            for table in sections(&section::PATHS).flat_map(Node::items) {
                let name = table
                    .get(&further_paths::OBJECT)
                    .and_then(|node| words(node).pop())
                    .unwrap_or("paths");
                let claim = defined.get(name).cloned().unwrap_or_else(|| SalvagedPath {
                    sockets: false,
                    object: name.to_owned(),
                    at: table.at,
                    is_audited: audits_domain,
                    public: Vec::new(),
                });
                let paths = words(table).into_iter().flat_map(normal_path);
                paths.for_each(|path| self.claim(path, &claim));
            }
            for entry in sections(&section::USERS).flat_map(entries) {
                confine(&mut self.policy.users, &entry.key, &entry.node);
            }
            let mut services = BTreeMap::new();
            for entry in sections(&section::SERVICES).flat_map(entries) {
                confine(&mut services, &entry.key, &entry.node);
            }
            let named =
                services.into_iter().map(|(name, it)| (Name::from(service_name(&name)), it));
            self.policy.services.extend(named.filter(|(name, _)| &**name != INIT));
            for entry in sections(&section::GROUPS).flat_map(entries) {
                confine(&mut self.policy.groups, &entry.key, &entry.node);
            }
        }
    }

    fn claim(&mut self, path: String, claim: &SalvagedPath) {
        self.claims.entry(path).or_insert_with(|| claim.clone()).agree_with(claim);
    }

    /// The fault may be that the patterns are too many, and then they must not keep the rest open.
    fn drop_patterns_until_they_fit(&mut self) {
        while self.claims.keys().any(|path| paths::is_pattern(path)) {
            let keys: Vec<_> = self.claims.keys().map(|path| paths::key_of(path)).collect();
            let claims = keys.iter().map(|key| Claim {
                key,
                owner: Some(()),
                patterns: paths::patterns_in(key),
            });
            if Graph::of(claims, (), ()).is_ok() {
                return;
            }
            let mut patterns: Vec<String> =
                self.claims.keys().filter(|it| paths::is_pattern(it)).cloned().collect();
            patterns.sort_by_key(|path| path.matches('*').count());
            patterns[patterns.len() / 2..].iter().for_each(|path| _ = self.claims.remove(path));
        }
    }

    fn finish(mut self) -> Policy {
        for (path, _) in self.policy.objects.iter().flat_map(|(_, built_in)| &built_in.paths) {
            self.claims.remove(path);
        }
        self.drop_patterns_until_they_fit();
        if self.policy.service_automaton().is_err() {
            self.policy.services.clear();
        }
        let mut objects: BTreeMap<_, (Vec<_>, Vec<_>)> = BTreeMap::new();
        for (path, SalvagedPath { object, at, is_audited, sockets, public }) in self.claims {
            objects.entry((object, is_audited, sockets, public)).or_default().0.push((path, at));
        }
        for (port, SalvagedPath { object, at, is_audited, sockets, public }) in self.ports {
            objects.entry((object, is_audited, sockets, public)).or_default().1.push((port, at));
        }
        for ((mut name, is_audited, sockets, public), (paths, ports)) in objects {
            while self.policy.objects.id(&name).is_some() {
                name.push('+');
            }
            let object = Object {
                at: paths.first().map_or_else(Location::default, |(_, at)| *at),
                paths,
                ports,
                public,
                partly_public: Vec::new(),
                mode: if is_audited { Mode::Audit } else { Mode::Enforce },
                log_allowed: false,
                core_dumps: false,
                sockets,
                domain: DomainId::default(),
                level: None,
                needs_grant: true,
                categories: Default::default(),
                description: None,
            };
            self.policy.objects.push(name.into(), object);
        }
        self.policy
    }
}

/// TOML reads `[users.ann.lee]` as a table within `ann`.
fn confine(subjects: &mut BTreeMap<Name, Subject>, name: &str, node: &Node) {
    if node.get(&user::CONFINED).is_some_and(is_true) {
        subjects.insert(name.into(), Subject { at: node.at, confined: true, ..Subject::default() });
    }
    for inner in entries(node) {
        confine(subjects, &format!("{name}.{}", inner.key), &inner.node);
    }
}

/// A table with any other key than `ops` may be for only some programs or files.
fn always_public(item: &Node) -> Option<&Node> {
    if item.is_table() {
        item.get(&public::OPS).filter(|_| entries(item).len() == 1)
    } else {
        Some(item)
    }
}

/// Whatever is not plainly false.
fn is_true(node: &Node) -> bool {
    !matches!(node.value, Value::Boolean(false))
}

fn audits(table: &Node, key: &PolicyKey<Choice<Mode>>) -> Option<bool> {
    table.get(key)?;
    Some(table.choice(key, &mut Report::default()) == Some(Mode::Audit))
}

fn entries(node: &Node) -> Vec<&Entry> {
    match &node.value {
        Value::Table(entries) => entries.iter().collect(),
        Value::List(items) => items.iter().flat_map(entries).collect(),
        _ => Vec::new(),
    }
}

/// Each key and each text at any depth, except an object's description.
fn words(node: &Node) -> Vec<&str> {
    match &node.value {
        Value::Text(text) => vec![text],
        Value::List(items) => items.iter().flat_map(words).collect(),
        Value::Table(entries) => {
            let is_prose = |it: &Entry| {
                &*it.key == object::DESCRIPTION.name
                    && node.get(&object::PATHS).is_some()
                    && !it.node.is_table()
            };
            let entries = entries.iter().filter(|it| !is_prose(it));
            entries.flat_map(|it| words(&it.node).into_iter().chain([&*it.key])).collect()
        }
        _ => Vec::new(),
    }
}
