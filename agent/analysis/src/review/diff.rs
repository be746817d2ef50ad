//! Who gains and loses which access between two policies. It compares files, not names.

use std::collections::{BTreeMap, BTreeSet};

use rbac_policy::{PathIndex, View, paths};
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
    pub paths: Vec<String>,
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

pub fn diff(old: &View, new: &View) -> Vec<Difference> {
    let views = [old, new];
    let (areas, outlooks) = (areas(views), views.map(|view| Outlook::of_policy(*view)));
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
            for op in Op::EVERY {
                for (gains, during) in changes(op).into_iter().filter(|it| {
                    !it.1.is_never() && (op != Op::Append || !changes(Op::Write).contains(it))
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
                        during,
                    });
                }
            }
        };
    let always = |is_so: bool| if is_so { Timeline::always() } else { Timeline::never() };
    for sides in areas.keys() {
        compare(None, sides, &|side, op| {
            always(needs_no_role(views[side], sides[side], op, false))
        });
    }

    for person in &everyone_in(views).collect::<Vec<_>>() {
        let access: [Access; 2] = outlooks.each_ref().map(|it| it.access_of(person));
        let confined = views.map(|view| view.policy.confines(person));
        let by_role =
            (0..2).flat_map(|side| access[side].keys().map(move |(object, _)| (side, *object)));
        let touched: BTreeSet<&Sides> = match confined {
            [false, false] => by_role.flat_map(|key| &by_object[&key]).collect(),
            _ => areas.keys().collect(),
        };
        for sides in touched {
            compare(Some(person), sides, &|side, op| {
                let free =
                    |side: usize| needs_no_role(views[side], sides[side], op, confined[side]);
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
    match object.map(|id| &view.policy.objects[id]) {
        object if op == Op::Connect && !object.is_some_and(|it| it.sockets) => true,
        Some(object) => {
            object.mode == Mode::Audit
                || (!confined && object.level.is_none() && object.is_public(op))
        }
        None => !confined || view.policy.mode == Mode::Audit,
    }
}
