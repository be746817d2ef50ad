//! Several limits, the other forms of separation of duty, users' dates, and events that wait.

use rbac_terms::Op::Read;
use rbac_terms::{DAY, HOUR, Person};

use crate::support::{Host, errors, refused};

const TWO: &str = "[objects]\no = '/o'\n[users]\nu.roles = ['a', 'b']\nv.roles = ['a', 'b']\n[roles]\nb = {}\na.allow.o = 'read'\n";

fn with(keys: &str) -> Host {
    Host::with(&format!("{TWO}{keys}"))
}

#[test]
fn each_limit_of_a_list_has_its_own_period() {
    let mut host = Host::example("operator");
    for (day, next) in [("04", "05"), ("05", "06"), ("06", "07")] {
        host.work("olga", "operator", &format!("2027-01-{day} 09:00")).restart();
        host.refuses("olga", "operator", "total-time");
        host.at(&format!("2027-01-{next} 00:00"));
    }
    let session = host.open("olga", &["operator"]);
    assert_eq!(host.end(session), "2027-01-07 06:00");
    let refusal = host.at("2027-01-08 12:00").refuses("olga", "operator", "total-time");
    assert_eq!(refusal.retry_at, Some(host.instant("2027-01-11 00:00")));
}

#[test]
fn usage_carries_over_when_a_limit_becomes_a_list_and_back() {
    let [daily, weekly] =
        ["{ total_time = '8h', per = 'day' }", "{ total_time = '9h', per = 'week' }"];
    let policy = |limits: &str| format!("{TWO}a.user_limits = {limits}");
    let mut host = Host::with(&policy(daily));
    host.work("u", "a", "2027-01-04 07:00").reload(&policy(&format!("[{weekly}, {daily}]")));
    let session = host.open("u", &["a"]);
    assert_eq!(host.end(session), "2027-01-04 08:00");
    host.at("2027-01-04 12:00").reload(&policy(daily)).refuses("u", "a", "total-time");
}

#[test]
fn a_limit_with_a_window_counts_and_binds_only_there() {
    let mut host = with("a.user_limits = { total_time = '1h', when = '09:00-17:00' }");
    let session = host.open("u", &["a"]);
    assert_eq!(host.end(session), "2027-01-04 10:00");
    let refusal = host.at("2027-01-04 16:00").refuses("u", "a", "total-time");
    assert_eq!(refusal.retry_at, Some(host.instant("2027-01-04 17:00")));
    let session = host.at("2027-01-04 17:00").open("u", &["a"]);
    assert_eq!(host.end(session), "2027-01-05 10:00");
}

#[test]
fn the_later_activation_gives_way_as_a_window_opens_unless_the_earlier_ends_then() {
    let mut host = with("a.limits = { concurrent = 1, when = 'Tue' }");
    let [first, second] = ["u", "v"].map(|user| host.open(user, &["a"]));
    assert_eq!([host.end(first), host.end(second)], ["never", "2027-01-05 00:00"]);
    let mut freed = Host(host.0.clone());
    freed.command("deassign a from u | after 24h");
    assert_eq!(freed.at("2027-01-05 00:00").end(second), "never");
    assert_eq!(host.at("2027-01-05 00:00").end(second), "over");
}

#[test]
fn a_dsd_with_a_period_counts_every_period_that_an_activation_touches() {
    let mut host = with("[[dsd]]\nroles = ['a', 'b']\nper = 'day'");
    host.work("u", "a", "2027-01-04 00:00").restart().refuses("u", "b", "dsd");
    host.work("v", "a", "2027-01-05 00:00").work("v", "b", "2027-01-06 00:01");
    let refusal = host.refuses("v", "a", "dsd");
    assert_eq!(refusal.retry_at, Some(host.instant("2027-01-07 00:00")));
    host.0.set_clock(-2 * DAY);
    host.refuses("v", "a", "dsd");
    host.at("2027-01-07 00:00").open("v", &["a"]);
}

#[test]
fn a_wall_lapses_after_the_last_activation_in_time_that_has_passed() {
    let mut host = Host::example("cooling-off");
    host.work("adviser1", "oil-a", "2027-02-01").at("2028-01-01").work(
        "adviser1",
        "oil-a",
        "2028-03-01",
    );
    let refusal = host.at("2030-02-28").restart().refuses("adviser1", "oil-b", "wall");
    assert_eq!(refusal.retry_at, Some(host.instant("2030-03-01")));
    let mut cheating = Host(host.0.clone());
    cheating.0.set_clock(30 * DAY);
    cheating.refuses("adviser1", "oil-b", "wall");
    host.at("2030-03-01").open("adviser1", &["oil-b"]);
    host.refuses("adviser1", "oil-a", "wall");
}

#[test]
fn a_side_that_was_taken_before_its_wall_could_lapse_counts_from_the_reload() {
    let wall = format!("{TWO}[[walls]]\nroles = ['a', 'b']\n");
    let mut host = Host::with(&wall);
    host.work("u", "a", "2027-01-05").at("2027-02-01").reload(&format!("{wall}lapses = '7 days'"));
    assert_eq!(host.refuses("u", "b", "wall").retry_at, Some(host.instant("2027-02-08")));
}

#[test]
fn each_form_of_ssd_makes_a_policy_invalid() {
    let example = include_str!("../../policies/separation.toml");
    for (old, new, expected) in [
        ("22:00-06:00", "22:00-08:01", "backup, restore are enabled together"),
        ("\"restore\"] }", "\"controller\"] }", "ann and bob together are authorized for"),
        (
            "[\"buyer\", \"controller\"]",
            "[\"buyer\", \"cashier\"]",
            "write on orders, write on payments",
        ),
        ("[roles]", "[roles]\nboss.juniors = ['buyer', 'cashier']", "`boss`"),
    ] {
        let found = errors(&example.replace(old, new));
        assert!(found.iter().any(|it| it.message.contains(expected)), "{found:#?}");
    }
    refused(
        "[roles]\na = {}\nb = {}\n[[dsd]]\nroles = ['a', 'b']\nper = 'day'\nscope = 'session'",
        8,
        "does not go with",
        "",
    );
}

#[test]
fn a_partners_group_ends_a_role_of_the_other() {
    let mut host = Host::with(
        "[roles]\na = {}\nb = {}\n[users.u]\nroles = 'a'\n[groups.g]\nroles = 'b'\n[[ssd]]\nroles = ['a', 'b']\nusers = ['u', 'v']",
    );
    let session = host.open("u", &["a"]);
    for (name, end) in [("w", "never"), ("v", "over")] {
        host.0.update_groups(&Person { name: name.into(), groups: vec!["g".into()] });
        assert_eq!(host.end(session), end);
    }
    host.refuses("v", "b", "ssd");
}

#[test]
fn a_users_dates_bound_roles_from_groups_and_events_too() {
    let mut host = Host::with(
        "[roles]\na = {}\nb = {}\n[groups.g]\nroles = 'a'\n[users.u]\nfrom = '2027-01-05'\nuntil = '2027-01-06'",
    );
    host.0.update_groups(&Person { name: "u".into(), groups: vec!["g".into()] });
    host.command("assign b to u");
    host.refuses("u", "a", "assignment-closed");
    let sessions = ["a", "b"].map(|role| host.at("2027-01-05").open("u", &[role]));
    assert_eq!(sessions.map(|it| host.end(it)), ["2027-01-07 00:00"; 2]);
    assert!(host.at("2027-01-07").try_command("assign b to u").is_err());
}

#[test]
fn an_event_that_is_foreseen_ends_what_waits_for_it_in_the_kernel() {
    let mut host = Host::example("claim");
    host.command("assign claim-agent to agnes | until settled");
    host.command("assign claim-agent to bert | until other");
    host.command("assign claim-agent to cleo | after 3h | until settled");
    let [agnes, bert] = ["agnes", "bert"].map(|user| host.restart().open(user, &["claim-agent"]));
    host.command("event settled | after 2h");
    let later = host.instant("2027-01-04 02:00");
    assert_eq!([agnes, bert].map(|it| host.would_allow(it, Read, "history", later)), [false, true]);
    host.at("2027-01-04 04:00").refuses("cleo", "claim-agent", "not-assigned");
    assert!(host.try_command("event settled").is_err());
    assert!(host.try_command("event other | until other").is_err());
}

#[test]
fn a_loss_that_waits_for_an_event_stays_if_its_end_would_break_an_ssd() {
    let mut host =
        Host::with("[roles]\na = {}\nb = {}\n[users.u]\nroles = 'a'\n[[ssd]]\nroles = ['a', 'b']");
    host.command("deassign a from u | until back");
    let mut swapped = Host(host.0.clone());
    host.command("assign b to u");
    swapped.command("assign b to u | until back");
    for (mut host, has_a) in [(host, false), (swapped, true)] {
        host.command("event back");
        assert_eq!([host.is("assign a to u"), host.is("assign b to u")], [has_a, !has_a]);
    }
}

#[test]
fn no_senior_takes_a_user_through_both_roles_of_a_dsd_in_one_period() {
    let policy = |juniors: &str| {
        format!(
            "{TWO}c.juniors = [{juniors}]\n[users.w]\nroles = ['a', 'c']\n[[dsd]]\nroles = ['a', 'b']\nper = 'day'"
        )
    };
    Host::with(&policy(
        "{ role = 'a', when = '08:00-12:00' }, { role = 'b', when = '13:00-17:00' }",
    ))
    .refuses("w", "c", "dsd");

    let mut host = Host::with(&policy(""));
    let session = host.work("w", "a", "2027-01-04 12:00").open("w", &["c"]);
    assert_eq!(host.reload(&policy("'a'")).end(session), "never");
    assert_eq!(host.reload(&policy("'b'")).end(session), "over");
}

#[test]
fn a_record_counts_for_its_own_period_only_however_long_ago_or_wrong_its_date() {
    let quarterly = format!(
        "{TWO}[[dsd]]\nroles = ['a', 'b']\nper = 'all.Years + {{1,4,7,10}}.Months + 1.Days'"
    );
    let mut host = Host::with(&quarterly);
    host.work("u", "a", "2027-01-15").at("2027-03-31").refuses("u", "b", "dsd");
    host.at("2027-06-25").work("u", "b", "2027-06-26");

    host.0.set_clock(9000 * DAY);
    let session = host.open("v", &["a"]);
    host.0.close_session(session);
    host.0.set_clock(-9000 * DAY);
    host.reload(&quarterly).refuses("v", "b", "dsd");
    host.at("2027-07-01").open("v", &["b"]);
}

#[test]
fn a_limit_that_is_added_starts_from_nothing() {
    let monthly = "{ total_time = '160h', per = 'month' }";
    let mut host = with(&format!("a.user_limits = {monthly}"));
    let nights = "{ total_time = '10h', per = 'month', when = '22:00-06:00' }";
    host.work("u", "a", "2027-01-06 02:00")
        .reload(&format!("{TWO}a.user_limits = [{monthly}, {nights}]"));
    let left = host.0.remaining(&Person::named("u"), host.0.policy().role_id("a").unwrap());
    assert_eq!(left.iter().map(|it| it.time_used / HOUR).collect::<Vec<_>>(), [50, 0]);
    refused(
        "[roles.a]\nuser_limits = { total_time = '1h', when = 'daily' }",
        2,
        "never renew",
        "`per`",
    );
}

#[test]
fn someone_with_two_claims_keeps_the_role_until_both_are_settled() {
    let mut host = Host::example("claim");
    ["first", "second"]
        .iter()
        .for_each(|it| _ = host.command(&format!("assign claim-agent to agnes | until {it}")));
    for (claim, is_assigned) in [("second", true), ("first", false)] {
        host.command(&format!("event {claim}"));
        assert_eq!(host.is("assign claim-agent to agnes"), is_assigned);
    }
}

#[test]
fn a_reload_while_the_clock_is_behind_forgets_no_role() {
    let daily = format!("{TWO}[[dsd]]\nroles = ['a', 'b']\nper = 'day'");
    let mut host = Host::with(&daily);
    host.work("u", "a", "2027-01-04 12:00").0.set_clock(-3 * DAY);
    host.reload(&daily).0.set_clock(3 * DAY);
    host.refuses("u", "b", "dsd");
    host.at("2027-01-05").open("u", &["b"]);
}
