//! A ward lead at work, on the shipped example.

use serde_json::json;

use crate::passwords::{PASSWORD, add_user_with_password};
use crate::support::*;

#[test]
fn a_ward_lead_swaps_a_shift_and_can_do_nothing_else() {
    let test = Test::new();
    add_user_with_password("lena");
    add_users(["nina", "nils", "tom"]);
    append("/etc/group", "ward:x:915:lena,nina,nils\n");
    put("/srv/charts/file");
    test.afterwards("rm -r /srv/charts; sed -i /^ward:/d /etc/group");
    write_policy(&std::fs::read_to_string("/usr/share/rbacd/policies/ward.toml").unwrap());
    ctl("reload").succeeds();
    let hidden = json("assign bob trainee")["id"].clone();
    let roots = json("deassign lena nurse")["id"].clone();

    let mut lena = spawn_in("lena", &[], |parent| {
        ctl("assign nils nurse").exits(1).says("only an administrator");
        sh(&format!("echo {PASSWORD} | setsid -w rbacctl activate ward-lead")).succeeds();
        ctl("whoami").says("as ward-lead, may assign nurse to %ward");
        ctl("deassign nina nurse --for 8h").succeeds();
        let swap = json("assign nils nurse");
        assert!(swap["until"].is_string() && swap["delegation"] == "ward-lead", "{swap}");
        ctl("event round-starts").succeeds();
        parent.pause();

        for (command, why) in [
            ("assign bob nurse", "[not-delegated]"),
            ("assign nils trainee", "[not-delegated]"),
            ("assign nils nurse --for 13h", "within 12h"),
            ("assign lena nurse", "[delegate-gains]"),
            ("assign nils nurse --priority 9", "only an administrator"),
            ("grant ward-lead read charts", "[not-delegated]"),
            ("reload", "only an administrator"),
            (&format!("reset {hidden}"), "[not-delegated]"),
            (&format!("reset {roots}"), "[not-delegated]"),
        ] {
            ctl(command).exits(1).says(why);
        }
        ctl("overrides")
            .succeeds()
            .says("lena as ward-lead")
            .says("deassign nurse from lena")
            .omits("bob");
        ctl(&format!("reset {}", swap["id"])).succeeds();
    });
    let works = |user: &str, role: &str| {
        ctl_as(user, &format!("run --role {role} -- cat /srv/charts/file"))
    };
    lena.meanwhile(|| {
        works("nils", "nurse").succeeds();
        works("tom", "trainee").succeeds();
        works("nina", "nurse").exits(125);
    });
    lena.finish();
    works("nils", "nurse").exits(125);
    ctl("overrides").says("assign trainee to bob");

    logged(json!({ "op": "assign", "user": "nils", "by": "lena", "result": "success" }));
    logged(json!({ "op": "assign", "user": "lena", "by": "lena", "reason": "delegate-gains" }));
    logged(json!({ "op": "reset", "by": "lena", "target_id": roots, "reason": "not-delegated" }));
    for event in ["assign nurse to nils", "event round-starts", "reset"] {
        logged(json!({ "op": "administer", "role": "ward-lead", "by": "lena", "event": event }));
    }
    for it in json("overrides").as_array().unwrap() {
        ctl(&format!("reset {}", it["id"])).succeeds();
    }
}
