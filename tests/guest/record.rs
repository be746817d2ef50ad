//! What is in the record, whatever else goes on.

use std::collections::BTreeSet;
use std::fs;

use nix::sys::signal::Signal;
use rbac_protocol::Request;
use serde_json::{Value, json};

use crate::support::*;

/// With a history of its own, and this many files in an object that has `audit = "all"`.
fn with_audited_files(count: usize) -> Test {
    let test = Test::new();
    daemon::start_without_history();
    test.mount("tmpfs", "secret");
    sh("mount -o remount,nr_inodes=0 secret").succeeds();
    (0..count).for_each(|it| fs::File::create(format!("secret/{it}")).unwrap().set_len(1).unwrap());
    put("other/file");
    test.load(&format!(
        "objects.other = ['$D/other']\n{}",
        STANDARD.replace("paths =", "audit = 'all'\npaths =")
    ));
    test
}

fn recorded_files() -> BTreeSet<usize> {
    let report = ctl("report --format csv").succeeds().stdout;
    let files = report.lines().filter(|it| it.starts_with("\"files\""));
    files.filter_map(|it| it.trim_end_matches('"').rsplit('/').next()?.parse().ok()).collect()
}

fn open_file(number: usize) -> std::io::Result<fs::File> {
    fs::File::open(format!("secret/{number}"))
}

#[test]
fn each_of_the_files_that_a_tar_reads_is_recorded() {
    let _test = with_audited_files(100_000);
    ctl("run --role reader -- sh -c 'tar -cf - secret | wc -c'").succeeds().omits("denied");
    assert_eq!(recorded_files().len(), 100_000);
    ctl("status").omits("ALARM");
    daemon::start_without_history();
}

#[test]
fn denials_hide_no_access() {
    let _test = with_audited_files(10);
    in_session("ann", &["reader"], || {
        for number in 0..10 {
            (0..150).for_each(|it| denied(fs::create_dir(format!("other/{number}-{it}"))));
            allowed(open_file(number));
        }
    });
    assert_eq!(recorded_files().len(), 10);
    assert!(logged(json!({ "op": "rbacd-records-lost" }))["result"] == "failed");
    let log = ctl("log").succeeds().stdout;
    assert!(log.contains(" suppressed=") || log.contains(" lost="));
}

#[test]
fn an_access_that_cannot_be_recorded_is_denied_and_all_before_it_are_kept() {
    let test = with_audited_files(10_000);
    let mut session = spawn_in("ann", &["reader"], |parent| {
        parent.pause();
        let count = (0..10_000).take_while(|it| open_file(*it).is_ok()).count();
        denied(open_file(count));
        fs::write("count", count.to_string()).unwrap();
        parent.pause();
        wait_until("there is room again", || open_file(count).is_ok());
    });
    session.meanwhile(daemon::kill_9);
    session.meanwhile(daemon::start);
    session.finish();
    let count: usize = fs::read_to_string("count").unwrap().parse().unwrap();
    assert!(count > 1000 && recorded_files() == (0..=count).collect(), "{count}");
    ctl("status").says("could not be recorded");
    test.load(STANDARD);
    ctl("status").omits("ALARM");
    daemon::start_without_history();
}

#[test]
fn a_change_and_its_record_stand_together_while_the_history_cannot_be_written() {
    let test = Test::with_files();
    daemon::start_without_history();
    test.load(STANDARD);
    logged(json!({ "op": "load" }));
    let history = format!("{}/history.db", daemon::STATE);
    let mut lock = std::process::Command::new("sqlite3")
        .arg(&history)
        .stdin(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    std::io::Write::write_all(
        lock.stdin.as_mut().unwrap(),
        b".timeout 60000\nBEGIN IMMEDIATE;\n.shell touch locked\n",
    )
    .unwrap();
    wait_until("the history is locked", || fs::exists("locked").unwrap());
    ctl("deassign ann reader --reason gone").succeeds();
    ctl_as("bob", "run --role reader --reason mine -- true").succeeds();
    daemon::kill_9();
    drop(lock.stdin.take());
    lock.wait().unwrap();
    for _ in 0..2 {
        daemon::start();
        let log = ctl("log").succeeds().stdout;
        assert_eq!(["text=gone", "text=mine"].map(|it| log.matches(it).count()), [1, 1], "{log}");
    }
}

#[test]
fn a_user_who_makes_too_many_changes_is_refused_and_pushes_nothing_out() {
    let test = Test::new();
    daemon::start_without_history();
    let names: Vec<String> = (0..50).map(|it| format!("r{it}")).collect();
    let defined: String = names.iter().map(|it| format!("roles.{it} = {{}}\n")).collect();
    test.load(&format!("{defined}groups.testers.roles = {names:?}"));
    ctl_as("bob", "run --role r0 -- true").succeeds();
    in_session("ann", &[], || {
        let all: Vec<&str> = names.iter().map(String::as_str).collect();
        let on = || client().call::<Value>(Request::Activate { roles: roles(&all), session: None });
        let rounds = (0..300).take_while(|_| on().is_ok()).inspect(|_| deactivate(&all)).count();
        assert!((200..300).contains(&rounds), "{rounds}");
        fs::write("rounds", rounds.to_string()).unwrap();
    });
    ctl_as("bob", "run --role r1 -- true").succeeds();
    let rounds: u64 = fs::read_to_string("rounds").unwrap().parse().unwrap();
    assert_eq!(json("report")["summary"]["activations"], rounds * 50 + 2);
    daemon::start_without_history();
}

#[test]
fn what_changes_a_limit_or_leaves_a_gap_is_recorded() {
    let test = Test::with_files();
    daemon::start_without_history();
    let policy = |limit: &str| {
        format!(
            "{STANDARD}[roles.short]\nlimits.per_activation = '{limit}'\n[users.ann]\nroles = ['short']"
        )
    };
    test.load(&policy("1h"));
    ctl_as("ann", "run --role short --for 3h -- true").succeeds().says("sooner than you asked");
    ctl_as("ann", "run --role short --for 30m -- true").succeeds().omits("sooner");
    test.write_policy(&policy("9h"));
    ctl("status").says("is not the policy in force");
    ctl("reload").succeeds();
    let hash = sh(&format!("sha256sum {POLICY}")).stdout;
    ctl("status").says(&hash[..64]).omits("is not the policy in force");
    logged(json!({ "op": "load", "by": "root", "sha256": hash[..64], "lines": 2 }));
    logged(
        json!({ "op": "line-added", "table": "[roles.short]", "text": "limits.per_activation = '9h'" }),
    );

    set_clock("2027-03-01T10:00:00Z");
    ctl_as("ann", "run --role short --for 1h -- rbacctl activate short --for 5h --reason more")
        .succeeds();
    let extended = logged(json!({ "op": "extend", "user": "ann", "text": "more" }));
    assert!(extended["deadline"].as_str().unwrap().starts_with("2027-03-01T15:0"), "{extended}");
    set_clock("2027-03-01T09:00:00Z");
    let step = logged(json!({ "op": "clock-set" }));
    assert!(step["seconds"].as_str().unwrap().starts_with("-36"), "{step}");

    daemon::stop(Signal::SIGTERM);
    sh("rbacd unload").succeeds();
    set_clock("2027-03-01T11:00:00Z");
    daemon::start();
    logged(json!({ "op": "unload", "by": "root" }));
    let start = logged(json!({ "op": "start", "enforced": 0 }));
    assert!(start["gap"].as_u64().is_some(), "{start}");
}

#[test]
fn a_file_that_is_kept_open_is_recorded_under_each_activation_that_reads_it() {
    let _test = with_audited_files(1);
    in_session("ann", &["reader"], || {
        let file = open_file(0).unwrap();
        let read = || std::os::unix::fs::FileExt::read_at(&file, &mut [0], 0);
        (0..1000).for_each(|_| allowed(read()));
        deactivate(&["reader"]);
        denied(read());
        activate(&["reader"]);
        allowed(read());
    });
    let report = json("report");
    let files = report["activations"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["files"].as_array().unwrap().len());
    assert_eq!(files.collect::<Vec<_>>(), [1, 1]);
    assert!(ctl("log").stdout.matches("allowed").count() < 10);
}

#[test]
fn an_unload_counts_the_accesses_that_no_daemon_has_seen() {
    let _test = with_audited_files(5);
    let mut session = spawn_in("ann", &["reader"], |parent| {
        parent.pause();
        (0..5).for_each(|it| allowed(open_file(it)));
    });
    session.meanwhile(|| daemon::stop(Signal::SIGTERM));
    session.finish();
    daemon::unload();
    daemon::start();
    logged(json!({ "op": "unload", "lost": 5 }));
}
