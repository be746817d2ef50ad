//! Policies read from a file, with no daemon.

use anyhow::Context;
use rbac_host::accounts::Account;
use rbac_host::policy_files::{self, Writers};
use rbac_model::lint;
use rbac_model::load::Loaded;
use rbac_model::policy::Person;
use serde_json::json;

use crate::failure::{Failure, Outcome, YES};
use crate::output::{Output, Tone, counted};

/// A file that cannot be read is a failure, not an invalid policy.
pub fn load(file: &str) -> Result<Loaded, Failure> {
    std::fs::metadata(file).with_context(|| format!("cannot read {file}"))?;
    Ok(policy_files::load(file, Writers::Anyone, rbac_host::now())?)
}

/// With this host's groups, if it has such an account.
pub fn person(user: &str) -> Person {
    let groups = Account::by_name(user).ok().flatten().map(|account| account.person.groups);
    Person { name: user.into(), groups: groups.unwrap_or_default() }
}

pub fn check(out: &Output, file: &str) -> Outcome {
    let Loaded { policy, mut report, .. } = load(file)?;
    lint::lockout(&policy, &lint::Vital::usual(rbac_host::DEFAULT_POLICY), &mut report);
    let diagnostics = report.diagnostics();
    out.diagnostics(&diagnostics);
    let sizes = [
        (policy.objects.len(), "object"),
        (policy.roles.len(), "role"),
        (policy.users.len(), "user"),
        (policy.groups.len(), "group"),
    ];
    let [objects, roles, users, groups] = sizes.map(|(count, _)| count);
    let summary = json!({ "valid": true, "objects": objects, "roles": roles, "users": users, "groups": groups, "diagnostics": diagnostics });
    out.report(&summary, |_| {
        let sizes = sizes.map(|(count, noun)| counted(count, noun)).join(", ");
        out.marked(
            Tone::Good,
            "valid",
            &format!(": {sizes}; {}", counted(diagnostics.len(), "warning")),
        );
    });
    Ok(YES)
}
