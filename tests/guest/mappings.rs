//! A mapping ends with the role that made it.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use libc::{MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE};
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use serde_json::json;

use crate::support::*;

fn map_secret() -> usize {
    map(&File::open("secret/file").unwrap(), PROT_READ, MAP_SHARED).unwrap()
}

fn first_byte(address: usize) -> u8 {
    // SAFETY: the address is that of a live mapping of a file that is not empty.
    unsafe { std::ptr::read_volatile(address as *const u8) }
}

/// Has the file mapped, and waits.
fn mapper(user: &str, roles: &[&str]) -> Child {
    let mut child = spawn_in(user, roles, |parent| {
        let address = map_secret();
        parent.pause();
        assert_eq!(first_byte(address), b't');
    });
    child.arrives();
    child
}

fn lives(mut child: Child) {
    child.resume();
    child.finish();
}

#[track_caller]
fn has_been_killed(child: &Child) {
    let status = waitpid(child.pid, Some(WaitPidFlag::WNOHANG)).unwrap();
    assert_eq!(status, WaitStatus::Signaled(child.pid, Signal::SIGKILL, false));
}

/// With `reader` until 14:00. The clock stands an hour before that.
fn load_shift(test: &Test, change: (&str, &str)) {
    set_clock("2027-01-04T13:00:00Z");
    test.load(&format!("timezone = 'UTC'\n{}", STANDARD.replace(change.0, change.1)));
}

pub fn is_send_checked() -> bool {
    sh("ls /sys/fs/bpf/rbacd/programs-*/standby/stop_sending").code == 0
}

const ROLE_UNTIL_TWO: (&str, &str) = ("reader   = {", "reader = { when = '09:00-14:00',");

#[test]
fn a_mapping_ends_before_deactivate_returns_and_the_shell_lives() {
    let _test = Test::standard();
    in_session("ann", &["writer"], || {
        let mut writer = spawn(|parent| {
            let file = open("secret/file", libc::O_RDWR).unwrap();
            map(&file, PROT_READ | PROT_WRITE, MAP_SHARED).unwrap();
            drop(file);
            parent.pause();
        });
        let mut finished = spawn(|parent| {
            unmap(map_secret()).unwrap();
            map(&File::open("open/file").unwrap(), PROT_READ, MAP_SHARED).unwrap();
            parent.pause();
        });
        writer.arrives();
        finished.arrives();
        deactivate(&["writer"]);
        has_been_killed(&writer);
        lives(finished);
    });
    logged(json!({ "op": "end-mapping", "object": "secret", "user": "ann", "result": "denied" }));
}

#[test]
fn each_way_to_lose_access_ends_a_mapping_and_spares_whoever_keeps_it() {
    let test = Test::standard();
    let without_grant = || drop(test.load(&STANDARD.replace(r#"secret = ["read"]"#, "")));
    let renamed = STANDARD.replace(r#"secret = ["read"]"#, "").replace("secret =", "moved =");
    let renamed = || drop(test.load(&renamed.replace("objects.secret", "objects.moved")));
    let moved =
        STANDARD.replace("loader   = { allow = {", "loader = { allow = { other = ['read'],");
    let moved = || drop(test.load(&format!("{moved}[objects.other]\npaths = ['$D/secret/file']")));
    let command = |words| move || drop(ctl(words).succeeds());
    let losses: [&dyn Fn(); 6] = [
        &command("deassign ann reader"),
        &command("disable reader"),
        &command("revoke reader read secret"),
        &without_grant,
        &renamed,
        &moved,
    ];
    for lose in losses {
        let (loser, keeper) = (mapper("ann", &["reader"]), mapper("ann", &["reader", "loader"]));
        lose();
        has_been_killed(&loser);
        lives(keeper);
        daemon::clear_policy();
        test.load(STANDARD);
    }
}

#[test]
fn children_threads_programs_and_overlays_count_among_many_mappings() {
    let test = Test::with_files();
    test.mount("overlay", "secret/layered");
    sh("cp /usr/bin/sleep secret; cp secret/file secret/layered").succeeds();
    test.load(STANDARD);
    in_session("ann", &["loader"], || {
        let address = map_secret();
        let heir = spawn(Parent::pause);
        unmap(address).unwrap();
        let threaded = spawn(|parent| {
            std::thread::spawn(map_secret).join().unwrap();
            // Enough for a tree of three levels.
            let free = File::open("open/file").unwrap();
            (0..600).for_each(|_| allowed(map(&free, PROT_READ, MAP_PRIVATE)));
            parent.pause();
        });
        let layered = spawn(|parent| {
            allowed(map(&File::open("secret/layered/file").unwrap(), PROT_READ, MAP_SHARED));
            parent.pause();
        });
        let mut children = [heir, threaded, layered];
        children.iter_mut().for_each(Child::arrives);
        let mut program = std::process::Command::new("secret/sleep").arg("600").spawn().unwrap();
        let maps = format!("/proc/{}/maps", program.id());
        wait_until("it runs", || fs::read_to_string(&maps).unwrap().contains("libc"));
        let mut other = std::process::Command::new("sleep").arg("600").spawn().unwrap();
        deactivate(&["loader"]);
        children.into_iter().for_each(Child::gets_killed);
        assert!(!program.wait().unwrap().success());
        assert_eq!(other.try_wait().unwrap(), None);
        other.kill().and_then(|()| other.wait()).unwrap();
    });
}

#[test]
fn a_mapping_ends_with_a_deadline_a_roles_window_or_a_grants() {
    let test = Test::standard();
    let mut timed = spawn(|parent| {
        let roles = rbac_terms::Wanted { lasting: "3s".parse().ok(), ..roles(&["reader"]) };
        enter_with("ann", rbac_protocol::Open { roles, ..Default::default() });
        map_secret();
        parent.pause();
    });
    timed.arrives();
    timed.gets_killed();
    let grant = (r#"secret = ["read"]"#, "secret = { ops = ['read'], when = '09:00-14:00' }");
    for change in [ROLE_UNTIL_TWO, grant] {
        load_shift(&test, change);
        let (loser, keeper) = (mapper("ann", &["reader"]), mapper("ann", &["reader", "loader"]));
        set_clock("2027-01-04T13:59:57Z");
        loser.gets_killed();
        assert!(jiff::Timestamp::now() >= "2027-01-04T14:00:00Z".parse().unwrap());
        lives(keeper);
    }
}

#[test]
fn public_files_audit_mode_and_no_revalidation_leave_a_mapping_alone() {
    let test = Test::with_files();
    let public = STANDARD.replace("[objects.secret]", "[objects.secret]\npublic = ['read']");
    let settings = ["mode = 'audit'", "revalidate = false"].map(|it| format!("{it}\n{STANDARD}"));
    for policy in settings.into_iter().chain([public]) {
        test.load(STANDARD);
        let before = mapper("ann", &["reader"]);
        test.load(&policy);
        let after = mapper("ann", &["reader"]);
        ctl("disable reader").succeeds();
        [before, after].into_iter().for_each(lives);
        daemon::clear_policy();
    }
}

#[test]
fn a_mapping_from_before_the_enforcement_ends_with_the_role_that_would_allow_it() {
    let test = Test::with_files();
    test.load(&format!("mode = 'audit'\n{STANDARD}"));
    let (loser, stranger) = (mapper("ann", &["reader"]), mapper("ann", &["runner"]));
    test.load(STANDARD);
    daemon::stop(Signal::SIGTERM);
    daemon::start();
    ctl("disable reader").succeeds();
    has_been_killed(&loser);
    lives(stranger);
}

#[test]
fn with_the_daemon_dead_nothing_mapped_is_passed_on() {
    let test = Test::with_files();
    load_shift(&test, ROLE_UNTIL_TWO);
    let (mut received, sent) = UnixStream::pair().unwrap();
    let routes: [&dyn Fn(u8); 3] = [
        &|byte| allowed((&sent).write(&[byte])),
        &|byte| allowed(nix::unistd::write(&sent, &[byte])),
        &|byte| allowed(File::open(format!("open/{}", char::from(byte)))),
    ];
    put("open/t");
    let start = |roles: &[&str], route: &dyn Fn(u8)| {
        let mut child = spawn_in("ann", roles, |parent| {
            let address = map_secret();
            parent.0.write_all(b".").unwrap();
            // With `recv`, which passes nothing on.
            parent.0.read_exact(&mut [0]).unwrap();
            route(first_byte(address));
        });
        child.arrives();
        child
    };
    let losers = routes.map(|route| start(&["reader"], route));
    let keepers = routes.map(|route| start(&["reader", "loader"], route));
    let sleeper = mapper("ann", &["reader"]);
    ctl("status").succeeds();
    daemon::kill_9();
    wait_until("`send` is checked", is_send_checked);
    set_clock("2027-01-04T14:00:00Z");
    received.set_nonblocking(true).unwrap();
    let mut logged_later = vec![sleeper.pid.as_raw()];
    for mut loser in losers {
        loser.resume();
        logged_later.push(loser.pid.as_raw());
        loser.gets_killed();
    }
    fails(Errno::EAGAIN, received.read(&mut [0]));
    keepers.into_iter().for_each(lives);
    assert_eq!(received.read(&mut [0; 9]).unwrap(), 2);
    if fs::read("/sys/kernel/btf/vmlinux")
        .unwrap()
        .windows(21)
        .any(|it| it == b"bpf_send_signal_task\0")
    {
        sleeper.gets_killed();
        daemon::start();
    } else {
        daemon::start();
        has_been_killed(&sleeper);
    }
    for pid in logged_later {
        logged(json!({ "op": "end-mapping", "pid": pid }));
    }
}

#[test]
fn what_is_mapped_only_after_a_crash_cannot_be_sent_either() {
    let test = Test::with_files();
    load_shift(&test, ROLE_UNTIL_TWO);
    let (mut received, sent) = UnixStream::pair().unwrap();
    let mut child = spawn_in("ann", &["reader"], |parent| {
        parent.pause();
        let address = map_secret();
        for _ in ["in time", "late"] {
            allowed((&sent).write(&[first_byte(address)]));
            parent.pause();
        }
    });
    child.arrives();
    let sentry = || sh(&format!("pgrep -P {} -x sh", daemon::pid())).stdout;
    let first = sentry();
    sh(&format!("kill -9 {first}")).succeeds();
    wait_until("another has its place", || ![&first, ""].contains(&&*sentry()));
    assert!(!is_send_checked());
    daemon::kill_9();
    wait_until("`send` is checked", is_send_checked);
    child.resume();
    child.arrives();
    set_clock("2027-01-04T14:00:00Z");
    child.resume();
    child.gets_killed();
    assert_eq!(received.read(&mut [0; 9]).unwrap(), 1);
    daemon::start();
    assert!(!is_send_checked());
}

#[test]
fn a_process_with_more_mappings_than_are_noted_is_ended_all_the_same() {
    let test = Test::new();
    let objects = 0..rbac_common::limits::TIES + 1;
    let (mut policy, mut grants) = (String::from("timezone = 'UTC'\n[objects]\n"), String::new());
    for number in objects.clone() {
        put(format!("./{number}"));
        policy += &format!("o{number} = ['$D/{number}']\n");
        grants += &format!("o{number} = ['read']\n");
    }
    let (grants, last) = grants.trim_end().rsplit_once('\n').unwrap();
    policy += &format!(
        "[roles.most.allow]\n{grants}\n[roles.last]\nwhen = '09:00-14:00'\nallow.{last}\n[users.ann]\nroles = ['most', 'last']"
    );
    for is_dead in [false, true] {
        set_clock("2027-01-04T13:00:00Z");
        test.load(&policy);
        set_clock("2027-01-04T13:59:55Z");
        let mut child = spawn_in("ann", &["most", "last"], |parent| {
            for number in objects.clone() {
                map(&File::open(number.to_string()).unwrap(), PROT_READ, MAP_SHARED).unwrap();
            }
            parent.pause();
            wait_until("it is killed", || File::open("/").is_err());
        });
        child.meanwhile(|| is_dead.then(daemon::kill_9));
        child.gets_killed();
        assert!(jiff::Timestamp::now() >= "2027-01-04T14:00:00Z".parse().unwrap());
    }
}
