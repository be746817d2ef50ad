//! Narrower grants that are hardly narrower, or give nothing.

use std::collections::BTreeSet;

use rbac_policy::{PathIndex, Policy, View};
use rbac_terms::{Person, Report};

/// Each does what its caller tells it to.
const INTERPRETERS: [&str; 24] = [
    "sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish", "busybox", "awk", "gawk", "mawk",
    "perl", "python", "ruby", "node", "php", "lua", "tclsh", "java", "gdb", "vim", "emacs",
    "ld-linux",
];
const DIRECTORIES: [&str; 3] = ["/bin", "/usr/bin", "/usr/local/bin"];

/// Also with a version after its name, as in `python3.11`.
pub fn is_interpreter(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or(path);
    let is_it = |it: &&str| {
        name.strip_prefix(it).is_some_and(|rest| !rest.starts_with(char::is_alphabetic))
    };
    INTERPRETERS.iter().any(is_it)
}

pub fn using_an_interpreter(policy: &Policy, report: &mut Report) {
    let programs = BTreeSet::from_iter(policy.narrow_grants().filter_map(|it| it.1.program));
    let claims = std::cell::LazyCell::new(|| PathIndex::of(policy));
    for id in programs {
        let named =
            policy.objects[id].paths.iter().map(|it| it.0.clone()).find(|it| is_interpreter(it));
        let mut usual =
            DIRECTORIES.iter().flat_map(|it| INTERPRETERS.map(|name| format!("{it}/{name}")));
        if let Some(path) = named.or_else(|| usual.find(|it| claims.object_at(it) == Some(id))) {
            let message = format!(
                "`using` names `{}`, which has {path}; whoever runs that can use the grant for anything",
                policy.objects.name(id)
            );
            report.warn(policy.objects[id].at, message, "name only programs that do one job");
        }
    }
}

pub fn owners_that_are_services(view: &View, report: &mut Report) {
    let policy = view.policy;
    let has_owners = policy.narrow_grants().any(|it| it.1.is_owner);
    for (name, service) in policy.services.iter().filter(|_| has_owners) {
        let roles = view.authorized(&Person::named(name)).into_keys();
        if let Some(role) =
            roles.into_iter().find(|it| policy.roles[*it].grants.iter().any(|it| it.only.is_owner))
        {
            let message = format!(
                "`{name}` has no user, so the `owner` grants of `{}` give it nothing",
                policy.roles.name(role)
            );
            report.warn(service.at, message, "give it a role without `owner`");
        }
    }
}
