//! Real access data: the model and the image give the expected answer for every pair.

mod enforcer;

use std::sync::Arc;

use enforcer::Enforcer;
use jiff::tz::TimeZone;
use rbac_engine::{Engine, Opening, Proof};
use rbac_policy::load::load_snapshot;
use rbac_terms::{Instant, Op, Snapshot};
use rbac_tests::hp_labs::{SETS, Set};

#[test]
#[ignore = "needs the HP Labs data; `cargo xtask test --rest` runs it where that is present"]
fn hp_labs_gives_the_expected_answer_for_every_pair() {
    let now = Instant(1_800_000_000_000_000_000);
    for name in SETS {
        let set = Set::named(name);
        let policy = Arc::new(
            load_snapshot(&Snapshot::of_text("hp.toml", &set.policy("/hp")), &TimeZone::UTC, now)
                .unwrap()
                .policy,
        );
        let objects: Vec<_> = set
            .permissions
            .iter()
            .map(|it| (*it, policy.objects.id(&format!("p{it}")).unwrap()))
            .collect();
        let mut engine = Engine::new(policy, now);
        let mut enforcer = Enforcer::new(&engine);
        let mut allowed = 0;
        for user in set.roles_of.keys() {
            let id = engine
                .open_session(
                    Opening { user: format!("u{user}").into(), ..Opening::default() },
                    &Proof::default(),
                )
                .unwrap();
            enforcer.follow(&engine);
            let session = engine.session(id).unwrap();
            let holds = engine.holds(session);
            for (permission, object) in &objects {
                let expected = set.pairs.contains(&(*user, *permission));
                let by_model = holds
                    .iter()
                    .any(|hold| engine.view().granted(hold.role, Op::Read, *object).contains(now));
                let by_image =
                    enforcer.allows(id, session, (Op::Read, *object), Default::default(), now);
                assert_eq!(
                    (by_model, by_image),
                    (expected, expected),
                    "{name}: user {user}, permission {permission}"
                );
                allowed += usize::from(expected);
            }
            engine.close_session(id);
        }
        assert_eq!(allowed, set.pairs.len());
    }
}
