//! `[[ssd]]`, `[[dsd]]` and `[[walls]]`.

use rbac_terms::{Name, ObjectId, Op};

use super::declaration::PolicyKey;
use super::keys::{MEMBERS, dsd, section, ssd, wall};
use super::node::Node;
use super::scope::{Scope, Sees};
use crate::Separation;

impl Scope<'_> {
    pub(super) fn read_separations(&mut self) {
        for table in self.sections(&section::SSD).flat_map(Node::items) {
            table.check_keys(&ssd::TABLE, self.report);
            let ssd = self.ssd(table);
            self.policy.ssd.extend(ssd);
        }
        for table in self.sections(&section::WALLS).flat_map(Node::items) {
            table.check_keys(&wall::TABLE, self.report);
            let lapses = self.duration(table, &wall::LAPSES);
            let wall = self.separation(table, &wall::ROLES);
            self.policy.walls.extend(wall.map(|wall| Separation { lapses, ..wall }));
        }
        for table in self.sections(&section::DSD).flat_map(Node::items) {
            table.check_keys(&dsd::TABLE, self.report);
            let dsd = self.dsd(table);
            self.policy.dsd.extend(dsd);
        }
    }

    fn ssd(&mut self, table: &Node) -> Option<Separation> {
        let on_enabling = table.choice(&ssd::ON, self.report).unwrap_or(false);
        for key in [&ssd::USERS, &ssd::PERMISSIONS].into_iter().filter(|_| on_enabling) {
            self.refuse_with(table, key, "`on = \"enable\"`, which is about roles alone");
        }
        let of_permissions = table.get(&ssd::PERMISSIONS).is_some();
        if of_permissions {
            self.refuse_with(table, &ssd::ROLES, "`permissions`");
        }
        let users = table.get(&ssd::USERS).map_or_else(Vec::new, |users| self.one_person(users));
        let ssd =
            self.separation(table, if of_permissions { &ssd::PERMISSIONS } else { &ssd::ROLES })?;
        Some(Separation { on_enabling, users, ..ssd })
    }

    fn dsd(&mut self, table: &Node) -> Option<Separation> {
        let per_session = table.choice(&dsd::SCOPE, self.report).unwrap_or(false);
        let per = self.period(table, &dsd::PER);
        if per.is_some() {
            self.refuse_with(table, &dsd::WHEN, "`per`, which may be a schedule itself");
        }
        if per.is_some() && per_session {
            self.refuse_with(table, &dsd::SCOPE, "`per`, since a new session would start afresh");
        }
        Some(Separation { per_session, per, ..self.separation(table, &dsd::ROLES)? })
    }

    fn refuse_with(&mut self, table: &Node, key: &PolicyKey, other: &str) {
        if let Some(node) = table.get(key) {
            let message = format!("`{}` does not go with {other}", key.name);
            self.report.error(node.at, message, "remove it, or write two constraints");
        }
    }

    fn separation(&mut self, table: &Node, key: &PolicyKey) -> Option<Separation> {
        let n = table.count(&ssd::N, self.report).unwrap_or(2) as usize;
        let name = table.get(&ssd::NAME).and_then(|name| name.text(self.report)).map(str::to_owned);
        let when = self.unranked_when(table, &ssd::WHEN);
        let (members, listed) = (key.name, table.require(key, MEMBERS, self.report)?);
        if listed.items().len() < n {
            let message =
                format!("n is {n}, but there are fewer {members}, so this constrains nothing");
            self.report.error(listed.at, message, format!("list more {members}, or lower n"));
        }
        let of_roles = members != ssd::PERMISSIONS.name;
        Some(Separation {
            at: table.at,
            name,
            roles: if of_roles { self.roles(listed) } else { Vec::new() },
            permissions: if of_roles { Vec::new() } else { self.permissions(listed) },
            n,
            when,
            per_session: false,
            domain: self.domain,
            zone: self.zone.clone(),
            on_enabling: false,
            users: Vec::new(),
            per: None,
            lapses: None,
        })
    }

    fn one_person(&mut self, list: &Node) -> Vec<Name> {
        let mut users: Vec<Name> = Vec::new();
        for item in list.items() {
            let Some(name) = item.text(self.report) else { return users };
            if name.starts_with('%') {
                let message = "a group's members cannot be counted as one person";
                self.report.error(item.at, message, "name the users");
            } else if self.is_account_name(name, item.at) && users.contains(&name.into()) {
                self.report.error(item.at, "this user is listed twice", "remove one");
            }
            users.push(name.into());
        }
        if users.len() < 2 {
            let message = "`users` are those who count as one person, so it takes two or more";
            self.report.error(list.at, message, "list them all; the SSD binds everyone else too");
        }
        users
    }

    fn permissions(&mut self, list: &Node) -> Vec<(Op, ObjectId)> {
        let mut permissions = Vec::new();
        for item in list.items() {
            match self.permission(item) {
                Some(it) if permissions.contains(&it) => {
                    self.report.error(item.at, "this permission is listed twice", "remove one")
                }
                it => permissions.extend(it),
            }
        }
        permissions
    }

    fn permission(&mut self, node: &Node) -> Option<(Op, ObjectId)> {
        let text = node.text(self.report)?;
        let parts = match text.split_whitespace().collect::<Vec<_>>()[..] {
            [op, on, object] if on.eq_ignore_ascii_case("on") => op.parse().map(|op| (op, object)),
            _ => Err(format!("`{text}` is not a permission").into()),
        };
        let (op, name): (Op, _) = node.explained(parts, "write `OP on OBJECT`", self.report)?;
        let foreign = self.policy.objects.id(name).filter(|_| self.sees == Sees::All);
        let id = foreign.or_else(|| self.object_named(name, node.at))?;
        if !self.policy.objects[id].governs(op) {
            let message = format!("`{name}` does not govern its sockets, so anyone may connect");
            self.report.error(node.at, message, "add `sockets = true` to the object");
        }
        Some((op, id))
    }
}
