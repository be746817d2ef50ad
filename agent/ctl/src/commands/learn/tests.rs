mod proposals;

use std::sync::Arc;

use jiff::tz::TimeZone;
use rbac_engine::Engine;
use rbac_host::text::printable_lines;
use rbac_policy::Policy;
use rbac_policy::load::load;
use rbac_protocol::observations::Observation;
use rbac_protocol::reports::ObservedAccess;
use rbac_terms::{Instant, Op, Person, Snapshot};

use super::proposal::Proposal;
use super::spelling::{comment, quoted};
use super::*;

const ODD: [&str; 20] = [
    "",
    "a",
    " ",
    "\n",
    "\r",
    "\t",
    "\0",
    "\x1b",
    "\x7f",
    "\u{9b}",
    "\u{a0}",
    "\u{200e}",
    "\u{e0041}",
    "\"",
    "\\",
    "u0041",
    "#",
    "*",
    "/",
    ".",
];

fn odd_texts() -> impl Iterator<Item = String> {
    ODD.iter().flat_map(|a| ODD.iter().flat_map(move |b| ODD.map(|c| format!("{a}{b}{c}"))))
}

/// Loads `text` as `rbacctl` prints it.
fn policy(text: &str) -> Policy {
    assert_eq!(printable_lines(text), text);
    let mut files = Snapshot::of_text("it", &format!("version = 1\n{text}"));
    match load("it", &mut files, &TimeZone::UTC, Instant(0)) {
        Ok(loaded) => loaded.policy,
        Err(faults) => panic!("{}", faults[0]),
    }
}

fn paths(policy: &Policy) -> Vec<&str> {
    policy.objects.iter().flat_map(|(_, it)| &it.paths).map(|(path, _)| &**path).collect()
}

/// What is learned once `user` has read `path`, and the policy that it makes.
fn learned(user: &str, path: &str) -> (Proposal, Policy) {
    let access = ObservedAccess {
        uid: 1,
        in_session: true,
        roles: Vec::new(),
        ops: vec![Op::Read],
        object: None,
        path: Some(path.into()),
    };
    let engine = Engine::new(Arc::new(policy("groups.jailed.confined = true")), Instant(0));
    let seen = vec![(
        Observation { access, program: None, service: None, change: None, obstacle: None },
        Instant(0),
    )];
    let person = |_| Some(Person { name: user.into(), groups: vec!["jailed".into()] });
    let observations = Observations { seen, ..Observations::default() };
    let proposal = Learner::propose(&engine, &Earlier::default(), &observations, &[], &person);
    let policy = policy(&proposal.toml(&Earlier::default()));
    (proposal, policy)
}

#[test]
fn every_character_is_read_back_from_a_value_and_is_harmless_in_a_comment() {
    let all: Vec<char> = ('\u{1}'..=char::MAX).filter(|it| !matches!(it, '/' | '*')).collect();
    let meant: Vec<String> =
        all.chunks(60).map(|it| format!("/{}x", String::from_iter(it))).collect();
    let lines: String = meant.iter().map(|it| format!("{}, {}", quoted(it), comment(it))).collect();
    assert!(paths(&policy(&format!("objects.it = [{lines}]"))) == meant);
}

#[test]
fn a_path_is_proposed_exactly_or_named_in_a_comment() {
    for name in odd_texts() {
        let path = format!("/srv/{name}");
        let (proposal, policy) = learned("ann", &path);
        let can_be_named = !path.contains(['\0', '*'])
            && path.trim() == path
            && name.split('/').all(|it| !["", ".", ".."].contains(&it));
        if can_be_named {
            assert_eq!((paths(&policy), proposal.notes.len()), (vec![&*path], 0));
        } else {
            assert!(paths(&policy).is_empty() && policy.users.is_empty(), "{path:?}");
            assert!(
                proposal
                    .toml(&Earlier::default())
                    .contains(&format!("# ann used {}, ", quoted(&path)))
            );
        }
    }
}

#[test]
fn an_account_is_proposed_exactly_or_named_in_a_comment() {
    for name in odd_texts().chain(["é".repeat(128), "é".repeat(129), "ann.roles".into()]) {
        let (proposal, policy) = learned(&name, "/srv/file");
        let users: Vec<&str> = policy.users.keys().map(|it| &**it).collect();
        if (1..=256).contains(&name.len())
            && name.trim() == name
            && !name.contains(char::is_control)
        {
            assert_eq!(users, [&name]);
        } else {
            assert!(users.is_empty() && paths(&policy).is_empty(), "{name:?}");
            assert!(
                proposal
                    .toml(&Earlier::default())
                    .contains(&format!("# {} gets no role", quoted(&name)))
            );
        }
    }
}

#[test]
fn the_comment_says_what_a_path_would_become() {
    let (proposal, _) = learned("ann lee", "/a\u{200e} ");
    assert_eq!(
        Vec::from_iter(&proposal.notes),
        [r#""ann lee" used "/a\u200E ", which is left out: a policy would read it as "/a\u200E"."#]
    );
}
