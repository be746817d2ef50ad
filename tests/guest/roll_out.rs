//! `log`, `learn`, `review unused`, metrics, and how the output looks.

use std::fs;

use serde_json::Value;

use crate::support::*;

fn entries(ran: Ran) -> Vec<Value> {
    ran.succeeds().stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn log_filters_and_shows_users_only_their_own_entries() {
    let test = Test::with_files();
    let odd = "secret/a\x1b[2J b";
    put(odd);
    add_users(["logan", "logie"]);
    test.load(&format!("{STANDARD}[users.logan]\nroles = ['runner']"));
    in_session("logan", &["runner"], || denied(read(odd)));
    in_child(|| {
        become_uid(uid_of("logie"));
        denied(read("secret/file"));
    });

    let here = entries(ctl("log --json --denied --path secret --since 10m"));
    assert_eq!(
        here.iter().map(|it| it["user"].as_str().unwrap()).collect::<Vec<_>>(),
        ["logan", "logie"]
    );
    assert_eq!(
        (&here[0]["result"], &here[0]["access"][0], &here[0]["roles"][0]),
        (&"denied".into(), &"read".into(), &"runner".into())
    );
    assert_eq!(here[0]["path"], test.directory.join(odd).to_str().unwrap());
    let of_session =
        entries(ctl(&format!("log --json --user logan --session {}", here[0]["session"])));
    assert_eq!(
        of_session.iter().map(|it| it["op"].as_str().unwrap()).collect::<Vec<_>>(),
        ["activate", "open", "deactivate"]
    );
    ctl("log --path secre").succeeds().omits("logan");
    ctl("log --since 2200-01-01").succeeds().omits("logan");

    ctl_as("logan", "log").succeeds().says(r"a\u{1b}[2J b").omits("\x1b").omits("logie");
    ctl_as("logan", "log --user logie").exits(1).says("only an administrator");
}

#[test]
fn log_follows() {
    let _test = Test::standard();
    let mut follower = std::process::Command::new("rbacctl")
        .args(["log", "--follow", "--path", "."])
        .stdout(fs::File::create("out").unwrap())
        .spawn()
        .unwrap();
    for count in 1..3 {
        in_session("bob", &[], || denied(read("secret/file")));
        wait_until("the denial is printed", || {
            fs::read_to_string("out").unwrap().lines().count() == count
        });
    }
    follower.kill().and_then(|()| follower.wait()).unwrap();
}

#[test]
fn learn_gives_the_least_grants_with_which_the_same_work_passes() {
    let test = Test::with_files();
    test.afterwards("rm /etc/rbac/learned.toml");
    ["ledger/file", "ledger/other", "loose"].iter().for_each(|name| put(format!("./{name}")));
    add_users(["lena"]);
    let policy = "[objects]\nbooks = '$D/secret'\nledger = '$D/ledger'\n[roles.clerk]\nallow.books = 'read'\n[users.ann]\nroles = 'clerk'\n[users.lena]\nconfined = true";
    let work = || {
        in_session("ann", &["clerk"], || {
            drop(sh("cat secret/file; echo x >> secret/log").succeeds())
        });
        in_session("bob", &[], || allowed(read("ledger/file")));
        in_session("lena", &[], || allowed(read("loose")));
    };
    let start = daemon::start_without_history();
    test.load(&format!("mode = 'audit'\n{policy}"));
    work();
    let grants = &json(&format!("learn --since {start}"))["grants"];
    assert_eq!(
        *grants,
        serde_json::json!({ "clerk": { "books": ["append"] }, "learned-bob": { "ledger": ["read"] }, "learned-lena": { "learned-files": ["read"] } })
    );

    sh(&format!("umask 022; rbacctl learn --since {start} > /etc/rbac/learned.toml")).succeeds();
    test.load(&format!("include = 'learned.toml'\n{policy}"));
    work();
    in_session("bob", &[], || denied(fs::write("ledger/file", "")));
    ctl(&format!("learn --since {start}")).succeeds().says("No grant is missing");
}

#[test]
fn learn_names_odd_paths_exactly_or_leaves_them_out() {
    let test = Test::new();
    test.afterwards("rm /etc/rbac/learned.toml");
    let named = ["odd/mark\u{200e}", "odd/\x1b[2J\x7f\u{9b}", "odd/a\"b\\n\nc", "odd/ first"];
    let left_out = ["odd/space ", "odd/line\n", "odd/star*"];
    // What the loader would make of the first two that are left out.
    let unused = ["odd/space", "odd/line"];
    named.iter().chain(&left_out).chain(&unused).for_each(put);
    add_users(["odile"]);
    let (policy, start) = ("[users.odile]\nconfined = true", jiff::Timestamp::now());
    test.load(&format!("mode = 'audit'\n{policy}"));
    in_session("odile", &[], || named.iter().chain(&left_out).for_each(|it| allowed(read(it))));

    sh(&format!("umask 022; rbacctl learn --since {start} > /etc/rbac/learned.toml")).succeeds();
    sh("grep '^# odile used .* left out' /etc/rbac/learned.toml")
        .says(r#"/odd/space ""#)
        .says(r#"/odd/line\u000A""#)
        .says(r#"/odd/star*""#);
    let learned = fs::read_to_string("/etc/rbac/learned.toml").unwrap();
    assert!(learned.chars().all(|it| matches!(it, ' '..='~' | '\n')), "{learned:?}");

    test.load(policy);
    in_session("odile", &[], || named.iter().for_each(|it| denied(read(it))));
    test.load(&format!("include = 'learned.toml'\n{policy}"));
    in_session("odile", &[], || {
        named.iter().for_each(|it| allowed(read(it)));
        left_out.iter().chain(&unused).for_each(|it| denied(read(it)));
    });
}

#[test]
fn review_unused_lists_what_has_not_been_used_in_the_period() {
    let test = Test::with_files();
    set_clock("2027-05-03T10:00:00Z");
    test.load("[objects]\nshelf = '$D/secret'\n[roles]\nbusy.allow.shelf = ['read', 'write']\nidle = {}\n[users.ann]\nroles = ['busy', 'idle']");
    let unused = || {
        let rows = json("review unused --since 7d");
        rows.as_array()
            .unwrap()
            .iter()
            .map(|it| {
                format!("{} {}", it["role"].as_str().unwrap(), it["op"].as_str().unwrap_or("ann"))
            })
            .collect::<Vec<_>>()
    };
    in_session("ann", &["busy"], || allowed(read("secret/file")));
    assert_eq!(unused(), ["busy write", "idle ann"]);
    set_clock("2027-05-11T10:00:00Z");
    assert_eq!(unused(), ["busy read", "busy write", "busy ann", "idle ann"]);
}

#[test]
fn metrics_count_verdicts_and_sessions() {
    let _test = Test::standard();
    let metric = |name: &str| -> u64 {
        let text = ctl("status --metrics").succeeds().stdout;
        text.lines()
            .find_map(|line| line.strip_prefix(&format!("rbacd_{name} ")))
            .unwrap()
            .parse()
            .unwrap()
    };
    let verdicts =
        || ["allowed", "denied"].map(|it| metric(&format!("verdicts_total{{verdict=\"{it}\"}}")));
    let [allowed_before, denied_before] = verdicts();
    is_governed("secret/file");
    let _session = spawn_in("ann", &[], Parent::pause);
    assert_eq!((verdicts(), metric("sessions")), ([allowed_before + 1, denied_before + 2], 1));
    assert!(
        metric("horizon_seconds") > 365 * 86_400 && metric("map_used_bytes") <= metric("map_bytes")
    );
}

#[test]
fn colour_and_the_progress_bar_appear_only_on_a_terminal() {
    let test = Test::new();
    test.write_policy("[objects.docs]\npaths = '/usr/share'\npublic = 'read'");
    let on_terminal =
        |command: &str| sh(&format!("TERM=xterm script -qec '{command}' /dev/null")).succeeds();
    on_terminal("rbacctl reload").says("looking for hard links [");
    on_terminal("rbacctl status").says("\x1b[32menforcing");
    on_terminal("NO_COLOR=1 rbacctl status").omits("\x1b");
    sh("rbacctl reload; rbacctl status").succeeds().omits("\x1b").omits("looking for");
}

#[test]
fn doctor_and_the_daemon_name_a_filesystem_that_is_not_supported() {
    let test = Test::new();
    test.afterwards("umount fat");
    sh("mkfs.vfat -C image 1024; mkdir fat; mount -o loop image fat").succeeds();
    test.write_policy("[objects]\no = '$D/fat/secret'");
    ctl("reload").exits(1).says("vfat filesystem, which ignores the case of names");
    ctl("doctor").exits(1).says("is on vfat").says("pam-auth-update");
    test.load("[objects]\no = '$D/fat'");
    ctl("doctor").succeeds();
}
