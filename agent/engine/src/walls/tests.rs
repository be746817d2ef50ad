use rbac_policy::Entitlement;
use rbac_terms::{Instant, Person, Reason, Refusal};

use super::Walls;
use crate::claims::{Claim, Elsewhere, Topic};
use crate::testing::{Fixture, hour, rows, sessions};

fn separated(rule: &str) -> Fixture {
    Fixture::of(&format!("roles = {{ a = {{}}, b = {{}} }}\n{rule}"))
}

const FOR_GOOD: &str = "walls = [{ roles = ['a', 'b'] }]";
const FOR_A_DAY: &str = "walls = [{ roles = ['a', 'b'], lapses = '24h' }]";

/// Ann has had `a` since `hour(0)`, perhaps until some time.
fn after_a(policy: &Fixture, until: Option<Instant>) -> Walls {
    let (mut walls, view, ann) = (Walls::default(), policy.view(), "ann".into());
    walls.record(&view, &ann, policy.role("a"), 1);
    walls.record_holding(&view, hour(0), &sessions(&[("ann", "a")]), &ann);
    if let Some(until) = until {
        walls.record_holding(&view, until, &sessions(&[]), &ann);
    }
    walls
}

fn check(
    walls: &Walls,
    elsewhere: &Elsewhere,
    policy: &Fixture,
    at: Instant,
    [user, role]: [&str; 2],
) -> Result<(), Refusal> {
    let (past, role) = (walls.past(&policy.view(), at, elsewhere), policy.role(role));
    let holder = Entitlement::of(policy.view(), Person::named(user));
    past.check_walls(&holder, role, &[]).and(past.check_periods(&holder, &[role]))
}

/// When ann may have `b`, as it looks at `at`.
fn b_opens(walls: &Walls, policy: &Fixture, at: Instant) -> Option<Instant> {
    let checked = check(walls, &Elsewhere::default(), policy, at, ["ann", "b"]);
    checked.map_or_else(|refusal| refusal.retry_at, |()| Some(at))
}

#[test]
fn a_side_bars_its_user_from_the_other_for_good() {
    let policy = separated(FOR_GOOD);
    let walls = after_a(&policy, Some(hour(1)));
    let check = |asked| check(&walls, &Elsewhere::default(), &policy, hour(5000), asked);
    let refusal = check(["ann", "b"]).unwrap_err();
    assert!(refusal.message.starts_with("ann has activated `a`, so the wall"), "{refusal}");
    assert_eq!((refusal.rule(), refusal.retry_at), (Reason::Wall, None));
    assert_eq!([check(["ann", "a"]), check(["bob", "b"])], [Ok(()), Ok(())]);
    assert_eq!(rows(&walls), [r#"walls ["ann","a"] 1"#]);
}

#[test]
fn of_two_sides_on_record_the_earlier_is_kept() {
    let policy = separated(FOR_GOOD);
    let mut walls = Walls::default();
    for (role, serial) in [("b", 1), ("a", 2), ("b", 3)] {
        walls.record(&policy.view(), &"ann".into(), policy.role(role), serial);
    }
    let is_open =
        |role| check(&walls, &Elsewhere::default(), &policy, hour(0), ["ann", role]).is_ok();
    assert_eq!(["a", "b"].map(is_open), [false, true]);
}

#[test]
fn a_wall_lapses_only_after_the_role_has_ended() {
    let policy = separated(FOR_A_DAY);
    let (held, ended) = (after_a(&policy, None), after_a(&policy, Some(hour(2))));
    assert!(held.is_any_held() && !ended.is_any_held());
    assert_eq!(b_opens(&held, &policy, hour(100)), None);
    assert_eq!(b_opens(&ended, &policy, hour(3)), Some(hour(26)));

    let (view, elsewhere) = (policy.view(), Elsewhere::default());
    let taken = |at| ended.past(&view, at, &elsewhere).sides_taken(&view.policy.walls[0]);
    assert_eq!([taken(hour(25)), taken(hour(26))], [vec![("ann".into(), "a".into())], vec![]]);
}

#[test]
fn a_side_taken_before_its_wall_could_lapse_counts_from_the_reload() {
    let (mut walls, policy) = (after_a(&separated(FOR_GOOD), Some(hour(1))), separated(FOR_A_DAY));
    walls.date(&policy.view(), hour(50));
    assert_eq!(b_opens(&walls, &policy, hour(50)), Some(hour(74)));
}

#[test]
fn a_dsd_counts_a_role_to_the_end_of_the_last_period_in_which_it_was_had() {
    let policy = separated("dsd = [{ roles = ['a', 'b'], per = 'day' }]");
    for (until, opens) in [(2, 24), (24, 24), (25, 48)] {
        let walls = after_a(&policy, Some(hour(until)));
        assert_eq!(b_opens(&walls, &policy, hour(until)), Some(hour(opens)), "until {until}");
    }
}

#[test]
fn another_host_takes_a_running_role_as_held_to_the_end_of_its_lease() {
    let policy = separated(FOR_A_DAY);
    let sides = after_a(&policy, None).claim(&"ann".into(), hour(3));
    let elsewhere =
        Elsewhere::of([(Topic::User("ann".into()), Claim { sides, ..Claim::default() })]);
    let refusal = check(&Walls::default(), &elsewhere, &policy, hour(1), ["ann", "b"]).unwrap_err();
    assert_eq!(refusal.retry_at, Some(hour(27)));
}
