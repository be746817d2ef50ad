//! Each enforcer, set up to allow the work and to deny the forbidden directory.

use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use landlock::{
    ABI, Access, AccessFs, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus,
    path_beneath_rules,
};
use serde::{Deserialize, Serialize};

use crate::agent::{Agent, SOCKET, open_window};
use crate::stage::*;
use crate::work::{Workload, is_denied};

const SYSTEM: [&str; 4] = ["/usr", "/etc", "/dev", "/proc"];
const WORK: [&str; 3] = [GOVERNED, UNGOVERNED, ELSEWHERE];
pub const FORBIDDEN_FILE: &str = "/mnt/disk/forbidden/a/b/file";
/// A policy path itself, where the others are files beneath one.
pub const NAMED_FILE: &str = "/mnt/disk/other/named/b/file";
pub const PROGRAM: &str = "/mnt/disk/data/a/b/true";

const PATTERN: &str = "/mnt/disk/other/logs/b/*.log";

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize, Deserialize)]
pub enum Kind {
    Bare,
    Rbacd,
    RbacdAtOpen,
    RbacdNarrow,
    Selinux,
    Apparmor,
    Landlock,
    Fapolicyd,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Bare => "Bare",
            Self::Rbacd => "rbacd",
            Self::RbacdAtOpen => "`revalidate = false`",
            Self::RbacdNarrow => "Narrower grants",
            Self::Selinux => "SELinux",
            Self::Apparmor => "AppArmor",
            Self::Landlock => "Landlock",
            Self::Fapolicyd => "fapolicyd",
        }
    }

    pub fn start(self, stage: &Stage) -> Result<Enforcer> {
        match self {
            Self::Bare => Ok(Enforcer::None),
            Self::Rbacd | Self::RbacdAtOpen | Self::RbacdNarrow => Enforcer::rbacd(stage, self),
            Self::Selinux => forbid_by_label(FORBIDDEN_FILE).map(|()| Enforcer::None),
            Self::Apparmor => Enforcer::apparmor(stage),
            Self::Landlock => Ok(Enforcer::Landlock),
            Self::Fapolicyd => Enforcer::fapolicyd(stage),
        }
    }
}

/// The guest has loaded the policy as it booted.
pub fn forbid_by_label(file: &str) -> Result<()> {
    shell(&format!("setfattr -n security.selinux -v anyone:any:forbidden {file}"))?;
    ensure!(is_denied(Path::new(file)), "SELinux does not enforce the guests' policy here");
    Ok(())
}

/// In force until it is dropped.
pub enum Enforcer {
    None,
    AppArmor { profile: String },
    Landlock,
    Fapolicyd(Child),
    Rbacd { _agent: Agent },
}

impl Enforcer {
    fn apparmor(stage: &Stage) -> Result<Self> {
        let program = std::env::current_exe()?;
        let rules: String =
            SYSTEM.iter().chain(&WORK).map(|path| format!("{path}/{{,**}} rwlkmix,\n")).collect();
        let text = format!(
            "profile rbac-bench {{\ncapability, network, unix,\n{} rmix,\n{rules}}}\n",
            program.display()
        );
        let profile = stage.setting("profile", &text)?;
        shell(&format!("apparmor_parser --add --skip-cache {profile}"))?;
        Ok(Self::AppArmor { profile })
    }

    fn fapolicyd(stage: &Stage) -> Result<Self> {
        let settings = "uid = 0\ngid = 0\nnice_val = 0\ndo_stat_report = 0\nwatch_fs = ext4,tmpfs\ntrust = file\n";
        stage.setting("fapolicyd.conf", settings)?;
        stage.setting("fapolicyd.trust", "")?;
        let rules = format!("deny perm=any all : dir={FORBIDDEN}/\nallow perm=any all : all\n");
        stage.setting("compiled.rules", &rules)?;
        let script = format!(
            "mount --bind {SETTINGS} /etc/fapolicyd; mkdir -p /run/fapolicyd {SETTINGS}/trust.d
             mount -t tmpfs tmpfs /var/lib/fapolicyd; exec fapolicyd --debug-deny"
        );
        let mut daemon = Command::new("sh");
        daemon.args(["-ec", &script]).stdout(Stdio::null()).stderr(Stdio::null());
        let mut daemon = daemon.spawn()?;
        let waited = wait_until("fapolicyd denies", || {
            ensure!(daemon.try_wait()?.is_none(), "fapolicyd did not start; is it installed?");
            Ok(is_denied(Path::new(FORBIDDEN_FILE)))
        });
        let enforcer = Self::Fapolicyd(daemon);
        waited.map(|()| enforcer)
    }

    fn rbacd(stage: &Stage, kind: Kind) -> Result<Self> {
        let (revalidate, own) = (kind != Kind::RbacdAtOpen, std::env::current_exe()?);
        // Each access needs both conditions, and every hook for narrower grants is attached.
        let (only, more) = match kind {
            Kind::RbacdNarrow => (
                ", using = ['tools'], owner = true",
                format!(
                    "objects.tools.paths = [{own:?}, '/usr/bin/tar', '/usr/bin/grep', '/usr/bin/sqlite3', '{PROGRAM}']
                     objects.tools.public = ['read', 'execute']
                     objects.port.tcp = ['localhost:5432']
                     roles.other.allow = {{ forbidden = ['create'], port = ['connect'] }}"
                ),
            ),
            _ => ("", String::new()),
        };
        let policy = format!(
            "version = 1\ntimezone = 'UTC'\nrevalidate = {revalidate}
             objects.data = ['{GOVERNED}', '{NAMED_FILE}', '{PATTERN}']
             objects.forbidden = ['{FORBIDDEN}']
             roles.worker = {{ when = '{}', allow.data = {{ ops = ['read', 'write', 'execute']{only} }} }}
             {more}
             users.root = {{ roles = ['worker'], default = ['worker'] }}",
            open_window()
        );
        Agent::start(stage, &policy).map(Self::from)
    }

    pub fn measure(&self, workload: Workload, path: &str) -> Result<u64> {
        let wrapper: &[&str] = match self {
            Self::AppArmor { .. } => &["aa-exec", "--profile=rbac-bench", "--"],
            Self::Rbacd { .. } => &["rbacctl", "--socket", SOCKET, "run", "--"],
            _ => &[],
        };
        // An enforcer may still be logging what the work before has done.
        std::thread::sleep(std::time::Duration::from_secs(3));
        let name = workload.to_possible_value().context("a workload has no name")?;
        // The cost of a mapping depends on where its neighbours lie.
        let mut work = Command::new("setarch");
        work.arg("--addr-no-randomize");
        work.args(wrapper).arg(std::env::current_exe()?).args(["work", name.get_name(), path]);
        work.args(matches!(self, Self::Landlock).then_some("--landlock"));
        Ok(output(work.current_dir(GOVERNED))?.trim().parse()?)
    }
}

impl From<Agent> for Enforcer {
    fn from(_agent: Agent) -> Self {
        Self::Rbacd { _agent }
    }
}

impl Drop for Enforcer {
    fn drop(&mut self) {
        let removed = match self {
            Self::AppArmor { profile } => {
                shell(&format!("apparmor_parser --remove {profile}")).map(drop)
            }
            Self::Fapolicyd(daemon) => {
                daemon.kill().and_then(|()| daemon.wait()).map(drop).map_err(Into::into)
            }
            _ => Ok(()),
        };
        if let Err(error) = removed {
            eprintln!("an enforcer is left in force: {error:#}");
        }
    }
}

pub fn enter_landlock() -> Result<()> {
    let access = AccessFs::from_all(ABI::V5);
    let rules = path_beneath_rules(SYSTEM.iter().chain(&WORK), access);
    let status =
        Ruleset::default().handle_access(access)?.create()?.add_rules(rules)?.restrict_self()?;
    ensure!(status.ruleset != RulesetStatus::NotEnforced, "this kernel has no Landlock");
    Ok(())
}
