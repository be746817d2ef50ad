//! Users, groups, roles, sessions, the hierarchy and separation of duty.

use std::fs;

use crate::support::*;

#[test]
fn root_without_a_role_is_denied_and_a_user_with_it_is_allowed() {
    let _test = Test::standard();
    denied(read("secret/file"));
    allowed(read("open/file"));
    ctl_as("ann", "run -- cat secret/file").exits(1).gets_denied();
    ctl_as("ann", "run --role reader -- cat secret/file").succeeds().says(CONTENT);
}

#[test]
fn unix_permissions_still_apply() {
    let test = Test::with_files();
    sh("chmod 600 secret/file").succeeds();
    test.load(STANDARD);
    in_session("ann", &["reader"], || denied(read("secret/file")));
    in_session("root", &["reader"], || allowed(read("secret/file")));
}

#[test]
fn a_file_belongs_to_the_deepest_path_that_covers_it() {
    let test = Test::with_files();
    put("secret/inner/file");
    put("secret/inner/single");
    test.load(&format!(
        "{STANDARD}[objects.inner]\npaths = ['$D/secret/inner']\npublic = ['read']\n[objects.single]\npaths = ['$D/secret/inner/single']"
    ));
    allowed(read("secret/inner/file"));
    is_governed("secret/file");
    in_session("root", &["writer"], || {
        denied(read("secret/inner/single"));
        denied(fs::write("secret/inner/file", ""));
    });
}

#[test]
fn a_session_is_inherited_over_fork_exec_setsid_and_su() {
    let _test = Test::standard();
    ctl("run --role reader -- setsid --wait su bob -c 'cat secret/file; rbacctl whoami'")
        .succeeds()
        .says(CONTENT)
        .says("root, session");
    sh("setsid --wait su bob -c 'cat secret/file'").gets_denied();
}

#[test]
fn activation_reaches_every_process_of_the_session_before_it_returns() {
    let _test = Test::standard();
    in_session("ann", &[], || {
        let mut sibling = spawn(|parent| {
            denied(read("secret/file"));
            parent.pause();
            allowed(read("secret/file"));
            parent.pause();
            denied(read("secret/file"));
        });
        sibling.meanwhile(|| ctl("activate reader").succeeds().says("active   reader"));
        sibling.meanwhile(|| ctl("deactivate reader").succeeds());
        sibling.finish();
    });
}

#[test]
fn run_opens_a_new_session_without_the_old_roles_and_keeps_its_pid() {
    let _test = Test::standard();
    ctl_as("ann", "run --role reader -- rbacctl run -- cat secret/file").gets_denied();
    let pids = sh("echo $$; exec rbacctl run -- sh -c 'echo $$'").succeeds().stdout;
    assert_eq!(pids.lines().next(), pids.lines().nth(1));
}

#[test]
fn run_exits_as_env_does() {
    let _test = Test::standard();
    ctl("run -- sh -c 'exit 7'").exits(7);
    ctl("run --role raeder -- true").exits(125).says("did you mean `reader`?");
    ctl("run -- ./open/file").exits(126);
    ctl("run -- no-such-program").exits(127);
    ctl_as("ann", "run --user bob -- true").exits(125).says("only root");
    ctl("run --user ann -- id -un").succeeds().says("ann");
    sh("echo 'cat secret/file' | rbacctl shell --user ann --role reader").succeeds().says(CONTENT);
}

#[test]
fn a_sealed_session_can_only_lose_roles() {
    let _test = Test::standard();
    let mut other = spawn_in("ann", &[], Parent::pause);
    let other_id = json("sessions")[0]["id"].clone();
    let sealed = |command: &str| ctl_as("ann", &format!("run --role reader --sealed -- {command}"));
    sealed("cat secret/file").succeeds();
    sealed("rbacctl activate writer").exits(1).says("sealed");
    sealed(&format!("rbacctl activate writer --session {other_id}")).exits(1).says("sealed");
    sealed("rbacctl run --role writer -- true").exits(125).says("sealed");
    sealed("rbacctl deactivate reader").succeeds();
    ctl("run --sealed -- rbacctl run --user ann -- true").exits(125).says("sealed");
    ctl_as("ann", &format!("activate writer --session {other_id}")).succeeds();
    other.meanwhile(|| ());
}

#[test]
fn a_session_ends_with_its_last_process() {
    let _test = Test::standard();
    ctl_as("ann", "run --role reader -- sh -c 'mkfifo wait; (read _ < wait) > /dev/null 2>&1 &'")
        .succeeds();
    assert_eq!(json("sessions")[0]["active"][0]["role"], "reader");
    fs::write("wait", "\n").unwrap();
    wait_until("the session is gone", || json("sessions") == serde_json::json!([]));
}

#[test]
fn end_session_takes_its_roles_for_good() {
    let _test = Test::standard();
    let mut session = spawn_in("ann", &["reader"], |parent| {
        allowed(read("secret/file"));
        parent.pause();
        denied(read("secret/file"));
        ctl("activate reader").exits(1).says("has been ended");
    });
    session.meanwhile(|| ctl(&format!("end-session {}", json("sessions")[0]["id"])).succeeds());
    session.finish();
}

#[test]
fn a_senior_has_its_juniors_permissions_and_not_the_reverse() {
    let test = Test::with_files();
    test.load(&format!(
        "{STANDARD}[roles.head]\njuniors = ['middle']\n[roles.middle]\njuniors = ['reader']\nallow = {{ secret = ['append'] }}\n[users.eve]\nroles = ['head']"
    ));
    add_users(["eve"]);
    in_session("eve", &["head"], || {
        allowed(read("secret/file"));
        allowed(open("secret/file", libc::O_WRONLY | libc::O_APPEND));
    });
    in_session("eve", &["reader"], || denied(open("secret/file", libc::O_WRONLY | libc::O_APPEND)));
    ctl_as("eve", "run --role writer -- true").exits(125).says("eve is not assigned role `writer`");
}

#[test]
fn dsd_counts_inherited_roles_over_all_of_a_users_sessions() {
    let test = Test::with_files();
    let policy = |scope: &str| {
        format!(
            "{STANDARD}[roles.head]\njuniors = ['writer']\n[users.ann]\nroles = ['head']\n[[dsd]]\nname = 'desk'\nroles = ['reader', 'writer', 'runner']\nn = 3\nscope = '{scope}'"
        )
    };
    test.load(&policy("user"));
    let mut first = spawn_in("ann", &["head", "reader"], Parent::pause);
    first.meanwhile(|| {
        ctl_as("ann", "run --role runner -- true")
            .exits(125)
            .says("DSD `desk`")
            .says("rbacctl deactivate head --session");
        ctl_as("bob", "run --role runner -- true").succeeds();
        test.load(&policy("session"));
        ctl_as("ann", "run --role runner -- true").succeeds();
        ctl_as("ann", "run --role head --role reader --role runner -- true").exits(125).says("DSD");
    });
    first.finish();
}

#[test]
fn ssd_that_is_broken_through_two_groups_bars_both_roles() {
    let test = Test::with_files();
    add_users(["gil", "hal"]);
    append("/etc/group", "payers:x:901:gil,hal\nsigners:x:902:gil\n");
    test.load("[roles.pay]\n[roles.sign]\n[groups.payers]\nroles = ['pay']\n[groups.signers]\nroles = ['sign']\n[[ssd]]\nroles = ['pay', 'sign']");
    ctl_as("gil", "run --role pay -- true").exits(125).says("SSD");
    ctl_as("hal", "run --role pay -- true").succeeds();
}

#[test]
fn accounts_and_groups_come_through_nss() {
    let test = Test::with_files();
    test.afterwards("sed -i 's/ extrausers//' /etc/nsswitch.conf");
    fs::write("/var/lib/extrausers/passwd", "ida.k@corp:x:7001:7001::/tmp:/bin/sh\n").unwrap();
    fs::write("/var/lib/extrausers/group", "staff2:x:7001:\nward:x:7002:ida.k@corp\n").unwrap();
    sh("sed -i -E 's/^(passwd|group):.*/& extrausers/' /etc/nsswitch.conf").succeeds();
    test.load(&format!("{STANDARD}[groups.ward]\nroles = ['reader']\ndefault = ['reader']"));
    let mut session = spawn_in("ida.k@corp", &[], |parent| {
        allowed(read("secret/file"));
        parent.pause();
        denied(read("secret/file"));
    });
    session.meanwhile(|| {
        fs::write("/var/lib/extrausers/group", "staff2:x:7001:\nward:x:7002:\n").unwrap();
        ctl("reload").succeeds();
    });
    session.finish();
}

#[test]
fn an_admin_role_administers_only_while_it_is_active() {
    let test = Test::with_files();
    test.load(&format!(
        "admins = ['officer']\n{STANDARD}[roles.officer]\n[users.ann]\nroles = ['officer']"
    ));
    ctl_as("ann", "reload").exits(1).says("only an administrator");
    ctl_as("ann", "run --role reader -- rbacctl disable writer")
        .exits(1)
        .says("only an administrator");
    ctl_as("ann", "run --role officer -- rbacctl reload").succeeds();
}

#[test]
fn a_process_that_was_left_behind_with_a_role_is_named_to_its_user() {
    let test = Test::with_files();
    test.load(&STANDARD.replace("reader   = {", "reader = { limits = { concurrent = 1 },"));
    // As podman leaves its pause process.
    let leave = "sh -c 'setsid sleep 600 > /dev/null 2>&1 & echo $!'";
    let pid = ctl_as("ann", &format!("run --role reader -- {leave}")).succeeds().stdout;
    test.afterwards(&format!("kill {pid}"));
    let named = format!("sleep[{}]", pid.trim());
    wait_until("it is named", || ctl_as("ann", "sessions").stdout.contains(&named));
    let end = format!("end-session {}", json("sessions")[0]["id"]);
    ctl_as("ann", "run --role reader -- true").says("[concurrent]").says(&named).says(&end);
    ctl_as("bob", "run --role reader -- true").says("[concurrent]").omits(&named);
    ctl_as("ann", &end).succeeds();
    ctl_as("ann", "run --role reader -- true").succeeds();
}
