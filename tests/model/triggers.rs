//! Triggers: which sets are safe, and what they do.

use rbac_terms::Op::Read;

use crate::support::{Host, errors, load};

const ROLES: &str = "[objects]\no = '/o'\n[roles]\na.allow.o = 'read'\nb.allow.o = 'read'\nc = {}\n[users.u]\nroles = ['a', 'b', 'c']\n";

/// Each is `on => do`, then other keys after `;`.
fn with(triggers: &[&str]) -> String {
    let table = |text: &&str| {
        let (events, keys) = text.split_once(';').unwrap_or((text, ""));
        let (on, effect) = events.split_once(" => ").unwrap();
        format!("[[triggers]]\non = '{on}'\ndo = '{effect}'\n{}\n", keys.replace(';', "\n"))
    };
    ROLES.to_owned() + &triggers.iter().map(table).collect::<String>()
}

#[test]
fn a_cycle_through_conflicting_events_is_refused_and_shown() {
    let message =
        errors(&with(&["enable c => event x", "enable a => enable b", "enable b => disable a"]))
            .remove(0)
            .message;
    assert!(
        message.contains(
            "conflicting events: on `enable a` do `enable b` -> on `enable b` do `disable a`"
        ),
        "{message}"
    );
    for unsafe_set in [
        &["enable a => disable a"][..],
        &["enable a => disable b", "enable b => disable a"],
        &["enable a => disable b", "deactivate b => disable a"],
    ] {
        assert!(errors(&with(unsafe_set))[0].message.contains("unsafe"), "{unsafe_set:?}");
    }
}

#[test]
fn a_chain_that_would_never_settle_is_refused() {
    let endless = [
        &["event x => event x"][..],
        &["event x => event y; after = '1h'", "event y => event x"],
        &["enable a => disable a; after = '1h'", "disable a => enable a; after = '1h'"],
        &["disable a => enable a; after = '1h'; for = '1h'"],
    ];
    for set in endless {
        assert!(errors(&with(set))[0].message.contains("never settle"), "{set:?}");
    }
}

#[test]
fn cycles_that_settle_are_accepted() {
    let settling = [
        &["enable a => enable b", "enable b => enable a"][..],
        &["enable a => disable a; after = '1h'"],
        &["enable a => enable b", "disable a => disable b"],
        &["activate a => disable a; after = '1h'"],
        &["deactivate a => disable a; for = '10m'"],
    ];
    settling.iter().for_each(|set| assert_eq!(load(&with(set)).triggers.len(), set.len()));
}

#[test]
fn the_higher_priority_wins_and_on_a_tie_the_negative_in_either_order() {
    for (priority, is_enabled) in [(0, false), (1, true), (-1, false)] {
        let enabling = format!("event x => enable a; priority = {priority}");
        for set in [[&*enabling, "event x => disable a"], ["event x => disable a", &*enabling]] {
            let mut host = Host::with(&with(&set));
            host.command("event x");
            assert_eq!(host.is("enable a"), is_enabled, "{set:?}");
        }
    }
}

#[test]
fn conditions_are_tested_when_the_event_is_raised() {
    let mut host = Host::with(&with(&[
        "event x => disable a; if = ['active b for u', 'not enabled c']; after = '1h'",
    ]));
    host.command("disable c");
    host.command("event x");
    assert!(host.at("2027-01-04 02:00").is("enable a"));
    let session = host.open("u", &["b"]);
    host.command("event x");
    host.0.close_session(session);
    assert!(!host.at("2027-01-04 03:00").is("enable a"));
}

#[test]
fn a_loss_that_triggers_will_cause_is_already_a_deadline() {
    let policy = with(&[
        "disable c => event x; after = '1h'",
        "event x => disable a; after = '30m'",
        "event x => revoke read on o from b",
    ]);
    let mut host = Host::with(&policy.replace("c = {}", "c.when = '00:00-10:00'"));
    let [a, b] = ["a", "b"].map(|role| host.open("u", &[role]));
    assert_eq!(host.end(a), "2027-01-04 11:30");
    let allowed = |session, time| host.would_allow(session, Read, "o", host.instant(time));
    assert!(allowed(a, "2027-01-04 11:29:59") && !allowed(a, "2027-01-04 11:30"));
    assert!(allowed(b, "2027-01-04 10:59:59") && !allowed(b, "2027-01-04 11:00"));
}

#[test]
fn what_fell_due_meanwhile_is_applied_in_order() {
    let mut host = Host::with(&with(&["disable a => disable c; if = 'enabled b'"]));
    for command in ["disable b | after 3h", "disable a | after 2h | for 4h", "enable b | after 1h"]
    {
        host.command(command);
    }
    host.0.advance(host.instant("2027-01-04 05:00"));
    assert_eq!(["a", "b", "c"].map(|role| host.is(&format!("enable {role}"))), [false; 3]);
    assert!(host.at("2027-01-04 06:00").is("enable a"));
}

#[test]
fn a_trigger_cannot_break_ssd_but_can_hand_a_user_over() {
    let policy = "[roles]\na = {}\nb = {}\n[users.u]\nroles = ['a']\n[[ssd]]\nroles = ['a', 'b']\n[[triggers]]\non = 'event add'\ndo = 'assign b to u'\n\
                  [[triggers]]\non = 'event swap'\ndo = ['assign b to u', 'deassign a from u']";
    let mut host = Host::with(policy);
    host.command("event add");
    assert!(!host.is("assign b to u"));
    host.command("event swap");
    assert!(host.is("assign b to u") && !host.is("assign a to u"));
}
