//! `[objects]` and `[[paths]]`.

use rbac_terms::{Location, ObjectId, limits};

use super::keys::{further_paths, object, public, section};
use super::node::Node;
use super::scope::Scope;
use crate::{Circumstances, Object};

impl Scope<'_> {
    pub(super) fn read_objects(&mut self) {
        let (entries, first) =
            (self.definitions(&section::OBJECTS, limits::OBJECTS), self.policy.objects.len());
        for entry in &entries {
            let node = &entry.node;
            node.check_keys(&object::TABLE, self.report);
            self.read_hosts(node, &object::HOSTS, entry.at);
            let paths = node.find(&object::PATHS, self.report).map(Node::items);
            let tcp = node.get(&object::TCP);
            if node.is_table() && tcp.is_none() {
                node.require(&object::PATHS, r#"["/srv/data"]"#, self.report);
            }
            if let Some(tcp) = tcp.filter(|it| it.items().is_empty()) {
                self.report.error(tcp.at, "the object has no ports", "list one, or remove `tcp`");
            }
            if paths.is_some_and(<[Node]>::is_empty) {
                self.report.error(
                    node.at,
                    "the object has no paths",
                    "list at least one absolute path",
                );
            }

            let object = Object {
                at: entry.at,
                paths: paths
                    .unwrap_or_default()
                    .iter()
                    .filter_map(|path| self.path(path))
                    .collect(),
                ports: (node.list(&object::TCP).iter())
                    .filter_map(|port| Some((port.parsed("", self.report)?, port.at)))
                    .collect(),
                public: Vec::new(),
                partly_public: Vec::new(),
                mode: node.choice(&object::MODE, self.report).unwrap_or(self.mode),
                log_allowed: node.choice(&object::AUDIT, self.report).unwrap_or(false),
                sockets: node.flag(&object::SOCKETS, self.report),
                core_dumps: node.flag(&object::CORE_DUMPS, self.report),
                domain: self.domain,
                level: None,
                needs_grant: true,
                categories: Default::default(),
                description: self.description(node, &object::DESCRIPTION),
            };
            let name = self.qualified(&entry.key);
            if self.policy.objects.id(&name).is_some() {
                let advice = "choose another name; `[[paths]]` adds files to it";
                self.report.error(entry.at, format!("`{name}` comes with the lock"), advice);
            }
            self.policy.objects.push(name, object);
        }
        // `using` may name an object that comes later.
        for (id, entry) in (first..).map(ObjectId).zip(entries) {
            for item in entry.node.list(&object::PUBLIC) {
                item.check_keys(&public::TABLE, self.report);
                for grant in self.grants_in(item, &public::OPS, (item.at, Some(id)), None) {
                    match grant.only {
                        Circumstances::NONE => self.policy.objects[id].public.push(grant.op),
                        _ => self.policy.objects[id].partly_public.push(grant),
                    }
                }
            }
        }
    }

    /// `[[paths]]` adds to an object that another file defines.
    pub(super) fn read_further_paths(&mut self) {
        for table in self.sections(&section::PATHS).flat_map(Node::items) {
            table.check_keys(&further_paths::TABLE, self.report);
            let object =
                table.find(&further_paths::OBJECT, self.report).and_then(|node| self.object(node));
            let written = table.find(&further_paths::PATHS, self.report);
            let written = written.map_or(&[][..], Node::items);
            let paths: Vec<_> = written.iter().filter_map(|path| self.path(path)).collect();
            if let Some(object) = object {
                self.policy.objects[object].paths.extend(paths);
            }
        }
    }

    fn path(&mut self, node: &Node) -> Option<(String, Location)> {
        let text = node.text(self.report)?;
        let checked = normal_path(text).and_then(|path| {
            if path.contains("**") {
                Err((
                    "has `**` in it".to_owned(),
                    "`*` matches within one name, and a directory covers everything beneath it"
                        .to_owned(),
                ))
            } else {
                Ok(path)
            }
        });
        let shown = text.escape_debug();
        checked
            .map(|path| (path, node.at))
            .map_err(|(fault, advice)| {
                self.report.error(node.at, format!("the path `{shown}` {fault}"), advice)
            })
            .ok()
    }
}

/// Drops `.` and extra slashes. The error is what is wrong with the path, and what to do.
pub fn normal_path(text: &str) -> Result<String, (String, String)> {
    let refuse = |fault: &str, advice: &str| Err((fault.to_owned(), advice.to_owned()));
    let names: Vec<&str> =
        text.split('/').filter(|name| !name.is_empty() && *name != ".").collect();
    if !text.starts_with('/') {
        refuse("is relative", "write it from the root, starting with /")
    } else if names.contains(&"..") {
        refuse("has `..` in it", "write the path that it leads to")
    } else if text.contains('\0') {
        refuse("has a NUL character in it", "remove it")
    } else if names.len() > limits::PATH_DEPTH {
        refuse(
            &format!("is more than {} levels deep", limits::PATH_DEPTH),
            "name a directory above it",
        )
    } else if names.iter().any(|name| name.len() > limits::FILE_NAME_BYTES) {
        refuse("has a name longer than 255 bytes", "no file can have that name; correct it")
    } else {
        Ok(format!("/{}", names.join("/")))
    }
}
