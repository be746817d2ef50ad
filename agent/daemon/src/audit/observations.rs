//! From what a hook let through in audit mode to what `learn` needs to know of it.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rbac_common::{Action, Cause, MoveReport, Report, Verdict};
use rbac_compile::UNKNOWN_LABEL;
use rbac_engine::Engine;
use rbac_host::text::from_bytes;
use rbac_policy::{BuiltIn, Policy, login_program};
use rbac_protocol::observations::{Change, LEARNED_FILES, Observation, Obstacle, Spot};
use rbac_protocol::reports::ObservedAccess;
use rbac_terms::{INIT, Name, Op, SERVICE_SUFFIX};

use super::decisions::{Legend, action_of, file_of, ops_of, path, until_nul};

/// Whoever runs in one of these is a person, or has been started by one.
const PEOPLE: [&str; 5] = ["user@", "debug-shell.", "rescue.", "emergency.", "capsule@"];
const FIRST_ORDINARY_UID: u32 = 1000;
const NOBODY: u32 = 65534;

/// `engine` stands at the time of the event.
pub fn observation(
    MoveReport { report, new_name }: &MoveReport,
    engine: &Engine,
    legend: &Legend,
) -> Option<Observation> {
    let (event, policy) = (&report.event, engine.policy());
    if event.verdict != Verdict::WouldDeny as u32 {
        return None;
    }
    let session = engine.state().sessions.get(&event.session);
    let object = legend.labels.get(&event.label).map(|id| policy.objects.name(*id).clone());
    let is_daemons = policy.lock.is_some() && object.as_deref() == Some(BuiltIn::State.name());
    let is_learned = object.as_ref().is_some_and(|it| it.starts_with(LEARNED_FILES));
    let (file, action) = (|| file_of(event, legend.mounts), || action_of(event).to_owned());
    let name = (event.label == 0 || is_learned)
        .then(file)
        .and_then(|path| path.to_str().filter(|_| path.is_absolute()).map(str::to_owned));

    let obstacle = if event.cause == Cause::CrossesObjects as u32 {
        let [from, to] =
            [file(), path(new_name, legend.mounts)].map(|it| spot(&it, policy, legend));
        Some(Obstacle::Crossing { action: action(), from, to })
    } else if [Cause::OtherSession as u32, Cause::OtherProgram as u32].contains(&event.cause) {
        Some(Obstacle::Trace { program: shown(&path(&event.exe, legend.mounts)) })
    } else if event.cause == Cause::Traced as u32 {
        Some(Obstacle::Trace { program: "a debugger".into() })
    } else if event.cause != Cause::Policy as u32 || is_daemons {
        Some(Obstacle::Forbidden { action: action(), path: shown(&file()) })
    } else if event.label == UNKNOWN_LABEL {
        Some(Obstacle::Unplaced { path: shown(&file()) })
    } else if event.label != 0 && object.is_none() {
        // The object has left the policy since.
        return None;
    } else {
        (object.is_none() && name.is_none()).then(|| Obstacle::Unnamed { path: shown(&file()) })
    };

    let is = |actions: &[Action]| actions.iter().any(|it| *it as u32 == event.action);
    let mut ops = ops_of(event);
    if is(&[Action::OpenAnew]) && !ops.contains(&Op::Write) {
        ops.push(Op::Write);
    }
    let change = if is(&[Action::Rename, Action::Link]) {
        Some(Change::Moved)
    } else {
        is(&[Action::Create, Action::Mkdir, Action::Mknod, Action::Symlink, Action::OpenAnew])
            .then_some(Change::Created)
    };
    let name = name.filter(|_| obstacle.is_none());
    let is_by_person = session.is_some_and(|it| !it.is_service());
    let program = (is_by_person && name.is_none() && obstacle.is_none())
        .then(|| shown(&path(&event.exe, legend.mounts)));
    Some(Observation {
        program,
        service: match session {
            Some(session) => session.is_service().then(|| session.user.clone()),
            None => service_of(report, policy),
        },
        change: change.filter(|_| name.is_some()),
        access: ObservedAccess {
            uid: session.map_or(event.uid, |it| it.uid),
            in_session: session.is_some(),
            roles: session
                .iter()
                .flat_map(|it| it.activations.iter())
                .map(|it| it.role.clone())
                .collect(),
            ops,
            object,
            path: name,
        },
        obstacle,
    })
}

/// For a task in no session: the entry of `[services]` that would give it one.
fn service_of(Report { event, origin }: &Report, policy: &Policy) -> Option<Name> {
    let unit = std::str::from_utf8(until_nul(&origin.unit)).ok()?;
    if event.pid == 1 && unit == "init.scope" {
        return Some(INIT.into());
    }
    // A login that sshd or cron has let in stays in their cgroup if nothing moves it.
    // Without PAM, only its uid tells, though these do their own work under system accounts too.
    // With an entry for the unit, such work would be in its session.
    let is_other_account = event.uid != 0 && policy.service_of(unit).is_some();
    let is_ordinary_account = event.uid >= FIRST_ORDINARY_UID && event.uid != NOBODY;
    let is_let_in = (is_other_account || is_ordinary_account) && login_program(unit).is_some();
    let is_person = origin.is_login != 0 || event.terminal.starts_with(b"pts") || is_let_in;
    let stem = unit.strip_suffix(SERVICE_SUFFIX).filter(|_| !is_person)?;
    if PEOPLE.iter().any(|it| unit.starts_with(it)) || is_named_by_chance(stem) {
        return None;
    }
    Some(policy.service_of(unit).cloned().unwrap_or_else(|| match stem.split_once('@') {
        Some((template, _)) => format!("{template}@*{SERVICE_SUFFIX}").into(),
        None => unit.into(),
    }))
}

/// As `systemd-run` names a unit: `run-u12`, `run-r` and hex digits, or `run-p345-i678`.
fn is_named_by_chance(stem: &str) -> bool {
    let is_number = |part: &str| {
        let digits = part.strip_prefix(['u', 'r', 'p', 'i']).unwrap_or(part);
        !digits.is_empty() && digits.bytes().all(|it| it.is_ascii_hexdigit())
    };
    stem.strip_prefix("run-").is_some_and(|rest| rest.split('-').all(is_number))
}

fn spot(path: &Path, policy: &Policy, legend: &Legend) -> Spot {
    let object = (legend.object_at)(path);
    Spot {
        path: shown(path),
        object: object.map(|id| policy.objects.name(id).clone()),
        is_top: object.is_some() && path.parent().and_then(legend.object_at) != object,
        leads_on: (legend.leads_on)(path),
    }
}

/// One that is not UTF-8 must not pass for the path that its escapes spell.
fn shown(path: &Path) -> String {
    let escaped = || format!("...{}", from_bytes(path.as_os_str().as_bytes()));
    path.to_str().map_or_else(escaped, str::to_owned)
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;
    use jiff::tz::TimeZone;

    use super::*;

    fn service(unit: &str, pid: u32, is_login: bool) -> String {
        let mut report = Report::zeroed();
        report.origin.unit[..unit.len()].copy_from_slice(unit.as_bytes());
        (report.event.pid, report.origin.is_login) = (pid, is_login.into());
        service_of(&report, &Policy::empty(TimeZone::UTC)).unwrap_or_default().to_string()
    }

    #[test]
    fn only_a_system_units_own_processes_are_a_service() {
        assert_eq!(service("nginx.service", 7, false), "nginx.service");
        assert_eq!(service("postgresql@15-main.service", 7, false), "postgresql@*.service");
        assert_eq!(service("run-backup.service", 7, false), "run-backup.service");
        assert_eq!(service("init.scope", 1, false), "init");
        assert_eq!(service("cron.service", 7, true), "");
        for unit in ["", "init.scope", "session-3.scope", "user@0.service", "run-u12.service"] {
            assert_eq!(service(unit, 7, false), "", "{unit}");
        }
    }

    #[test]
    fn a_login_without_pam_is_not_taken_for_sshd() {
        let mut report = Report::zeroed();
        report.origin.unit[..11].copy_from_slice(b"ssh.service");
        let mut policy = Policy::empty(TimeZone::UTC);
        let mut are_services = |policy: &Policy| {
            [0, 110, NOBODY, 1000].map(|uid| {
                report.event.uid = uid;
                service_of(&report, policy).is_some()
            })
        };
        assert_eq!(are_services(&policy), [true, true, true, false]);
        let text = "version = 1\nroles.keys = {}\nservices.ssh.roles = 'keys'";
        let files = rbac_terms::Snapshot::of_text("policy", text);
        policy = rbac_policy::load::load_snapshot(&files, &TimeZone::UTC, rbac_terms::Instant(0))
            .unwrap()
            .policy;
        assert_eq!(are_services(&policy), [true, false, false, false]);
    }
}
