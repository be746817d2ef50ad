//! Policies that are refused, and what is in force afterwards.

use std::os::unix::fs::symlink;

use nix::sys::signal::Signal;

use crate::support::*;

#[test]
fn an_invalid_policy_gets_all_its_errors_and_nothing_is_loaded() {
    let test = Test::standard();
    test.write_policy("[objects]\na = ['relative']\nb = ['/srv/../etc']\n[roles.r]\nalow = {}");
    ctl("reload")
        .exits(1)
        .says("policy.toml:3:6: error")
        .says("policy.toml:4:6: error")
        .says("did you mean `allow`?");
    ctl("status").succeeds().says("ALARM").says("was NOT loaded");
    ctl_as("ann", "status").succeeds().says("ALARM").omits("relative");
    is_governed("secret/file");
    test.load(STANDARD);
    ctl("status").succeeds().omits("ALARM");
}

#[test]
fn two_objects_cannot_claim_one_path_through_a_symlink_or_a_bind_mount() {
    let test = Test::with_files();
    symlink("secret", "link").unwrap();
    test.bind("secret", "bound");
    for alias in ["link", "bound"] {
        test.write_policy(&format!("[objects]\na = ['$D/secret']\nb = ['$D/{alias}']"));
        ctl("reload").exits(1).says("both claim");
    }
    allowed(read("secret/file"));
}

#[test]
fn a_policy_that_anyone_but_root_can_write_is_refused() {
    let test = Test::standard();
    for (loosen, mend) in [("chmod g+w", "chmod g-w"), ("chown ann", "chown root")] {
        for path in [POLICY, "/etc/rbac"] {
            sh(&format!("{loosen} {path}")).succeeds();
            let refused = ctl("reload");
            sh(&format!("{mend} {path}")).succeeds();
            refused.exits(1).says("someone other than root can write").says("chmod go-w");
        }
    }
    test.write_policy("include = ['$D/open/file']");
    ctl("reload").exits(1).says("someone other than root can write");
}

#[test]
fn sighup_loads_the_policy_and_its_includes_again() {
    let test = Test::with_files();
    test.afterwards("rm -r /etc/rbac/policy.d");
    test.write_policy(STANDARD);
    sh("umask 022; mkdir /etc/rbac/policy.d; cp /etc/rbac/policy.toml /etc/rbac/policy.d/a.toml")
        .succeeds();
    test.write_policy("include = ['policy.d/*.toml']");
    allowed(read("secret/file"));
    daemon::signal(Signal::SIGHUP);
    wait_until("the policy is in force", || read("secret/file").is_err());
    is_governed("secret/file");
}

#[test]
fn with_an_invalid_file_the_daemon_comes_up_on_the_last_good_policy() {
    let test = Test::standard();
    daemon::stop(Signal::SIGTERM);
    sh("rbacd unload").succeeds();
    allowed(read("secret/file"));
    test.write_policy("nonsense");
    daemon::start();
    is_governed("secret/file");
    ctl("status").succeeds().says("ALARM").says("the last good policy");

    daemon::forget();
    sh("rbacd").exits(1).says("policy.toml:2");
}

#[test]
fn a_filesystem_that_folds_case_is_refused_unless_it_is_governed_whole() {
    let test = Test::new();
    test.afterwards("umount folded");
    sh("truncate -s 16M image; mkfs.ext4 -q -O casefold image; mkdir folded; mount -o loop image folded; mkdir folded/f; chattr +F folded/f").succeeds();
    put("folded/f/secret/file");
    test.write_policy(&STANDARD.replace("$D/secret", "$D/folded/f/secret"));
    ctl("reload").exits(1).says("ignores the case of names");
    test.load(&STANDARD.replace("$D/secret", "$D/folded/f"));
    is_governed("folded/f/SECRET/File");
}

#[test]
fn nobody_but_root_can_lead_a_policy_path_elsewhere() {
    let test = Test::with_files();
    test.load(&STANDARD.replace(r#""$D/secret""#, r#""$D/secret", "$D/spare""#));
    in_session("ann", &["writer"], || {
        denied(symlink("open", "spare"));
        allowed(symlink("../open", "secret/link"));
        denied(std::fs::rename("secret/link", "spare"));
        denied(std::fs::hard_link("secret/link", "spare"));
        allowed(symlink("open", "planted"));
    });
    test.write_policy(&STANDARD.replace("$D/secret", "$D/planted"));
    ctl("reload").exits(1).says("root does not own the symlink");
}
