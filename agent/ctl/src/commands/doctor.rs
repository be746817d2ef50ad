//! `doctor`.

mod etcd;
mod pam;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rbac_host::mounts;
use rbac_host::readiness::{self, Finding, Grade};
use rbac_protocol::Request;
use rbac_protocol::observations::Exposure;
use rbac_protocol::reports::Status;
use serde_json::json;

use super::Context;
use crate::failure::{NO, Outcome, YES};
use crate::output::Tone;

const PROGRAMS: &str = "programs";

pub fn doctor(context: &Context) -> Outcome {
    let status = context.client.call::<Status>(Request::Status).ok();
    let mut findings = vec![
        readiness::kernel(),
        readiness::btf(),
        readiness::security_modules(),
        readiness::bpffs(),
    ];
    findings.push(match &status {
        Some(status) if status.enforcing => {
            Finding::ok(PROGRAMS, "loaded, and a trial open was denied")
        }
        // The daemon puts this alarm first.
        Some(status) => failure(status.alarms.first().map_or("the hooks do not run", |it| it)),
        None => probe(),
    });
    let policy = status.as_ref().map_or(rbac_host::DEFAULT_POLICY, |status| &status.policy);
    findings.extend([
        agent(status.as_ref()),
        auditd(),
        pam::check(),
        filesystems(context, status.as_ref(), policy),
    ]);
    findings.extend(etcd::check(&context.fleet));
    // Only an administrator is told.
    findings.extend(context.client.call(Request::Exposures).ok().map(|it: Vec<_>| exposures(&it)));

    let can_enforce = findings.iter().all(|finding| finding.grade != Grade::Failed);
    context.out.report(&json!({ "can_enforce": can_enforce, "checks": findings }), |_| {
        for finding in &findings {
            let (tone, word) = match finding.grade {
                Grade::Ok => (Tone::Good, "ok     "),
                Grade::Warning => (Tone::Wary, "warning"),
                Grade::Failed => (Tone::Bad, "FAILED "),
            };
            context.out.marked(tone, word, &format!("  {:11} {}", finding.check, finding.detail));
            finding.fix.iter().for_each(|fix| context.out.line(&format!("{:21}fix: {fix}", "")));
        }
    });
    Ok(if can_enforce { YES } else { NO })
}

/// Only loading the programs shows whether the kernel takes them, and only `rbacd` has them.
fn probe() -> Finding {
    if !nix::unistd::geteuid().is_root() {
        return Finding::warning(
            PROGRAMS,
            "not tried: loading them needs root",
            "run `sudo rbacctl doctor`",
        );
    }
    if rbac_host::pinned::is_locked() && readiness::is_enforced() {
        return Finding::ok(
            PROGRAMS,
            "they are attached, and the lock lets only the daemon load them",
        );
    }
    let beside = std::env::current_exe()
        .map(|own| own.with_file_name("rbacd"))
        .ok()
        .filter(|it| it.exists());
    let agent = beside.unwrap_or_else(|| PathBuf::from("/usr/sbin/rbacd"));
    match Command::new(&agent).arg("probe").output() {
        Ok(output) if output.status.success() => Finding::ok(PROGRAMS, "the kernel accepts them"),
        Ok(output) => {
            let said = String::from_utf8_lossy(&output.stderr);
            failure(said.trim_start_matches("rbacd: error: "))
        }
        Err(error) => Finding::failed(
            PROGRAMS,
            format!("cannot run {}: {error}", agent.display()),
            "install rbacd",
        ),
    }
}

/// From a message that gives its fix after a semicolon.
fn failure(message: &str) -> Finding {
    let line = message.lines().next().unwrap_or_default();
    let (detail, fix) = line.split_once("; ").unwrap_or((line, readiness::LOAD_REFUSED_FIX));
    Finding::failed(PROGRAMS, detail, fix)
}

fn agent(status: Option<&Status>) -> Finding {
    const CHECK: &str = "rbacd";
    match status {
        None if readiness::is_switched_off_at_boot() => {
            Finding::warning(CHECK, "switched off by rbacd=off", "reboot without that option")
        }
        None => Finding::warning(
            CHECK,
            format!("not running; {}", readiness::without_daemon()),
            "run `systemctl start rbacd`",
        ),
        Some(status) => match status.alarms.first() {
            Some(alarm) => Finding::warning(
                CHECK,
                alarm.lines().next().unwrap_or_default(),
                "see `rbacctl status`",
            ),
            None => Finding::ok(CHECK, format!("running with {}", status.policy)),
        },
    }
}

fn exposures(all: &[Exposure]) -> Finding {
    const CHECK: &str = "copies";
    let Some(first) = all.first() else {
        return Finding::ok(CHECK, "no copy or symlink was found to leave governed data open");
    };
    let more = if all.len() > 1 { "; `rbacctl reload` lists the others" } else { "" };
    Finding::warning(CHECK, first.message(), format!("{}{more}", first.advice()))
}

fn auditd() -> Finding {
    let pid = fs::read_to_string("/run/auditd.pid").unwrap_or_default();
    if fs::read_to_string(format!("/proc/{}/comm", pid.trim()))
        .is_ok_and(|name| name.trim() == "auditd")
    {
        return Finding::ok("auditd", "running");
    }
    Finding::warning(
        "auditd",
        "not running, so records go to the journal and `rbacctl log` only",
        "run `apt install auditd`, or `dnf install audit`",
    )
}

fn filesystems(context: &Context, status: Option<&Status>, file: &str) -> Finding {
    const CHECK: &str = "filesystems";
    let fleet = status.and_then(|it| it.fleet.as_ref());
    let policy = if fleet.is_some_and(|it| it.policy.is_some()) {
        let Ok(export) = context.client.call(Request::Export) else {
            return Finding::warning(
                CHECK,
                "not checked: the policy is the fleet's",
                "run this as root",
            );
        };
        super::policy::engine_of(&export).map(|engine| engine.policy().clone())
    } else {
        super::policy::load(file).map(|mut loaded| {
            let host = fleet.map(|fleet| fleet.host.clone()).or_else(|| rbac_host::name().ok());
            loaded.policy.place_on(&host.unwrap_or_default(), &[]);
            loaded.policy.into()
        })
    };
    let (Ok(policy), Ok(mounts)) = (policy, mounts::read()) else {
        return Finding::warning(
            CHECK,
            format!("not checked: {file} cannot be loaded"),
            format!("run `rbacctl check {file}`"),
        );
    };
    let mut worst = Finding::ok(CHECK, "all that the policy names are supported");
    for (path, _) in policy.objects.iter().flat_map(|(_, object)| &object.paths) {
        let real = rbac_host::paths::resolve(Path::new(path)).unwrap_or_else(|_| path.into());
        let Some(mount) = mounts
            .iter()
            .filter(|it| real.starts_with(&it.point))
            .max_by_key(|it| it.point.components().count())
        else {
            continue;
        };
        let (kind, point) = (&mount.kind, mount.point.display());
        if let Some(fault) = mount.naming_fault().filter(|_| real != mount.point) {
            return Finding::failed(
                CHECK,
                format!("{path} is on {kind}, which {fault}"),
                format!("govern all of {point}, or move the files"),
            );
        }
        if mount.naming_fault().is_some() || kind.starts_with("fuse") {
            worst = Finding::warning(
                CHECK,
                format!("{path} is on {kind}, where hard links and others' changes are not seen"),
                "keep governed files on a local filesystem",
            );
        }
    }
    worst
}
