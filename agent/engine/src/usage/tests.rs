use rbac_terms::{DAY, HOUR, Instant, Person, Reason};

use super::budgets::Budget;
use super::{Remaining, Renewals, Usage};
use crate::claims::{Claim, Elsewhere, Topic};
use crate::sessions::Sessions;
use crate::testing::{Fixture, hour, rows, sessions};

fn limited(limits: &str) -> Fixture {
    Fixture::of(&format!("roles.a = {{ {limits} }}"))
}

const FOUR_HOURS: &str = "limits = { total_time = '4h', per = 'day' }";

/// Each of the users has started `a` at `hour(0)`.
fn started(policy: &Fixture, users: &[&str]) -> (Usage, Sessions) {
    let (mut usage, all) =
        (Usage::default(), Vec::from_iter(users.iter().map(|user| (*user, "a"))));
    for (index, user) in users.iter().enumerate() {
        let running = sessions(&all[..=index]);
        _ = usage.meter(&policy.view(), hour(0), &running, &(*user).into(), policy.role("a"), true);
    }
    (usage, sessions(&all))
}

fn left(usage: &Usage, policy: &Fixture, at: Instant, user: &str) -> Remaining {
    let (view, elsewhere) = (policy.view(), Elsewhere::default());
    usage.remaining(&view, at, &elsewhere, &Person::named(user), policy.role("a")).remove(0)
}

#[test]
fn time_counts_for_each_running_activation_and_renews_with_its_period() {
    let policy = limited(FOUR_HOURS);
    let (mut usage, _) = started(&policy, &["ann", "bob"]);
    assert_eq!(left(&usage, &policy, hour(1), "cy").time_used, 2 * HOUR);

    let only_ann = sessions(&[("ann", "a")]);
    let moves_ends =
        usage.meter(&policy.view(), hour(1), &only_ann, &"bob".into(), policy.role("a"), false);
    assert!(moves_ends && usage.is_running());
    assert_eq!(left(&usage, &policy, hour(2), "cy").time_used, 3 * HOUR);
    let next_day = left(&usage, &policy, hour(25), "cy");
    assert_eq!((next_day.time_used, next_day.activations, next_day.renews), (HOUR, 0, hour(48)));
}

#[test]
fn running_activations_share_what_is_left_equally() {
    let policy = limited(FOUR_HOURS);
    let (usage, running) = started(&policy, &["ann", "bob"]);
    let (remaining, anns) =
        ([left(&usage, &policy, hour(1), "ann")], &running[&1].activations.iter().next().unwrap());
    let budget =
        Budget::of(&policy.view(), hour(1), &running, &Elsewhere::default(), &remaining, anns);
    assert_eq!(
        (budget.drained, budget.reason, budget.renews),
        (hour(2), Reason::TotalTime, hour(24))
    );
}

#[test]
fn a_spent_share_refuses_only_its_user_and_only_until_it_renews() {
    let policy = limited("user_limits = { activations = 1, per = 'day' }");
    let (usage, _) = started(&policy, &["ann"]);
    let check = |at, user| left(&usage, &policy, at, user).check(&policy.view(), at);
    let refusal = check(hour(1), "ann").unwrap_err();
    assert_eq!(refusal.message, "ann's use of role `a` has reached its limit of 1 activations");
    assert_eq!((refusal.rule(), refusal.retry_at), (Reason::Activations, Some(hour(24))));
    assert_eq!([check(hour(1), "bob"), check(hour(24), "ann")], [Ok(()), Ok(())]);
}

#[test]
fn what_was_used_stays_used_when_the_limit_changes_or_the_clock_is_set_back() {
    let (daily, weekly) =
        (limited(FOUR_HOURS), limited("limits = { total_time = '9h', per = 'week' }"));
    let (mut usage, running) = started(&daily, &["ann"]);
    usage.accrue(&daily.view(), hour(3));
    let mut set_back = usage.clone();

    usage.recount(&weekly.view(), hour(3), &running, Renewals::Anew);
    let reloaded = left(&usage, &weekly, hour(3), "ann");
    assert_eq!((reloaded.time_used, reloaded.renews), (3 * HOUR, hour(7 * 24)));

    set_back.shift(-DAY);
    set_back.recount(&daily.view(), hour(-21), &running, Renewals::NoSooner);
    let later = left(&set_back, &daily, hour(-20), "ann");
    assert_eq!((later.time_used, later.renews), (4 * HOUR, hour(24)));
}

#[test]
fn another_host_counts_what_is_used_here_and_what_leases_may_still_use() {
    let (policy, role) = (limited(FOUR_HOURS), "a".into());
    let (usage, mut running) = started(&policy, &["ann"]);
    running.edit_activation(1, &role).unwrap().lease = hour(3);
    let (view, pool) = (policy.view(), (role, None));
    let meters = usage.claim(&view, hour(1), &running, &Elsewhere::default(), &pool, &"one".into());
    assert_eq!(
        Vec::from_iter(meters.iter().map(|meter| (meter.time, meter.reserved))),
        [(HOUR, 2 * HOUR)]
    );

    let elsewhere = Elsewhere::of([(Topic::of(&pool), Claim { meters, ..Claim::default() })]);
    let used = |at| {
        Usage::default().remaining(&view, at, &elsewhere, &Person::default(), policy.role("a"))[0]
            .time_used
    };
    assert_eq!([used(hour(1)), used(hour(24))], [3 * HOUR, 0]);
}

#[test]
fn a_single_meter_is_stored_without_a_list() {
    let (usage, _) = started(&limited(FOUR_HOURS), &["ann"]);
    let (now, renews) = (hour(0).0, hour(24).0);
    let row = format!(
        r#"usage ["a",null] {{"time":0,"activations":1,"running":1,"as_of":{now},"renews":{renews},"of":"day in always"}}"#
    );
    assert_eq!(rows(&usage), [row]);
}
