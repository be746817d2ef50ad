//! Whether the warm cost depends on the policy's size, the active roles or the path's depth.

use std::fmt::Write;

use anyhow::Result;

use crate::agent::{Agent, open_window};
use crate::enforcers::Enforcer;
use crate::stage::{DISK, GOVERNED, Stage};
use crate::table::{self, count};
use crate::work::Workload;

#[derive(Clone, Copy)]
struct Shape {
    objects: u32,
    roles: u32,
    /// Of the file beneath its object.
    depth: usize,
}

const PLAIN: Shape = Shape { objects: 10, roles: 1, depth: 3 };
const SHAPES: [Shape; 4] = [
    PLAIN,
    Shape { objects: 100_000, ..PLAIN },
    Shape { roles: 25, ..PLAIN },
    Shape { depth: 30, ..PLAIN },
];

pub fn compare(stage: &Stage) -> Result<()> {
    table::heading(["Objects", "Active roles", "Depth", "open+close", "read"]);
    for shape in SHAPES {
        let path = format!("{GOVERNED}/{}file", "d/".repeat(shape.depth - 1));
        stage.put(&path)?;
        let costs = |enforcer: Enforcer| -> Result<[i128; 2]> {
            let cost = |workload| enforcer.measure(workload, &path).map(i128::from);
            Ok([cost(Workload::Open)?, cost(Workload::Read)?])
        };
        let bare = costs(Enforcer::None)?;
        let ours = costs(Agent::start(stage, &shape.policy()?)?.into())?;
        let Shape { objects, roles, depth } = shape;
        let added = [0, 1].map(|index| count(ours[index] - bare[index]));
        table::row([count(objects), count(roles), depth.to_string()].into_iter().chain(added));
    }
    Ok(())
}

impl Shape {
    /// Only the last role has the grant.
    fn policy(self) -> Result<String> {
        let mut text = format!("version = 1\ntimezone = 'UTC'\n[objects]\no0 = ['{GOVERNED}']\n");
        for object in 1..self.objects {
            writeln!(text, "o{object} = ['{DISK}/o{object}']")?;
        }
        let roles: Vec<String> = (0..self.roles).map(|role| format!("r{role}")).collect();
        for (index, role) in roles.iter().enumerate() {
            let object = u8::from(index + 1 < roles.len());
            writeln!(
                text,
                "[roles.{role}]\nwhen = '{}'\nallow.o{object} = ['read']",
                open_window()
            )?;
        }
        writeln!(text, "[users.root]\nroles = {roles:?}\ndefault = {roles:?}")?;
        Ok(text)
    }
}
