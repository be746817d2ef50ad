//! Ways in which the hooks could stop, and that each is refused, mended or told.

use std::fs;

use rbac_host::readiness::{FTRACE_SWITCH, do_hooks_run};

use crate::support::*;

/// All that can tell says so, and says the same as a trial open.
#[track_caller]
fn everything_says(is_enforcing: bool) {
    let code = i32::from(!is_enforcing);
    assert_eq!(ctl("--json status").exits(code).json()["enforcing"], is_enforcing);
    ctl_as("ann", "status").exits(code);
    ctl("doctor").exits(code);
    ctl("status --metrics").succeeds().says(&format!("rbacd_enforcing {}", 1 - code));
}

/// The same while the daemon is dead, with a policy that is required.
#[track_caller]
fn everything_says_without_the_daemon(is_enforcing: bool) {
    let words = if is_enforcing { "the kernel goes on enforcing" } else { "ONLY PARTLY ENFORCED" };
    ctl("status").exits(2).says(words);
    ctl("doctor").says(words);
    ctl("status --metrics").says(&format!("rbacd_enforcing {}", i32::from(is_enforcing)));
    ctl("boot-check").exits(i32::from(!is_enforcing));
}

/// Whether the hooks have stopped. Some kernels refuse, or do not call them through ftrace alone.
fn switch_ftrace_off() -> bool {
    let errno = fs::write(FTRACE_SWITCH, "0").errno();
    assert!(matches!(errno, None | Some(Errno::EOPNOTSUPP | Errno::EBUSY)), "{errno:?}");
    !do_hooks_run()
}

#[test]
fn ftrace_cannot_be_switched_off_while_objects_are_enforced() {
    let test = Test::standard();
    test.afterwards("sysctl kernel.ftrace_enabled=1");
    let early = open(FTRACE_SWITCH, libc::O_WRONLY).unwrap();
    let holds = || {
        for value in ["0", "0\n", " 0", "00", "-0", "0x0"] {
            fails(Errno::EPERM, fs::write(FTRACE_SWITCH, value));
        }
        fails(Errno::EPERM, std::io::Write::write(&mut &early, b"0"));
        sh("unshare -mpf --mount-proc sysctl kernel.ftrace_enabled=0").says("not permitted");
        allowed(fs::write(FTRACE_SWITCH, "1"));
        allowed(fs::write("/proc/sys/kernel/panic", "0"));
        denied(read("secret/file"));
    };
    holds();
    everything_says(true);
    ctl("log --denied").succeeds().says(FTRACE_SWITCH);
    daemon::kill_9();
    holds();
}

#[test]
fn with_nothing_enforced_it_may_be_and_status_finds_out() {
    let test = Test::with_files();
    test.afterwards("sysctl kernel.ftrace_enabled=1");
    test.load(&format!("mode = 'audit'\n{STANDARD}"));
    let have_stopped = switch_ftrace_off();
    everything_says(!have_stopped);
    assert_eq!(ctl("status").stdout.contains("sysctl kernel.ftrace_enabled=1"), have_stopped);
    fs::write(FTRACE_SWITCH, "1").unwrap();
    everything_says(true);
    ctl("status").omits("ALARM");

    switch_ftrace_off();
    test.load(STANDARD);
    is_governed("secret/file");
    assert_eq!(ctl("status").succeeds().stdout.contains("has set it to 1"), have_stopped);

    daemon::unload();
    let was_switched = fs::write(FTRACE_SWITCH, "0").is_ok();
    daemon::start();
    is_governed("secret/file");
    everything_says(true);
    assert!(!have_stopped || (was_switched && ctl("status").stdout.contains("has set it to 1")));
}

#[test]
fn pins_that_are_removed_detach_nothing_and_come_back() {
    let _test = Test::standard();
    let pins = || sh("cd /sys/fs/bpf/rbacd; find . ! -type d | sort").succeeds().stdout;
    let before = pins();
    let mut session = spawn_in("ann", &["reader"], |parent| {
        parent.pause();
        allowed(read("secret/file"));
    });
    session.meanwhile(|| {
        for removed in ["rbacd/*/mmap_file", "rbacd"] {
            sh(&format!("rm -r /sys/fs/bpf/{removed}")).succeeds();
            everything_says(true);
            assert_eq!(pins(), before);
        }
        sh("rbacd --socket other.sock").exits(2).says("another rbacd is running");
        daemon::kill_9();
        denied(read("secret/file"));
        daemon::start();
    });
    session.finish();
}

#[test]
fn without_the_daemon_status_still_says_whether_anything_is_enforced() {
    let _test = Test::standard();
    daemon::kill_9();
    ctl_as("ann", "status").exits(2).says("the kernel goes on enforcing");
    ctl("status --metrics").exits(2).says("rbacd_up 0").says("rbacd_enforcing 1");
    daemon::unload();
    allowed(read("secret/file"));
    ctl_as("ann", "status").exits(2).says("NOTHING IS ENFORCED");
    ctl_as("ann", "doctor").says("NOTHING IS ENFORCED");
    ctl("status --metrics").exits(2).says("rbacd_enforcing 0");
}

#[test]
fn a_pin_that_is_removed_while_the_daemon_is_dead_is_missed() {
    let test = Test::with_files();
    test.load(&format!("required = true\n{STANDARD}"));
    daemon::kill_9();
    everything_says_without_the_daemon(true);
    sh("rm /sys/fs/bpf/rbacd/*/mmap_file").succeeds();
    everything_says_without_the_daemon(false);
    daemon::start();
    everything_says(true);
}

#[test]
fn a_hook_that_this_kernel_lacks_leaves_the_others_enforcing() {
    let test = Test::with_files();
    test.load(&format!("required = true\n{STANDARD}"));
    sh("sed s/mmap_file/mmap_filx/g /usr/sbin/rbacd > odd; chmod +x odd").succeeds();
    let odd = test.directory.join("odd").display().to_string();
    daemon::kill_9();
    // It must not replace programs that leave nothing out.
    sh(&odd).exits(2).says("no BPF hook mmap_filx");
    denied(read("secret/file"));
    everything_says_without_the_daemon(true);

    daemon::unload();
    daemon::start_with(&odd);
    is_governed("secret/file");
    everything_says(false);
    ctl("status").says("ONLY PARTLY ENFORCED").says("mmap_filx");
    daemon::kill_9();
    everything_says_without_the_daemon(false);
    daemon::start_with(&odd);
    crate::failures::under_load(daemon::start);
    everything_says(true);
}
