//! What a caller that compiles images relies on: revisions, the forecast and prepared reloads.

use std::sync::Arc;

use rbac_engine::Engine;
use rbac_terms::{DAY, Person};

use crate::support::{Host, load};

const POLICY: &str = r#"
[roles]
lead = { limits = { concurrent = 1 } }
aide = {}
[users]
ann = { roles = ["lead"] }
bob = { roles = ["aide"] }
cy = { roles = ["lead"], default = ["lead"] }
[groups]
staff = { roles = ["aide"] }
[[triggers]]
on = "deactivate lead"
do = "disable aide"
after = "1h"
"#;

#[test]
fn the_forecast_is_right_with_no_further_call() {
    let mut host = Host::with(POLICY);
    let (lead, aide) = (host.open("ann", &["lead"]), host.open("bob", &["aide"]));
    let before = host.0.clone();
    assert_eq!(host.end(aide), "never");

    host.0.close_session(lead);
    assert_eq!(host.end(aide), "2027-01-04 01:00");
    let revision = host.0.revision();
    assert!(revision > before.revision() && !host.0.compiles_like(&before));
    assert_eq!(host.0.revision(), revision);

    host.0.set_clock(DAY);
    assert_eq!(host.end(aide), "2027-01-05 01:00");
}

#[test]
fn a_change_that_leaves_the_forecast_alone_keeps_the_revision() {
    let mut host = Host::with(POLICY);
    host.command("disable lead | after 1h");
    let before = host.0.clone();
    let session = host.open("bob", &["aide"]);
    host.0.close_session(session);
    assert!(host.0.revision() == before.revision() && host.0.compiles_like(&before));
}

#[test]
fn copies_that_diverge_have_different_revisions() {
    let mut first = Host::with(POLICY);
    let mut second = Host(first.0.clone());
    first.command("disable lead");
    second.command("disable aide");
    assert!(first.0.revision() != second.0.revision() && !first.0.compiles_like(&second.0));
}

#[test]
fn a_kept_role_comes_back_only_on_advancing() {
    let mut host = Host::with(POLICY);
    let (lead, waiting) = (host.open("ann", &["lead"]), host.open("cy", &[]));
    host.0.close_session(lead);
    host.0.catch_up(host.instant("2027-01-04 00:01"));
    host.0.revision();
    assert_eq!(host.end(waiting), "over");
    host.0.advance(host.0.now());
    assert_eq!(host.end(waiting), "never");
}

#[test]
fn a_reload_can_be_prepared_on_another_thread() {
    fn is_shareable(_: &(impl Send + Sync)) {}
    let mut host = Host::with(POLICY);
    is_shareable(&host.0);
    let mut draft = host.0.clone();
    let prepare = move || draft.reload(Arc::new(load(POLICY)), true).map(|()| draft);
    let draft = std::thread::spawn(prepare).join().unwrap().unwrap();

    host.at("2027-01-04 00:01").open("bob", &["aide"]);
    assert!(!host.0.compiles_like(&draft));
    host.0.reload_as(&draft, true).unwrap();
    assert!(host.0.compiles_like(&draft));
    host.command("disable lead");
    assert!(!host.0.compiles_like(&draft));
}

#[test]
fn a_draft_from_another_time_does_not_lend_its_calendar() {
    let mut host = Host::with(POLICY);
    let draft = Engine::new(Arc::new(load(POLICY)), host.0.now().plus(-500 * DAY));
    host.0.reload_as(&draft, true).unwrap();
    assert!(host.0.horizon() > host.0.now() && !host.0.compiles_like(&draft));
}

#[test]
fn new_groups_need_a_new_image_only_under_run_time_events() {
    let mut host = Host::with(POLICY);
    let staff = Person { name: "bob".into(), groups: vec!["staff".into()] };
    host.open("bob", &["aide"]);
    let plain = host.0.clone();
    host.0.update_groups(&staff);
    assert!(host.0.compiles_like(&plain));

    host.command("disable aide | after 1h");
    let before = host.0.clone();
    host.0.update_groups(&Person::named("bob"));
    assert!(!host.0.compiles_like(&before) && host.0.revision() > before.revision());
}
