//! Levels, domains, walls and review, against the running daemon.

use std::fs;

use crate::support::*;

#[test]
fn there_is_no_read_up_and_no_write_down() {
    let test = Test::new();
    ["low", "mid", "high"].iter().for_each(|level| put(format!("{level}/file")));
    let policy = "[objects]\nlow = '$D/low'\nmid = '$D/mid'\nhigh = '$D/high'\n[mac]\nlevels = { low = [], mid = ['low'], high = ['mid'] }\n\
                  objects = { low = 'low', mid = 'mid', high = 'high' }\nclearances = { ann = 'mid' }\n";
    for (star, writes) in [("liberal", [false, true, true]), ("strict", [false, true, false])] {
        test.load(&format!("{policy}star = '{star}'"));
        in_session("ann", &[], || {
            denied(read("low/file"));
            ctl("activate --level mid").succeeds().says("level mid");
            let tried = |flags| {
                ["low", "mid", "high"].map(|level| open(&format!("{level}/file"), flags).errno())
            };
            let errnos = |allowed: [bool; 3]| allowed.map(|it| (!it).then_some(Errno::EACCES));
            assert_eq!(
                (tried(libc::O_RDONLY), tried(libc::O_WRONLY)),
                (errnos([true, true, false]), errnos(writes))
            );
            ctl("activate --level low").exits(1).says("for life");
            ctl("run --level low -- true").exits(125).says("carry data down");
            ctl("run -- rbacctl run --level low -- true").exits(125);
        });
    }
    ctl_as("ann", "run --level high -- true").exits(125).says("not cleared");
    ctl_as("ann", "run --level low -- sh -c 'echo >> low/file'").succeeds();
}

#[test]
fn a_sound_composition_is_enforced_and_a_broken_one_is_refused() {
    let test = Test::new();
    test.afterwards("rm -r /etc/rbac/clinic.toml /etc/rbac/lab.toml /srv/lab");
    put("/srv/lab/results/file");
    add_users(["doc1", "nurse1"]);
    set_clock("2027-01-04T15:00:00Z");
    let install = |name: &str| {
        sh(&format!("cd /usr/share/rbacd/policies/composition; install -m 644 clinic.toml lab.toml /etc/rbac; cat {name} > {POLICY}")).succeeds()
    };
    install("sound.toml");
    ctl("reload").succeeds();
    install("broken.toml");
    ctl("reload").exits(1).says("principle of security");
    in_session("doc1", &["clinic/doctor"], || allowed(read("/srv/lab/results/file")));
    in_session("nurse1", &["clinic/nurse"], || denied(read("/srv/lab/results/file")));
}

#[test]
fn a_wall_outlasts_the_session_and_the_daemon() {
    let test = Test::with_files();
    test.load(&format!("{STANDARD}[roles.bank1]\n[roles.bank2]\n[groups.users]\nroles = ['bank1', 'bank2']\n[[walls]]\nroles = ['bank1', 'bank2']"));
    ctl_as("ann", "run --role bank1 -- true").succeeds();
    daemon::start();
    ctl_as("ann", "run --role bank2 -- true").exits(125).says("ann has activated `bank1`");
    ctl_as("bob", "run --role bank2 -- true").succeeds();
    ctl("review walls").succeeds().says("ann: bank1, bob: bank2");
}

#[test]
fn review_sees_sessions_and_run_time_events() {
    let _test = Test::standard();
    let _session = spawn_in("ann", &["runner"], Parent::pause);
    let id = &json("sessions")[0]["id"];
    ctl("grant runner read secret --for 1h").succeeds();
    assert_eq!(json(&format!("review session-roles {id}"))[0]["role"], "runner");
    ctl(&format!("review session-permissions {id}")).succeeds().says("execute").says("until");
    ctl("review who read secret/file").succeeds().says("%testers").says("runner");
    ctl_as("bob", "review access").exits(1).says("only an administrator");
}

#[test]
fn explain_asks_the_kernel_and_says_when_unix_permissions_deny() {
    let test = Test::with_files();
    fs::hard_link("secret/file", "open/link").unwrap();
    put("secret/private/file");
    sh("chmod 700 secret/private; chmod 644 secret/file").succeeds();
    test.load(STANDARD);
    assert_eq!(json("explain ann read open/link")["object"], "secret");
    ctl("explain ann write secret/file")
        .exits(1)
        .says("the policy allows it, but Unix permissions do not");
    ctl_as("ann", "explain ann read secret/private/file").exits(1).says("do not let ann enter");
    ctl("explain ann read secret/file --role runner")
        .exits(1)
        .says("activate role `reader`")
        .omits("Unix");
}
