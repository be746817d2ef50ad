//! Objects' rows, and the ways that lead to them: by name, and for some files by inode.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::Path;

use rbac_common::limits::OBJECTS_TRIED;
use rbac_common::{Entry, Key, Ops, Place, Row, Tie};
use rbac_policy::paths::{Claim, Graph};
use rbac_policy::{Object, Policy};
use rbac_terms::{Mode, Op};

use crate::globs::Globs;
use crate::grants::narrowing_of;
use crate::trie::Trie;
use crate::{Layout, Settled, TooLarge, UNKNOWN_LABEL, bit_of, label_of, ops_in, row_of};

pub fn compile(
    policy: &Policy,
    layout: &Layout,
    entries: &mut Vec<Entry>,
    globs: &mut Globs,
) -> Result<Vec<Row>, TooLarge> {
    let audits = |is_audit: bool| if is_audit { Row::AUDIT_ONLY } else { Row::ENFORCED_WITHIN };
    let all_audit =
        policy.mode == Mode::Audit && policy.objects.iter().all(|(_, it)| it.mode == Mode::Audit);
    let outside_flags = (audits(policy.mode == Mode::Audit) & Row::AUDIT_ONLY)
        | if policy.denies_anything() { Row::HOOKS_NEEDED } else { 0 }
        | if policy.governs_anything() { Row::HOOKS_WATCH } else { 0 };
    let mut rows = vec![
        Row { object: Row::OUTSIDE, public: u8::MAX, narrowed: 0, flags: outside_flags, label: 0 },
        Row {
            object: Row::UNKNOWN,
            public: 0,
            narrowed: 0,
            flags: audits(all_audit),
            label: UNKNOWN_LABEL,
        },
    ];
    if policy.governs_sockets() {
        rows[Row::UNKNOWN as usize].flags |= Row::SOCKETS;
    }
    if policy.governs_anything() {
        rows[Row::OUTSIDE as usize].flags |= Row::GOVERNS;
    }
    if policy.would_confine_anyone() {
        rows[Row::OUTSIDE as usize].flags |= Row::CONFINES;
    }
    if policy.revalidate || layout.governs_a_root() {
        rows[Row::OUTSIDE as usize].flags |= Row::CHECKS_LISTING;
    }
    rows.extend(policy.objects.iter().map(|(id, object)| {
        Row {
            object: row_of(id),
            public: ops_in(Ops(u32::MAX))
                .filter(|op| object.is_public(*op))
                .fold(0, |all, op| all | bit_of(op).0 as u8),
            narrowed: Row::PARTLY_PUBLIC
                * u8::from(!object.partly_public.is_empty() || object.public.contains(&Op::Create)),
            flags: audits(object.mode == Mode::Audit) | flags_of(policy, object),
            label: label_of(policy.objects.name(id)),
        }
    }));

    if rows.iter().any(|row| row.has(Row::PORTS)) {
        rows[Row::UNKNOWN as usize].flags |= Row::PORTS;
    }
    for (object, only) in policy.narrow_grants() {
        rows[row_of(object) as usize].narrowed |= narrowing_of(only);
        only.program
            .into_iter()
            .for_each(|it| rows[row_of(it) as usize].narrowed |= Row::IS_PROGRAM);
    }
    policy.created_in().for_each(|it| rows[row_of(it) as usize].narrowed |= Ops::MADE.0 as u8);

    entries.extend(rows.iter().filter(|row| row.has(Row::TIES)).map(|row| Entry {
        key: Key::object_of(Tie::new(row.label, Ops::NONE)),
        value: Place::new(row.object, 0).0.into(),
    }));

    let linked = layout.linked();
    let mut trie = Trie { rows, entries, globs, chunks: HashMap::new() };
    for (device, claims) in &layout.filesystems {
        let flags = if linked.contains(device) { Place::LINKS } else { 0 };
        let claims = claims.iter().map(|(key, object)| Claim {
            key,
            owner: Some(row_of(*object)),
            patterns: layout.patterns_behind(*device, key),
        });
        let marks = [(&layout.ambiguous, Some(Row::UNKNOWN)), (&layout.symlinks, None)];
        let marks = marks.into_iter().flat_map(|(paths, owner)| {
            let paths = paths.get(device).into_iter().flatten();
            paths.map(move |path| Claim { key: path.as_os_str(), owner, patterns: 0 })
        });
        let graph = Graph::of(claims.chain(marks), Row::OUTSIDE, Row::UNKNOWN);
        let graph = graph.map_err(|_| TooLarge("patterns"))?;
        let places = trie.add(&graph, flags)?;
        let place_at = |path: &Path| match graph.nearest(path) {
            (node, true) => places[node].beneath(),
            (node, false) => Place::new(graph.nodes[node].owner, flags),
        };
        let value = place_at("/".as_ref()).0.into();
        trie.entries.push(Entry { key: Key::filesystem(*device), value });
        for (origin, source) in layout.sources.iter().filter(|(_, it)| it.device == *device) {
            let around = u64::from(source.around.map_or(Row::OUTSIDE, row_of));
            let value = around << 32 | u64::from(place_at(&source.top).0);
            trie.entries.push(Entry { key: Key::origin(*origin), value });
            let key = Key::source_volume(*origin);
            trie.entries.extend(source.subvolume.map(|volume| Entry { key, value: volume.into() }));
        }
    }
    trie.entries.extend(layout.has_untold_snapshots.then(|| Entry {
        key: Key::origin(rbac_common::ANY_SUBVOLUME),
        value: u64::from(Row::OUTSIDE) << 32 | u64::from(Place::UNKNOWN.0),
    }));
    // A file has one key in all copies of its filesystem, and each of them may have bound it.
    let mut keys = HashSet::new();
    let bound = layout.links.iter().map(|(file, object)| (file, row_of(*object)));
    let settled = layout.unscanned.iter().filter_map(|device| layout.settled.get(device));
    let outside = settled.flat_map(|it| &it.outside).map(|file| (file, Row::OUTSIDE));
    let links = bound.chain(outside).map(|(file, row)| Entry {
        key: Key::link(*file),
        value: Place::new(row, Place::LINKS).0.into(),
    });
    trie.entries.extend(links.filter(|it| keys.insert(it.key)));
    for device in &layout.unscanned {
        add_unsearched(*device, layout, trie.entries);
    }
    add_possible_objects(layout, trie.entries);
    Ok(trie.rows)
}

/// For files whose name is not known. The first place tried is always the one outside all objects.
fn add_possible_objects(layout: &Layout, entries: &mut Vec<Entry>) {
    let mut possible: BTreeMap<u32, BTreeSet<u32>> = BTreeMap::new();
    for (device, claims) in &layout.filesystems {
        possible.entry(*device).or_default().extend(claims.values().copied().map(row_of));
    }
    for (file, object) in &layout.links {
        possible.entry(file.device).or_default().insert(row_of(*object));
    }
    for (device, rows) in possible {
        let is_in_doubt = layout.ambiguous.get(&device).is_some_and(|paths| !paths.is_empty());
        if !rows.is_empty() && rows.len() < OBJECTS_TRIED && !is_in_doubt {
            entries.extend((0..).zip([Row::OUTSIDE].into_iter().chain(rows)).map(
                |(index, row)| Entry {
                    key: Key::possible_object(device, index),
                    value: Place::new(row, 0).0.into(),
                },
            ));
        }
    }
}

fn add_unsearched(device: u32, layout: &Layout, entries: &mut Vec<Entry>) {
    let nothing = Settled::default();
    let settled = layout.settled.get(&device).unwrap_or(&nothing);
    let value =
        u64::from(Place::new(Row::UNKNOWN, Place::LINKS).0) | u64::from(settled.before) << 32;
    entries.push(Entry { key: Key::other_links(device), value });
    for object in &settled.objects {
        entries.push(Entry { key: Key::settled_object(device, row_of(*object)), value: 1 });
    }
}

fn flags_of(policy: &Policy, object: &Object) -> u16 {
    let flags = [
        (object.needs_grant, Row::NEEDS_GRANT),
        (object.level.is_some(), Row::NEEDS_LEVEL),
        (object.log_allowed, Row::LOG_ALLOWED),
        (object.sockets, Row::SOCKETS),
        (!object.ports.is_empty(), Row::PORTS),
        (object.core_dumps, Row::CORE_DUMPS),
        (policy.revalidate && object.mode == Mode::Enforce, Row::TIES),
    ];
    flags.into_iter().filter(|(is_set, _)| *is_set).fold(0, |all, (_, flag)| all | flag)
}
