//! Objects' rows, and the trie of names that leads to them.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use rbac_common::image::{Place, Row};
use rbac_common::limits::ROWS;
use rbac_common::table::{CHUNK_BYTES, Entry, Key};
use rbac_model::policy::{Mode, Object, Op, Policy};

use crate::{Layout, Settled, TooLarge, UNKNOWN_LABEL, bit_of, label_of, row_of};

pub fn compile(
    policy: &Policy,
    layout: &Layout,
    entries: &mut Vec<Entry>,
) -> Result<Vec<Row>, TooLarge> {
    let audits = |is_audit: bool| if is_audit { Row::AUDIT_ONLY } else { Row::ENFORCED_WITHIN };
    let all_audit =
        policy.mode == Mode::Audit && policy.objects.iter().all(|(_, it)| it.mode == Mode::Audit);
    let outside_flags = (audits(policy.mode == Mode::Audit) & Row::AUDIT_ONLY)
        | if policy.denies_anything() { Row::HOOKS_NEEDED } else { 0 };
    let mut rows = vec![
        Row { object: Row::OUTSIDE, public: u16::MAX, flags: outside_flags, label: 0 },
        Row { object: Row::UNKNOWN, public: 0, flags: audits(all_audit), label: UNKNOWN_LABEL },
    ];
    rows.extend(policy.objects.iter().map(|(id, object)| {
        Row {
            object: row_of(id),
            public: Op::ALL
                .into_iter()
                .filter(|op| object.is_public(*op))
                .fold(0, |all, op| all | bit_of(op).0 as u16),
            flags: audits(object.mode == Mode::Audit) | needs(object),
            label: label_of(policy.objects.name(id)),
        }
    }));

    let linked = layout.linked();
    let mut trie = Trie { rows, entries, chunks: HashMap::new() };
    for (device, claims) in &layout.filesystems {
        let flags = if linked.contains(device) { Place::LINKS } else { 0 };
        let ambiguous = layout.ambiguous.get(device).into_iter().flatten();
        let rows = claims.iter().map(|(path, object)| (Path::new(path), row_of(*object)));
        let top = Node::of(rows.chain(ambiguous.map(|path| (&**path, Row::UNKNOWN))));
        let root = trie.add(&top, Row::OUTSIDE, flags)?;
        trie.entries.push(Entry { key: Key::filesystem(*device), value: root.beneath().0.into() });
    }
    let bound = layout.links.iter().map(|(file, object)| Entry {
        key: Key::link(*file),
        value: Place::new(row_of(*object), Place::LINKS).0.into(),
    });
    trie.entries.extend(bound);
    for device in &layout.unscanned {
        add_unsearched(*device, layout, trie.entries);
    }
    Ok(trie.rows)
}

fn add_unsearched(device: u32, layout: &Layout, entries: &mut Vec<Entry>) {
    let nothing = Settled::default();
    let settled = layout.settled.get(&device).unwrap_or(&nothing);
    let place = |row| u64::from(Place::new(row, Place::LINKS).0);
    let value = place(Row::UNKNOWN) | u64::from(settled.before) << 32;
    entries.push(Entry { key: Key::other_links(device), value });
    for object in &settled.objects {
        entries.push(Entry { key: Key::settled_object(device, row_of(*object)), value: 1 });
    }
    for file in settled.outside.iter().filter(|file| !layout.links.contains_key(file)) {
        entries.push(Entry { key: Key::link(*file), value: place(Row::OUTSIDE) });
    }
}

fn needs(object: &Object) -> u16 {
    let flags = [
        (object.needs_grant, Row::NEEDS_GRANT),
        (object.level.is_some(), Row::NEEDS_LEVEL),
        (object.log_allowed, Row::LOG_ALLOWED),
    ];
    flags.into_iter().filter(|(is_set, _)| *is_set).fold(0, |all, (_, flag)| all | flag)
}

#[derive(Default)]
struct Node<'a> {
    /// Its object's, if it is a policy path.
    row: Option<u32>,
    children: BTreeMap<&'a OsStr, Node<'a>>,
}

impl<'a> Node<'a> {
    /// Of two claims on one path, the later stands.
    fn of(claims: impl Iterator<Item = (&'a Path, u32)>) -> Self {
        let mut root = Self::default();
        for (path, row) in claims {
            let names = path.components().filter(|name| matches!(name, Component::Normal(_)));
            names
                .fold(&mut root, |node, name| node.children.entry(name.as_os_str()).or_default())
                .row = Some(row);
        }
        root
    }
}

struct Trie<'a> {
    rows: Vec<Row>,
    entries: &'a mut Vec<Entry>,
    /// The node that each chunk of a long name leads to. They are numbered above all rows.
    chunks: HashMap<Key, u32>,
}

impl Trie<'_> {
    /// `above` is the row of the object that the node's directory is in.
    fn add(&mut self, node: &Node, above: u32, flags: u32) -> Result<Place, TooLarge> {
        let object = node.row.unwrap_or(above);
        let named = if node.row.is_some() { Place::NAMED } else { 0 };
        if node.children.is_empty() {
            return Ok(Place::new(object, flags | named));
        }
        let row = self.rows.len();
        if row >= ROWS as usize {
            return Err(TooLarge("objects and directories"));
        }
        self.rows.push(self.rows[object as usize]);
        for (name, child) in &node.children {
            let place = self.add(child, object, flags)?;
            self.rows[row].flags |= self.rows[place.row() as usize].flags & Row::ENFORCED_WITHIN;
            self.add_name(row as u32, name.as_bytes(), place);
        }
        Ok(Place::new(row as u32, flags | named | Place::ANCESTOR))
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
