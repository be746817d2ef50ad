//! Paths with a `*` in them: each name must have one object, and the kernel's tables must stay small.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;

use rbac_terms::limits::{PATTERN_STATES, PATTERN_STEPS, PATTERNS};
use rbac_terms::{Location, ObjectId, Report};

use crate::glob::STAR;
use crate::paths::{Claim, Graph, Overflow};
use crate::{Policy, paths};

type Written<'a> = (&'a str, ObjectId, Location);

pub(crate) fn are_sound(policy: &Policy, report: &mut Report) {
    let written = || {
        let objects = policy.objects.iter();
        objects.flat_map(|(id, it)| it.paths.iter().map(move |(path, at)| (&**path, id, *at)))
    };
    let mut patterns = written().filter(|(path, ..)| paths::is_pattern(path)).peekable();
    if patterns.peek().is_none() {
        return;
    }
    if let Some((.., at)) = patterns.nth(PATTERNS) {
        let message = format!("the policy has more than {PATTERNS} patterns");
        return report.error(
            at,
            message,
            "name their directories, or let one pattern cover several",
        );
    }
    for (path, _, at) in written().filter(|(path, ..)| paths::is_pattern(path)) {
        if paths::names_of(path)
            .any(|name| name.contains(&STAR) && rbac_common::temporary::stem(name) != name)
        {
            report.warn(
                at,
                format!("{path} matches only temporary names, and those go with the names that they stand for"),
                "it counts only where no path matches that name; leave the suffix out",
            );
        }
    }
    let keys: BTreeMap<_, Written> = written().map(|it| (paths::key_of(it.0), it)).collect();
    let claims = keys.iter().map(|(key, (_, object, _))| Claim {
        key,
        owner: Some(Some(*object)),
        patterns: paths::patterns_in(key),
    });
    match Graph::of(claims, None, None) {
        Ok(graph) => {
            let ties: BTreeSet<[&OsStr; 2]> = graph.ties.into_iter().collect();
            ties.into_iter().for_each(|tie| report_tie(policy, tie.map(|key| keys[key]), report));
        }
        Err(Overflow(key)) => {
            let (path, _, at) =
                keys.get(key).copied().unwrap_or(("/", ObjectId(0), Location::default()));
            let message = format!(
                "{path} and the paths around it multiply beyond the limit for patterns, which is \
                 {PATTERN_STATES} states, found in {PATTERN_STEPS} steps"
            );
            let advice = "use fewer patterns that can match one name, as those with several `*` do";
            return report.error(at, message, advice);
        }
    }
    if policy.domains.len() > 1 {
        keep_domains_apart(policy, &keys.into_values().map(|it| (it.0, it)).collect(), report);
    }
}

fn report_tie(policy: &Policy, [first, second]: [Written; 2], report: &mut Report) {
    if report.is_full() {
        return;
    }
    let [ours, theirs] = [first.1, second.1].map(|object| policy.objects.name(object));
    let name = example(&paths::common(first.0, second.0).unwrap_or_default());
    let message = format!(
        "objects `{ours}` and `{theirs}` both claim {name}, by {} and {}",
        first.0, second.0
    );
    let advice = format!(
        "a file is in one object; narrow the pattern here or at {}",
        report.position(first.2)
    );
    report.error(second.2, message, advice);
}

fn keep_domains_apart(policy: &Policy, written: &BTreeMap<&str, Written>, report: &mut Report) {
    for (pair, common) in paths::overlaps(&written.keys().copied().collect()) {
        let [(_, ours, at), (_, theirs, _)] = pair.map(|path| written[path]);
        if policy.objects[ours].domain != policy.objects[theirs].domain && !report.is_full() {
            let [ours, theirs] = [ours, theirs].map(|object| policy.objects.name(object));
            let message = format!(
                "domains claim overlapping paths: {} lies within both `{ours}` and `{theirs}`, which breaks the principle of autonomy",
                example(&common)
            );
            report.error(at, message, "give each domain its own directories");
        }
    }
}

/// A real path that a pattern matches.
fn example(pattern: &str) -> String {
    pattern.replace('*', "x")
}
