//! Governed files that a login service must read before there is a user, and so a user's role.

use std::collections::BTreeSet;

use rbac_policy::glob::matches;
use rbac_policy::{PathIndex, Policy};
use rbac_terms::{Mode, ObjectId, Op, Report};

struct Service {
    /// Debian's name for it first.
    units: &'static [&'static str],
    entry: &'static str,
    /// Besides [`OF_PAM`].
    files: &'static [&'static str],
    users: &'static str,
}

const OF_PAM: [&str; 5] = [
    "/etc/shadow",
    "/etc/pam.d/common-auth",
    "/etc/pam.d/common-account",
    "/etc/pam.d/system-auth",
    "/etc/pam.d/password-auth",
];
const SERVICES: [Service; 3] = [
    Service {
        units: &["ssh.service", "sshd.service", "ssh@0.service", "sshd@0.service"],
        entry: "ssh",
        files: &[
            "*/.ssh/authorized_keys",
            "/etc/ssh/ssh_host_*_key",
            "/etc/ssh/authorized_keys*",
            "/etc/ssh/sshd_config",
            "/etc/ssh/sshd_config.d/*",
            "/etc/pam.d/sshd",
        ],
        users: "ssh logins",
    },
    Service {
        units: &["cron.service", "crond.service"],
        entry: "cron",
        files: &[
            "/etc/crontab",
            "/etc/cron.d/*",
            "/var/spool/cron/crontabs/*",
            "/etc/pam.d/cron",
            "/var/spool/cron/root",
            "/etc/pam.d/crond",
        ],
        users: "cron jobs",
    },
    Service {
        units: &["getty@tty1.service", "serial-getty@ttyS0.service"],
        entry: "\"*getty@*\"",
        files: &["/etc/pam.d/login"],
        users: "console logins",
    },
];

pub fn that_would_fail(policy: &Policy, index: &PathIndex, report: &mut Report) {
    let governed = likely_files(policy);
    for service in &SERVICES {
        let mut seen = BTreeSet::new();
        for pattern in service.files.iter().chain(&OF_PAM) {
            let named = governed.iter().filter(|path| matches(pattern, path)).cloned();
            let usual = pattern.starts_with('/').then(|| (*pattern).to_owned());
            for path in named.chain(usual) {
                let Some(id) = index.object_at(&path).filter(|id| seen.insert(*id)) else {
                    continue;
                };
                let (object, name) = (&policy.objects[id], policy.objects.name(id));
                if object.mode == Mode::Enforce
                    && !object.is_public(Op::Read)
                    && !service.units.iter().any(|unit| may_read(policy, unit, id))
                {
                    let message = format!(
                        "object `{name}` covers {path}, which {} has no role to read, so {} may fail",
                        service.units[0], service.users
                    );
                    let advice = format!(
                        "add [services.{}] with a role that allows read on `{name}`",
                        service.entry
                    );
                    report.warn(object.at, message, advice);
                }
            }
        }
    }
}

/// The policy's own paths in the system's directories, and the keys in each home that it touches.
fn likely_files(policy: &Policy) -> BTreeSet<String> {
    let paths = policy.objects.iter().flat_map(|(_, object)| &object.paths).map(|(path, _)| path);
    let mut files = BTreeSet::new();
    let mut homes = BTreeSet::from(["/root", "/home/*"]);
    for path in paths {
        let is_home = path.strip_prefix("/home/").is_some_and(|name| !name.contains('/'));
        homes.extend(path.split_once("/.ssh").map(|(home, _)| home).or(is_home.then_some(path)));
        if path.starts_with("/etc/") || path.starts_with("/var/spool/") {
            files.insert(path.clone());
        }
    }
    files.extend(homes.into_iter().map(|home| format!("{home}/.ssh/authorized_keys")));
    files
}

fn may_read(policy: &Policy, unit: &str, object: ObjectId) -> bool {
    let entry = policy.service_of(unit).and_then(|entry| policy.services.get(entry));
    let (mut pending, mut seen) =
        (entry.map_or(Vec::new(), |it| it.defaults.clone()), BTreeSet::new());
    while let Some(id) = pending.pop() {
        let role = &policy.roles[id];
        if role.grants_on(object).iter().any(|grant| grant.op == Op::Read) {
            return true;
        }
        let juniors = role.juniors.iter().filter(|edge| edge.inherits).map(|edge| edge.junior);
        pending.extend(juniors.filter(|junior| seen.insert(*junior)));
    }
    false
}
