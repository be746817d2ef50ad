//! Overrides, hierarchies, limits, reloads and the clock.

use std::sync::Arc;

use rbac_engine::Proof;
use rbac_terms::Op::Read;
use rbac_terms::{HOUR, Person, Wanted};

use crate::support::{Host, load};

#[test]
fn an_override_stands_until_it_ends_is_replaced_or_is_reset() {
    let mut host = Host::with("[roles.a]\nwhen = '09:00-17:00'");
    host.command("enable a | for 2h");
    assert!(host.is("enable a") && !host.at("2027-01-04 02:00").is("enable a"));
    host.command("disable a");
    assert!(!host.at("2027-01-04 10:00").is("enable a"));
    let id = host.command("enable a");
    assert!(host.at("2027-01-04 20:00").is("enable a"));
    host.0.reset(id, &"root".into()).unwrap();
    assert!(!host.is("enable a") && host.0.state().overrides.standing().is_empty());
}

#[test]
fn an_outranked_event_takes_over_when_the_higher_one_ends() {
    let mut host = Host::with("[roles.a]");
    host.command("enable a | for 1h");
    host.command("disable a | priority 0");
    assert!(host.is("enable a") && !host.at("2027-01-04 01:00").is("enable a"));
}

#[test]
fn a_schedule_with_a_priority_outranks_lower_events() {
    let mut host = Host::with("[roles.a]\nwhen = { every = '09:00-17:00', priority = 5 }");
    for (priority, is_enabled) in [(4, false), (5, false), (6, true)] {
        host.command(&format!("enable a | priority {priority}"));
        assert_eq!(host.is("enable a"), is_enabled);
    }
}

#[test]
fn durations_cap_enabling_and_grants() {
    let mut host = Host::with(
        "[objects]\no = '/o'\n[roles.a]\nwhen = 'Mon..Wed'\nenabled_for = '30h'\ngranted_for = '1h'",
    );
    host.command("grant read on o to a");
    assert!(
        host.at("2027-01-04 00:59").is("grant read on o to a")
            && !host.at("2027-01-04 01:00").is("grant read on o to a")
    );
    assert!(
        host.at("2027-01-05 05:59").is("enable a") && !host.at("2027-01-05 06:00").is("enable a")
    );
}

#[test]
fn neither_an_event_nor_its_end_nor_a_reset_may_break_ssd() {
    let mut host = Host::with(
        "[roles]\na = {}\nb = {}\n[users.u]\nroles = ['a']\n[[ssd]]\nroles = ['a', 'b']",
    );
    host.command("deassign a from u | for 2h");
    assert!(
        host.try_command("assign b to u")
            .unwrap_err()
            .message
            .contains("from Mon 2027-01-04 02:00")
    );
    let deassignment = host.at("2027-01-04 00:01").command("deassign a from u");
    host.command("assign b to u");
    assert_eq!(host.0.reset(deassignment, &"root".into()).unwrap_err().reason, "ssd");
}

#[test]
fn each_kind_and_restriction_of_edge_means_what_it_says() {
    // With the senior or the junior disabled, whether: the senior reads; the junior activates.
    let cases = [
        ("inherit", "strong", "", true, false),
        ("inherit", "strong", "junior", false, false),
        ("inherit", "weak", "junior", true, false),
        ("activate", "strong", "", false, true),
        ("activate", "strong", "senior", false, false),
        ("activate", "weak", "senior", false, true),
        ("activate", "weak", "junior", false, false),
        ("both", "strong", "", true, true),
    ];
    for (kind, restriction, disabled, reads, activates) in cases {
        let mut host = Host::with(&format!(
            "[objects]\no = '/o'\n[roles]\njunior.allow.o = 'read'\nsenior.juniors = {{ role = 'junior', kind = '{kind}', restriction = '{restriction}' }}\n[users.u]\nroles = 'senior'"
        ));
        let session = host.open("u", &["senior"]);
        if !disabled.is_empty() {
            host.command(&format!("disable {disabled}"));
        }
        assert_eq!(
            (host.may(session, Read, "o"), host.try_open("u", &["junior"]).is_ok()),
            (reads, activates),
            "{kind}, {restriction}, {disabled}"
        );
    }
}

#[test]
fn when_a_timed_dsd_begins_the_later_activation_ends() {
    let mut host = Host::with(
        "[roles]\na = {}\nb = {}\n[users.u]\nroles = ['a', 'b']\n[[dsd]]\nroles = ['a', 'b']\nwhen = '09:00-17:00'",
    );
    let [first, second] = ["a", "b"].map(|role| host.open("u", &[role]));
    assert_eq!([host.end(first), host.end(second)], ["never", "2027-01-04 09:00"]);
    host.0.close_session(first);
    assert_eq!(host.end(second), "never");
}

const POOL: &str = "[roles.a]\nlimits = { total_time = '6h', activations = 3, per = 'day' }\n[users]\nu.roles = 'a'\nv.roles = 'a'";

#[test]
fn concurrent_activations_drain_a_pool_together() {
    let mut host = Host::with(POOL);
    let first = host.open("u", &["a"]);
    let second = host.at("2027-01-04 02:00").open("v", &["a"]);
    assert_eq!([host.end(first), host.end(second)], ["2027-01-04 04:00"; 2]);
    host.at("2027-01-04 03:00").0.close_session(first);
    assert_eq!(host.end(second), "2027-01-04 05:00");
    let late = host.at("2027-01-05 22:00").open("u", &["a"]);
    assert_eq!(host.end(late), "2027-01-06 06:00");
}

#[test]
fn a_schedule_as_the_period_renews_with_each_window() {
    let mut host = Host::with(
        "[roles.a]\nlimits = { activations = 1, per = '08:00-12:00, 14:00-18:00' }\n[users.u]\nroles = 'a'",
    );
    host.at("2027-01-04 09:00").open("u", &["a"]);
    assert_eq!(
        host.at("2027-01-04 13:00").refuses("u", "a", "activations").advice,
        "it renews Mon 2027-01-04 14:00 UTC"
    );
    host.at("2027-01-04 14:00").open("u", &["a"]);
}

#[test]
fn neither_a_reload_nor_setting_the_clock_back_refunds_a_limit() {
    let mut host = Host::with(POOL);
    let session = host.open("u", &["a"]);
    host.at("2027-01-04 04:00").0.close_session(session);
    for policy in ["", POOL] {
        host.0.reload(Arc::new(load(policy)), true).unwrap();
    }
    host.0.set_clock(-48 * HOUR);
    let session = host.open("u", &["a"]);
    assert_eq!(host.end(session), "2027-01-02 06:00");
    host.0.set_clock(48 * HOUR);
    assert_eq!(host.end(session), "2027-01-04 06:00");
}

#[test]
fn setting_the_clock_keeps_what_is_left_of_each_duration() {
    let mut host = Host::with("[roles]\na = {}\nb.enabled = false\n[users.u]\nroles = ['a', 'b']");
    host.command("enable b | for 3h");
    let [a, b] = [&[][..], &["b"]].map(|roles| host.open("u", roles));
    host.0
        .activate(
            a,
            &Wanted { roles: vec!["a".into()], lasting: "2h".parse().ok(), ..Wanted::default() },
            &Proof::default(),
        )
        .unwrap();
    host.0.set_clock(24 * HOUR);
    assert_eq!([host.end(a), host.end(b)], ["2027-01-05 02:00", "2027-01-05 03:00"]);
}

#[test]
fn a_reload_that_a_standing_assignment_would_break_is_refused() {
    let policy = "[roles]\na = {}\nb = {}\n[users.u]\nroles = ['a']\n";
    let mut host = Host::with(policy);
    let id = host.command("assign b to u");
    let stricter = Arc::new(load(&format!("{policy}[[ssd]]\nroles = ['a', 'b']")));
    assert_eq!(
        host.0.reload(stricter.clone(), true).unwrap_err().advice,
        format!("first run `rbacctl reset {id}`")
    );
    host.0.reload(stricter, false).unwrap();
    host.refuses("u", "a", "ssd");
}

#[test]
fn the_horizon_moves_on_with_the_time() {
    let mut host = Host::with(
        "[objects]\no = '/o'\n[roles.a]\nallow.o = { ops = 'read', when = 'Mon' }\n[users.u]\nroles = 'a'",
    );
    let session = host.open("u", &["a"]);
    assert!(!host.would_allow(session, Read, "o", host.instant("2029-01-01 12:00")));
    assert!(host.at("2029-01-01 12:00").may(session, Read, "o"));
    assert!(host.0.horizon() > host.instant("2030-01-02"));
}

#[test]
fn looking_ahead_to_a_pending_event_does_not_blind_ssd_to_the_present() {
    let mut host = Host::with(
        "[roles]\na = {}\nb = {}\n[users.u]\nroles = ['a']\n[[ssd]]\nroles = ['a', 'b']\nwhen = '00:00-02:00'",
    );
    host.command("deassign a from v | after 4h");
    assert_eq!(host.try_command("assign b to u | for 1h").unwrap_err().reason, "ssd");
}

#[test]
fn a_limit_that_comes_with_a_group_binds_from_joining_until_leaving() {
    let mut host = Host::with(
        "[roles.a]\n[users.u]\nroles = 'a'\n[groups.g]\nroles = { role = 'a', limits = { total_time = '3h', concurrent = 1 } }",
    );
    let in_groups = |groups: &[&str]| Person {
        name: "u".into(),
        groups: groups.iter().map(|it| (*it).into()).collect(),
    };
    let session = host.open("u", &["a"]);
    host.0.update_groups(&in_groups(&["g"]));
    assert_eq!(host.at("2027-01-04 01:00").end(session), "2027-01-04 03:00");
    host.0.update_groups(&in_groups(&[]));
    host.0.close_session(session);
    host.at("2027-01-04 09:00").0.update_groups(&in_groups(&["g"]));
    let session = host.open("u", &["a"]);
    assert_eq!(host.end(session), "2027-01-04 11:00");
}

#[test]
fn users_can_be_taken_out_of_a_role_that_is_too_full() {
    let mut host = Host::with("[roles.a]");
    ["u", "v", "w"].iter().for_each(|user| _ = host.command(&format!("assign a to {user}")));
    host.0.reload(Arc::new(load("[roles.a]\nmax_users = 1")), false).unwrap();
    host.at("2027-01-04 01:00").command("deassign a from u");
    assert_eq!(host.try_command("assign a to x").unwrap_err().reason, "max-users");
}

#[test]
fn the_end_of_a_role_that_kills_is_the_deadline_of_the_sessions_other_roles() {
    let mut host = Host::with(
        "[objects]\no = '/o'\n[roles]\na.allow.o = 'read'\nb = { on_expiry = 'kill', when = '00:00-01:00' }\n[users.u]\nroles = ['a', 'b']",
    );
    let session = host.open("u", &["a", "b"]);
    let later = host.instant("2027-01-04 01:00");
    assert!(host.may(session, Read, "o") && !host.would_allow(session, Read, "o", later));
    host.0.deactivate(session, &["b".into()], true).unwrap();
    assert!(host.would_allow(session, Read, "o", later));
}

#[test]
fn one_user_cannot_pile_up_delayed_events() {
    let mut host = Host::with(
        "[roles.a]\n[users]\nu.roles = 'a'\nv.roles = 'a'\n[[triggers]]\non = 'activate a'\ndo = 'event x'\nafter = '1h'",
    );
    (0..256).for_each(|_| _ = host.open("u", &["a"]));
    host.refuses("u", "a", "too-many");
    host.open("v", &["a"]);
    host.at("2027-01-04 01:00").open("u", &["a"]);
}

#[test]
fn a_new_wall_ends_the_later_of_two_active_rivals_and_counts_inheritance() {
    let policy = "[roles]\na = {}\nb = {}\nboss.juniors = 'b'\n[users.u]\nroles = ['a', 'boss']\n";
    let mut host = Host::with(policy);
    let [first, second] = ["a", "boss"].map(|role| host.open("u", &[role]));
    host.0.reload(Arc::new(load(&format!("{policy}[[walls]]\nroles = ['b', 'a']"))), true).unwrap();
    assert_eq!([host.end(first), host.end(second)], ["never", "over"]);
    host.0.close_session(first);
    host.refuses("u", "boss", "wall");
}
