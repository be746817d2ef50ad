//! What a process has read does not get out through its core dump or its environment.

use std::fs;

use crate::support::*;

/// As systemd-coredump and apport get them. The helper has no role.
fn collect_dumps(test: &Test) {
    test.afterwards(
        "echo core > /proc/sys/kernel/core_pattern; echo 0 > /proc/sys/kernel/core_pipe_limit",
    );
    sh("printf '#!/bin/sh\\ncat > %s/open/core\\n' $PWD > collect; chmod +x collect
        echo \"|$PWD/collect\" > /proc/sys/kernel/core_pattern; echo 1 > /proc/sys/kernel/core_pipe_limit")
    .succeeds();
}

/// Whether the shell leaves a dump when it crashes after `script`.
fn dumps(script: &str) -> bool {
    let _ = fs::remove_file("open/core");
    sh(&format!("rbacctl run --role reader -- sh -ec '{script}; kill -SEGV $$' || exit $?"))
        .exits(128 + libc::SIGSEGV);
    fs::metadata("open/core").is_ok_and(|it| it.len() > 0)
}

#[test]
fn a_process_that_has_read_a_secret_leaves_no_core_dump() {
    let test = Test::standard();
    collect_dumps(&test);
    assert!(dumps("read line < open/file; cat secret/file"));
    assert!(!dumps("read line < secret/file"));
    logged(serde_json::json!({ "op": "core-dump", "object": "secret", "reason": "has-read" }));
    assert!(!dumps(r#"read line < secret/file; export line; exec sh -c "kill -SEGV \$\$""#));
    assert!(!dumps("read line < secret/file; rbacctl deactivate reader"));

    for key in ["core_dumps = true", "public = ['read']", "mode = 'audit'"] {
        test.load(&STANDARD.replace("[objects.secret]", &format!("[objects.secret]\n{key}")));
        assert!(dumps("read line < secret/file"), "{key}");
    }
}

#[test]
fn a_secret_that_one_thread_has_read_stops_the_dump_of_all_and_of_children() {
    let test = Test::standard();
    collect_dumps(&test);
    let crash = || {
        let mut child = spawn(|_| std::process::abort());
        matches!(child.wait(), nix::sys::wait::WaitStatus::Signaled(_, _, true))
    };
    in_session("root", &["reader"], || {
        assert!(crash());
        std::thread::spawn(|| allowed(read("secret/file"))).join().unwrap();
        assert!(!crash());
    });
}

#[test]
fn an_environment_needs_the_roles_of_its_process_from_root_too() {
    let _test = Test::standard();
    let [with_role, without] =
        [&["reader"][..], &[]].map(|roles| spawn_in("ann", roles, Parent::pause));
    let environment = |of: &Child| fs::read(format!("/proc/{}/environ", of.pid));
    needs("reader", "runner", || environment(&with_role));
    allowed(environment(&without));
    allowed(fs::read("/proc/1/environ"));
}
