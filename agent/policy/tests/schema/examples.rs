//! Whole policies that the schema must take, and mistakes that it must not.

use std::fs;

use rbac_tests::scenario::Scenario;

use crate::validator::is_valid;
use crate::{CRATE, files};

#[test]
fn every_example_policy_validates() {
    let examples = files(format!("{CRATE}/../../policies"), "toml");
    assert!(!examples.is_empty());
    for path in examples {
        assert!(is_valid(&fs::read_to_string(&path).unwrap()), "{}", path.display());
    }
}

#[test]
fn every_policy_in_the_manual_validates() {
    let mut pages = files(format!("{CRATE}/../../docs"), "md");
    pages.push(format!("{CRATE}/../../README.md").into());
    let mut blocks = 0;
    for page in pages {
        for block in fs::read_to_string(&page).unwrap().split("```toml\n").skip(1) {
            let policy = block.split("```").next().unwrap();
            assert!(is_valid(policy), "{}:\n{policy}", page.display());
            blocks += 1;
        }
    }
    assert!(blocks > 0);
}

#[test]
fn random_policies_validate() {
    for seed in 0..500 {
        let policy = Scenario::random(seed, seed % 2 == 0).policy("/srv");
        assert!(is_valid(&policy), "seed {seed}:\n{policy}");
    }
}

#[test]
fn a_mistake_is_refused_where_its_correction_is_not() {
    for (policy, right, wrong) in [
        ("version = @", "1", "2"),
        ("@ = 'UTC'", "timezone", "time_zone"),
        ("mode = @", "'audit'", "'permissive'"),
        ("required = @", "true", "'true'"),
        ("objects.a = @", "'/a'", "[]"),
        ("objects.a = { @ = 'read', paths = '/a' }", "public", "pubic"),
        ("roles.a.@ = {}", "allow", "alow"),
        ("roles.a.allow.b = ['read', { ops = @ }]", "'write'", "'delete'"),
        ("roles.a.when = [{ @ = 2027-03-31 }]", "until", "till"),
        ("roles.a.max_users = @", "0", "-1"),
        ("roles.a.limits = [{ total_time = @ }]", "'8h'", "8"),
        ("roles.a.approval = { @ }", "by = 'b'", "count = 2"),
        ("users.ann.lee.@ = ['a']", "roles", "role"),
        ("@.ann.keys = []", "users", "groups"),
        ("services.backup.@ = ['a']", "roles", "default"),
        ("[[ssd]]\n@ = ['a', 'b']", "roles", "users"),
        ("[[dsd]]\nroles = ['a', 'b']\nn = @", "2", "2.5"),
        ("[[triggers]]\non = 'event a'\ndo = 'event b'\npriority = @", "1000000", "1000001"),
        ("mac.clearances.ann.lee = @", "'secret'", "['secret']"),
        ("same_levels = @", "[['a/x', 'b/y']]", "['a/x', 'b/y']"),
    ] {
        assert!(is_valid(&policy.replace('@', right)), "{policy} with {right}");
        assert!(!is_valid(&policy.replace('@', wrong)), "{policy} with {wrong}");
    }
}
