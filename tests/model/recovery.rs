//! Policies that no longer load, and a state that has been lost.

use jiff::tz::TimeZone;
use rbac_policy::Policy;
use rbac_policy::load::remains;
use rbac_terms::{Mode, Snapshot, Zones};

use crate::support::*;

fn remains_of(texts: &[&str]) -> Policy {
    let mut snapshots: Vec<_> = texts.iter().map(|it| Snapshot::of_text("main", it)).collect();
    let mut sources: Vec<_> = snapshots.iter_mut().map(|it| ("main", it as &mut _)).collect();
    remains(&mut sources, true, TimeZone::UTC).policy
}

/// `/a`, `/b audit` or `/c public read`, in the order of the paths.
fn shut(policy: &Policy) -> Vec<String> {
    let mut all = Vec::new();
    for (_, object) in policy.objects.iter() {
        let mode = if object.mode == Mode::Audit { " audit" } else { "" };
        let public: String = object.public.iter().map(|op| format!(" public {op}")).collect();
        all.extend(object.paths.iter().map(|(path, _)| format!("{path}{mode}{public}")));
    }
    all.sort();
    all
}

#[test]
fn the_paths_of_an_invalid_policy_are_found_around_each_kind_of_slip() {
    for slip in [
        "[objects]\na = ['/a']\nbroken = ['/x/../y', 'relative']\nb = ['/b']",
        "[objects]\na = ['/a']\nbroken = [\"unfinished]\n\n[objects.b]\npaths = ['/b']",
        "[objects]\na = ['/a']\nwhat is this\nb = ['/b']",
        "[roles.r\nallow = 1\n[objects]\na = ['/a']\nb = '/b/'",
        "[objects.a]\npath = ['/a']\n[objects.b]\npaths = ['/b', '/a']\nmod = 'audit'",
        "version = 7\ntimezone = 'Nowhere'\ninclude = ['missing']\nobjects = { a = '/a', b = '/b' }",
        "[objects]\na = ['/a']\n[objects]\nb = ['/b']",
        "[objects]\na = ['/a']\na = ['/b']",
        "[objects]\na = [\u{201c}/a\u{201d}]\nb = ['/b']",
        "[objects]\na = ['/a' '/b']",
        "# old line ends\r[objects]\ra = ['/a']\rb\u{a0}= ['/b']",
        "```toml\n[objects]\na = ['/a']\nb = ['/b']\n```",
        "[objects]\na = ['/a'\nb = [\n  '/b', # the second\n]",
        "[objects.a\npaths = ['/a']\nobjects.b]\npaths = ['/b'",
    ] {
        let policy = remains_of(&[slip]);
        assert_eq!(shut(&policy), ["/a", "/b"], "{slip}");
        assert!(policy.roles.is_empty() && policy.mode == Mode::Enforce);
    }
    assert!(remains_of(&["nonsense"]).objects.is_empty());
}

#[test]
fn audit_mode_and_public_remain_only_where_every_source_agrees() {
    let first = "mode = 'audit'\n[objects]\na = ['/a']\nb = ['/b']
        c = { paths = ['/c'], mode = 'enforce', public = ['read', 'execute'] }
        d = { paths = ['/d'], mode = 'enforce', public = ['read'] }\n[mac]\nlabels.d = 'top'";
    let second = "[objects]\na = ['/b']\nc = { paths = ['/c'], public = ['read'] }";
    assert_eq!(shut(&remains_of(&[first, second])), ["/a audit", "/b", "/c public read", "/d"]);
}

#[test]
fn who_is_confined_and_that_the_policy_is_required_remain() {
    let policy =
        remains_of(&["required = true\nusers.ann.lee.confined = true\nusers.bob.confined = false
        groups.guests = { confined = true, roles = ['unknown'] }"]);
    assert!(policy.required && policy.confines_anyone());
    let names = policy.users.keys().chain(policy.groups.keys()).map(|name| &**name);
    assert_eq!(names.collect::<Vec<_>>(), ["ann.lee", "guests"]);
    assert!(!load("").required && load("required = true").required);
    refused("required = 'yes'", 2, "true or false", "");
}

#[test]
fn new_zone_rules_that_break_a_constraint_leave_a_stored_policy_loadable() {
    struct AllAt(i8);
    impl Zones for AllAt {
        fn local(&self) -> TimeZone {
            TimeZone::UTC
        }
        fn named(&self, _: &str) -> Option<TimeZone> {
            Some(TimeZone::fixed(jiff::tz::offset(self.0)))
        }
    }
    let text = "version = 1\n[roles]\na = {}\nb = {}\n[[ssd]]\nroles = ['a', 'b']\n[users.ann]
        roles = [{ role = 'a', when = '08:00-12:00' },
                 { role = 'b', when = { every = '12:00-16:00', timezone = 'Site' } }]";
    let mut host = Host::with("");
    let restore = |hours| {
        rbac_policy::load::restore(
            &Snapshot::of_text("main", text),
            None,
            &AllAt(hours),
            host.0.now(),
        )
    };
    assert!(!restore(0).unwrap().report.has_errors());
    let moved = restore(1).unwrap();
    let used = &moved.policy.used_zones;
    assert!(used.differ_from(&AllAt(0)) && !used.differ_from(&AllAt(1)));
    assert!(moved.report.has_errors());

    host.0.reload(moved.policy.into(), false).unwrap();
    host.at("2027-01-04 11:30").refuses("ann", "b", "ssd");
    host.at("2027-01-04 12:30").open("ann", &["b"]);
}

#[test]
fn a_local_zone_that_cannot_be_read_refuses_only_the_schedules_that_need_it() {
    let now = Host::with("").0.now();
    let restore = |text: &str| {
        let stored = Snapshot::of_text("main", &format!("version = 1\n{text}"));
        rbac_policy::load::restore(&stored, None, &TimeZone::unknown(), now)
    };
    let fault = restore("roles.a.when = '09:00-14:00'").err().unwrap().remove(0);
    assert_eq!(fault.line, 2);
    assert!(fault.message.contains("cannot be read") && fault.suggestion.contains("localtime"));
    assert!(restore("timezone = 'UTC'\nroles.a.when = '09:00-14:00'").is_ok());
    for periodic in [
        "roles.a.limits = { activations = 1, per = 'day' }",
        "roles = { a = {}, b = {} }\ndsd = [{ roles = ['a', 'b'], per = 'day' }]",
    ] {
        assert!(restore(periodic).err().unwrap()[0].message.contains("cannot be read"));
        assert!(restore(&format!("timezone = 'UTC'\n{periodic}")).is_ok());
    }
    let zone = restore("[roles.a]").unwrap().policy.zone;
    assert_eq!(now.display(&zone), now.display(&TimeZone::UTC));
    assert_eq!(now.rfc3339(&zone), now.rfc3339(&TimeZone::UTC));
}

#[test]
fn without_the_stored_state_only_roles_that_depend_on_none_of_it_are_activated() {
    let policy = "
        [objects]
        o = ['/o']
        [roles]
        plain = { when = '00:00-18:00', limits = { concurrent = 5, per_activation = '1h' } }
        timed = { limits = { total_time = '1h' } }
        counted = {}
        approved = { approval = { by = ['plain'] } }
        left = {}
        right = {}
        above-wall = { juniors = ['left'] }
        revoked = { allow = { o = ['read'] } }
        above-revoked = { juniors = ['revoked'] }
        fired = { juniors = ['below-fired'] }
        below-fired = {}
        [[walls]]
        roles = ['left', 'right']
        [[triggers]]
        on = 'event breach'
        do = ['revoke read on o from revoked', 'deassign fired from ann']
        [users.ann]
        roles = ['plain', 'timed', 'approved', 'above-wall', 'above-revoked', 'fired',
                 { role = 'counted', limits = { activations = 9 } }]";
    let stateful = ["timed", "counted", "above-wall", "above-revoked", "fired", "below-fired"];
    let mut host = Host::with(policy);
    host.0.stand_in();
    host.open("ann", &["plain"]);
    for role in stateful.into_iter().chain(["approved"]) {
        host.refuses("ann", role, "state-lost");
    }
    Host::with(policy).open("ann", &stateful);
}

#[test]
fn an_invalid_policy_keeps_its_ports_shut_and_what_was_public_for_some_programs_too() {
    let policy = remains_of(&["[objects]
        db.tcp = ['localhost:5432', 'nonsense']
        hashes = { paths = '/a', public = ['execute', { ops = 'read', using = 'tools' }] }"]);
    assert_eq!(shut(&policy), ["/a public execute"]);
    assert!(policy.object_with("[::1]:5432".parse().unwrap()).is_some());
}
