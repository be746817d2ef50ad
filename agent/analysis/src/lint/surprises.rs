//! Policies that give less than a newcomer would expect.

use rbac_policy::{PathIndex, Policy, Roles, View, only};
use rbac_terms::{Instant, Mode, ObjectId, Op, Person, Report, RoleId};

use crate::review::granted_through;

const SHELLS: [&str; 8] = ["sh", "bash", "dash", "zsh", "ksh", "fish", "tcsh", "busybox"];
/// Where a file with no extension is most likely a binary.
const BINARIES: [&str; 7] =
    ["/bin/", "/sbin/", "/lib/", "/lib64/", "/usr/bin/", "/usr/sbin/", "/usr/lib"];
const SCRIPTS: [&str; 8] = [".sh", ".bash", ".py", ".pl", ".rb", ".php", ".js", ".lua"];

pub fn confinement_without_a_shell(view: &View, report: &mut Report) {
    let policy = view.policy;
    if !policy.confines_anyone() {
        return;
    }
    let index = PathIndex::of(policy);
    let paths =
        SHELLS.iter().flat_map(|name| ["/bin", "/usr/bin"].map(|it| format!("{it}/{name}")));
    let shells: Vec<ObjectId> = paths.filter_map(|path| index.object_at(&path)).collect();
    let has_shell = |person: &Person| {
        let roles = view.authorized(person);
        shells.iter().any(|it| {
            policy.objects[*it].mode == Mode::Audit || gives(policy, &roles, Op::Execute, *it)
        })
    };
    let by_some_group = policy.groups.keys().any(|group| has_shell(&Person::any_member_of(group)));
    let people = policy
        .everyone()
        .filter(|(it, subject)| subject.confined && !policy.services.contains_key(&it.name));
    for (person, subject) in people.filter(|(it, _)| !by_some_group && !has_shell(it)) {
        report.warn(
            subject.at,
            format!(
                "{} is confined, but no role of theirs may execute a shell, so a login would fail",
                person.describe()
            ),
            "put /usr and /etc in an object, and grant read and execute on it to a default role",
        );
    }
}

pub fn scripts_without_read(view: &View, report: &mut Report) {
    let policy = view.policy;
    let is_binary = |path: &str| {
        BINARIES.iter().any(|it| format!("{path}/").starts_with(it))
            && !SCRIPTS.iter().any(|it| path.ends_with(it))
    };
    let reached = std::cell::LazyCell::new(|| -> Vec<Roles> {
        policy.everyone().map(|(person, _)| view.authorized(&person)).collect()
    });
    for (id, role) in policy.roles.iter().filter(|(_, role)| role.level.is_none()) {
        for grant in role.grants.iter().filter(|grant| grant.op == Op::Execute) {
            let object = &policy.objects[grant.object];
            let reads = |roles: &Roles| {
                roles.contains_key(&id) && gives(policy, roles, Op::Read, grant.object)
            };
            if object.is_public(Op::Read)
                || object.paths.iter().all(|(path, _)| is_binary(path))
                || reads(&view.contained(only(id)))
                || reached.iter().any(reads)
            {
                continue;
            }
            let message = format!(
                "`{}` may execute `{}` but not read it, so no script in it can run",
                policy.roles.name(id),
                policy.objects.name(grant.object),
            );
            report.warn(grant.at, message, "add \"read\", unless the object holds only binaries");
        }
    }
}

pub fn juniors_that_shut_seniors_out(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    for (id, senior) in policy.roles.iter() {
        let by_default = senior.juniors.iter().filter(|it| {
            it.inherits
                && it.strong
                && it.mapping.is_none()
                && !policy.stated_strong.contains(&it.at)
        });
        for edge in by_default.filter(|it| policy.roles[it.junior].when.is_some()) {
            let shut = view
                .enabled(id)
                .intersection(&view.open(edge.when))
                .without(&view.enabled(edge.junior));
            let kept = granted_through(view, id);
            let is_lost = |(junior, (object, op)): &(RoleId, (ObjectId, Op))| {
                let lost = view.granted(*junior, *op, *object).intersection(&shut);
                lost.without(&kept.get(&(*object, *op)).cloned().unwrap_or_default())
                    .first_from(now)
                    .is_some()
            };
            let juniors = view.contained(only(edge.junior)).into_keys();
            let mut grants =
                juniors.flat_map(|junior| view.grants(junior).map(move |it| (junior, it)));
            if let Some((_, (object, op))) = grants.find(is_lost) {
                let message = format!(
                    "`{}` has {} only while its junior `{}` is enabled: {}",
                    policy.roles.name(id),
                    policy.permission_name((op, object)),
                    policy.roles.name(edge.junior),
                    policy.schedule_label(policy.roles[edge.junior].when),
                );
                let advice =
                    "give the edge `restriction = \"weak\"`, or \"strong\" if that is meant";
                report.warn(edge.at, message, advice);
            }
        }
    }
}

fn gives(policy: &Policy, roles: &Roles, op: Op, object: ObjectId) -> bool {
    roles
        .keys()
        .any(|role| policy.roles[*role].grants_on(object).iter().any(|grant| grant.op == op))
}
