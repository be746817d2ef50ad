//! Who gains and loses which access between two policies. It compares files, not names.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use rbac_policy::{BuiltIn, Circumstances, PathIndex, View, paths};
use rbac_terms::{Mode, Name, ObjectId, Op, Person, Timeline};

use super::access::Access;
use super::outlook::Outlook;

#[derive(Debug, PartialEq)]
pub struct Difference {
    /// `None` is every process that is not confined, with no role.
    pub who: Option<Person>,
    pub gains: bool,
    pub op: Op,
    /// By its new name, if it has one. `None` is the files in no object.
    pub object: Option<Name>,
    /// Or ports.
    pub paths: Vec<String>,
    /// The circumstances in which it is so, in words. Empty for any.
    pub only: String,
    pub during: Timeline,
}

/// A file's object in the old policy and in the new.
pub(super) type Sides = [Option<ObjectId>; 2];

/// The paths of each set of files that have the same objects.
pub(super) fn areas(views: [&View; 2]) -> BTreeMap<Sides, Vec<String>> {
    let claims = views.map(|view| PathIndex::of(view.policy));
    let mut areas: BTreeMap<Sides, Vec<String>> = BTreeMap::new();
    // A pattern stands for its names, since it matches its own text and no plain path has a `*`.
    let sides_of = |path: &str| claims.each_ref().map(|it| it.object_at(path));
    let written: BTreeSet<&str> = claims.iter().flat_map(PathIndex::paths).collect();
    for path in &written {
        areas.entry(sides_of(path)).or_default().push((*path).to_owned());
    }
    for (pair, common) in paths::overlaps(&written) {
        let sides = sides_of(&common);
        if !pair.map(sides_of).contains(&sides) {
            let area = areas.entry(sides).or_default();
            area.extend((!area.contains(&common)).then_some(common));
        }
    }
    // This one has no paths.
    let disks = views.map(|view| view.policy.built_in(BuiltIn::Disks));
    if disks != [None; 2] {
        areas.entry(disks).or_default();
    }
    if !claims.iter().any(|it| it.object_at("/").is_some()) {
        areas.insert([None; 2], Vec::new());
    }
    areas
}

/// Each user, service and group of either policy.
pub(super) fn everyone_in(views: [&View; 2]) -> impl Iterator<Item = Person> {
    let people = views.iter().flat_map(|view| view.policy.everyone());
    people.map(|(person, _)| (person.label(), person)).collect::<BTreeMap<_, _>>().into_values()
}

/// The ports of each set that has the same objects.
fn port_areas(views: [&View; 2]) -> BTreeMap<Sides, Vec<String>> {
    let mut areas: BTreeMap<Sides, Vec<String>> = BTreeMap::new();
    let written = views.map(|it| BTreeMap::from_iter(it.policy.ports()));
    for port in BTreeSet::from_iter(written.iter().flat_map(BTreeMap::keys)) {
        let side = |side: usize| {
            written[side].get(port).copied().or_else(|| views[side].policy.object_with(*port))
        };
        areas.entry([0, 1].map(side)).or_default().push(port.to_string());
    }
    areas
}

/// A program's object by name, and whether it is as the owner.
type Named<'a> = (Option<&'a Name>, bool);

/// Those that either policy tells apart, each after all that it meets: in words, and as each policy has them.
pub(super) fn circumstances_in<'a>(
    views: [&View<'a>; 2],
) -> BTreeMap<Named<'a>, (String, [Circumstances; 2])> {
    let policies = views.map(|it| it.policy);
    let all = policies.into_iter().flat_map(|policy| {
        policy.circumstances().into_iter().map(move |it| {
            let name = it.program.map(|id| policy.objects.name(id));
            let sides = policies.map(|side| Circumstances {
                program: name.and_then(|it| side.objects.id(it)),
                ..it
            });
            ((name, it.is_owner), (it.describe(policy), sides))
        })
    });
    all.collect()
}

/// Under each of the circumstances. What is so under fewer is not repeated.
pub fn diff<'a>(old: &View<'a>, new: &View<'a>) -> Vec<Difference> {
    let views = [old, new];
    let (areas, mut all) = ([areas(views), port_areas(views)], Vec::new());
    let mut known = HashSet::new();
    for ((program, is_owner), (only, given)) in circumstances_in(views) {
        let [old, new] = [old.given(given[0]), new.given(given[1])];
        let kinds = areas.iter().zip([false, true]).filter(|it| !it.0.is_empty());
        for found in
            kinds.flat_map(|(areas, are_ports)| differences([&old, &new], areas, are_ports))
        {
            let Difference { who, gains, op, paths, during, .. } = &found;
            let key = |when| {
                (when, who.as_ref().map(Person::label), *gains, *op, paths.clone(), during.clone())
            };
            if [(None, false), (None, is_owner), (program, false)]
                .iter()
                .all(|it| !known.contains(&key(*it)))
            {
                known.insert(key((program, is_owner)));
                all.push(Difference { only: only.clone(), ..found });
            }
        }
    }
    all
}

fn differences(
    views: [&View; 2],
    areas: &BTreeMap<Sides, Vec<String>>,
    are_ports: bool,
) -> Vec<Difference> {
    let outlooks = views.map(|view| Outlook::of_policy(*view));
    let is_free = |side: usize, sides: &Sides, op: Op, confined: bool| {
        let object = sides[side].map(|id| &views[side].policy.objects[id]);
        let is_ungoverned =
            if are_ports { object.is_none() } else { !object.is_some_and(|it| it.sockets) };
        (op == Op::Connect && is_ungoverned)
            || needs_no_role(views[side], sides[side], op, confined)
    };
    let mut by_object: BTreeMap<(usize, ObjectId), Vec<Sides>> = BTreeMap::new();
    for sides in areas.keys() {
        (0..2)
            .filter_map(|side| Some((side, sides[side]?)))
            .for_each(|key| by_object.entry(key).or_default().push(*sides));
    }

    let mut differences = Vec::new();
    let mut compare =
        |who: Option<&Person>, sides: &Sides, allowed: &dyn Fn(usize, Op) -> Timeline| {
            let changes = |op| {
                [
                    (true, allowed(1, op).without(&allowed(0, op))),
                    (false, allowed(0, op).without(&allowed(1, op))),
                ]
            };
            for op in Op::EVERY.into_iter().filter(|op| !are_ports || *op == Op::Connect) {
                for (gains, during) in changes(op).into_iter().filter(|it| {
                    !it.1.is_never() && (!op.is_part_of_write() || !changes(Op::Write).contains(it))
                }) {
                    let object = [1, 0].into_iter().find_map(|side| {
                        Some(views[side].policy.objects.name(sides[side]?).clone())
                    });
                    differences.push(Difference {
                        who: who.cloned(),
                        gains,
                        op,
                        object,
                        paths: areas[sides].clone(),
                        only: String::new(),
                        during,
                    });
                }
            }
        };
    let always = |is_so: bool| if is_so { Timeline::always() } else { Timeline::never() };
    for sides in areas.keys() {
        compare(None, sides, &|side, op| always(is_free(side, sides, op, false)));
    }

    for person in &everyone_in(views).collect::<Vec<_>>() {
        let access: [Access; 2] = outlooks.each_ref().map(|it| it.access_of(person));
        let confined = views.map(|view| view.policy.confines(person));
        let by_role =
            (0..2).flat_map(|side| access[side].keys().map(move |(object, _)| (side, *object)));
        let touched: BTreeSet<&Sides> = match confined {
            [false, false] => by_role.filter_map(|key| by_object.get(&key)).flatten().collect(),
            _ => areas.keys().collect(),
        };
        for sides in touched {
            compare(Some(person), sides, &|side, op| {
                let free = |side: usize| is_free(side, sides, op, confined[side]);
                // A change for everyone is reported once, not for each person. Someone who keeps
                // through a role what everyone else loses is therefore shown as gaining it.
                let is_free = if confined == [false; 2] { free(1) } else { free(side) };
                always(is_free).union(
                    &sides[side]
                        .and_then(|object| access[side].get(&(object, op)).cloned())
                        .unwrap_or_default(),
                )
            });
        }
    }
    differences
}

fn needs_no_role(view: &View, object: Option<ObjectId>, op: Op, confined: bool) -> bool {
    match object.map(|id| (id, &view.policy.objects[id])) {
        Some((id, object)) => {
            object.mode == Mode::Audit
                || (!confined && object.level.is_none() && view.is_public(op, id))
        }
        None => !confined || view.policy.mode == Mode::Audit,
    }
}
