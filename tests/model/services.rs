//! `[services]`: which entry a unit has, and its session.

use std::sync::Arc;

use rbac_terms::{Op, Person};

use crate::support::{Host, load, refused};

#[test]
fn a_unit_has_the_entry_that_names_it_most_closely() {
    let policy = load(
        "[roles.a]\n[services]\nnginx.roles = 'a'\ncron.service.roles = 'a'\ninit.roles = 'a'
        'pg@'.roles = 'a'\n'pg@15-*'.roles = 'a'\n'pg@15-main.service'.confined = true",
    );
    for (unit, entry) in [
        ("nginx.service", Some("nginx.service")),
        ("cron.service", Some("cron.service")),
        ("init", Some("init")),
        ("pg@16-main.service", Some("pg@*.service")),
        ("pg@15-other.service", Some("pg@15-*.service")),
        ("pg@15-main.service", Some("pg@15-main.service")),
        ("pg@*.service", Some("pg@*.service")),
        ("nginx", None),
        ("init.service", None),
        ("pg@1.scope", None),
    ] {
        assert_eq!(policy.service_of(unit).map(|it| &**it), entry, "{unit}");
    }
    assert_eq!(policy.defaults(&Person::named("nginx.service")).len(), 1);
    assert!(policy.confines_anyone() && policy.named_users().is_empty());
}

#[test]
fn what_cannot_be_a_service_is_refused() {
    refused("[services.'backup.timer']", 2, "a timer unit", "\"backup.service\"");
    refused("[services.'a/b']", 2, "not a unit's name", "list-units");
    refused("[services.'a**']", 2, "has `**`", "one `*`");
    refused("[services.a]\ndefault = []", 3, "unknown key `default`", "roles");
    refused("[services.'*b']\n[services.'a*']", 3, "match axb.service equally", "longer");
    refused("[services.init]\nconfined = true", 2, "cannot be confined", "its services");
    refused("[services.a]\n[users.'a.service']", 3, "both a user and a service", "[services]");
}

#[test]
fn constraints_on_assignment_count_a_service() {
    let policy = "[services.s]\nroles = ['a', 'b']\n[roles.b]\n[roles.a]\n";
    load(policy);
    let separated = format!("{policy}[[ssd]]\nroles = ['a', 'b']");
    refused(&separated, 2, "service `s.service` is authorized for a, b", "remove one");
    let crowded = format!("{policy}max_users = 1\n[users.u]\nroles = 'a'");
    refused(&crowded, 5, "has 2 users (s.service, u)", "raise max_users");
}

const SERVED: &str = "[objects]\no = '/o'\n[roles]\nr.allow.o = 'read'\nw.allow.o = 'write'\n";

fn serve(services: &str) -> (Host, u64) {
    let mut host = Host::with(&format!("{SERVED}{services}"));
    assert_eq!(host.0.services_without_session(), ["s.service".into()]);
    let session = host.0.open_service(&"s.service".into(), 1).unwrap();
    assert!(host.0.services_without_session().is_empty());
    (host, session)
}

#[test]
fn a_service_keeps_its_roles_through_windows_events_and_reloads() {
    let (mut host, id) = serve("[services.s]\nroles = [{ role = 'r', when = '08:00-09:00' }]");
    for (time, is_open) in
        [("04 07:00", false), ("04 08:30", true), ("04 09:30", false), ("05 08:00", true)]
    {
        assert_eq!(host.at(&format!("2027-01-{time}")).may(id, Op::Read, "o"), is_open, "{time}");
    }
    assert!(host.0.session(id).unwrap().sealed && !host.may(id, Op::Write, "o"));
    host.command("assign w to s.service");
    assert!(host.may(id, Op::Write, "o"));

    let mut reload = |services: &str| {
        host.0.reload(Arc::new(load(&format!("{SERVED}{services}"))), true).unwrap();
        let session = host.0.session(id).ok();
        session.map(|it| (it.confined, [Op::Read, Op::Write].map(|op| host.may(id, op, "o"))))
    };
    assert_eq!(reload("[services.s]\nconfined = true"), Some((true, [false, true])));
    assert_eq!(reload("[services.s]\nroles = 'r'"), Some((false, [true, true])));
    assert_eq!(reload(""), None);
}

#[test]
fn dynamic_separation_and_limits_bind_a_service() {
    let (mut host, id) = serve(
        "r.limits.total_time = '1h'\n[services.s]\nroles = ['r', 'w']\n[[dsd]]\nroles = ['r', 'w']",
    );
    let may = |host: &Host| [Op::Read, Op::Write].map(|op| host.may(id, op, "o"));
    assert_eq!(may(&host), [true, false]);
    assert_eq!(may(host.at("2027-01-04 01:00")), [false, true]);
}

#[test]
fn an_account_with_a_services_name_gains_nothing() {
    let mut host = Host::with(&format!("{SERVED}[users.init]\nroles = 'r'\ndefault = 'r'"));
    let id = host.open("init", &[]);
    assert!(host.may(id, Op::Read, "o"));
    let policy = load(&format!("{SERVED}[services.init]\nroles = 'r'"));
    host.0.reload(Arc::new(policy), true).unwrap();
    assert!(!host.may(id, Op::Read, "o"));
    host.refuses("init", "r", "not-permitted");
}
