//! A policy's `[[tests]]`. They ask the policy alone, as it would be enforced, with no run-time event.

use std::collections::{BTreeMap, BTreeSet};

use rbac_policy::{
    Calendar, Circumstances, Expectation, PathIndex, Policy, Test, View, port_asked,
};
use rbac_terms::{Instant, Interval, Name, ObjectId, Op, Person, Report, Timeline};

use crate::review::Outlook;

/// The users whose groups the host must give.
pub fn accounts_in(policy: &Policy) -> BTreeSet<&Name> {
    let tests = policy.evidence.tests.iter();
    tests.filter(|it| written_person(policy, it).is_none()).map(|it| &it.user).collect()
}

/// Reports each that does not hold. `look_up` is asked about the [`accounts_in`] the policy.
pub fn run(policy: &Policy, now: Instant, look_up: impl Fn(&Name) -> Person, report: &mut Report) {
    if policy.evidence.tests.is_empty() {
        return;
    }
    let (paths, usual) = (PathIndex::of(policy), Calendar::around(policy, now));
    let mut by_calendar: BTreeMap<(Option<Instant>, Circumstances), Vec<&Test>> = BTreeMap::new();
    for test in &policy.evidence.tests {
        let is_ahead = |at: &Instant| *at >= now && usual.range().contains(*at);
        by_calendar
            .entry((test.time.filter(|at| !is_ahead(at)), test.circumstances))
            .or_default()
            .push(test);
    }
    for ((time, circumstances), tests) in by_calendar {
        let own = time.map(|at| Calendar::around(policy, at));
        let outlook =
            Outlook::of_policy(View::of(policy, own.as_ref().unwrap_or(&usual)).everywhere())
                .given(circumstances);
        for test in tests {
            let person = written_person(policy, test).unwrap_or_else(|| look_up(&test.user));
            let object = match port_asked(test.op, &test.path) {
                Some(port) => port.ok().and_then(|it| policy.object_with(it)),
                None => paths
                    .object_at(&test.path)
                    .filter(|it| test.op != Op::Connect || policy.objects[*it].sockets),
            };
            let [free, possible] = access(policy, &outlook, &person, test, object);
            let during = test.time.map_or(Interval::new(now, usual.range().until), |at| {
                Interval::new(at, at.plus(1))
            });
            let verdicts = [
                (Expectation::Approval, possible.without(&free), "needs approval to"),
                (Expectation::Deny, Timeline::always().without(&possible), "may not"),
                (Expectation::Allow, free, "needs no approval to"),
            ];
            let wrong = verdicts.into_iter().filter(|it| it.0 != test.expected);
            let first = wrong.filter_map(|(_, when, words)| {
                Some((when.intersection(&during.into()).first_from(during.from)?, words))
            });
            if let Some((at, words)) = first.min() {
                let Test { user, op, path, .. } = test;
                let message = format!(
                    "this test fails: {user} {words} {op} {path} at {}",
                    at.display(&policy.zone)
                );
                let advice = format!(
                    "`rbacctl explain {user} {op} {path} --at {} --policy FILE` says why",
                    at.rfc3339(&policy.zone)
                );
                report.error(test.at, message, advice);
            }
        }
    }
}

fn written_person(policy: &Policy, test: &Test) -> Option<Person> {
    let service = policy.service_of(&test.user).map(|entry| Person::named(entry));
    let listed = || Some(Person { name: test.user.clone(), groups: test.groups.clone()? });
    service.or_else(|| test.user.strip_prefix('%').map(Person::any_member_of)).or_else(listed)
}

/// When it takes no approval, and when it is possible at all.
fn access(
    policy: &Policy,
    outlook: &Outlook,
    person: &Person,
    &Test { op, circumstances, .. }: &Test,
    object: Option<ObjectId>,
) -> [Timeline; 2] {
    let always =
        |is_so| [(); 2].map(|()| if is_so { Timeline::always() } else { Timeline::never() });
    let is_confined = policy.confines(person);
    let Some(id) = object else { return always(!is_confined || op == Op::Connect) };
    let object = &policy.objects[id];
    if !object.governs(op)
        || (object.is_public_in(op, Some(circumstances)) && object.level.is_none() && !is_confined)
    {
        return always(true);
    }
    [outlook.unapproved_access_of(person), outlook.access_of(person)]
        .map(|mut it| it.remove(&(id, op)).unwrap_or_default())
}
