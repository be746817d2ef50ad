//! `using`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::sys::ptrace;
use nix::unistd::Pid;
use serde_json::json;

use crate::support::*;
use crate::syscall;

const TOOLS: &str = r#"timezone = "UTC"
[objects]
tools  = { paths = ["$D/tools"], public = ["read", "execute"] }
others = { paths = ["$D/others"], public = ["read", "execute"] }
secret = ["$D/secret"]
hashes = { paths = ["$D/hashes"], public = { ops = ["read"], using = ["tools"] } }

[roles]
reader    = { allow = { secret = { ops = ["read"], using = ["tools"], when = "13:00-14:00" } } }
rewriter  = { allow = { secret = { ops = ["write"], using = ["others"] } } }
installer = { allow = { tools = ["write"] } }

[groups.testers]
roles = ["reader", "rewriter", "installer"]
"#;

fn with_tools() -> Test {
    let test = Test::with_files();
    put("hashes/file");
    sh("mkdir tools others; cp /bin/cat /bin/dash /usr/bin/env tools; cp /bin/cat others; ln -s tools/cat link
        printf '#!/bin/sh\\nread line < $1' > tools/script; chmod +x tools/script")
    .succeeds();
    set_clock("2027-01-04T13:00:00Z");
    test.load(TOOLS);
    test
}

/// `tools/dash`, in a session with `reader`, waiting for commands.
struct Shell(Child);

impl Shell {
    fn start(program: &str) -> Self {
        let mut command = Command::new("rbacctl");
        command.args(["run", "--role", "reader", "--", program]);
        Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    fn ask(&mut self, script: &str) -> String {
        writeln!(self.0.stdin.as_mut().unwrap(), "{script}").unwrap();
        BufReader::new(self.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap()
    }

    fn can(&mut self, script: &str) -> bool {
        self.ask(&format!("{script} 2> /dev/null; echo $?")) == "0"
    }

    fn reads(&mut self) -> bool {
        self.can("{ read line < secret/file; }")
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        self.0.wait().unwrap();
    }
}

#[test]
fn a_grant_holds_for_its_programs_and_for_no_copy_child_or_loader() {
    let test = with_tools();
    test.bind("tools", "bound");
    daemon::wait_for_searches();
    for (roles, file) in [(&["reader", "rewriter"][..], "secret/file"), (&[], "hashes/file")] {
        in_session("ann", roles, || {
            for program in
                ["tools/cat", "./link", "bound/cat", "env tools/cat", "tools/env tools/cat"]
            {
                sh(&format!("{program} {file}")).succeeds().says(CONTENT);
            }
            sh("cp tools/cat copy").succeeds();
            let through_loader = format!("{} tools/cat", loader());
            for program in
                ["cat", "others/cat", "./copy", "tools/env cat", "tools/script", &through_loader]
            {
                sh(&format!("{program} {file}")).gets_denied();
            }
            sh(&format!("tools/dash -c 'exec cat < {file}'")).gets_denied();
            sh(&format!("tools/dash -c 'echo >> {file}'")).gets_denied();
            sh("cp /bin/cat tools/mine").gets_denied();
        });
    }
    sh("tools/cat hashes/file").succeeds();
    sh("tools/cat secret/file").gets_denied();
    in_session("ann", &["rewriter"], || drop(sh("tools/cat secret/file").gets_denied()));
    logged(json!({ "comm": "copy", "object": "secret", "reason": "narrow-grant" }));
}

#[test]
fn a_caller_cannot_put_its_own_code_in_the_program() {
    let _test = with_tools();
    in_session("root", &["reader"], || {
        let preload = format!("LD_PRELOAD={}/libz.so.1", libraries());
        sh(&format!("{preload} cat /proc/self/maps")).succeeds().says("libz");
        sh(&format!("{preload} tools/cat secret/file /proc/self/maps")).succeeds().omits("libz");
        for caller in ["strace -o /dev/null", "strace -f -o /dev/null env", "unshare -Ur"] {
            sh(&format!("{caller} tools/cat open/file")).succeeds();
            sh(&format!("{caller} tools/cat secret/file")).gets_denied();
        }
        for (program, is_open) in [("tools/dash", false), ("dash", true)] {
            let mut shell = Shell(
                Command::new(program).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap(),
            );
            for pid in [shell.ask("echo $$"), shell.ask("mkfifo $$; (read line < $$) & echo $!")] {
                assert_eq!(File::open(format!("/proc/{pid}/mem")).is_ok(), is_open, "{program}");
                let pid = Pid::from_raw(pid.parse().unwrap());
                in_child(|| {
                    assert_eq!(ptrace::seize(pid, ptrace::Options::empty()).is_ok(), is_open)
                });
            }
            assert!(shell.can("echo > $$"));
            assert_eq!(shell.reads(), !is_open);
        }
    });
    logged(json!({ "op": "ptrace", "object": "tools", "reason": "other-program" }));
}

#[test]
fn a_start_under_the_callers_filter_or_sampler_gets_nothing() {
    let _test = with_tools();
    let filter = || {
        let allow = libc::sock_filter { code: 6, jt: 0, jf: 0, k: libc::SECCOMP_RET_ALLOW };
        let filter = libc::sock_fprog { len: 1, filter: (&raw const allow).cast_mut() };
        syscall!(SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, 0, &raw const filter)
    };
    let sampler = || {
        // The kind is software, and the counter the task's clock.
        let mut event = [0u32; 32];
        event[..3].copy_from_slice(&[1, 128, 1]);
        syscall!(SYS_perf_event_open, event.as_ptr(), 0, -1isize, -1isize, 0)
    };
    let steps: [fn() -> nix::Result<usize>; 3] = [|| Ok(0), filter, sampler];
    let is_allowed = |step: fn() -> nix::Result<usize>| {
        let (mut command, prepare) = (Command::new("tools/cat"), move || {
            Ok(nix::sys::prctl::set_no_new_privs().and(step()).map(drop)?)
        });
        // SAFETY: this process has one thread, so the child may allocate.
        unsafe { command.arg("hashes/file").pre_exec(prepare) }.output().unwrap().status.success()
    };
    assert_eq!(steps.map(is_allowed), [true, false, false]);
}

#[test]
fn a_second_thread_takes_nothing_into_the_next_program() {
    // It runs itself again, as a program in `tools`.
    if std::env::var_os("AS_TOOL").is_some() {
        let thread = std::thread::spawn(|| {
            allowed(read("hashes/file"));
            println!("has read");
            Command::new("cat").arg("hashes/file").exec()
        });
        panic!("{:?}", thread.join());
    }
    let _test = with_tools();
    ctl("run --role installer -- cp /guest/tests tools").succeeds();
    sh("AS_TOOL=1 tools/tests --nocapture a_second_thread_takes_nothing")
        .says("has read")
        .gets_denied();
}

#[test]
fn it_outlasts_an_upgrade_and_the_daemon_and_ends_with_its_window() {
    let _test = with_tools();
    let (mut shell, mut other) = (Shell::start("tools/dash"), Shell::start("dash"));
    assert!(shell.reads() && !other.reads());
    ctl("run --role installer -- sh -ec 'cd tools; for it in dash cat; do cp /bin/$it new; mv new $it; done'")
        .succeeds();
    assert!(
        fs::read_link(format!("/proc/{}/exe", shell.ask("echo $$")))
            .unwrap()
            .ends_with("dash (deleted)")
    );
    for disturb in [|| (), daemon::start, drop_caches, daemon::kill_9] {
        disturb();
        assert!(shell.reads() && shell.can("(read line < secret/file)") && !other.reads());
        assert!(other.can("tools/cat secret/file > /dev/null"));
        assert!(!shell.can("cat secret/file"));
    }
    assert!(shell.can("command exec 3< secret/file"));
    set_clock("2027-01-04T14:00:00Z");
    assert!(!shell.reads() && !shell.can("read line <&3") && !other.can("tools/cat secret/file"));
    assert!(shell.can("read line < hashes/file"));
}

#[test]
fn a_program_that_leaves_its_object_loses_the_grant_at_once() {
    let test = with_tools();
    let mut shell = Shell::start("tools/dash");
    assert!(shell.reads());
    test.load(&TOOLS.replace("$D/tools", "$D/tools/cat"));
    assert!(!shell.reads() && shell.can("tools/cat secret/file > /dev/null"));
}
