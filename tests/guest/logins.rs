//! Logins through the PAM module: many at once, late ones, and several in one process.

use std::fs;

use nix::sys::signal::Signal;

use crate::support::*;

/// Ann reads `secret` and Bob reads `other`, from their logins on. Cat and Dan get no role at theirs.
fn with_defaults() -> Test {
    let test = Test::with_files();
    put("other/file");
    test.load(&format!(
        "{STANDARD}[objects.other]\npaths = ['$D/other']\n[roles.second]\nallow.other = ['read']
         [users]\nann = {{ roles = ['reader'], default = ['reader'] }}
         bob = {{ roles = ['second'], default = ['second'] }}"
    ));
    test
}

fn reads(secret: bool, other: bool) {
    assert_eq!((read("secret/file").is_ok(), read("other/file").is_ok()), (secret, other));
}

#[test]
fn a_burst_of_logins_during_a_reload_all_get_their_roles() {
    let _test = with_defaults();
    in_child(|| assert_eq!(log_in("ann"), Ok(String::new())));
    let log_in_as = |user: &str| {
        spawn(|parent| {
            parent.pause();
            assert_eq!(log_in(user), Ok(String::new()));
            reads(user == "ann", user == "bob");
        })
    };
    let mut logins: Vec<Child> = ["ann", "bob"].repeat(20).into_iter().map(log_in_as).collect();
    logins.iter_mut().for_each(|login| login.meanwhile(|| ()));
    ctl("reload").succeeds();
    logins.into_iter().for_each(Child::finish);
}

#[test]
fn a_login_that_gets_no_session_in_time_is_told_so_and_gets_none_later() {
    let _test = with_defaults();
    daemon::signal(Signal::SIGSTOP);
    in_child(|| {
        let told = log_in("ann").unwrap();
        daemon::signal(Signal::SIGCONT);
        assert!(
            told.contains("has no session and no roles: rbacd did not answer within"),
            "{told}"
        );
        assert_eq!(json("whoami")["session"], serde_json::Value::Null);
        reads(false, false);
    });
    in_child(|| {
        assert_eq!(log_in("ann"), Ok(String::new()));
        reads(true, false);
    });
}

#[test]
fn in_one_process_nobody_gets_anothers_roles() {
    let _test = with_defaults();
    in_child(|| {
        log_in("ann").unwrap();
        assert!(log_in("bob").unwrap_err().contains("also serves ann"));
        log_in("ann").unwrap();
        reads(true, false);
        // A child serves nobody yet.
        in_child(|| {
            log_in("bob").unwrap();
            reads(false, true);
        });
        log_out("ann");
        log_in("bob").unwrap_err();
        log_out("ann");

        // The daemon moves no process that has other threads.
        let (stop, stopped) = std::sync::mpsc::channel::<()>();
        let thread = std::thread::spawn(move || stopped.recv());
        assert!(log_in("bob").unwrap_err().contains("another user's session"));
        drop(stop);
        thread.join().unwrap().unwrap_err();
        wait_until("the thread has gone", || fs::read_dir("/proc/self/task").unwrap().count() == 1);
        log_in("bob").unwrap();
        reads(false, true);
    });
    // With no role to share, the second is let in, and neither can get one afterwards.
    in_child(|| {
        log_in("cat").unwrap();
        assert!(log_in("ann").unwrap().contains("no roles"));
        ctl("activate reader").exits(1);
        reads(false, false);
    });
    in_child(|| {
        log_in("ann").unwrap();
        daemon::kill_9();
        log_in("bob").unwrap_err();
        log_out("ann");
        log_in("bob").unwrap_err();
    });
    in_child(|| assert!(log_in("bob").unwrap().contains("no roles")));
}

#[test]
fn samba_gives_no_user_of_a_shared_connection_anothers_roles() {
    let test = with_defaults();
    test.afterwards("umount as-ann as-bob || true; kill $(cat /run/samba/smbd.pid); mv samba.pam /etc/pam.d/samba
                     while pgrep -r D,S,R smbd; do sleep 0.1; done");
    sh("cp /etc/pam.d/samba samba.pam; ip link set lo up; mkdir -p /run/samba as-ann as-bob
        printf 'account required pam_permit.so\\nsession required pam_rbac.so\\n' > /etc/pam.d/samba
        printf '[global]\\ninterfaces = lo\\nbind interfaces only = yes\\nobey pam restrictions = yes
disable spoolss = yes\\nload printers = no\\n[share]\\npath = %s\\n' $PWD > smb.conf
        for user in ann bob; do printf 'word\\nword\\n' | smbpasswd -c smb.conf -s -a $user; done
        smbd -D -s $PWD/smb.conf")
    .succeeds();
    let mount = |user: &str, options: &str| {
        sh(&format!(
            "mount -t cifs -o user={user},pass=word,nolease,closetimeo=0{options} //127.0.0.1/share as-{user}"
        ))
    };
    let may_read =
        |user: &str| ["secret", "other"].map(|it| read(format!("as-{user}/{it}/file")).is_ok());
    wait_until("Ann has the share", || mount("ann", "").code == 0);
    assert_eq!(may_read("ann"), [true, false]);
    // The kernel's client puts both users on one connection, and so into one smbd.
    assert_ne!(mount("bob", "").code, 0);
    assert_eq!(may_read("ann"), [true, false]);
    mount("bob", ",nosharesock").succeeds();
    assert_eq!([may_read("ann"), may_read("bob")], [[true, false], [false, true]]);
}

#[test]
fn a_member_of_a_group_of_27000_gets_its_roles() {
    let test = Test::with_files();
    test.afterwards("sed -i /^everyone:/d /etc/group");
    let members: String =
        (0..27_000).map(|it| format!("firstname.lastname.{it}@corp.example.org,")).collect();
    append("/etc/group", &format!("everyone:x:901:{members}ann\n"));
    test.load(&format!("{STANDARD}[groups.everyone]\nroles = ['reader']\ndefault = ['reader']"))
        .omits("knows no");
    for (user, is_member) in [("ann", true), ("bob", false)] {
        in_child(|| {
            assert_eq!(log_in(user), Ok(String::new()));
            assert_eq!(read("secret/file").is_ok(), is_member);
        });
    }
}
