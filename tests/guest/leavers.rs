//! People who leave a group or the company while they are logged in.

use crate::support::*;

#[test]
fn roles_end_with_the_group_or_the_account_and_no_reload() {
    let test = Test::with_files();
    let users = ["moved", "expired", "deleted", "stays"];
    test.afterwards("for user in moved expired stays; do userdel -f $user; done; groupdel eng");
    sh("groupadd eng; for user in moved expired deleted stays; do useradd -N -G eng $user; done")
        .succeeds();
    test.load(&format!("{STANDARD}[groups.eng]\nroles = ['reader']\n[users]\nexpired.roles = 'reader'\ndeleted.roles = 'reader'"));
    let mut sessions = users.map(|user| {
        spawn_in(user, &["reader"], move |parent| {
            allowed(read("secret/file"));
            parent.pause();
            assert_eq!(read("secret/file").is_ok(), user == "stays", "{user}");
        })
    });
    let [moved, expired, deleted, stays] = &mut sessions;
    let leave = || {
        sh("gpasswd -d moved eng; usermod -L -e 1 expired; userdel -f deleted").succeeds();
        ctl_as("expired", "run --role reader -- true").exits(125).says("has expired");
        wait_until("only one has the role", || {
            ctl("--json sessions").stdout.matches("\"reader\"").count() == 1
        });
    };
    moved.meanwhile(|| expired.meanwhile(|| deleted.meanwhile(|| stays.meanwhile(leave))));
    sessions.into_iter().for_each(|it| it.finish());
}
