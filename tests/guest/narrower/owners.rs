//! `owner`.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, chown};

use rbac_protocol::{Open, Request};

use crate::support::*;

const HOMES: &str = r#"
[objects]
keys = ["$D/keys"]

[roles]
person = { allow = { keys = { ops = ["read", "write"], owner = true } } }
keeper = { allow = { keys = ["read", "write"] } }

[groups.testers]
roles = ["person", "keeper"]
"#;

fn with_keys() -> Test {
    let test = Test::new();
    ["keys/ann/key", "keys/ann/other", "keys/bob/key", "keys/ann/bobs"].into_iter().for_each(put);
    sh("chown -R ann keys/ann; chown -R bob keys/bob keys/ann/bobs").succeeds();
    test.load(HOMES);
    test
}

/// In the user's session and with root's uid, as after `sudo`.
fn with_sudo(user: &str, body: impl FnOnce(&mut Parent)) -> Child {
    spawn(|parent| {
        let open = Open { user: Some(user.into()), roles: roles(&["person"]), ..Open::default() };
        client().call::<serde_json::Value>(Request::Open(open)).unwrap();
        body(parent);
    })
}

#[test]
fn only_the_files_of_the_sessions_user_are_open_whatever_the_uid() {
    let _test = with_keys();
    let tries = || {
        for _ in 0..2 {
            allowed(read("keys/ann/key"));
            ["keys/bob/key", "keys/ann/bobs"].into_iter().for_each(|path| denied(read(path)));
        }
        allowed(fs::read_dir("keys/ann"));
        denied(fs::read_dir("keys/bob"));
        sh("cd keys/ann; echo the content > key; chmod 666 key; mv other moved; mv moved other")
            .succeeds();
        for theft in [
            "echo >> bob/key",
            "chmod 600 bob/key",
            "rm ann/bobs",
            "touch bob/new",
            "mv ann/other ann/bobs",
            "mv ann/other bob/planted",
            "mv bob/key ann/taken",
            "ln bob/key ann/taken",
            "ln ann/key bob/planted",
            "mv bob ann",
        ] {
            sh(&format!("cd keys; {theft}")).gets_denied();
        }
    };
    in_session("ann", &["person"], tries);
    with_sudo("ann", |_| tries()).finish();
    in_session("ann", &["person"], || {
        drop(sh("cd keys/ann; mkdir new; echo > new/file; rm -r new").succeeds())
    });
    in_session("ann", &[], || denied(read("keys/ann/key")));
    in_session("root", &["person"], || denied(read("keys/ann/key")));
    in_child(|| {
        become_uid(uid_of("ann"));
        denied(read("keys/ann/key"));
    });
}

#[test]
fn it_cannot_be_had_by_a_chown_and_follows_one_at_once_with_the_daemon_dead() {
    let _test = with_keys();
    let [ann, bob] = ["ann", "bob"].map(|user| Some(uid_of(user)));
    let mut keeper = spawn_in("root", &["keeper"], |parent| {
        parent.pause();
        allowed(chown("keys/ann/key", bob, None).and(chown("keys/bob/key", ann, None)));
    });
    let mut child = with_sudo("ann", |parent| {
        denied(chown("keys/bob/key", ann, None));
        denied(chown("keys/ann/key", bob, None));
        allowed(chown("keys/ann/key", ann, Some(1)));
        let file = open("keys/ann/key", libc::O_RDWR).unwrap();
        let uses =
            || [peek(&file).errno(), file.write_at(b"t", 0).errno(), read("keys/ann/key").errno()];
        assert_eq!([uses(), uses()], [[None; 3]; 2]);
        parent.pause();
        assert_eq!(uses(), [Some(Errno::EACCES); 3]);
        allowed(read("keys/bob/key"));
    });
    child.meanwhile(|| {
        keeper.meanwhile(daemon::kill_9);
        keeper.finish();
    });
    child.finish();
}

#[test]
fn a_mapping_ends_when_its_file_changes_owners() {
    let _test = with_keys();
    let [lost, mut kept] = ["keys/ann/key", "keys/ann/other"].map(|path| {
        let mut child = spawn_in("ann", &["person"], |parent| {
            allowed(map(&File::open(path).unwrap(), libc::PROT_READ, libc::MAP_SHARED));
            parent.pause();
        });
        child.arrives();
        child
    });
    ctl("run --role keeper -- chown bob keys/ann/key").succeeds();
    lost.gets_killed();
    kept.resume();
    kept.finish();
}
