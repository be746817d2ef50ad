//! `hosts`.

use std::sync::Arc;

use rbac_engine::Engine;
use rbac_terms::Person;

use crate::support::{Host, load, refused};

fn on(host: &str, policy: &str) -> Host {
    let mut policy = load(policy);
    policy.place_on(host, &[]);
    Host(Engine::new(Arc::new(policy), Host::with("").0.now()))
}

const TIERS: &str = "
    objects.data = { paths = ['/data'], hosts = ['db*', 'backup1'] }
    roles.dba = { hosts = 'db*', allow.data = ['read'] }
    roles.lead.juniors = [{ role = 'dba', restriction = 'weak' }]
    roles.deployer = {}
    users.ann.roles = ['lead', { role = 'deployer', hosts = ['web*'] }]
";

#[test]
fn a_role_an_assignment_and_an_object_are_only_where_they_say() {
    for (name, is_db) in [("db1", true), ("DB.example", true), ("web1", false), ("web-db1", false)]
    {
        let mut host = on(name, TIERS);
        let (here, there) = if is_db { ("dba", "deployer") } else { ("deployer", "dba") };
        host.open("ann", &[here]);
        host.refuses("ann", there, "other-host");
        let session = host.open("ann", &["lead"]);
        let engine = &host.0;
        let dba = engine.policy().role_id("dba").unwrap();
        assert_eq!(engine.has_in_force(engine.session(session).unwrap(), &[dba]), is_db);
        assert_eq!(engine.policy().object_at("/data/x").is_some(), is_db);
    }
}

#[test]
fn an_event_assigns_everywhere_but_brings_no_role_to_another_host() {
    let mut host = on("backup1", TIERS);
    for event in ["enable dba", "assign dba to ann", "assign deployer to ann"] {
        host.try_command(event).unwrap();
    }
    host.refuses("ann", "dba", "other-host");
    host.open("ann", &["deployer"]);
}

#[test]
fn ssd_and_max_users_count_all_hosts() {
    let mut host = on(
        "web1",
        "roles = { payer.max_users = 2, checker = {} }
         ssd = [{ roles = ['payer', 'checker'] }]
         users = { cy.roles = [{ role = 'payer', hosts = 'db*' }], di.roles = [{ role = 'payer', hosts = 'db*' }] }
         groups = { a.roles = [{ role = 'checker', hosts = 'web*' }] }",
    );
    assert_eq!(host.try_command("assign checker to cy").unwrap_err().reason, "ssd");
    assert_eq!(host.try_command("assign payer to ed").unwrap_err().reason, "max-users");
    for name in ["cy", "ed"] {
        host.0.update_groups(&Person { name: name.into(), groups: vec!["a".into()] });
    }
    host.refuses("cy", "checker", "ssd");
    host.open("ed", &["checker"]);
}

#[test]
fn a_delegate_gains_nothing_by_acting_from_another_host() {
    let mut host = on(
        "web1",
        "roles = { dba.enabled = false, nurse.enabled = false, lead.administers = { enable = ['dba', 'nurse'] } }
         users.ann.roles = ['lead', { role = 'dba', hosts = 'db*' }]",
    );
    let session = host.open("ann", &["lead"]);
    let mut raise =
        |event: &str| host.0.command_as_delegate(session, event.parse().unwrap(), [None; 2], None);
    assert_eq!(raise("enable dba").unwrap_err().reason, "delegate-gains");
    raise("enable nurse").unwrap();
}

#[test]
fn mistakes_are_named() {
    refused("roles.r.hosts = []", 2, "no host would have it", "remove `hosts`");
    refused("roles.r.hosts = ['db1, db2']", 2, "matches no host's name", "write one name");
    refused("roles.r.hosts = ['db[12]']", 2, "matches no host's name", "write one name");
    let limited =
        "roles.r = {}\nusers.ann.roles = [{ role = 'r', hosts = 'db*', limits.concurrent = 1 }]";
    refused(limited, 3, "count on all hosts", "a role of their own");
}
