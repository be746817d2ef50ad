//! Accounts that the host spells differently from the policy.

use jiff::tz::TimeZone;
use rbac_policy::load::Loaded;
use rbac_policy::{Period, View};
use rbac_terms::{HOUR, Instant, Person, Spellings};

use crate::support::{START, try_load};

fn now() -> Instant {
    Instant::parse(START, &TimeZone::UTC).unwrap()
}

/// Each pair applies to users and to groups.
fn respell(loaded: &mut Loaded, pairs: &[(&str, &str)]) {
    let users = pairs.iter().map(|(written, real)| ((*written).into(), (*real).into())).collect();
    let mut spellings = Spellings { users, ..Spellings::default() };
    spellings.groups = spellings.users.clone();
    loaded.respell(&spellings, now());
}

fn respelled(text: &str, pairs: &[(&str, &str)]) -> Loaded {
    let mut loaded = try_load(text).unwrap();
    respell(&mut loaded, pairs);
    loaded
}

#[test]
fn every_mention_is_found_and_renamed() {
    let text = r#"roles = { a = {}, b = {} }
        users.Ann = { roles = ["a"] }
        groups.Staff = { roles = ["a"] }
        [[triggers]]
        on = "activate a for Bob"
        if = "assigned a to Cy"
        do = "assign b to Di"
    "#;
    let names = |loaded: &Loaded| {
        let (users, groups) = (loaded.policy.named_users(), loaded.policy.named_groups());
        users.into_keys().chain(groups.into_keys()).collect::<Vec<_>>().join(" ")
    };
    let mut loaded = respelled(text, &[("Ann", "Ann"), ("Eve", "eve")]);
    assert_eq!(names(&loaded), "Ann Bob Cy Di Staff");
    assert_eq!(loaded.report.position(loaded.policy.named_users()["Ann"]), "policy.toml:3");
    let pairs = [("Ann", "ann"), ("Bob", "bob"), ("Cy", "cy"), ("Di", "di"), ("Staff", "staff")];
    respell(&mut loaded, &pairs);
    assert_eq!(names(&loaded), "ann bob cy di staff");
}

#[test]
fn a_name_is_renamed_only_once() {
    let loaded =
        respelled("users = { x = { confined = true }, y = {} }", &[("x", "y"), ("y", "x")]);
    assert!(loaded.policy.users["y"].confined && !loaded.policy.users["x"].confined);
}

#[test]
fn two_entries_for_one_account_merge_to_the_stricter_reading() {
    let text = r#"roles = { a = {}, b = {} }
        users.ann = { roles = [{ role = "a", limits = { total_time = "9h", per = "week" } }] }
        [users.Ann]
        confined = true
        roles = ["b", { role = "a", limits = { total_time = "2h", per = "day" } }]
    "#;
    let policy = respelled(text, &[("Ann", "ann")]).policy;
    let ann = Person::named("ann");
    assert!(policy.users.len() == 1 && policy.confines(&ann));
    assert_eq!(policy.users["ann"].assignments.len(), 3);
    let limits = policy.user_limits(&ann, policy.roles.id("a").unwrap());
    assert_eq!((limits.total_time, limits.per), (Some(2 * HOUR), Some(Period::Week)));
}

#[test]
fn of_two_clearances_only_the_common_levels_remain() {
    let text = r#"[mac]
        levels = { low = [], left = ["low"], right = ["low"] }
        clearances = { ann = "left", Ann = "right" }
    "#;
    let policy = respelled(text, &[("Ann", "ann")]).policy;
    let calendar = rbac_policy::Calendar::around(&policy, now());
    let roles = View::of(&policy, &calendar).activatable(&Person::named("ann"));
    let mut levels = roles.keys().filter_map(|role| policy.roles[*role].level);
    assert!(roles.len() == 2 && levels.all(|level| &**policy.levels.name(level) == "low"));
}

#[test]
fn a_merger_that_breaks_a_constraint_is_reported_once() {
    let text = r#"roles = { a = {}, b = {} }
        users = { ANN = { roles = ["a"] }, Ann = { roles = ["b"] } }
        ssd = [{ roles = ["a", "b"] }]
    "#;
    let mut loaded = respelled(text, &[]);
    assert!(!loaded.report.has_errors());
    respell(&mut loaded, &[("ANN", "Ann")]);
    assert!(loaded.report.has_errors());
    let found = loaded.report.diagnostics();
    respell(&mut loaded, &[("Ann", "ann")]);
    assert_eq!(loaded.report.diagnostics(), found);
}
