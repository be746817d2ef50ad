//! The names that lead from a filesystem's root to its objects.

use std::collections::HashMap;

use rbac_common::limits::ROWS;
use rbac_common::temporary::originals;
use rbac_common::{CHUNK_BYTES, Entry, Key, Place, Row};
use rbac_policy::paths::{Graph, Machine, Node};

use crate::TooLarge;
use crate::globs::Globs;

pub struct Trie<'a> {
    pub rows: Vec<Row>,
    pub entries: &'a mut Vec<Entry>,
    pub globs: &'a mut Globs,
    /// The node that each chunk of a long name leads to. They are numbered above all rows.
    pub chunks: HashMap<Key, u32>,
}

/// Which object each path beneath a directory has. Shapes within it are known by their first row.
#[derive(PartialEq, Eq, Hash)]
struct Shape<'a> {
    object: u32,
    names: Vec<(&'a [u8], Child)>,
    machine: Option<usize>,
}

/// The shape of a name, and whether it owns its copies.
type Child = (u32, bool);

/// For each state its edges, and the shape of a name that ends there.
type MachineShape<'a> = Vec<(&'a [(u8, usize)], Option<usize>, Option<Child>)>;

#[derive(Clone, Copy)]
struct AddedNode {
    place: Place,
    shape: u32,
    /// The object of the policy paths at and beneath it; the unknown one if they have several.
    claimant: Option<u32>,
}

impl AddedNode {
    fn as_child(self) -> Child {
        (self.shape, self.place.has(Place::NAMED))
    }
}

#[derive(Clone, Copy)]
struct AddedMachine {
    start: u32,
    shape: usize,
    /// Of the rows that it leads to.
    flags: u16,
    /// The shape of all that it leads to, if they have one.
    sole_shape: Option<u32>,
}

/// What has been added of one graph.
#[derive(Default)]
struct Added<'a> {
    nodes: Vec<AddedNode>,
    machines: HashMap<usize, AddedMachine>,
    shapes: HashMap<Shape<'a>, u32>,
    machine_shapes: HashMap<MachineShape<'a>, usize>,
}

impl Trie<'_> {
    /// Returns each node's place. The graph's owners are rows, and each place gets `flags`.
    pub fn add(&mut self, graph: &Graph<u32>, flags: u32) -> Result<Vec<Place>, TooLarge> {
        let mut added = Added::default();
        for node in &graph.nodes {
            let own = [
                (node.is_named, Place::NAMED),
                (node.is_matched, Place::MATCHED),
                (!node.is_spelled_out, Place::LOOSE),
                (node.is_watched, Place::WATCHED),
            ];
            let flags = own.iter().filter(|it| it.0).fold(flags, |all, it| all | it.1);
            let by_pattern =
                node.machine.iter().flat_map(|it| graph.machines[*it].ends.iter().flatten());
            let children = node.names.iter().map(|(_, child)| child).chain(by_pattern);
            let claimant = (children.filter_map(|it| added.nodes[*it].claimant))
                .chain(node.is_named.then_some(node.owner))
                .reduce(|one, other| if one == other { one } else { Row::UNKNOWN });
            let next = if node.names.is_empty() && node.machine.is_none() {
                AddedNode { place: Place::new(node.owner, flags), shape: node.owner, claimant }
            } else {
                let (row, shape) = self.add_directory(graph, node, &mut added)?;
                if let Some(object) = claimant.filter(|it| *it != Row::UNKNOWN && !node.is_matched)
                {
                    let value = Place::new(object, 0).0.into();
                    self.entries.push(Entry { key: Key::sole_object(row), value });
                }
                AddedNode { place: Place::new(row, flags | Place::ANCESTOR), shape, claimant }
            };
            added.nodes.push(next);
        }
        Ok(added.nodes.iter().map(|node| node.place).collect())
    }

    /// Returns its row and its shape.
    fn add_directory<'a>(
        &mut self,
        graph: &'a Graph<u32>,
        node: &'a Node<u32>,
        added: &mut Added<'a>,
    ) -> Result<(u32, u32), TooLarge> {
        let (row, object) = (self.rows.len() as u32, node.owner);
        if row >= ROWS {
            return Err(TooLarge("objects and directories"));
        }
        let mut copy = self.rows[object as usize];
        for (name, child) in &node.names {
            let place = added.nodes[*child].place;
            copy.flags |= self.rows[place.row() as usize].flags & Row::ENFORCED_WITHIN;
            self.add_name(row, name, place);
        }
        let machine =
            node.machine.map(|it| self.add_machine(it, &graph.machines[it], added)).transpose()?;
        if let Some(machine) = machine {
            copy.flags |= Row::PATTERNS | (machine.flags & Row::ENFORCED_WITHIN);
            self.entries.push(Entry { key: Key::patterns(row), value: machine.start.into() });
        }
        self.rows.push(copy);

        let mut names: Vec<_> =
            node.names.iter().map(|(name, it)| (*name, added.nodes[*it].as_child())).collect();
        let is_plain = machine.is_none_or(|it| it.sole_shape == Some(object))
            && names.iter().all(|(_, (shape, _))| *shape == object);
        // A name in the directory's own object says nothing, unless it would otherwise be matched, or
        // it or its copies would be another's copies.
        let machine = machine.map(|it| it.shape);
        names.retain(|(name, (shape, _))| {
            let may_be_copy = originals(name).next().is_some() || matches!(name, [b'.' | b'#', ..]);
            *shape != object || machine.is_some() || may_be_copy
        });
        let shape = if is_plain {
            object
        } else {
            *added.shapes.entry(Shape { object, names, machine }).or_insert(row)
        };
        if shape != row {
            self.entries.push(Entry { key: Key::alike(row), value: Place::new(shape, 0).0.into() });
        }
        Ok((row, shape))
    }

    fn add_machine<'a>(
        &mut self,
        number: usize,
        Machine { automaton, ends }: &'a Machine,
        added: &mut Added<'a>,
    ) -> Result<AddedMachine, TooLarge> {
        if let Some(known) = added.machines.get(&number) {
            return Ok(*known);
        }
        let ends: Vec<Option<AddedNode>> =
            ends.iter().map(|it| it.map(|it| added.nodes[it])).collect();
        let start = self.globs.add(automaton, |state| ends[state].map_or(0, |it| it.place.0))?;
        let states = automaton.states.iter().zip(&ends);
        let shape = states
            .map(|(it, end)| (&*it.edges, it.otherwise, end.map(AddedNode::as_child)))
            .collect();
        let reached = || ends.iter().flatten();
        let machine = AddedMachine {
            start,
            shape: *added.machine_shapes.entry(shape).or_insert(number),
            flags: reached().fold(0, |all, it| all | self.rows[it.place.row() as usize].flags),
            sole_shape: reached()
                .next()
                .map(|it| it.shape)
                .filter(|first| reached().all(|it| it.shape == *first)),
        };
        added.machines.insert(number, machine);
        Ok(machine)
    }

    fn add_name(&mut self, mut node: u32, name: &[u8], place: Place) {
        for (index, bytes) in name.chunks(CHUNK_BYTES).enumerate() {
            let mut chunk = [0; CHUNK_BYTES];
            chunk[..bytes.len()].copy_from_slice(bytes);
            let remaining = name.len() - index * CHUNK_BYTES;
            let key = Key::name(node, remaining as u32, bytemuck::cast(chunk));
            if remaining <= CHUNK_BYTES {
                return self.entries.push(Entry { key, value: place.0.into() });
            }
            let fresh = ROWS + self.chunks.len() as u32;
            node = *self.chunks.entry(key).or_insert_with(|| {
                self.entries.push(Entry { key, value: fresh.into() });
                fresh
            });
        }
    }
}
