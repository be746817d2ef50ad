//! Crashes, upgrades, full disks and floods.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::support::*;

/// Sessions that check an allowed and a forbidden access in a loop while `disturb` runs.
pub fn under_load(disturb: impl FnOnce()) {
    let check = |may_read: bool, parent: &mut Parent| {
        let mut rounds = 0;
        while !parent.has_spoken() || rounds < 100 {
            assert_eq!(
                read("secret/file").errno(),
                (!may_read).then_some(Errno::EACCES),
                "in round {rounds}"
            );
            denied(open("secret/file", libc::O_WRONLY));
            allowed(read("open/file"));
            rounds += 1;
            // Leaves the emulated cores to the disturbance.
            std::thread::sleep(Duration::from_millis(5));
        }
    };
    let mut loops = [
        spawn_in("ann", &["reader"], |parent| {
            check(true, parent);
            assert_eq!(active_roles(), ["reader"]);
        }),
        spawn(|parent| check(false, parent)),
    ];
    disturb();
    loops.iter_mut().for_each(Child::resume);
    loops.into_iter().for_each(Child::finish);
}

fn program_sets() -> Vec<PathBuf> {
    fs::read_dir("/sys/fs/bpf/rbacd")
        .unwrap()
        .map(Result::unwrap)
        .filter(|it| it.file_name().to_str().unwrap().starts_with("programs"))
        .map(|it| it.path())
        .collect()
}

/// Starts a build other than the attached one, and kills it between its first guard and its last.
fn kill_halfway_through_attaching() {
    let (old, start) = (program_sets(), Instant::now());
    daemon::spawn("rbacd");
    let new = loop {
        let has_begun = |set: &PathBuf| !old.contains(set) && set.join("inode_rename").exists();
        if let Some(set) = program_sets().into_iter().find(has_begun) {
            break set;
        }
        assert!(start.elapsed() < Duration::from_secs(120), "it never began to attach");
        // `wait_until` could sleep through all the rest.
        std::thread::sleep(Duration::from_millis(1));
    };
    daemon::kill_9();
    assert!(!new.join("file_open").exists(), "it was killed too late");
    assert!(old.iter().any(|set| set.join("file_open").exists()));
}

#[test]
fn no_verdict_is_wrong_across_kill_restart_and_upgrade() {
    let _test = Test::standard();
    // Another binary, with other programs in it.
    sh("sed 's|Dual MIT/GPL|Dual BSD/GPL|' /usr/sbin/rbacd > upgraded; chmod +x upgraded")
        .succeeds();
    let upgraded = format!("{} --trace", fs::canonicalize("upgraded").unwrap().display());
    under_load(|| {
        daemon::kill_9();
        daemon::start();
        daemon::stop(Signal::SIGTERM);
        daemon::start_with(&upgraded);
        in_session("bob", &["reader"], || allowed(read("secret/file")));
        wait_until("the hooks' tracing is printed", || {
            daemon::log().contains("a task joined session")
        });

        kill_halfway_through_attaching();
        daemon::start();
    });
    assert_eq!(program_sets().len(), 1);
}

#[test]
fn no_verdict_is_wrong_across_good_and_bad_reloads() {
    let test = Test::standard();
    under_load(|| {
        for round in 0..12 {
            // Every role and object gets another number each time.
            let padding: String = (0..round % 4)
                .map(|it| format!("[objects.o{it}]\npaths = ['$D/o{it}']\n"))
                .collect();
            let roles = format!(
                "[roles]\n{}",
                (0..round % 3).map(|it| format!("r{it} = {{}}\n")).collect::<String>()
            );
            test.load(&format!(
                "revalidate = {}\n{padding}{}",
                round % 6 != 0,
                STANDARD.replace("[roles]\n", &roles)
            ));
            test.write_policy("[objects]\nbroken = 1");
            ctl("reload").exits(1);
        }
    });
}

#[test]
fn no_verdict_is_wrong_while_the_heap_of_sessions_fills_and_is_rebuilt() {
    let test = Test::with_files();
    let juniors: Vec<String> = (0..300).map(|it| format!("j{it}")).collect();
    let defined: String = juniors.iter().map(|it| format!("[roles.{it}]\n")).collect();
    test.load(&format!(
        "{STANDARD}{defined}[roles.big]\njuniors = {juniors:?}\n[users.bob]\nroles = ['big']"
    ));
    let used = || daemon::status().unwrap()["image_bytes_used"].as_u64().unwrap();
    under_load(|| {
        in_session("bob", &[], || {
            let mut last = used();
            wait_until("the image is rebuilt", || {
                activate(&["big"]);
                deactivate(&["big"]);
                used() < std::mem::replace(&mut last, used())
            });
        });
    });
}

#[test]
fn a_second_daemon_and_unload_are_refused_while_one_runs() {
    let _test = Test::standard();
    sh("rbacd --socket other.sock").exits(2).says("another rbacd is running");
    sh("rbacd unload").exits(2).says("another rbacd is running");
    daemon::stop(Signal::SIGTERM);
    denied(read("secret/file"));
    ctl("status").exits(2).says("cannot reach rbacd");
    ctl("run -- true").exits(125);
    sh("rbacd unload").succeeds();
    allowed(read("secret/file"));
}

#[test]
fn a_kernel_that_refuses_the_programs_is_named_and_the_old_ones_stay() {
    let _test = Test::standard();
    daemon::stop(Signal::SIGTERM);
    let unprivileged = "setpriv --bounding-set -sys_admin,-perfmon";
    sh(&format!("{unprivileged} rbacd --trace"))
        .exits(2)
        .says("refuses LSM programs")
        .says("not in a container");
    sh(&format!("{unprivileged} rbacctl doctor")).exits(1).says("refuses LSM programs");
    ctl("doctor").succeeds().says("the kernel accepts them");
    denied(read("secret/file"));
}

#[test]
fn a_full_or_failing_disk_refuses_gains_and_leaves_all_as_it_was() {
    let test = Test::with_files();
    daemon::forget();
    sh(&format!("mount -t tmpfs -o size=1M,mode=700 none {}", daemon::STATE)).succeeds();
    set_clock("2027-01-04T10:00:00Z");
    let policy = format!(
        "timezone = 'UTC'\n{}",
        STANDARD.replace("reader   = {", "reader = { when = '09:00-14:00',")
    );
    test.write_policy(&policy);
    daemon::start();
    let state = daemon::STATE;
    let faults = [
        (format!("cat /dev/zero > {state}/filler || true"), format!("rm {state}/filler")),
        (format!("chattr +i {state}"), format!("chattr -i {state}")),
    ];
    for (cause, mend) in faults {
        set_clock("2027-01-04T10:00:00Z");
        in_session("root", &["reader"], || {
            sh(&cause).succeeds();
            ctl("activate writer").exits(2).says("cannot write the state database");
            ctl("enable reader").exits(2);
            ctl("run --role writer -- true").exits(125);
            test.write_policy("");
            ctl("reload").exits(2);
            assert_eq!(active_roles(), ["reader"]);
            allowed(read("secret/file"));
            denied(open("secret/file", libc::O_WRONLY));

            set_clock("2027-01-04T14:00:00Z");
            denied(read("secret/file"));
            ctl("status").succeeds().says("cannot write the state database");
            sh(&mend).succeeds();
            activate(&["writer"]);
            allowed(open("secret/file", libc::O_WRONLY));
        });
    }
    daemon::forget();
}

#[test]
fn access_is_taken_away_for_good_on_a_full_or_failing_disk() {
    let test = Test::with_files();
    let state = daemon::STATE;
    let fill = format!("cat /dev/zero > {state}/filler || true");
    for (cause, outlasts_a_boot) in [(fill, true), (format!("chattr +i {state} {state}/*"), false)]
    {
        daemon::forget();
        sh(&format!("mount -t tmpfs -o size=1M,mode=700 none {state}")).succeeds();
        test.write_policy(STANDARD);
        daemon::start();
        let mut sessions = ["ann", "bob", "cat"].map(|user| {
            spawn_in(user, &["reader"], |parent| {
                for is_allowed in [true, false, false] {
                    assert_eq!(read("secret/file").is_ok(), is_allowed);
                    parent.pause();
                }
            })
        });
        let mut step = |act: &dyn Fn()| {
            let [ann, bob, cat] = &mut sessions;
            ann.meanwhile(|| bob.meanwhile(|| cat.meanwhile(act)));
        };
        step(&|| {
            let id = |index: usize| json("sessions")[index]["id"].to_string();
            sh(&cause).succeeds();
            ctl("deassign ann reader").succeeds();
            ctl(&format!("deactivate reader --session {}", id(1))).succeeds();
            ctl(&format!("end-session {}", id(2))).succeeds();
            ctl("disable writer").succeeds();
            assert_eq!(ctl("status").stdout.contains("a reboot would undo"), !outlasts_a_boot);
        });
        step(&|| {
            if outlasts_a_boot {
                fs::remove_file("/run/rbac/state.db.reserve").unwrap();
            }
            daemon::start();
        });
        // A file that the daemon is trying to write may vanish in between.
        step(&|| drop(sh(&format!("chattr -i {state} {state}/* || true; rm -f {state}/filler"))));
        sessions.into_iter().for_each(|it| it.finish());
        ctl_as("ann", "run --role reader -- true").exits(125).says("assignment-closed");
        ctl_as("bob", "run --role writer -- true").exits(125).says("role-disabled");
        ctl_as("bob", "run --role reader -- cat secret/file").succeeds();
    }
    daemon::forget();
}

#[test]
fn a_rollback_on_a_full_disk_still_tells_the_boot_check() {
    let test = Test::with_files();
    daemon::forget();
    let state = daemon::STATE;
    sh(&format!("mount -t tmpfs -o size=1M,mode=700 none {state}")).succeeds();
    // Long, so that the few pages which the daemon frees make no room for the spare.
    test.write_policy(&format!("required = true\n# {}\n{STANDARD}", "x".repeat(64 << 10)));
    daemon::start();
    test.load(STANDARD);
    let is_required = || rbac_host::spare::read_boot(state.as_ref()).required;
    assert!(!is_required());
    sh(&format!("cat /dev/zero > {state}/filler || true")).succeeds();
    ctl("rollback").succeeds();
    assert!(is_required() && !rbac_host::confined::is_in_doubt());
    ctl("status").succeeds().says("spare.jsonl: No space left");
    daemon::forget();
}

#[test]
fn a_policy_that_overfills_a_map_is_refused() {
    let test = Test::standard();
    // Grants can have 32,768 different windows, and each of these has four.
    let window = |second: usize| {
        format!(
            "{{ ops = ['{}'], when = {{ until = {} }} }}",
            OPS[second % 4],
            jiff::Timestamp::from_second(2_000_000_000 + second as i64).unwrap()
        )
    };
    const OPS: [&str; 4] = ["read", "write", "append", "execute"];
    let role = |it: usize| {
        format!(
            "r{it}.allow.o = [{}]\n",
            (it * 4..it * 4 + 4).map(window).collect::<Vec<_>>().join(",")
        )
    };
    test.write_policy(&format!(
        "[objects]\no = ['$D/o']\n[roles]\n{}",
        (0..8200).map(role).collect::<String>()
    ));
    ctl("reload").exits(2).says("than the kernel's tables can hold");
    is_governed("secret/file");
}

#[test]
fn a_full_ring_changes_no_verdict_and_the_loss_is_counted_and_logged() {
    let _test = Test::standard();
    let lost = || daemon::status().unwrap()["lost_events"].as_u64().unwrap();
    let (before, logged) = (lost(), daemon::log().len());
    let mut flood = spawn_in("bob", &["reader"], |parent| {
        parent.pause();
        for _ in 0..3000 {
            denied(open("secret/file", libc::O_WRONLY));
            allowed(File::open("secret/file"));
        }
    });
    flood.meanwhile(|| daemon::signal(Signal::SIGSTOP));
    flood.finish();
    daemon::signal(Signal::SIGCONT);
    assert!(lost() > before + 1000);
    wait_until("the loss is logged", || daemon::log()[logged..].contains("op=rbacd-records-lost"));
}

#[test]
fn a_flood_of_denials_neither_fills_the_disk_nor_starves_the_socket() {
    let _test = Test::standard();
    let (start, logged) = (boot_clock(), daemon::log().len());
    let denials = || daemon::status().unwrap()["denied"].as_u64().unwrap();
    let before = denials();
    add_users(["flooder"]);
    let mut flood = spawn_in("flooder", &[], |parent| {
        while !parent.has_spoken() {
            (0..100).for_each(|_| denied(File::open("secret/file")));
        }
    });
    wait_until("there is a flood", || denials() > before + 20_000);
    in_session("cat", &["reader"], || allowed(read("secret/file")));
    flood.resume();
    flood.finish();
    let records = daemon::log()[logged..].matches("avc:").count() as u64;
    assert!(records <= 1000 + 10 * ((boot_clock() - start).as_secs() + 1), "{records} records");
    assert!(daemon::status().unwrap()["suppressed_events"].as_u64().unwrap() > 0);
}

#[test]
fn a_trial_goes_back_unless_it_is_confirmed() {
    let test = Test::standard();
    let lockout = "[objects]\nprograms = ['/usr/bin', '/usr/sbin']";
    test.write_policy(lockout);
    ctl("reload --try 2s")
        .succeeds()
        .says("would cut off the agent")
        .says("would cut off every administrator");
    wait_until("the policy goes back", || std::process::Command::new("true").status().is_ok());
    is_governed("secret/file");
    daemon::start();
    ctl("status").succeeds().says("was rolled back");
    is_governed("secret/file");

    test.write_policy("");
    ctl("reload --try 1h").succeeds();
    ctl("status").succeeds().says("on trial");
    daemon::start();
    ctl("confirm").succeeds();
    ctl("confirm").exits(1).says("no policy is on trial");
    allowed(read("secret/file"));
    ctl("rollback").succeeds();
    is_governed("secret/file");
    ctl("rollback").exits(1).says("no earlier policy");
}
