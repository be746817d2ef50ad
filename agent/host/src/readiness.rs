//! Whether this host can enforce and, if not, the fix.

use std::fs;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rbac_common::arch::ARCH;
use rbac_common::kernel::{TRIAL_ANSWER, TRIAL_FLAGS};
use serde::Serialize;

use crate::pinned::{BPFFS, are_programs_missing};

pub const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";
pub const FTRACE_SWITCH: &str = "/proc/sys/kernel/ftrace_enabled";

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Grade {
    Ok,
    Warning,
    Failed,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub grade: Grade,
    pub detail: String,
    pub fix: Option<String>,
}

impl Finding {
    pub fn ok(check: &'static str, detail: impl Into<String>) -> Self {
        Self { check, grade: Grade::Ok, detail: detail.into(), fix: None }
    }

    pub fn warning(check: &'static str, detail: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { check, grade: Grade::Warning, detail: detail.into(), fix: Some(fix.into()) }
    }

    pub fn failed(check: &'static str, detail: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { grade: Grade::Failed, ..Self::warning(check, detail, fix) }
    }
}

/// The version says nothing, since vendors backport. Loading the programs shows what a kernel has.
pub fn kernel() -> Finding {
    let release = read("/proc/sys/kernel/osrelease");
    if std::env::consts::ARCH == ARCH.name {
        return Finding::ok("kernel", format!("Linux {release}"));
    }
    let detail = format!("Linux {release} on {}", std::env::consts::ARCH);
    Finding::failed("kernel", detail, "use an x86-64 or arm64 host")
}

/// Makes an open that only the hooks refuse. It needs no privilege and no daemon.
pub fn do_hooks_run() -> bool {
    let trial = fs::File::options().read(true).custom_flags(TRIAL_FLAGS as i32).open("/");
    trial.is_err_and(|error| error.raw_os_error() == Some(TRIAL_ANSWER))
}

/// For when the daemon does not answer.
pub fn is_enforced() -> bool {
    do_hooks_run() && !are_programs_missing()
}

/// What holds while the daemon does not answer.
pub fn without_daemon() -> &'static str {
    if is_enforced() {
        "the kernel goes on enforcing, but no role can be activated"
    } else if do_hooks_run() {
        "THE POLICY IS ONLY PARTLY ENFORCED: some hooks are not attached"
    } else if is_switched_off_at_boot() {
        "NOTHING IS ENFORCED, because of rbacd=off on the kernel command line"
    } else {
        "NOTHING IS ENFORCED: no hook answered a trial open"
    }
}

pub fn is_ftrace_off() -> bool {
    read(FTRACE_SWITCH) == "0"
}

pub fn hooks_do_not_run() -> String {
    format!("a trial open was not denied, so the hooks do not run; {}", hooks_fix())
}

/// For hooks that are attached and do not run.
pub fn hooks_fix() -> String {
    if is_ftrace_off() {
        "run `sysctl kernel.ftrace_enabled=1`".into()
    } else if security_modules().grade == Grade::Ok {
        "look for errors of ftrace in `dmesg`, and reboot".into()
    } else {
        lsm_fix()
    }
}

pub fn btf() -> Finding {
    if Path::new(KERNEL_BTF).exists() {
        return Finding::ok("btf", KERNEL_BTF);
    }
    Finding::failed(
        "btf",
        format!("{KERNEL_BTF} is missing"),
        "use a kernel built with CONFIG_DEBUG_INFO_BTF=y",
    )
}

pub fn security_modules() -> Finding {
    let active = read("/sys/kernel/security/lsm");
    if active.is_empty() {
        let fix = "run `mount -t securityfs securityfs /sys/kernel/security`";
        Finding::warning("lsm", "the list of security modules cannot be read", fix)
    } else if active.split(',').any(|module| module == "bpf") {
        Finding::ok("lsm", active)
    } else {
        Finding::failed(
            "lsm",
            format!("bpf is not among the security modules ({active})"),
            lsm_fix(),
        )
    }
}

/// How to boot with the bpf security module, keeping those that are active.
pub fn lsm_fix() -> String {
    let active = read("/sys/kernel/security/lsm");
    let mut modules: Vec<&str> =
        active.split(',').filter(|name| !["", "bpf"].contains(name)).collect();
    if modules.is_empty() {
        modules = vec!["landlock", "lockdown", "yama", "integrity", "apparmor"];
    }
    let option = format!("lsm={},bpf", modules.join(","));
    if Path::new("/usr/sbin/grubby").exists() {
        return format!("run `grubby --update-kernel=ALL --args={option}` and reboot");
    }
    // A drop-in, since Ubuntu's cloud images override /etc/default/grub.
    format!(
        "boot with {option}. On Ubuntu and Debian: `echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX {option}\"' \
         > /etc/default/grub.d/99-rbacd.cfg && update-grub && reboot`"
    )
}

pub fn is_bpffs_mounted() -> bool {
    use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
    statfs(BPFFS).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC)
}

pub fn bpffs() -> Finding {
    if is_bpffs_mounted() {
        Finding::ok("bpffs", format!("mounted at {BPFFS}"))
    } else if Path::new(BPFFS).is_dir() {
        Finding::ok("bpffs", format!("not mounted; rbacd mounts it at {BPFFS}"))
    } else {
        Finding::failed(
            "bpffs",
            format!("{BPFFS} is missing"),
            "use a kernel built with CONFIG_BPF_SYSCALL=y, and mount /sys",
        )
    }
}

/// The way back in after a lockout.
pub fn is_switched_off_at_boot() -> bool {
    read("/proc/cmdline").split_whitespace().any(|option| option == "rbacd=off")
}

pub const LOAD_REFUSED_FIX: &str = "run as root on the host, not in a container, and not under \
    lockdown=confidentiality. Some hosted kernels refuse LSM programs outright; use another kernel";

fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().to_owned()
}
