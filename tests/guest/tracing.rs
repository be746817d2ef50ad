//! Debuggers and `/proc`: nobody borrows a role, and all else works.

use std::fs::{self, File};
use std::io::{self, IoSliceMut};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::sys::ptrace;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;
use rbac_protocol::Open;
use rbac_terms::Wanted;

use crate::support::*;
use crate::syscall;

static MARKER: u8 = 42;

/// The errors of the four ways into another process, which is a fork of this one.
fn intrusions(target: Pid) -> [Option<Errno>; 4] {
    let remote = [RemoteIoVec { base: &raw const MARKER as usize, len: 1 }];
    let process = syscall!(SYS_pidfd_open, target.as_raw(), 0).unwrap();
    [
        process_vm_readv(target, &mut [IoSliceMut::new(&mut [0])], &remote).errno(),
        File::open(format!("/proc/{target}/mem")).errno(),
        syscall!(SYS_pidfd_getfd, process, 0, 0).errno(),
        ptrace::seize(target, ptrace::Options::empty()).errno(),
    ]
}

#[track_caller]
fn is_kept_out_of(target: Pid) {
    let errors = intrusions(target);
    assert!(errors.iter().all(|it| matches!(it, Some(Errno::EPERM | Errno::EACCES))), "{errors:?}");
}

#[test]
fn only_a_session_with_all_its_roles_gets_into_anothers_processes() {
    let _test = Test::standard();
    let victim = spawn_in("ann", &["reader"], Parent::pause);
    in_session("ann", &[], || is_kept_out_of(victim.pid));
    in_session("root", &["loader"], || is_kept_out_of(victim.pid));
    in_session("root", &["reader", "runner"], || gets_into(victim.pid));
    in_child(|| is_kept_out_of(victim.pid));
    in_child(|| is_kept_out_of(Pid::from_raw(daemon::pid())));
    in_session("ann", &["reader"], || assert_eq!(intrusions(spawn(Parent::pause).pid), [None; 4]));
}

#[test]
fn a_sealed_session_cannot_get_out_through_a_process_in_no_session() {
    let _test = Test::standard();
    let outsider = spawn(Parent::pause);
    in_child(|| {
        enter_with("root", Open { sealed: true, ..Open::default() });
        is_kept_out_of(outsider.pid);
    });
    in_session("root", &[], || assert_eq!(intrusions(outsider.pid), [None; 4]));
}

#[test]
fn a_debugger_follows_a_process_only_into_a_session_with_no_more_roles() {
    let _test = Test::standard();
    let traced = "strace -f -o /dev/null rbacctl run";
    sh(&format!("{traced} --role reader -- true")).says("a debugger is attached");
    sh(&format!("{traced} -- true")).succeeds();
    sh(&format!("rbacctl run --role reader -- {traced} --role reader -- cat secret/file"))
        .succeeds();
    in_session("root", &["reader"], || denied(ptrace::traceme()));
}

#[test]
fn another_sessions_pipe_cannot_be_opened_through_proc_to_gain_its_role() {
    let _test = Test::standard();
    let mut victim = spawn_in("ann", &["reader"], |parent| {
        let (reader, _writer) = io::pipe().unwrap();
        syscall!(SYS_dup3, reader.as_raw_fd(), 99).unwrap();
        parent.pause();
    });
    let pipe = format!("/proc/{}/fd/99", victim.pid);
    victim.meanwhile(|| {
        in_session("ann", &["runner"], || {
            denied(File::open(&pipe));
            allowed(std::fs::read_link(&pipe));
        });
        in_session("ann", &["reader"], || allowed(File::open(&pipe)));
    });
}

#[test]
fn root_needs_the_roles_to_open_a_servers_shared_memory() {
    let _test = Test::standard();
    let mut server = spawn_in("ann", &["reader"], |parent| {
        let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS;
        syscall!(SYS_mmap, 0, 4096, libc::PROT_READ, flags, usize::MAX, 0).unwrap();
        parent.pause();
    });
    let pid = server.pid;
    server.meanwhile(|| {
        let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
        let shared = maps.lines().find(|it| it.contains("r--s") && it.contains("/dev/zero"));
        let range = shared.unwrap().split(' ').next().unwrap();
        let memory = format!("/proc/{pid}/map_files/{range}");
        allowed(fs::metadata(&memory));
        denied(File::open(&memory));
        in_session("root", &["reader"], || allowed(File::open(&memory)));
    });
}

#[test]
fn a_debugger_gets_no_further_through_a_session_that_it_holds() {
    let test = Test::with_files();
    test.load(&format!("{STANDARD}[users.bob]\nroles = 'reader'\ndefault = 'reader'"));
    for came_before_the_session in [false, true] {
        ctl("disable reader").succeeds();
        let mut held = spawn(|parent| {
            let joins_if = |is_time: bool| is_time.then(|| enter("bob", &[]));
            joins_if(!came_before_the_session);
            parent.pause();
            joins_if(came_before_the_session);
            parent.pause();
            let target = Pid::from_raw(fs::read_to_string("target").unwrap().parse().unwrap());
            assert_eq!(active_roles(), ["reader"]);
            is_kept_out_of(target);
            parent.pause();
            gets_into(target);
        });
        held.arrives();
        let mut target = None;
        under_strace(held.pid, || {
            held.resume();
            held.arrives();
            ctl("enable reader").succeeds();
            let started = target.insert(spawn_in("bob", &[], Parent::pause));
            started.arrives();
            fs::write("target", started.pid.to_string()).unwrap();
            held.resume();
            held.arrives();
        });
        held.resume();
        held.finish();
    }
}

#[test]
fn a_role_that_comes_later_is_not_lent_along_a_chain_of_debuggers() {
    let test = Test::with_files();
    test.load(&format!("{STANDARD}[users.root]\nroles = 'reader'\ndefault = 'reader'"));
    ctl("disable reader").succeeds();
    let mut last = spawn_in("root", &[], |parent| {
        for is_allowed in [false, true, true, false, true] {
            parent.pause();
            assert_eq!(read("secret/file").is_ok(), is_allowed);
        }
        parent.pause();
    });
    last.arrives();
    let hold = |target: Pid| {
        let mut debugger = spawn_in("root", &[], |parent| under_strace(target, || parent.pause()));
        debugger.arrives();
        debugger
    };
    let middle = hold(last.pid);
    let mut reads = || _ = (last.resume(), last.arrives());
    under_strace(middle.pid, || {
        ctl("enable reader").succeeds();
        reads();
    });
    reads();
    // With the role, a second debugger changes nothing. A third is not compared.
    let second = hold(middle.pid);
    reads();
    let mut third = hold(second.pid);
    reads();
    third.resume();
    third.finish();
    reads();
    for mut process in [second, middle, last] {
        process.resume();
        process.finish();
    }
}

#[test]
fn a_sealed_sessions_own_debugger_does_not_narrow_what_it_may_inspect() {
    let _test = Test::standard();
    let mut targets = ["reader", "writer"].map(|role| spawn_in("ann", &[role], Parent::pause));
    let [same, other] = targets.each_mut().map(|target| {
        target.arrives();
        let run = "rbacctl run --user ann --sealed --role reader -- strace -o /dev/null";
        sh(&format!("{run} cat /proc/{}/environ > /dev/null", target.pid))
    });
    same.succeeds();
    other.gets_denied();
}

#[track_caller]
fn gets_into(target: Pid) {
    assert_eq!(intrusions(target), [None; 4]);
}

fn is_traced(target: Pid) -> bool {
    !fs::read_to_string(format!("/proc/{target}/status")).unwrap().contains("TracerPid:\t0")
}

/// Runs `act` while a real strace, in this process's session, holds `target`.
fn under_strace(target: Pid, act: impl FnOnce()) {
    let arguments = ["-q", "-o", "/dev/null", "-p", &target.to_string()];
    let mut strace = std::process::Command::new("strace").args(arguments).spawn().unwrap();
    wait_until("strace has attached", || {
        assert_eq!(strace.try_wait().unwrap(), None);
        is_traced(target)
    });
    act();
    strace.kill().and_then(|()| strace.wait()).unwrap();
}

#[test]
fn a_policy_that_governs_nothing_keeps_nobody_out() {
    let test = Test::new();
    test.load("roles.any = {}\nusers.root.roles = 'any'");
    let target = spawn_in("root", &["any"], Parent::pause);
    in_child(|| {
        enter_with("root", Open { sealed: true, ..Open::default() });
        gets_into(target.pid);
    });
    sh("strace -f -o /dev/null rbacctl run --role any -- true").succeeds();
}

#[test]
fn a_role_that_ends_sooner_is_not_the_same_role() {
    let test = Test::with_files();
    set_clock("2027-01-04T10:00:00Z");
    test.load(
        "timezone = 'UTC'
        objects.secret = '$D/secret'
        roles.reader.allow.secret = 'read'
        users.root.roles = [{ role = 'reader', when = '08:00-14:00' }]
        users.ann.roles = [{ role = 'reader', when = '09:00-15:00' }]
        users.bob.roles = [{ role = 'reader', when = '09:00-13:00' }]",
    );
    let [later, sooner] = ["ann", "bob"].map(|user| spawn_in(user, &["reader"], Parent::pause));
    in_child(|| {
        let roles = Wanted { lasting: Some("1h".parse().unwrap()), ..roles(&["reader"]) };
        enter_with("root", Open { roles, ..Open::default() });
        is_kept_out_of(sooner.pid);
    });
    in_session("root", &["reader"], || {
        is_kept_out_of(later.pid);
        gets_into(sooner.pid);
    });
}

#[test]
fn a_session_gets_no_role_while_a_debugger_without_it_is_attached() {
    let test = Test::with_files();
    test.load(&format!("{STANDARD}[users.bob]\nroles = 'reader'\ndefault = 'reader'"));
    ctl("disable reader").succeeds();
    let mut login = spawn_in("bob", &[], |parent| {
        parent.pause();
        parent.pause();
        // The default role has come back. Neither this process nor an untraced child may use it.
        assert_eq!(active_roles(), ["reader"]);
        denied(read("secret/file"));
        sh("cat secret/file").gets_denied();
        ctl("activate writer").exits(1).says("a debugger is attached");
        parent.pause();
        allowed(read("secret/file"));
        ctl("activate writer").succeeds();
    });
    login.arrives();
    under_strace(login.pid, || {
        login.resume();
        login.meanwhile(|| ctl("enable reader").succeeds());
        login.arrives();
    });
    login.resume();
    login.finish();
    ctl("log --denied").succeeds().says("tracer_pid=").says("reason=traced");
}

#[test]
fn a_debugger_that_loses_the_role_cannot_go_on_using_the_targets() {
    let _test = Test::standard();
    let mut target = spawn_in("ann", &["reader"], |parent| {
        let file = File::open("secret/file").unwrap();
        for is_allowed in [true, true, false, true] {
            // The second would find the target's own verdict remembered.
            assert_eq!([peek(&file).is_ok(), peek(&file).is_ok()], [is_allowed; 2]);
            parent.pause();
        }
    });
    target.arrives();
    let pid = target.pid;
    let mut debugger = spawn_in("root", &["reader"], |parent| {
        under_strace(pid, || {
            parent.pause();
            deactivate(&["reader"]);
            parent.pause();
        });
    });
    for _ in 0..2 {
        debugger.meanwhile(|| (target.resume(), target.arrives()));
    }
    debugger.finish();
    target.resume();
    target.meanwhile(|| ());
    target.finish();
}

#[test]
fn an_open_proc_mem_stops_while_its_owner_has_more_roles() {
    let _test = Test::standard();
    let mut target = spawn(|parent| {
        parent.pause();
        enter("root", &[]);
        parent.pause();
        activate(&["reader"]);
        allowed(read("secret/file"));
        parent.pause();
        deactivate(&["reader"]);
        parent.pause();
    });
    let memory = File::open(format!("/proc/{}/mem", target.pid)).unwrap();
    let reads = || memory.read_at(&mut [0], &raw const MARKER as u64).errno();
    let outcomes = [(); 4].map(|()| target.meanwhile(reads));
    assert_eq!(outcomes, [None, None, Some(Errno::EACCES), None]);
    target.finish();
}

#[test]
fn monitors_and_sealed_services_inspect_any_process() {
    let _test = Test::standard();
    let target = spawn_in("ann", &["reader"], Parent::pause);
    let inspect = format!(
        "cd /proc/{}; cat smaps_rollup maps io syscall fdinfo/0 ns/../stat > /dev/null
        readlink exe fd/0 ns/mnt; stat -L fd/0 root/etc; ls map_files; : < ns/mnt",
        target.pid
    );
    let capabilities = "+sys_ptrace,+dac_read_search";
    let monitor = format!(
        "setpriv --reuid bob --inh-caps {capabilities} --ambient-caps {capabilities} sh -ec"
    );
    for runner in [&monitor, "rbacctl run --sealed -- sh -ec"] {
        sh(&format!("{runner} '{inspect}'")).succeeds();
        sh(&format!("{runner} 'cat /proc/{}/fd/0'", target.pid)).gets_denied();
    }
    in_session("ann", &[], || {
        allowed(fs::read(format!("/proc/{}/smaps_rollup", target.pid)));
        denied(fs::read(format!("/proc/{}/environ", target.pid)));
    });
}

#[test]
fn a_refused_trace_names_its_target_in_audit_mode_too() {
    let test = Test::with_files();
    for (mode, result) in [("enforce", "denied"), ("audit", "would-deny")] {
        test.load(&format!("mode = '{mode}'\n{STANDARD}"));
        let target = spawn_in("ann", &["reader"], Parent::pause);
        in_child(|| {
            let attached = ptrace::seize(target.pid, ptrace::Options::empty());
            assert_eq!(attached.is_ok(), mode == "audit");
        });
        let sessions = json("sessions");
        let session = &sessions.as_array().unwrap().last().unwrap()["id"];
        let program = std::env::current_exe().unwrap();
        ctl("log --lines 1")
            .says(result)
            .says(program.file_name().unwrap().to_str().unwrap())
            .says(&format!("target_pid={} target_session={session} target_user=ann", target.pid));
    }
    sh("strace -o /dev/null rbacctl run --role reader -- true").succeeds();
    ctl("log > log").succeeds();
    sh("tail -n 100 log").says("would-deny activate");
    ctl("learn").says("NOT SOLVED").says("a debugger");
}

#[test]
fn a_role_that_needs_proof_is_not_had_by_tracing_before_during_or_after_it() {
    let test = Test::with_files();
    // It has no grant, so only what the daemon lets it do is at stake.
    test.load(&format!(
        "{STANDARD}[roles.lead]\nauthenticate = 'key'\nadministers.assign = ['reader']
         [users.ann]\nroles = ['lead']\nkeys = '{}'",
        new_key("ann", "")
    ));
    let run = "rbacctl run --user ann --role lead --key ann.key -- true";
    sh(&format!("strace -o /dev/null {run}")).says("a debugger is attached");
    sh(run).succeeds();

    let mut victim = spawn_in("ann", &[], |parent| {
        let (mut connection, frame) =
            Connection::proving(serde_json::json!({ "command": "activate", "roles": ["lead"] }));
        let signed = signature("ann", "rbacd", frame["text"].as_str().unwrap());
        parent.pause();
        assert!(connection.answer(&signed).to_string().contains("a debugger is attached"));
        parent.pause();
        ctl("activate lead --key ann.key").succeeds();
        parent.pause();
    });
    let pid = victim.pid;
    let (debugger, memory) = victim.meanwhile(|| {
        let mut debugger = spawn(|parent| {
            ptrace::seize(pid, ptrace::Options::empty()).unwrap();
            parent.pause();
        });
        debugger.arrives();
        (debugger, File::open(format!("/proc/{pid}/mem")).unwrap())
    });
    let peek = || memory.read_at(&mut [0], &raw const MARKER as u64);
    victim.meanwhile(|| {
        allowed(peek());
        drop(debugger);
    });
    victim.meanwhile(|| {
        denied(peek());
        in_child(|| is_kept_out_of(pid));
        in_session("ann", &[], || is_kept_out_of(pid));
    });
    victim.finish();
}
