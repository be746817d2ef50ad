//! Policies that would cut off the agent or every administrator.

use rbac_policy::{Object, PathIndex, Policy};
use rbac_terms::{Mode, Op, Person, Report};

const TRY_FIRST: &str = "load it with `rbacctl reload --try 2m`";

/// Where the package has the daemon listen.
const SOCKET: &str = "/run/rbac/rbacd.sock";

/// The files that it takes to start the agent and to change the policy.
pub struct Vital {
    pub agent: String,
    pub control: String,
    pub library: String,
    pub accounts: String,
    pub policy: String,
}

impl Vital {
    /// Where the package puts them.
    pub fn usual(policy: &str, library: &str) -> Self {
        Self {
            agent: "/usr/sbin/rbacd".into(),
            control: "/usr/bin/rbacctl".into(),
            library: library.into(),
            accounts: "/etc/passwd".into(),
            policy: policy.into(),
        }
    }

    #[must_use]
    pub fn map_paths(self, map: impl Fn(&str) -> String) -> Self {
        let Self { agent, control, library, accounts, policy } = self;
        let [agent, control, library, accounts, policy] =
            [agent, control, library, accounts, policy].map(|path| map(&path));
        Self { agent, control, library, accounts, policy }
    }
}

pub fn lockout(policy: &Policy, vital: &Vital, report: &mut Report) {
    // Each is needed before any role is active.
    let needs = [
        (&vital.agent, Op::Execute, "the agent: rbacd could not start again"),
        (&vital.library, Op::Read, "the agent and every administrator: no program could start"),
        (&vital.library, Op::Execute, "the agent and every administrator: no program could start"),
        (&vital.control, Op::Execute, "every administrator: rbacctl could not run without a role"),
        (&vital.accounts, Op::Read, "every administrator: nobody could log in"),
        (&SOCKET.to_owned(), Op::Connect, "every administrator: nobody could reach rbacd"),
    ];
    let claims = PathIndex::of(policy);
    let enforced =
        |path: &str| claims.object_at(path).filter(|id| policy.objects[*id].mode == Mode::Enforce);
    for (path, op, whom) in needs {
        let shuts = |object: &Object| object.governs(op) && !object.is_public(op);
        if let Some(id) = enforced(path).filter(|id| shuts(&policy.objects[*id])) {
            let message = format!(
                "object `{}` covers {path}, which would cut off {whom}",
                policy.objects.name(id)
            );
            report.warn(
                policy.objects[id].at,
                message,
                format!("add \"{op}\" to its `public`, or {TRY_FIRST}"),
            );
        }
    }
    if let Some(id) = enforced(&vital.policy).filter(|id| !policy.objects[*id].is_public(Op::Write))
        && !policy
            .roles
            .iter()
            .any(|(_, role)| role.grants_on(id).iter().any(|grant| grant.op == Op::Write))
    {
        let message = format!(
            "object `{}` covers {}, and no role may write it, which would cut off every administrator",
            policy.objects.name(id),
            vital.policy
        );
        report.warn(
            policy.objects[id].at,
            message,
            format!("grant write on it to a role, or {TRY_FIRST}"),
        );
    }
    super::logins::that_would_fail(policy, &claims, report);
    let root = Person { name: "root".into(), groups: vec!["root".into()] };
    if let Some(subject) =
        policy.subjects(&root).find(|it| it.confined).filter(|_| policy.mode == Mode::Enforce)
    {
        report.warn(
            subject.at,
            "root is confined, which may cut off every administrator",
            TRY_FIRST,
        );
    }
}
