//! What `explain`, `review` and `diff` say, against sessions that are really opened.

use std::sync::Arc;

use jiff::tz::TimeZone;
use rbac_analysis::explain::{AccessQuery, explain};
use rbac_analysis::review;
use rbac_analysis::review::Outlook;
use rbac_engine::{Engine, Opening, Proof};
use rbac_policy::Circumstances;
use rbac_policy::load::load_snapshot;
use rbac_terms::{Instant, Name, ObjectId, Op, Person, Reason, Refusal, Snapshot, Wanted};
use rbac_tests::scenario::*;

use super::{accesses, circumstances, role};

/// What a new session with these roles may do.
fn tried(
    engine: &Engine,
    user: &str,
    roles: &[Name],
    given: Circumstances,
) -> Result<Vec<(Op, ObjectId)>, Refusal> {
    let (mut engine, wanted) =
        (engine.clone(), Wanted { roles: roles.to_vec(), ..Wanted::default() });
    let id = engine.open_session(
        Opening { user: user.into(), wanted, ..Opening::default() },
        &Proof::default(),
    )?;
    let holds = engine.holds(engine.session(id)?);
    let is_allowed = |(op, object): &(Op, ObjectId)| {
        holds.iter().any(|it| {
            it.during
                .timeline
                .intersection(&engine.allows(it.role, *op, *object, given).timeline)
                .contains(engine.now())
        })
    };
    Ok(governed().filter(is_allowed).collect())
}

fn governed() -> impl Iterator<Item = (Op, ObjectId)> {
    let all = accesses().filter(|(op, object)| OPS[*op] != "connect" || *object == WITH_SOCKETS);
    all.map(|(op, object)| (Op::EVERY[op], ObjectId(object)))
}

/// `turn` picks the user and the roles that are asked about.
pub fn compare(engine: &Engine, turn: usize) -> Result<(), String> {
    let user = USERS[turn % USERS.len()];
    let given = circumstances(Given::nth(turn / 11));
    let (person, outlook) = (Person::named(user), Outlook::of(engine).given(given));
    let sessions =
        || engine.state().sessions.ids_of(&person.name).map(|id| engine.session(id).unwrap());
    let is_active = |name: &Name| sessions().any(|it| it.activation(name).is_some());
    let explained = |op, object, roles: &[Name]| {
        explain(
            engine,
            &AccessQuery {
                circumstances: given,
                person: &person,
                op,
                object: Some(object),
                roles,
                level: None,
            },
        )
        .unwrap()
    };

    let (mut by_any_role, open) = (Vec::new(), outlook.open_to(&person));
    for roles in (0..ROLES).map(role) {
        let is_open = open
            .get(&engine.policy().role_id(&roles[0]).unwrap())
            .is_some_and(|it| it.contains(engine.now()));
        let tried = tried(engine, user, &roles, given);
        let has_active = sessions().any(|it| !it.activations.is_empty());
        let can_wait = tried
            .as_ref()
            .is_err_and(|it| it.is(Reason::Concurrent) || (it.is(Reason::Dsd) && has_active));
        if is_open != (tried.is_ok() || is_active(&roles[0])) && !can_wait {
            return Err(format!(
                "review says {is_open} of {user} and {roles:?}, but the engine {tried:?}"
            ));
        }
        by_any_role.extend(tried.unwrap_or_default());
    }
    let reviewed = outlook.access_of(&person);
    for (op, object) in governed() {
        let is_now = |access: &review::Access| {
            access.get(&(object, op)).is_some_and(|it| it.contains(engine.now()))
        };
        let expected = by_any_role.contains(&(op, object))
            || sessions()
                .any(|it| is_now(&review::access_in(engine, &engine.view().given(given), it)));
        let answer = explained(op, object, &[]);
        if answer.allowed != expected || (expected && !is_now(&reviewed)) {
            return Err(format!("{user}, {op} on {object:?} should be {expected}: {answer:?}"));
        }
    }

    let chosen = [role(turn % ROLES), role((turn + 1 + turn / 5 % 4) % ROLES)].concat();
    let allowed = tried(engine, user, &chosen, given).unwrap_or_default();
    for (op, object) in governed().filter(|_| !chosen.iter().any(is_active)) {
        let answer = explained(op, object, &chosen);
        if answer.allowed != allowed.contains(&(op, object)) {
            return Err(format!("{user} as {chosen:?}, {op} on {object:?}: {answer:?}"));
        }
    }
    Ok(())
}

/// What a session could do without asking anyone, `explain` and `review` say that it can.
pub fn compare_approvals(engine: &Engine, turn: usize) -> Result<(), String> {
    let user = USERS[turn % 2];
    let (person, given) = (Person::named(user), circumstances(Given::nth(turn / 11)));
    let free: Vec<_> = (0..ROLES)
        .flat_map(|it| tried(engine, user, &role(it), given).unwrap_or_default())
        .collect();
    let (reviewed, sessions) =
        (Outlook::of(engine).given(given).unapproved_access_of(&person), &engine.state().sessions);
    let is_idle = sessions.ids_of(&person.name).all(|id| sessions[&id].activations.is_empty());
    for (op, object) in governed() {
        let question = AccessQuery {
            circumstances: given,
            person: &person,
            op,
            object: Some(object),
            roles: &[],
            level: None,
        };
        let (answer, expected) =
            (explain(engine, &question).unwrap(), free.contains(&(op, object)));
        let is_reviewed = reviewed.get(&(object, op)).is_some_and(|it| it.contains(engine.now()));
        if ((answer.allowed && !answer.needs_approval) != expected && (expected || is_idle))
            || (expected && !is_reviewed)
        {
            return Err(format!(
                "{user}, {op} on {object:?} should be {expected}: {is_reviewed}, {answer:?}"
            ));
        }
    }
    Ok(())
}

/// Returns how many accesses differed.
pub fn compare_diff(seed: u64) -> usize {
    let old = Scenario { triggers: Vec::new(), ..Scenario::random(seed, true) };
    let Scenario { roles, edges, facts, dsd, walls, terms, .. } = Scenario::random(!seed, true);
    let new = match seed % 4 {
        0 => Scenario { roles, ..old.clone() },
        1 => Scenario { edges, ..old.clone() },
        2 => Scenario { facts, ..old.clone() },
        _ => Scenario { dsd, walls, terms, ..old.clone() },
    };
    let start = Instant(old.start.as_nanosecond() as i64);
    let load = |it: &Scenario| {
        load_snapshot(&Snapshot::of_text("p", &it.policy("/srv")), &TimeZone::UTC, start)
    };
    let (Ok(old), Ok(new)) = (load(&old), load(&new)) else { return 0 };
    let mut engines = [old, new].map(|it| Engine::new(Arc::new(it.policy), start));
    let differences = review::diff(&engines[0].view(), &engines[1].view());

    let mut changes = 0;
    for (turn, user) in USERS.iter().cycle().take(12).enumerate() {
        let at = start.plus(turn as i64 * 7 * HOUR);
        let [before, after] = engines.each_mut().map(|engine| -> Vec<_> {
            engine.advance(at);
            (0..ROLES)
                .flat_map(|index| {
                    tried(engine, user, &role(index), Circumstances::NONE).unwrap_or_default()
                })
                .collect()
        });
        for (op, object) in governed() {
            let change = |op| {
                let [had, has] = [&before, &after].map(|it| it.contains(&(op, object)));
                (had != has).then_some(has)
            };
            let said = |op| {
                let name = format!("o{}", object.0);
                let mut about = differences.iter().filter(|it| {
                    it.who == Some(Person::named(user))
                        && (it.op, &*it.only) == (op, "")
                        && it.object.as_deref() == Some(&name)
                });
                about.find(|it| it.during.contains(at)).map(|it| it.gains)
            };
            // `append` and `create` are left out where they change just as `write` does.
            let is_implied =
                op.is_part_of_write() && said(op).is_none() && change(op) == said(Op::Write);
            assert!(
                said(op) == change(op) || is_implied,
                "seed {seed}: {user}, {op} on {object:?} at {at:?}"
            );
            changes += usize::from(change(op).is_some());
        }
    }
    changes
}
