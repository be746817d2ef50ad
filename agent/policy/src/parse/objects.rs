//! `[objects]` and `[[paths]]`.

use rbac_terms::diagnostic::Location;
use rbac_terms::limits;

use super::node::Node;
use super::scope::{MODES, Scope};
use crate::Object;

impl Scope<'_> {
    pub(super) fn read_objects(&mut self) {
        for entry in self.definitions("objects", limits::OBJECTS) {
            let node = &entry.node;
            node.allow_keys_if_table(
                &["paths", "public", "mode", "audit", "sockets", "description", "hosts"],
                self.report,
            );
            self.read_hosts(node, entry.at);
            let paths = node.main_value("paths", "[\"/srv/data\"]", self.report).map(Node::items);
            if paths.is_some_and(<[Node]>::is_empty) {
                self.report.error(
                    node.at,
                    "the object has no paths",
                    "list at least one absolute path",
                );
            }
            let audit = node
                .get("audit")
                .and_then(|audit| audit.choice(&[("denied", false), ("all", true)], self.report));
            let object = Object {
                at: entry.at,
                paths: paths
                    .unwrap_or_default()
                    .iter()
                    .filter_map(|path| self.path(path))
                    .collect(),
                public: node.get("public").map_or_else(Vec::new, |ops| self.ops(ops)),
                mode: node
                    .get("mode")
                    .and_then(|mode| mode.choice(&MODES, self.report))
                    .unwrap_or(self.mode),
                log_allowed: audit.unwrap_or(false),
                sockets: node.get("sockets").and_then(|it| it.boolean(self.report)) == Some(true),
                domain: self.domain,
                level: None,
                needs_grant: true,
                categories: Default::default(),
                description: self.description(node),
            };
            let name = self.qualified(&entry.key);
            self.policy.objects.push(name, object);
        }
    }

    /// `[[paths]]` adds to an object that another file defines.
    pub(super) fn read_further_paths(&mut self) {
        for table in self.sections("paths").flat_map(Node::items) {
            table.allow_keys(&["object", "paths"], self.report);
            let object = table.require("object", "\"logs\"", self.report).and_then(|node| {
                let name = node.text(self.report)?;
                self.object_named(name, node.at)
            });
            let written = table.require("paths", "[\"/srv/data\"]", self.report);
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
