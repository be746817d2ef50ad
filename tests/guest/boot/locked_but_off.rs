//! The way out of a lock. Both boots have `rbacd=off`, which a mount hides from the daemons that must run.

use super::locked::signers::*;
use crate::support::*;

fn hide_the_option() {
    sh("mkdir -p /t; echo quiet > /t/cmdline; mount --bind /t/cmdline /proc/cmdline").succeeds();
}

#[test]
fn boot_1_the_keys_are_lost() {
    hide_the_option();
    set_up();
    write(&locked(""));
    sign(&["sam", "sue"]);
    ctl("reload").succeeds();
    confirm(&["sam", "sue"]);
    write("");
    ctl("reload").exits(1);
    // Root cannot pass this boot off as one without rbacd.
    sh("unshare -m sh -c 'umount /proc/cmdline; rbacd'")
        .says("cannot write /var/lib/rbac/switched-off");
}

#[test]
fn boot_2_the_next_start_takes_the_file_as_it_is_and_reports_it() {
    sh("rbacd").succeeds().says("NOTHING IS ENFORCED");
    hide_the_option();
    daemon::start();
    ctl("status").succeeds().says("booted with rbacd=off").omits("binds root");
    logged(serde_json::json!({ "op": "switched-off" }));
    allowed(read(SECRET));
}
