//! `review root`: how root could still reach each object on this host, with none of the keys.

mod environment;
mod files;
mod host;
mod roles;
mod services;

use std::collections::{BTreeMap, BTreeSet};

use rbac_analysis::review::{Access, public_access};
use rbac_engine::Engine;
use rbac_policy::{BuiltIn, Circumstances, PathIndex, Policy};
use rbac_terms::{Mode, Name, ObjectId, Op};
use serde::Serialize;

use crate::failure::{NO, Outcome, YES};
use crate::output::{Output, Tone, counted};

/// What a route leads to.
#[derive(Clone, PartialEq)]
enum Prize {
    Everything,
    These(BTreeSet<(ObjectId, Op)>),
}

struct Route {
    way: String,
    /// The lines that close it, or else what to do.
    fix: String,
    prize: Prize,
}

impl Route {
    fn to_everything(way: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { way: way.into(), fix: fix.into(), prize: Prize::Everything }
    }
}

/// The policy, and what root is known to have under it.
struct Ground<'a> {
    engine: &'a Engine,
    policy: &'a Policy,
    paths: PathIndex<'a>,
    public: Access,
    /// By the routes that have been found so far, less those to everything.
    had: BTreeSet<(ObjectId, Op)>,
}

impl Ground<'_> {
    fn has(&self, object: ObjectId, op: Op) -> bool {
        self.policy.objects[object].mode == Mode::Audit
            || self.public.contains_key(&(object, op))
            || self.had.contains(&(object, op))
    }

    /// Less what takes no role.
    fn prize_in(&self, access: impl IntoIterator<Item = (ObjectId, Op)>) -> Prize {
        Prize::These(access.into_iter().filter(|it| !self.public.contains_key(it)).collect())
    }

    fn all_of(&self, object: ObjectId) -> Prize {
        let ops = Op::EVERY.into_iter().filter(|op| self.policy.objects[object].governs(*op));
        self.prize_in(ops.map(|op| (object, op)))
    }

    /// What each of these gives is the host.
    fn masteries(&self) -> impl Iterator<Item = Route> {
        let powers = [BuiltIn::Kernel, BuiltIn::Disks, BuiltIn::Programs].map(|it| (it, Op::Write));
        let powers = powers.into_iter().chain([(BuiltIn::Disks, Op::Read)]);
        let is_had = |(it, op): &(BuiltIn, Op)| {
            self.policy.built_in(*it).is_some_and(|it| self.had.contains(&(it, *op)))
        };
        powers.filter(is_had).map(|(object, op)| {
            let way = format!("root can have `{op}` on `{}`", object.name());
            Route::to_everything(way, "close the routes to that object")
        })
    }
}

#[derive(Serialize)]
struct Row<'a> {
    object: &'a Name,
    ops: Vec<Op>,
    route: &'a str,
    fix: &'a str,
}

pub fn review(out: &Output, engine: &Engine) -> Outcome {
    let (policy, public) =
        (&**engine.policy(), public_access(&engine.view().given(Circumstances::NONE)));
    let mut ground =
        Ground { engine, policy, paths: PathIndex::of(policy), public, had: BTreeSet::new() };
    let routes = find(&mut ground);
    let everything = Vec::from_iter(policy.objects.iter().map(|(id, _)| ground.all_of(id)));
    let rows_of = |route| rows_of(policy, route, &everything);
    let mut rows = Vec::from_iter(routes.iter().flat_map(rows_of));
    rows.sort_by_key(|it| it.object);
    out.report(&rows, |_| {
        for route in &routes {
            let names = Vec::from_iter(rows_of(route).into_iter().map(|it| &**it.object));
            let whither = if route.prize == Prize::Everything {
                "every object".into()
            } else {
                names.join(", ")
            };
            out.marked(Tone::Bad, &whither, &format!(": {}", route.way));
            route.fix.lines().for_each(|line| out.line(&format!("    {line}")));
        }
        match routes.len() {
            0 => out.marked(Tone::Good, "no route", " was found from root to any object"),
            count => out.line(&counted(count, "route")),
        }
    });
    Ok(if routes.is_empty() { YES } else { NO })
}

/// What one route gives can open another.
fn find(ground: &mut Ground) -> Vec<Route> {
    let units = rbac_host::units::services();
    loop {
        let mut routes = host::routes(ground, &units);
        routes.extend(roles::routes(ground));
        routes.extend(services::routes(ground, &units));
        routes.extend(ground.masteries());
        routes.retain(|it| it.prize != Prize::These(BTreeSet::new()));
        let known = ground.had.len();
        for route in &routes {
            if let Prize::These(access) = &route.prize {
                ground.had.extend(access);
            }
        }
        if ground.had.len() == known {
            return routes;
        }
    }
}

fn rows_of<'a>(policy: &'a Policy, route: &'a Route, everything: &[Prize]) -> Vec<Row<'a>> {
    let prizes = if route.prize == Prize::Everything {
        everything
    } else {
        std::slice::from_ref(&route.prize)
    };
    let mut by_object: BTreeMap<ObjectId, Vec<Op>> = BTreeMap::new();
    for prize in prizes {
        let Prize::These(access) = prize else { continue };
        access.iter().for_each(|(object, op)| by_object.entry(*object).or_default().push(*op));
    }
    let row = |(object, ops)| Row {
        object: policy.objects.name(object),
        ops,
        route: &route.way,
        fix: &route.fix,
    };
    by_object.into_iter().map(row).collect()
}
