//! A small policy with a lock, and those who have its keys.

use std::fs;

use crate::support::*;

pub const SECRET: &str = "/t/secret/file";

/// Starts a daemon with no lock.
pub fn set_up() {
    assert!(std::env::var_os("RBAC_GUEST").is_some());
    create_accounts();
    put(SECRET);
    std::env::set_current_dir("/t").unwrap();
    for name in ["sam", "sue", "eve", "ann"] {
        new_key(name, "");
    }
    sh("modprobe loop").succeeds();
    daemon::ensure_running();
}

pub fn public(name: &str) -> String {
    fs::read_to_string(format!("/t/{name}.key.pub")).unwrap().trim().into()
}

/// Root's roles need no key here, so that they can serve as controls.
pub fn locked(more: &str) -> String {
    let [sam, sue, ann] = ["sam", "sue", "ann"].map(public);
    format!(
        r#"admins = ["admin"]
        [lock]
        signers = ["{sam}", "{sue}"]
        quorum = 2
        [objects]
        secret = ["/t/secret"]
        [roles]
        admin = {{ authenticate = "key" }}
        reader = {{ allow = {{ secret = ["read", "write"] }} }}
        loader = {{ allow = {{ "@kernel" = ["execute"] }} }}
        viewer = {{ allow = {{ "@disks" = ["read"] }} }}
        spare = {{ enabled = false }}
        bait = {{}}
        nothing = {{}}
        [roles.maintainer.allow]
        "@kernel" = ["write"]
        "@disks" = ["read", "write"]
        "@clock" = ["write"]
        "@rbacd" = ["write"]
        [[triggers]]
        on = "disable bait"
        do = "enable spare"
        [[triggers]]
        on = "event opening"
        do = "enable spare"
        [users]
        root = {{ roles = ["reader", "loader", "viewer", "spare", "bait", "nothing", "maintainer"] }}
        ann = {{ roles = ["admin"], keys = ["{ann}"] }}
        cat = {{ roles = ["reader"] }}
        {more}"#
    )
}

pub fn write(policy: &str) {
    write_policy(&format!("version = 1\n{policy}"));
}

#[track_caller]
pub fn sign(names: &[&str]) {
    for name in names {
        ctl(&format!("sign {POLICY} --key /t/{name}.key")).succeeds().says("signed policy");
    }
}

#[track_caller]
pub fn confirm(names: &[&str]) {
    names.iter().for_each(|name| drop(ctl(&format!("confirm --key /t/{name}.key")).succeeds()));
}

pub fn as_admin(command: &str) -> Ran {
    ctl_as("ann", &format!("run --role admin --key /t/ann.key -- rbacctl {command}"))
}
