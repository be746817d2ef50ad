//! Domains and mappings.

use std::sync::Arc;

use jiff::tz::TimeZone;
use rbac_analysis::review;
use rbac_engine::Engine;
use rbac_policy::load::{Loaded, load_snapshot};
use rbac_terms::Op::{Read, Write};
use rbac_terms::{Diagnostic, DomainId, Instant, Person, Snapshot, Timeline};

use crate::support::{Host, START, warnings_of};

fn start() -> Instant {
    Instant::parse(START, &TimeZone::UTC).unwrap()
}

/// Domains `x` and `y`. Each mapping is `from => to`, then other keys after `;`.
pub fn compose(x: &str, y: &str, mappings: &[&str]) -> Result<Loaded, Vec<Diagnostic>> {
    let table = |text: &&str| {
        let (ends, keys) = text.split_once(';').unwrap_or((text, ""));
        let (from, to) = ends.split_once(" => ").unwrap();
        format!("[[mappings]]\nfrom = '{from}'\nto = '{to}'\n{}\n", keys.replace(';', "\n"))
    };
    let top = format!(
        "version = 1\ndomains = {{ x = 'x', y = 'y' }}\n{}",
        mappings.iter().map(table).collect::<String>()
    );
    let [x, y] = [x, y].map(|text| format!("version = 1\n{text}"));
    load_snapshot(
        &Snapshot::of_text("top", &top).with_file("x", &x).with_file("y", &y),
        &TimeZone::UTC,
        start(),
    )
}

#[track_caller]
fn finds(x: &str, y: &str, mappings: &[&str], message: &str, suggestion: &str) {
    let found = compose(x, y, mappings).err().expect("it should be refused");
    assert!(
        found.iter().any(|it| it.message.contains(message) && it.suggestion.contains(suggestion)),
        "{found:#?}"
    );
}

fn example(name: &str) -> Result<Loaded, Vec<Diagnostic>> {
    let read = |name: &str| {
        std::fs::read_to_string(format!(
            "{}/../policies/composition/{name}",
            env!("CARGO_MANIFEST_DIR")
        ))
        .unwrap()
    };
    let files = ["clinic.toml", "lab.toml", "ops.toml", "research.toml"]
        .iter()
        .fold(Snapshot::of_text(name, &read(name)), |all, it| all.with_file(it, &read(it)));
    load_snapshot(&files, &TimeZone::UTC, start())
}

pub fn running(loaded: Result<Loaded, Vec<Diagnostic>>) -> Host {
    Host(Engine::new(
        Arc::new(loaded.unwrap_or_else(|errors| panic!("{errors:#?}")).policy),
        start(),
    ))
}

#[test]
fn the_sound_example_keeps_each_domains_zone() {
    let mut host = running(example("sound.toml"));
    let doctor = host.at("2027-01-04 14:59").open("doc1", &["clinic/doctor"]);
    assert!(host.may(doctor, Write, "clinic/charts") && !host.may(doctor, Read, "lab/results"));
    assert!(
        host.at("2027-01-04 15:00").may(doctor, Read, "lab/results")
            && !host.may(doctor, Write, "lab/results")
    );
    let pathologist = host.open("path1", &["lab/pathologist"]);
    assert!(host.may(pathologist, Read, "clinic/charts"));
    host.refuses("path1", "clinic/nurse", "not-assigned");
}

#[test]
fn the_broken_example_shows_its_chain_and_the_mend() {
    let found = example("broken.toml").err().unwrap();
    assert_eq!((found.len(), found[0].line), (1, 10));
    assert!(
        found[0].message.contains(
            "security is broken: user `nurse1` gains `clinic/doctor` from Mon 2027-01-04 15:00 CET"
        ),
        "{found:#?}"
    );
    assert!(found[0].message.ends_with("by clinic/nurse => lab/analyst => clinic/doctor"));
    assert_eq!(found[0].suggestion, "remove the mapping lab/analyst => clinic/doctor");
}

const AB: &str = "[roles]\na = {}\nb = {}\n";
const CD: &str = "[roles]\nc = {}\nd = {}\n";

#[test]
fn a_chain_whose_links_are_never_open_together_is_no_violation_until_an_event_opens_it() {
    assert!(compose(AB, CD, &["x/a => y/c; when = 'Mon'", "y/c => x/b; when = 'Tue'"]).is_ok());
    finds(
        AB,
        CD,
        &["x/a => y/c; when = 'Mon'", "y/c => x/b; when = 'Sun..Mon'"],
        "whoever is assigned `x/a` gains `x/b`",
        "remove",
    );

    let on_tuesdays = format!("{AB}[users.u]\nroles = {{ role = 'a', when = 'Tue' }}");
    let mut host = running(compose(&on_tuesdays, CD, &["x/a => y/c; when = 'Mon'", "y/c => x/b"]));
    assert_eq!(host.try_command("assign x/a to u").unwrap_err().reason, "interoperation");
    let mut host =
        running(compose(&on_tuesdays, "[roles.c]\nenabled = false", &["x/a => y/c", "y/c => x/b"]));
    assert_eq!(host.try_command("enable y/c").unwrap_err().reason, "interoperation");
}

#[test]
fn two_ways_round_need_two_mappings_removed() {
    let mappings = ["x/a => y/c", "y/c => x/b", "x/a => y/d", "y/d => x/b"];
    finds(AB, CD, &mappings, "gains `x/b`", "remove the mappings y/c => x/b and y/d => x/b");
    assert!(compose(AB, CD, &["x/a => y/c", "y/c => x/a"]).is_ok());
}

#[test]
fn separation_of_duty_holds_through_mappings() {
    let both = format!("{AB}[users.u]\nroles = ['a', 'b']");
    let mappings = ["x/a => y/c", "x/b => y/d"];
    finds(
        &both,
        &format!("{CD}[[ssd]]\nroles = ['c', 'd']"),
        &mappings,
        "SSD (no 2 of y/c, y/d) is broken through mappings for user `u`, by x/a => y/c and x/b => y/d",
        "remove the mapping x/b",
    );
    let dsd = format!("{CD}[[dsd]]\nroles = ['c', 'd']");
    finds(
        &both,
        &dsd,
        &mappings,
        "autonomy is broken: user `u` can no longer have x/a, x/b active",
        "remove the mapping",
    );

    let mut host = running(compose(
        &both,
        &dsd,
        &["x/a => y/c; kind = 'activate'", "x/b => y/d; kind = 'activate'"],
    ));
    host.open("u", &["x/a", "x/b", "y/c"]);
    host.refuses("u", "y/d", "dsd");
}

#[test]
fn domains_keep_to_their_own_paths_names_and_users() {
    finds(
        "[objects]\no = '/srv'",
        "[objects]\no = '/srv/y'",
        &[],
        "domains claim overlapping paths: /srv/y of `y/o` lies within `x/o`",
        "own directories",
    );
    finds("[objects]\no = '/srv'", "[objects]\no = '/srv'", &[], "both claim /srv", "one object");
    finds("[roles.a]\njuniors = 'y/c'", CD, &[], "unknown role `y/c`", "choose from a");
    finds(AB, CD, &["x/a => x/b"], "joins ordinary roles of two domains", "juniors");
    finds(
        "[users.u]\nconfined = true",
        "[objects.o]\npaths = '/o'\npublic = 'read'\n[users.u]",
        &[],
        "loses what is public in `y/o`",
        "both domains",
    );
}

#[test]
fn lattices_that_agree_are_combined_and_others_are_refused() {
    let low =
        "[objects]\no = '/x'\n[mac]\nlevels = { low = [], mid = ['low'] }\nobjects.o = 'low'\n";
    let mut host = running(compose(
        low,
        "[mac]\nlevels = { mid = [], high = ['mid'] }\nclearances.u = 'high'",
        &[],
    ));
    let session = host.open("u", &["high.read", "high.write"]);
    assert!(host.may(session, Read, "x/o") && !host.may(session, Write, "x/o"));

    finds(
        low,
        "[mac]\nlevels = { mid = [], low = ['mid'] }",
        &[],
        "mid > low (in x), but low > mid (in y)",
        "remove one",
    );
    finds(low, "[mac]\nlevels = { mid = [], low = [] }", &[], "keeps two levels apart", "agree");
    finds(low, "[mac]\nstar = 'strict'", &[], "different star properties", "same `star`");
    finds(
        &format!("{low}clearances.u = 'low'"),
        "[mac]\nlevels = { mid = [] }\nclearances.u = 'mid'",
        &[],
        "takes u to level `mid`",
        "same clearance",
    );
}

#[test]
fn names_and_rights_that_do_not_match_are_warned_of() {
    let domain = |path: &str, roles: &str| format!("[objects]\no = '{path}'\n[roles]\n{roles}");
    let mut loaded = compose(
        &domain("/x", "a.allow.o = 'read'"),
        &domain("/y", "a.allow.o = 'write'\nb.allow.o = 'read'"),
        &[],
    )
    .ok()
    .unwrap();
    rbac_analysis::lint::all(&loaded.policy, start(), &mut loaded.report);
    let found: Vec<String> = loaded
        .report
        .diagnostics()
        .into_iter()
        .map(|it| it.message)
        .filter(|it| it.contains("same"))
        .collect();
    assert_eq!(
        found,
        [
            "`y/a` and `x/a` have the same name but different rights",
            "`y/b` and `x/a` have the same rights but different names"
        ]
    );
}

const NURSE: &str = "[objects]\no = '/x'\n[roles]\nnurse = {}\ndoctor.allow.o = 'write'\n[users.nina]\nroles = 'nurse'\n";

#[test]
fn a_groups_member_is_warned_of_and_refused_what_their_own_domain_denies() {
    let load = || {
        compose(
            NURSE,
            "[roles.analyst]\n[groups.lab]\nroles = 'analyst'",
            &["y/analyst => x/doctor"],
        )
    };
    let found = warnings_of(load().ok().unwrap());
    assert!(
        found
            .iter()
            .any(|it| it.contains("user `nina`, as a member of group `lab`, gains `x/doctor`")),
        "{found:#?}"
    );

    let mut host = running(load());
    for (user, may) in [("otto", true), ("nina", false)] {
        host.0.update_groups(&Person { name: user.into(), groups: vec!["lab".into()] });
        let session = host.open(user, &["y/analyst"]);
        assert_eq!(
            [host.may(session, Write, "x/o"), host.explain(user, Write, "x/o", &[]).allowed],
            [may; 2]
        );
    }
    host.refuses("nina", "x/doctor", "interoperation");
    assert_eq!(host.try_command("assign x/nurse to otto").unwrap_err().reason, "interoperation");
}

#[test]
fn a_service_gains_no_more_than_a_user() {
    let [x, y] = [
        NURSE.replace("users.nina", "services.web"),
        "[roles.c]\n[services.web]\nroles = 'c'".into(),
    ];
    finds(
        &x,
        &y,
        &["y/c => x/doctor"],
        "service `web.service` gains `x/doctor`",
        "remove the mapping",
    );
}

#[test]
fn no_mapping_leads_around_a_safeguard() {
    let mappings = ["x/clerk => y/c", "y/c => x/payer"];
    let x = |payer: &str, rest: &str| {
        format!(
            "[roles]\nclerk = {{}}\nboss = {{}}\npayer = {{ {payer} }}\n[users.paula]\nroles = ['clerk', 'payer']\n{rest}"
        )
    };
    assert!(compose(&x("", ""), CD, &mappings).is_ok());
    for (payer, skipped) in [
        ("approval = { by = 'boss', count = 2 }", "approval by 2 of x/boss"),
        ("on_expiry = 'kill'", "on_expiry kill"),
        ("limits.concurrent = 1", "shared limit of 1 concurrent"),
        ("user_limits = [{ total_time = '1h', per = 'day' }]", "limit of 1h total_time per day"),
        (
            "user_limits = { per_activation = '1h', when = 'Sat' }",
            "limit of 1h per_activation, during Sat",
        ),
    ] {
        finds(
            &x(payer, ""),
            CD,
            &mappings,
            &format!("gains `x/payer` without the {skipped}"),
            "remove the mapping",
        );
        let activating = ["x/clerk => y/c", "y/c => x/payer; kind = 'activate'"];
        assert!(compose(&x(payer, ""), CD, &activating).is_ok());
    }
    let ended = "until = '2027-02-01'\n";
    let mut host = running(compose(&x("", ended), &format!("{CD}[users.paula]\nroles = 'd'"), &[]));
    host.at("2027-02-02").refuses("paula", "x/clerk", "assignment-closed");
    host.open("paula", &["y/d"]);
    finds(
        &x("", ended),
        &format!("{CD}[users.paula]\nroles = 'c'"),
        &["y/c => x/payer"],
        "gains `x/payer` from",
        "",
    );
}

#[test]
fn a_breach_reaches_what_the_mappings_and_the_shared_levels_lead_to() {
    let host = running(example("rated.toml"));
    let policy = host.0.policy();
    let reach = |domain: &str| -> Vec<String> {
        let domain = DomainId(policy.domains.iter().position(|it| &**it == domain).unwrap());
        let access = review::reach_from(&host.0.view(), domain).access;
        assert!(access.values().all(Timeline::is_always));
        review::without_implied(&access)
            .map(|(object, op, _)| policy.permission_name((op, object)))
            .collect()
    };
    assert_eq!(reach("clinic"), ["read on research/samples"]);
    assert_eq!(reach("research"), ["write on ops/plans", "read on ops/tickets"]);
}

#[test]
fn a_role_that_is_withheld_takes_nothing_away() {
    for separation in ["walls", "dsd", "ssd"] {
        let x = format!("{NURSE}[[{separation}]]\nroles = ['nurse', 'doctor']");
        let mut host =
            running(compose(&x, "[roles.c]\n[groups.lab]\nroles = 'c'", &["y/c => x/doctor"]));
        host.0.update_groups(&Person { name: "nina".into(), groups: vec!["lab".into()] });
        let session = host.open("nina", &["y/c", "x/nurse"]);
        assert!(!host.may(session, Write, "x/o"));
    }
}

#[test]
fn shared_levels_answer_to_both_principles() {
    let x = |more: &str| {
        format!("[objects]\no = '/x'\n[roles.r]\n[mac]\nlevels.hi = []\nobjects.o = 'hi'\n{more}")
    };
    let y = |level: &str, more: &str| {
        format!("[mac]\nlevels = {{ lo = [], hi = ['lo'] }}\nclearances.ann = '{level}'\n{more}")
    };
    finds(
        &x("[users.ann]\nroles = 'r'"),
        &y("lo", ""),
        &[],
        "takes ann to level `hi`",
        "same clearance",
    );

    let until = "[users.ann]\nuntil = '2027-01-31'";
    let dated = x(&format!("clearances.ann = 'hi'\n{until}"));
    finds(&dated, &y("hi", ""), &[], "principle of autonomy", "same `from` and `until`");
    assert!(compose(&dated, &y("hi", until), &[]).is_ok());

    let load = || compose(&x("[groups.staff]\nroles = 'r'"), &y("hi", ""), &[]);
    assert!(
        warnings_of(load().ok().unwrap())
            .iter()
            .any(|it| it.contains("`ann`, as a member of group `staff`"))
    );
    let mut host = running(load());
    let session = host.open("ann", &["hi.read", "hi.write"]);
    assert!(host.may(session, Read, "x/o"));
    host.0.update_groups(&Person { name: "ann".into(), groups: vec!["staff".into()] });
    assert!(!host.may(session, Read, "x/o") && !host.explain("ann", Read, "x/o", &[]).allowed);
    assert_eq!(
        host.try_open("ann", &["lo.read", "lo.write"]).unwrap_err().reason,
        "interoperation"
    );
}

#[test]
fn no_entry_hides_another_domains_service() {
    let [x, y] = [
        format!("{AB}[services.'pg@*']\nroles = 'a'\n"),
        format!("{CD}[services.'pg@main']\nroles = 'c'"),
    ];
    finds(&x, &y, &[], "`pg@main.service` would hide another domain's `pg@*.service`", "an entry");
    assert!(compose(&format!("{x}[services.'pg@main']\nroles = 'a'"), &y, &[]).is_ok());
}

#[test]
fn a_breach_of_a_domain_with_an_administrator_reaches_everything() {
    let files =
        Snapshot::of_text("top", "version = 1\nadmins = 'x/a'\ndomains = { x = 'x', y = 'y' }")
            .with_file("x", &format!("version = 1\n{AB}"))
            .with_file("y", "version = 1\n[objects]\no = '/y'");
    let host = running(load_snapshot(&files, &TimeZone::UTC, start()));
    let reached = |domain| review::reach_from(&host.0.view(), DomainId(domain)).access.len();
    assert_eq!([reached(1), reached(2)], [5, 0]);
}

#[test]
fn a_stored_policy_that_is_now_invalid_is_restored_without_its_gain() {
    let x = "version = 1\n[objects]\no = '/o'\np = '/p'\n[mac]\nlevels.hi = []\nobjects.p = 'hi'\n[roles]\nclerk = {}\n\
             payer = { allow.o = 'write', limits.concurrent = 1 }\n[users.u]\nroles = ['clerk', 'payer']";
    let top = "version = 1\ndomains = { x = 'x', y = 'y' }\nmappings = [{ from = 'x/clerk', to = 'y/c' }, { from = 'y/c', to = 'x/payer' }]";
    let y = "version = 1\n[roles.c]\n[mac]\nlevels = { lo = [], hi = ['lo'] }\nclearances.u = 'lo'";
    let files = Snapshot::of_text("top", top).with_file("x", x).with_file("y", y);
    let errors = load_snapshot(&files, &TimeZone::UTC, start()).err().unwrap();
    for expected in ["gains `x/payer` without", "takes u to level `hi`"] {
        assert!(errors.iter().any(|it| it.message.contains(expected)), "{errors:#?}");
    }

    let mut host = running(rbac_policy::load::restore(&files, None, &TimeZone::UTC, start()));
    let sessions = ["x/clerk", "x/payer"].map(|role| host.open("u", &[role]));
    assert_eq!(sessions.map(|it| host.may(it, Write, "x/o")), [false, true]);
    assert!(host.try_open("u", &["lo.read", "lo.write"]).is_err());
}

#[test]
fn writing_up_is_a_gain_only_with_the_grant_that_it_needs() {
    let y = "[mac]\nlevels = { lo = [], hi = ['lo'] }\nclearances.ann = 'lo'";
    let x = "[objects]\no = '/x'\n[mac]\nlevels.hi = []\nobjects.o = 'hi'\n[roles]\nr = {}\nw.allow.o = 'write'\n[users.ann]\nroles = 'r'";
    finds(&x.replace("= 'r'", "= 'w'"), y, &[], "takes ann to level `hi`", "same clearance");
    let mut host = running(compose(x, y, &[]));
    let session = host.open("ann", &["lo.read", "lo.write", "x/r"]);
    for event in ["grant write on x/o to x/r", "assign x/w to ann"] {
        assert_eq!(host.try_command(event).unwrap_err().reason, "interoperation");
    }
    host.command("assign x/w to bob");
    assert_eq!(host.0.session(session).unwrap().activations.iter().len(), 3);
}

#[test]
fn another_domains_lower_level_is_no_way_up() {
    let x = |rest: &str| {
        format!(
            "[objects]\no = '/x'\n[mac]\nlevels = {{ a = [], b = [] }}\nobjects.o = 'b'\n{rest}"
        )
    };
    let y = "[mac]\nlevels = { lo = [], a = ['lo'], b = ['lo'] }\n";
    finds(&x("clearances.ann = 'a'"), y, &[], "takes ann to level `b`", "");
    assert!(compose(&x("clearances.ann = 'b'"), y, &[]).is_ok());
    let ended = x("clearances.ann = 'b'\n[users.ann]\nuntil = '2027-01-31'");
    finds(&ended, &format!("{y}clearances.ann = 'lo'"), &[], "dates that this clearance lacks", "");
}
