//! The shipped example of a signed cheque, over ssh with forwarded agents.

use std::fs;

use serde_json::json;

use crate::support::*;

const PEOPLE: [&str; 3] = ["paula", "carl", "cora"];
const SSHD: &str = "ListenAddress 127.0.0.1:2215\nUsePAM yes\nStrictModes no\nPidFile $PWD/sshd.pid
HostKey $PWD/host\nAuthorizedKeysFile $PWD/%u.key.pub";

#[test]
fn a_cheque_takes_three_peoples_own_keys_and_root_can_stand_in_for_none() {
    let test = Test::new();
    add_users(PEOPLE);
    put("/srv/cheques/book");
    test.afterwards("kill $(cat sshd.pid); mv sshd.pam /etc/pam.d/sshd; rm -r /srv/cheques");
    let mut policy = fs::read_to_string("/usr/share/rbacd/policies/signed-cheque.toml").unwrap();
    for user in PEOPLE {
        let shipped =
            policy.split('"').find(|it| it.ends_with(&format!(" {user}"))).unwrap().to_owned();
        policy = policy.replace(&shipped, &new_key(user, ""));
    }
    write_policy(&policy);
    ctl("reload").succeeds();
    let agents = PEOPLE.map(|user| test.agent(&[user]));
    sh(&format!(
        "ip link set lo up; mkdir -p -m 755 /run/sshd; ssh-keygen -qt ed25519 -N '' -f host; echo \"{SSHD}\" > sshd.conf
         cp /etc/pam.d/sshd sshd.pam; printf 'account required pam_permit.so\\nauth required pam_permit.so\\nsession required pam_rbac.so\\n' > /etc/pam.d/sshd
         /usr/sbin/sshd -f $PWD/sshd.conf"
    ))
    .succeeds();
    wait_until("sshd listens", || fs::exists("sshd.pid").unwrap());
    let ssh = |user: &str, forwarding: &str, script: &str| {
        let agent = &agents[PEOPLE.iter().position(|it| *it == user).unwrap()];
        fs::write("script", script).unwrap();
        sh(&format!(
            "{agent} ssh -q {forwarding} -p 2215 -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null \
             -o KexAlgorithms=curve25519-sha256 {user}@127.0.0.1 sh -e < script"
        ))
    };

    let asked = ssh(
        "paula",
        "-A",
        "! rbacctl activate payer; rbacctl --json request payer --reason 'invoice 4711'",
    );
    let id = asked.succeeds().says("[approval-needed]").json()["id"].clone();
    let approve = format!("rbacctl activate controller; rbacctl approve {id}");
    let assigned = json("assign bob controller")["id"].clone();
    for who in ["carl", "carl --key paula.key", "bob"] {
        ctl(&format!("run --role controller --user {who} -- rbacctl approve {id}"))
            .exits(125)
            .says("[proof-needed]");
    }
    ctl(&format!("reset {assigned}")).succeeds();
    ssh("carl", "-A", &format!("rbacctl activate controller; SSH_AUTH_SOCK= rbacctl approve {id}"))
        .exits(1)
        .says("[proof-needed]");
    ssh("carl", "-a", &approve).exits(1).says("SSH_AUTH_SOCK is not set");
    ssh("carl", "-A", &approve)
        .succeeds()
        .says("payer for paula on guest, reason \"invoice 4711\"")
        .says("1 of 2");
    ssh("cora", "-A", &approve).succeeds().says("is approved");

    let pay = "echo 70,000 >> /srv/cheques/book";
    ctl(&format!("run --user paula --role payer -- sh -c '{pay}'"))
        .exits(125)
        .says("[proof-needed]");
    ssh("paula", "-A", &format!("! ({pay}); rbacctl activate payer; {pay}; cat /srv/cheques/book"))
        .succeeds()
        .says("Permission denied")
        .says("\n70,000");
    ssh("paula", "-A", "rbacctl activate payer").exits(1).says("[approval-needed]");

    logged(
        json!({ "op": "authenticate", "user": "paula", "fp": fingerprint("paula"), "result": "success" }),
    );
    for user in ["carl", "cora"] {
        logged(
            json!({ "op": "approve", "by": user, "fp": fingerprint(user), "result": "success" }),
        );
    }
    logged(json!({ "op": "authenticate", "user": "carl", "result": "failed" }));
}
