//! What `learn` adds to the policy, and that as TOML.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use rbac_terms::{Name, Op};
use serde::Serialize;

use super::earlier::{Earlier, HEADING};
use super::spelling::{comment, quoted};

pub type Ops = BTreeSet<Op>;

#[derive(Clone, Default, Serialize)]
pub struct Proposal {
    /// Role, then object.
    pub grants: BTreeMap<Name, BTreeMap<Name, Ops>>,
    /// For users who had no role active: a role of their own, active by default.
    pub new_roles: BTreeMap<Name, Name>,
    /// The same for services.
    pub new_services: BTreeMap<Name, Name>,
    /// For files in no object that a confined session used.
    pub new_objects: BTreeMap<Name, Vec<String>>,
    /// For objects that the policy has.
    pub new_paths: BTreeMap<Name, BTreeSet<String>>,
    /// For an object whose grants here hold only for one program, that program's object.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub using: BTreeMap<Name, Name>,
    /// Those of them that the policy lacks, each with its binary.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub new_programs: BTreeMap<Name, String>,
    pub notes: BTreeSet<String>,
    /// Those of the notes that tell of something which enforcement may still refuse.
    pub unsolved: BTreeSet<String>,
}

impl Proposal {
    pub fn give_up(&mut self, note: String) {
        self.notes.insert(note.clone());
        self.unsolved.insert(note);
    }

    pub fn grant(&mut self, role: Name, object: Name, ops: Ops) {
        let all = self.grants.entry(role).or_default().entry(object).or_default();
        all.extend(ops);
        if all.contains(&Op::Write) {
            all.retain(|op| !op.is_part_of_write());
        }
    }

    pub fn toml(&self, earlier: &Earlier) -> String {
        let mut text = format!("{HEADING}\n");
        if let Some(path) = &earlier.path {
            text.push_str(&comment(&format!(
                "It keeps all that {path} had, and replaces that file."
            )));
        }
        text.extend(self.notes.difference(&self.unsolved).map(|note| comment(note)));
        if self.new_paths.len() + self.new_objects.len() + self.new_services.len() > 0 {
            text.push_str(
                "# Added paths and services bring rules that audit mode has not watched. Reload, repeat\n\
                 # the work and learn again before you enforce.\n",
            );
        }
        if !self.unsolved.is_empty() {
            text.push_str("#\n# NOT SOLVED by this file:\n");
            text.extend(self.unsolved.iter().map(|note| comment(note)));
        } else if self.grants.is_empty() && self.new_paths.is_empty() {
            text.push_str("# No grant is missing.\n");
        }
        // A path that now needs other grants leaves the object that was made for it before.
        let moved: BTreeSet<String> =
            self.new_objects.values().flatten().map(|it| path_line(it)).collect();
        let mut kept = earlier.lines().filter(|line| !moved.contains(*line)).peekable();
        text.extend(kept.peek().map(|_| "\n"));
        text.extend(kept.flat_map(|line| [line, "\n"]));
        self.write_tables(&mut text);
        text.trim_end().to_owned()
    }

    fn write_tables(&self, text: &mut String) {
        fn lines<'a>(paths: impl IntoIterator<Item = &'a String>) -> String {
            paths.into_iter().map(|path| path_line(path) + "\n").collect()
        }

        for (name, paths) in &self.new_objects {
            // Public, so that making an object of them takes nothing from anyone else.
            let _ = write!(
                text,
                "\n[objects.{name}]\npublic = [\"read\", \"write\", \"execute\"]\npaths = [\n{}]\n",
                lines(paths)
            );
        }
        for (name, path) in &self.new_programs {
            let _ = write!(
                text,
                "\n[objects.{name}]\npublic = [\"read\", \"execute\"]\npaths = [{}]\n",
                quoted(path)
            );
        }
        for (object, paths) in &self.new_paths {
            let (object, paths) = (quoted(object), lines(paths));
            let _ = write!(text, "\n[[paths]]\nobject = {object}\npaths = [\n{paths}]\n");
        }
        for (user, role) in &self.new_roles {
            let (user, role) = (quoted(user), quoted(role));
            let _ = write!(
                text,
                "\n[roles.{role}]\n\n[users.{user}]\nroles = [{role}]\ndefault = [{role}]\n"
            );
        }
        for (unit, role) in &self.new_services {
            let (unit, role) = (quoted(unit), quoted(role));
            let _ = write!(text, "\n[roles.{role}]\n\n[services.{unit}]\nroles = [{role}]\n");
        }
        for (role, objects) in &self.grants {
            for (object, ops) in objects {
                let using = self.using.get(object).map(|it| format!("using = [{}]\n", quoted(it)));
                let (role, object) = (quoted(role), quoted(object));
                let ops = ops.iter().map(|op| quoted(op.name())).collect::<Vec<_>>().join(", ");
                let _ =
                    write!(text, "\n[[grants]]\nrole = {role}\nobject = {object}\nops = [{ops}]\n");
                text.extend(using);
            }
        }
    }
}

pub fn path_line(path: &str) -> String {
    format!("  {},", quoted(path))
}

pub fn listed(ops: &Ops) -> String {
    ops.iter().map(|op| op.name()).collect::<Vec<_>>().join(", ")
}

pub fn unused_name(stem: &str, is_taken: impl Fn(&str) -> bool) -> Name {
    let mut names =
        std::iter::once(stem.to_owned()).chain((2..).map(|number| format!("{stem}-{number}")));
    names.find(|name| !is_taken(name)).unwrap_or_default().into()
}
