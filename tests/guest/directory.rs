//! Accounts in slapd, through sssd, with either of them stopped or hanging.

use std::fs;

use nix::sys::signal::Signal;

use crate::support::*;

const SLAPD: &str = "
include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/nis.schema
modulepath /usr/lib/ldap
moduleload back_mdb
pidfile $D/slapd.pid
database mdb
suffix dc=corp
rootdn dc=corp
rootpw word
directory $D/ldap
";
/// Every lookup goes to the server, as long as that answers.
const SSSD: &str = "
[sssd]
services = nss
domains = corp.example
[nss]
memcache_timeout = 0
entry_negative_timeout = 0
local_negative_timeout = 0
[domain/corp.example]
id_provider = ldap
auth_provider = none
ldap_uri = ldap://127.0.0.1
ldap_search_base = dc=corp
ldap_id_use_start_tls = false
ldap_rfc2307_fallback_to_local_users = true
case_sensitive = false
entry_cache_timeout = 0
";
/// Bob and Cat are local users.
const ENTRIES: &str = "
dn: dc=corp
objectClass: domain

dn: uid=Ann.Lee,dc=corp
objectClass: account
objectClass: posixAccount
cn: Ann Lee
uidNumber: 7001
gidNumber: 100
homeDirectory: /tmp

dn: uid=Eve,dc=corp
objectClass: account
objectClass: posixAccount
cn: Eve
uidNumber: 7002
gidNumber: 100
homeDirectory: /tmp

dn: cn=Ward,dc=corp
objectClass: posixGroup
gidNumber: 7101
memberUid: Eve
memberUid: bob

dn: cn=Jail,dc=corp
objectClass: posixGroup
gidNumber: 7102
memberUid: cat
";
const WARD: &str = "[groups.WARD]\nroles = ['reader']\ndefault = ['reader']\n";
const CONFINED: &str =
    "[users.'Ann.Lee@CORP.EXAMPLE']\nconfined = true\n[groups.Jail]\nconfined = true\n";

fn with_directory() -> Test {
    let test = Test::with_files();
    let directory = test.directory.to_str().unwrap();
    fs::write("slapd.conf", SLAPD.replace("$D", directory)).unwrap();
    fs::write("/etc/sssd/sssd.conf", SSSD).unwrap();
    fs::write("entries.ldif", ENTRIES).unwrap();
    test.afterwards("sed -i 's/ sss.*//' /etc/nsswitch.conf; kill -9 $(cat slapd.pid) || true");
    test.afterwards("kill -9 $(cat sssd.pid) $(pgrep -P $(cat sssd.pid)); while pgrep -r D,S,R,T sssd; do sleep 0.1; done");
    // With another module after it, the C library does not pass on sssd's failure.
    sh("chmod 600 /etc/sssd/sssd.conf; ip link set lo up; mkdir ldap; slapadd -f slapd.conf -l entries.ldif
        slapd -f slapd.conf -h ldap://127.0.0.1; : > /var/lib/extrausers/passwd; : > /var/lib/extrausers/group
        sed -i -E 's/^(passwd|group):.*/& sss extrausers/' /etc/nsswitch.conf")
    .succeeds();
    start_sssd();
    // Nothing is remembered from another test.
    daemon::stop(Signal::SIGTERM);
    sh(&format!("sed -i /^..accounts/d {}/spare.jsonl", daemon::STATE)).succeeds();
    daemon::start();
    test
}

/// With an empty cache.
fn start_sssd() {
    sh("rm -f /var/lib/sss/db/* /var/lib/sss/mc/* /run/sssd.pid; setsid sssd -i > sssd.log 2>&1 & echo $! > sssd.pid").succeeds();
    wait_until("sssd answers", || sh("getent passwd eve").code == 0);
}

fn stop_sssd() {
    sh("kill -9 $(cat sssd.pid) $(pgrep -P $(cat sssd.pid))").succeeds();
    wait_until("sssd has gone", || sh("pgrep -r D,S,R,T sssd").code == 1);
}

fn remove_member(group: &str, user: &str) {
    let change = format!(
        "dn: cn={group},dc=corp\nchangetype: modify\ndelete: memberUid\nmemberUid: {user}\n"
    );
    sh(&format!("echo '{change}' | ldapmodify -x -H ldap://127.0.0.1 -D dc=corp -w word"))
        .succeeds();
}

/// Whether a login of this user reads `secret/file`, and whether it reads `open/file`.
#[track_caller]
fn login_reads(user: &str, expected: [bool; 2]) {
    in_child(|| {
        assert_eq!(log_in(user), Ok(String::new()), "{user}");
        assert_eq!([read("secret/file").is_ok(), read("open/file").is_ok()], expected, "{user}");
    });
}

#[track_caller]
fn is_admitted(user: &str, expected: bool) {
    in_child(|| assert_eq!(log_in(user).is_ok(), expected, "{user}"));
}

#[test]
fn names_count_however_they_are_spelled_and_groups_until_the_directory_answers_again() {
    let test = with_directory();
    let policy = format!("{STANDARD}{WARD}{CONFINED}[users.nobody-at-all]");
    test.load(&policy)
        .says("knows no user `nobody-at-all`")
        .omits("Ann.Lee")
        .omits("knows no group");
    let all_is_as_written = || {
        login_reads("ann.lee", [false, false]);
        login_reads("EVE", [true, true]);
        login_reads("bob", [true, true]);
        login_reads("dan", [false, true]);
    };
    all_is_as_written();
    ctl(&format!("review who read {}/secret/file", test.directory.display()))
        .succeeds()
        .says("%ward");

    // Cat has never logged in.
    stop_sssd();
    daemon::stop(Signal::SIGKILL);
    is_admitted("cat", false);
    is_admitted("dan", true);
    daemon::start();
    test.load(&policy);
    all_is_as_written();
    login_reads("cat", [false, false]);

    test.afterwards("[ ! -e nsswitch.conf ] || mv nsswitch.conf /etc");
    sh("mv /etc/nsswitch.conf .").succeeds();
    for _ in 0..2 {
        login_reads("cat", [false, false]);
        login_reads("dan", [false, true]);
        test.load(&policy);
    }
    sh("mv nsswitch.conf /etc").succeeds();

    start_sssd();
    remove_member("Ward", "bob");
    remove_member("Jail", "cat");
    wait_until("sssd knows", || {
        !sh("id -Gn bob; id -Gn cat; getent group ward jail").stdout.contains("cat")
    });
    login_reads("bob", [false, true]);
    daemon::stop(Signal::SIGKILL);
    is_admitted("cat", true);
    is_admitted("Ann.Lee", false);
    daemon::start();
    login_reads("cat", [false, true]);

    // A name that could not be looked up at the load counts from its first login.
    test.load("");
    stop_sssd();
    test.load(&policy).says("knows no user `Ann.Lee@CORP.EXAMPLE`");
    start_sssd();
    login_reads("ann.lee", [false, false]);
    login_reads("eve", [true, true]);

    sh("kill -9 $(cat slapd.pid)").succeeds();
    login_reads("ann.lee", [false, false]);
    login_reads("eve", [true, true]);
}

#[test]
fn losing_what_a_dead_directory_has_said_frees_nobody() {
    let test = with_directory();
    test.load(&format!("{STANDARD}{WARD}{CONFINED}"));
    login_reads("cat", [false, false]);
    stop_sssd();
    daemon::stop(Signal::SIGTERM);
    sh(&format!("sed -i '/^..accounts/s/users/\"/' {}/spare.jsonl", daemon::STATE)).succeeds();
    daemon::start();
    in_child(|| assert!(log_in("cat").is_err() || read("open/file").is_err()));
    start_sssd();
    login_reads("dan", [false, true]);
}

#[test]
fn a_hung_directory_delays_only_those_whom_it_has_never_answered_for() {
    let test = with_directory();
    test.load(&format!("{STANDARD}{WARD}"));
    let known_users_get_in = || {
        login_reads("eve", [true, true]);
        login_reads("bob", [true, true]);
        login_reads("dan", [false, true]);
    };
    known_users_get_in();
    sh("kill -STOP $(cat slapd.pid)").succeeds();
    known_users_get_in();
    sh("kill -CONT $(cat slapd.pid)").succeeds();

    sh("kill -STOP $(cat sssd.pid) $(pgrep -P $(cat sssd.pid))").succeeds();
    let open = || {
        rbac_protocol::Request::Open(rbac_protocol::Open {
            user: Some("ann.lee".into()),
            ..Default::default()
        })
    };
    let stranger = spawn(|_| {
        let error = client().call::<serde_json::Value>(open()).unwrap_err();
        assert!(error.to_string().contains("the directory does not answer"), "{error}");
    });
    known_users_get_in();
    // A local user who has never logged in.
    login_reads("cat", [false, true]);
    ctl("status").succeeds().says("ALARM: the directory of accounts does not answer");
    test.load(&format!("{STANDARD}{WARD}[roles.new]")).says("the directory does not answer");
    // Nor does naming a stranger hold up the audit trail.
    in_child(|| {
        become_uid(7001);
        denied(read("secret/file"));
    });
    wait_until("the denial is logged", || ctl("--json log --denied").stdout.contains("7001"));
    stranger.finish();

    sh("kill -CONT $(cat sssd.pid) $(pgrep -P $(cat sssd.pid))").succeeds();
    wait_until("the alarm has ended", || !ctl("status").stdout.contains("ALARM"));
}
