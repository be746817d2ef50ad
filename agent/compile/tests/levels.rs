//! Levels, under the kernel's verdict function, against Bell-LaPadula stated directly.

mod enforcer;

use std::sync::Arc;

use enforcer::Enforcer;
use jiff::tz::TimeZone;
use proptest::prelude::*;
use rbac_analysis::explain::{AccessQuery, explain};
use rbac_analysis::review;
use rbac_engine::{Engine, Opening, Proof};
use rbac_policy::load::load_snapshot;
use rbac_terms::{Instant, Op, Person, Refusal, Snapshot, Wanted};

fn running(policy: &str) -> Engine {
    let now = Instant(1_800_000_000_000_000_000);
    Engine::new(
        Arc::new(
            load_snapshot(&Snapshot::of_text("p", policy), &TimeZone::UTC, now)
                .unwrap_or_else(|it| panic!("{it:#?}"))
                .policy,
        ),
        now,
    )
}

fn wanted(level: &str, roles: &[&str]) -> Wanted {
    Wanted {
        level: Some(level.into()).filter(|_| !level.is_empty()),
        roles: roles.iter().map(|it| (*it).into()).collect(),
        ..Wanted::default()
    }
}

fn open(engine: &mut Engine, user: &str, level: &str, roles: &[&str]) -> Result<u64, Refusal> {
    let slot = engine.state().sessions.len() as u32;
    engine.open_session(
        Opening { user: user.into(), slot, wanted: wanted(level, roles), ..Opening::default() },
        &Proof::default(),
    )
}

fn allows(engine: &Engine, id: u64, op: Op, object: &str) -> bool {
    Enforcer::new(engine).allows(
        id,
        engine.session(id).unwrap(),
        (op, engine.policy().object_id(object).unwrap()),
        Default::default(),
        engine.now(),
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// A level is a set of categories, and dominates its subsets.
    #[test]
    fn no_read_up_and_no_write_down(levels in prop::collection::btree_set(0..16u8, 1..7), clearance: prop::sample::Index, is_strict: bool, granted in 0..64u8) {
        let dominates = |high: u8, low: u8| high & low == low;
        let levels: Vec<u8> = levels.into_iter().collect();
        let clearance = *clearance.get(&levels);
        let each = |line: &dyn Fn(u8) -> String| levels.iter().map(|level| line(*level)).collect::<String>();
        let nearest_below = |high: u8| {
            let below = |high: u8| levels.iter().copied().filter(move |low| *low != high && dominates(high, *low));
            below(high).filter(|low| !below(high).any(|between| below(between).any(|it| it == *low))).map(|low| format!("l{low}")).collect::<Vec<_>>()
        };
        let ops: Vec<&str> = Op::EVERY.iter().filter(|op| granted >> **op as u8 & 1 != 0).map(|op| op.name()).collect();
        let mut engine = running(&format!(
            "version = 1\n[roles.other.allow]\n{}[roles.r.allow]\n{}[users.u]\nroles = 'r'\n[objects]\n{}[mac]\nstar = '{}'\nclearances.u = 'l{clearance}'\n{}",
            each(&|it| format!("g{it} = 'read'\n")),
            each(&|it| format!("g{it} = {ops:?}\n")),
            each(&|it| format!("o{it} = {{ paths = '/o{it}', sockets = true }}\ng{it} = {{ paths = '/g{it}', sockets = true }}\n")),
            if is_strict { "strict" } else { "liberal" },
            each(&|it| format!("levels.l{it} = {:?}\nobjects.o{it} = 'l{it}'\nobjects.g{it} = 'l{it}'\n", nearest_below(it))),
        ));

        let mut by_any_session = std::collections::BTreeSet::new();
        for &subject in &levels {
            let opened = open(&mut engine, "u", &format!("l{subject}"), &["r"]);
            prop_assert_eq!(opened.is_ok(), dominates(clearance, subject));
            let (Ok(id), mut enforcer) = (opened, Enforcer::new(&engine)) else { continue };
            for (&level, op) in levels.iter().flat_map(|level| Op::EVERY.map(|op| (level, op))) {
                let by_level = match op {
                    Op::Read | Op::Execute => dominates(subject, level),
                    Op::Connect => level == subject,
                    Op::Write | Op::Append | Op::Create => level == subject || (!is_strict && dominates(level, subject)),
                };
                let by_grant = ops.contains(&op.name()) || (op.is_part_of_write() && ops.contains(&"write"));
                for (name, expected) in [(format!("o{level}"), by_level), (format!("g{level}"), by_level && by_grant)] {
                    let object = engine.policy().object_id(&name).unwrap();
                    prop_assert_eq!(enforcer.allows(id, engine.session(id).unwrap(), (op, object), Default::default(), engine.now()), expected, "{} at l{} on {}", op, subject, name);
                    let question = AccessQuery { circumstances: Default::default(), person: &Person::named("u"), op, object: Some(object), roles: &[], level: Some(&format!("l{subject}")) };
                    prop_assert_eq!(explain(&engine, &question).unwrap().allowed, expected);
                    by_any_session.extend(expected.then_some((object, op)));
                }
            }
        }
        prop_assert!(review::Outlook::of_policy(engine.view()).access_of(&Person::named("u")).into_keys().eq(by_any_session));
    }

    /// A label is one of two levels, in the lowest bit, and three categories.
    #[test]
    fn categories_order_labels_as_sets_do(objects in prop::collection::btree_set(0..16u8, 1..6), clearance in 0..16u8, is_strict: bool) {
        let dominates = |high: u8, low: u8| high & low == low;
        let name = |label: u8| {
            let categories: Vec<String> = (1..4).filter(|it| label >> it & 1 != 0).map(|it| format!("c{it}")).collect();
            format!("l{}:{}", label & 1, categories.join(",")).trim_end_matches(':').to_owned()
        };
        let each = |line: &dyn Fn(u8) -> String| objects.iter().map(|label| line(*label)).collect::<String>();
        let mut engine = running(&format!(
            "version = 1\n[objects]\n{}[mac]\nlevels = {{ l0 = [], l1 = ['l0'] }}\ncategories = ['c1', 'c2', 'c3']\nstar = '{}'\nclearances.u = '{}'\n{}",
            each(&|it| format!("o{it} = {{ paths = '/o{it}', sockets = true }}\n")),
            if is_strict { "strict" } else { "liberal" },
            name(clearance),
            each(&|it| format!("objects.o{it} = '{}'\n", name(it))),
        ));
        prop_assert_eq!(engine.policy().roles.len(), 4 + 2 * objects.iter().filter(|it| **it > 1).count());

        let (person, mut by_any_session) = (Person::named("u"), std::collections::BTreeSet::new());
        let explained = |engine: &Engine, op, object, level| {
            explain(engine, &AccessQuery { circumstances: Default::default(), person: &person, op, object: Some(object), roles: &[], level }).unwrap().allowed
        };
        let accesses = || objects.iter().flat_map(|label| Op::EVERY.map(|op| (*label, op)));
        let names: Vec<String> = (0..16).map(name).collect();
        for (subject, level) in (0..16).zip(&names) {
            let opened = open(&mut engine, "u", level, &[]);
            prop_assert_eq!(opened.is_ok(), dominates(clearance, subject));
            let mut enforcer = Enforcer::new(&engine);
            for (label, op) in accesses() {
                let object = engine.policy().object_id(&format!("o{label}")).unwrap();
                let expected = opened.is_ok() && match op {
                    Op::Read | Op::Execute => dominates(subject, label),
                    Op::Connect => label == subject,
                    Op::Write | Op::Append | Op::Create => label == subject || (!is_strict && dominates(label, subject)),
                };
                let allows = opened.as_ref().is_ok_and(|id| enforcer.allows(*id, engine.session(*id).unwrap(), (op, object), Default::default(), engine.now()));
                prop_assert_eq!([allows, explained(&engine, op, object, Some(level))], [expected; 2], "{} at {} on {}", op, level, name(label));
                by_any_session.extend(expected.then_some((object, op)));
            }
        }
        for (label, op) in accesses() {
            let object = engine.policy().object_id(&format!("o{label}")).unwrap();
            prop_assert_eq!(explained(&engine, op, object, None), by_any_session.contains(&(object, op)));
        }
        prop_assert!(review::Outlook::of_policy(engine.view()).access_of(&person).into_keys().eq(by_any_session));
    }
}

#[test]
fn a_session_loses_its_level_with_a_category_of_its_label() {
    let example = include_str!("../../../policies/categories.toml");
    let mut engine = running(example);
    let [kept, lost] = ["secret:hr", "secret:hr,finance"]
        .map(|level| open(&mut engine, "director", level, &[]).unwrap());
    let lowered =
        running(&example.replace("director = \"secret:hr,finance\"", "director = \"secret:hr\""));
    engine.reload(lowered.policy().clone(), true).unwrap();
    assert_eq!([kept, lost].map(|id| allows(&engine, id, Op::Read, "staff")), [true, false]);
    let by_name = ["secret.read", "secret.write", "secret:finance.read"];
    assert_eq!(open(&mut engine, "recruiter", "", &by_name).unwrap_err().reason, "level");
}

const EXAMPLE: &str = include_str!("../../../policies/levels.toml");

#[test]
fn the_example_needs_both_the_level_and_the_role_for_the_budget() {
    let mut engine = running(EXAMPLE);
    let sessions = [
        ("accountant", "finance", &["treasurer"][..]),
        ("accountant", "", &["treasurer"]),
        ("director", "secret", &[]),
    ];
    let [both, role, level] =
        sessions.map(|(user, level, roles)| open(&mut engine, user, level, roles).unwrap());
    assert_eq!(
        [both, role, level].map(|id| allows(&engine, id, Op::Read, "budget")),
        [true, false, false]
    );
    assert!(
        allows(&engine, level, Op::Read, "designs") && !allows(&engine, both, Op::Read, "designs")
    );
    assert!(
        allows(&engine, both, Op::Write, "plans") && !allows(&engine, level, Op::Write, "notices")
    );
}

#[test]
fn a_session_holds_one_matching_pair_and_keeps_its_level_for_life() {
    let mut engine = running(EXAMPLE);
    for (level, roles) in [
        ("", &["secret.read"][..]),
        ("", &["secret.read", "public.write"]),
        ("secret", &["public.write"]),
        ("top", &[]),
    ] {
        assert_eq!(open(&mut engine, "director", level, roles).unwrap_err().reason, "level");
    }
    let id = open(&mut engine, "director", "", &[]).unwrap();
    engine.activate(id, &wanted("finance", &[]), &Proof::default()).unwrap();
    engine.deactivate(id, &["finance.read".into()], true).unwrap();
    assert!(engine.session(id).unwrap().activations.is_empty());
    assert_eq!(
        engine.activate(id, &wanted("public", &[]), &Proof::default()).unwrap_err().reason,
        "level"
    );
    engine.activate(id, &wanted("finance", &[]), &Proof::default()).unwrap();

    let mut from_finance = |level| {
        engine.open_session(
            Opening {
                user: "director".into(),
                wanted: wanted(level, &[]),
                from_level: Some("finance".into()),
                ..Opening::default()
            },
            &Proof::default(),
        )
    };
    assert_eq!(
        ["public", "engineering", "finance", "secret"].map(|level| from_finance(level).is_ok()),
        [false, false, true, true]
    );
    let without = from_finance("").unwrap();
    assert_eq!(
        engine.activate(without, &wanted("public", &[]), &Proof::default()).unwrap_err().reason,
        "level"
    );
}
