//! Two real daemons on real kernels, and three members of etcd. The tests take turns on one pair.

mod orders;
mod upgrading;

use std::sync::{Mutex, MutexGuard, OnceLock};

use anyhow::Result;
use rbac_rig::cluster::PREFIX;
use rbac_rig::guests::{Guest, LEASE_SECONDS, Pair};
use rbac_rig::relay::Wire;
use serde_json::Value;

const KEY: &str = "--key /etc/rbac/signer";

fn pair() -> MutexGuard<'static, Pair> {
    static PAIR: OnceLock<Mutex<Pair>> = OnceLock::new();
    // etcd ends with the thread that started it.
    let join = || {
        let (sender, joined) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            sender.send(Pair::join().unwrap()).unwrap();
            loop {
                std::thread::park();
            }
        });
        Mutex::new(joined.recv().unwrap())
    };
    let mut pair = PAIR.get_or_init(join).lock().unwrap_or_else(|it| it.into_inner());
    let prepare = |guest: &mut Guest| {
        guest.wire.set(Wire::Whole);
        guest.run("systemctl kill -s CONT --kill-whom main rbacd; test -e /srv/a || echo text | tee /srv/a /srv/b")?;
        guest.wait_until_in_touch()
    };
    pair.each(prepare).unwrap();
    pair
}

/// ann can read `/srv/a` in each of these roles.
fn granting(roles: &[&str], more: &str) -> String {
    let grants: String =
        roles.iter().map(|it| format!("roles.{it}.allow.a = ['read']\n")).collect();
    format!("objects.a = ['/srv/a']\n{grants}users.ann.roles = {roles:?}\n{more}")
}

fn reads(guest: &mut Guest, role: &str) -> Result<()> {
    guest.run(&format!("as ann rbacctl run --role {role} -- cat /srv/a")).map(drop)
}

fn is_refused(guest: &mut Guest, role: &str, reason: &str) -> Result<()> {
    let printed = guest.exits(125, &format!("as ann rbacctl run --role {role} -- cat /srv/a"))?;
    assert!(printed.contains(&format!("[{reason}]")), "{printed}");
    Ok(())
}

fn json(guest: &mut Guest, command: &str) -> Result<Value> {
    Ok(serde_json::from_str(&guest.run(&format!("{command} --json"))?)?)
}

#[test]
fn the_demo_goes_as_told() -> Result<()> {
    rbac_rig::demo::play(&mut pair())
}

#[test]
fn a_revocation_on_one_host_stops_an_open_file_on_another() -> Result<()> {
    let pair = &mut *pair();
    pair.push(&granting(&["revoked", "spared"], "roles.spared.limits.concurrent = 5"), "")?;
    let Pair { db, web, .. } = pair;
    web.hold("revoked", "ann", "revoked", "/srv/a")?;
    web.hold("spared", "ann", "spared", "/srv/a")?;
    db.wait_for("rbacctl sessions --all-hosts | grep 'web1.*spared'")?;
    assert_eq!(json(db, "as bob rbacctl sessions --all-hosts")?, Value::Array(Vec::new()));
    let usage = json(db, "rbacctl usage")?;
    assert_eq!((&usage[0]["running"], &usage[0]["hosts"][0]), (&1.into(), &"web1".into()));

    let id = json(db, "rbacctl deassign ann revoked")?["id"].clone();
    let denied = web.wait_until_denied("revoked")?;
    web.wait_for(&format!(
        "perl -ne '$later = 1 if $_ > {denied} + 1; END {{ exit !$later }}' /run/spared"
    ))?;
    web.run("rbacctl overrides | grep 'deassign.*db1'")?;
    web.wait_for("rbacctl log | grep root@db1")?;
    web.run(&format!("rbacctl reset {id} {KEY}"))?;
    db.wait_for("as ann rbacctl run --role revoked -- cat /srv/a")
}

#[test]
fn a_revocation_reaches_a_host_that_cannot_store_it() -> Result<()> {
    let pair = &mut *pair();
    pair.push(&granting(&["unstored"], ""), "")?;
    let Pair { db, web, .. } = pair;
    web.run("as ann rbacctl run --role unstored -- sh -c 'while cat /srv/a; do touch /tmp/reads; sleep 0.2; done; touch /tmp/stopped' > /dev/null 2>&1 &")?;
    web.wait_for("test -e /tmp/reads")?;
    web.run("test ! -e /tmp/stopped; chattr +i /var/lib/rbac")?;
    db.run("rbacctl deassign ann unstored")?;
    let stopped = web.wait_for("test -e /tmp/stopped");
    web.run("chattr -i /var/lib/rbac")?;
    stopped.map(drop)
}

#[test]
fn a_shared_role_outlasts_a_restart_and_a_lost_member_but_not_a_frozen_daemon() -> Result<()> {
    let pair = &mut *pair();
    pair.push(&granting(&["single", "plain"], "roles.single.limits.concurrent = 1"), "")?;
    let Pair { db, web, cluster } = pair;
    web.hold("single", "ann", "single", "/srv/a")?;
    web.hold("plain", "ann", "plain", "/srv/a")?;
    let lease = LEASE_SECONDS as f64;
    let outlasts = |web: &mut Guest, name: &str, time: f64| {
        web.wait_for(&format!(
            "perl -ne '$over = 1 if /denied/ or $_ > {time}; END {{ exit !$over }}' /run/{name}"
        ))?;
        assert!(web.last_read(name)? > time, "`{name}` has ended");
        anyhow::Ok(())
    };
    cluster.kill(0);
    let lost = web.boot_clock()?;
    outlasts(web, "single", lost + lease)?;
    web.restart_daemon()?;
    let restarted = web.boot_clock()?;
    outlasts(web, "single", restarted + lease + 2.0)?;
    is_refused(db, "single", "concurrent")?;

    web.run("systemctl kill -s STOP --kill-whom main rbacd")?;
    let frozen = web.boot_clock()?;
    assert!(web.wait_until_denied("single")? <= frozen + lease);
    outlasts(web, "plain", frozen + lease)?;
    db.wait_for("as ann rbacctl run --role single -- cat /srv/a")
}

#[test]
fn a_policy_is_tried_on_some_hosts_and_goes_back_unless_confirmed() -> Result<()> {
    let pair = &mut *pair();
    pair.push(&granting(&["old"], ""), "")?;
    let printed = pair.push(&granting(&["new"], ""), "--hosts 'web*' --try 15s")?;
    assert!(printed.contains("on trial on `web*`"), "{printed}");
    pair.web.wire.set(Wire::Cut);
    reads(&mut pair.web, "new")?;
    is_refused(&mut pair.db, "new", "unknown-role")?;
    pair.web.run("rbacctl reload | grep -v confirmed; rbacctl status | grep 'on trial'")?;
    assert!(pair.web.exits(1, "rbacctl confirm")?.contains("rbacctl fleet confirm"));
    pair.web.wait_for("as ann rbacctl run --role old -- cat /srv/a")?;
    pair.web.wire.set(Wire::Whole);
    pair.web.wait_until_in_touch()?;
    // The signer goes by its own clock.
    pair.db.wait_for("fleet status | head -1 | grep -v 'on trial'")?;
    assert!(pair.db.exits(1, &format!("fleet confirm {KEY}"))?.contains("no policy is on trial"));

    pair.push(&granting(&["new"], ""), "--hosts 'web*' --try 1h")?;
    pair.db.run(&format!("fleet confirm {KEY}"))?;
    pair.each(|it| {
        reads(it, "new").and_then(|()| it.exits(1, "rbacctl status | grep 'on trial'"))
    })?;
    pair.db.run(&format!("fleet rollback {KEY}"))?;
    pair.each(|it| reads(it, "old"))
}

#[test]
fn a_host_refuses_a_policy_that_is_older_altered_unsigned_or_another_fleets() -> Result<()> {
    let pair = &mut *pair();
    let head = format!("{PREFIX}/policy/head");
    let save = |pair: &Pair, name: &str| {
        pair.cluster.sh(&format!("etcdctl get --print-value-only {head} | head -c -1 > {name}"))
    };
    pair.push(&granting(&["first"], ""), "")?;
    save(pair, "older")?;
    pair.push(&granting(&["second"], ""), "")?;
    save(pair, "current")?;
    pair.db.run(&format!(
        "sed 's|{PREFIX}|{PREFIX}/policy/other|' /etc/rbac/admin.toml > /etc/rbac/other.toml"
    ))?;
    pair.db
        .run(&format!("rbacctl --fleet /etc/rbac/other.toml fleet push /root/policy.toml {KEY}"))?;
    let forgeries = [
        ("cat older".into(), "this host has had"),
        ("sed 's/serial\\\\\":/&9/' current".into(), "none of `signers` has signed it"),
        ("echo 'version = 1'".into(), "it is not signed"),
        (
            format!("etcdctl get --print-value-only {PREFIX}/policy/other/policy/head"),
            "meant for the fleet",
        ),
    ];
    for (forgery, cause) in forgeries {
        pair.cluster.sh(&format!("{forgery} | etcdctl put {head}"))?;
        pair.web.wait_for(&format!("rbacctl status | grep 'ALARM.*{cause}'"))?;
        reads(&mut pair.web, "second")?;
    }
    pair.db.wait_for("fleet status | grep 'ALARM: web1.*meant for the fleet'")?;

    pair.web.wire.set(Wire::Cut);
    pair.db.wait_for("fleet status | grep 'web1.*OUT OF TOUCH'")?;
    pair.db.write("/root/policy.toml", &format!("version = 1\n{}", granting(&["third"], "")))?;
    assert!(
        pair.db.exits(1, &format!("fleet push /root/policy.toml {KEY}"))?.contains("out-of-touch")
    );
    let pieces = format!("$(etcdctl get --prefix --keys-only {PREFIX}/policy/texts/)");
    pair.cluster.sh(&format!(
        "for key in {pieces}; do etcdctl get --print-value-only $key | head -c -1 | sed s/third/forth/g | etcdctl put $key; done"
    ))?;
    pair.web.wire.set(Wire::Whole);
    pair.web.wait_for("rbacctl status | grep 'ALARM.*has been altered'")?;
    reads(&mut pair.web, "second")?;
    reads(&mut pair.db, "third")
}

#[test]
fn push_reports_a_host_that_refuses_and_needs_a_signer_and_its_certificate() -> Result<()> {
    let pair = &mut *pair();
    pair.push(&granting(&["sound"], ""), "")?;
    pair.web.run("ln -sfn /srv/a /srv/link")?;
    pair.db.write(
        "/root/twice.toml",
        &format!("version = 1\n{}", granting(&["twice"], "objects.b = ['/srv/link']")),
    )?;
    let printed = pair.db.exits(1, &format!("fleet push /root/twice.toml {KEY} --json"))?;
    let hosts = &serde_json::from_str::<Value>(&printed)?["hosts"];
    assert_eq!((&hosts[0]["result"], &hosts[1]["result"]), (&"accepted".into(), &"refused".into()));
    reads(&mut pair.web, "sound")?;
    reads(&mut pair.db, "twice")?;

    pair.db.run("rm -f /root/other*; ssh-keygen -q -t ed25519 -N '' -f /root/other")?;
    assert!(
        pair.db
            .exits(1, "fleet push /root/policy.toml --key /root/other")?
            .contains("is not one of them")
    );
    let as_host = format!("rbacctl fleet push /root/policy.toml {KEY}");
    assert!(pair.db.exits(2, &as_host)?.contains("permission denied"));
    Ok(())
}

#[test]
fn hosts_restricts_a_role_an_assignment_and_an_object() -> Result<()> {
    let pair = &mut *pair();
    let policy = "objects.a = ['/srv/a']\nobjects.b = { paths = ['/srv/b'], hosts = ['db*'] }
        roles.dba = { allow.a = ['read'], hosts = ['db*'] }\nroles.deployer.allow.a = ['read']
        users.ann.roles = ['dba', { role = 'deployer', hosts = ['web*'] }]";
    pair.push(policy, "")?;
    let Pair { db, web, .. } = pair;
    reads(db, "dba")?;
    is_refused(web, "dba", "other-host")?;
    reads(web, "deployer")?;
    is_refused(db, "deployer", "other-host")?;
    assert!(db.exits(1, "cat /srv/b")?.contains("Permission denied"));
    web.run("cat /srv/b").map(drop)
}

#[test]
fn a_host_boots_with_no_network_and_keeps_working_when_it_leaves() -> Result<()> {
    let pair = &mut *pair();
    let roles = ["free", "counted", "stopped", "local"];
    pair.push(&granting(&roles, "roles.counted.user_limits.activations = 9"), "")?;
    let Pair { db, web, .. } = pair;
    db.run("rbacctl disable stopped")?;
    web.wait_for("rbacctl overrides | grep stopped")?;
    web.wire.set(Wire::Cut);
    web.reboot()?;
    web.wait_for("rbacctl status | grep 'ALARM.*out of touch'")?;
    assert!(web.exits(1, "cat /srv/a")?.contains("Permission denied"));
    reads(web, "free")?;
    is_refused(web, "stopped", "role-disabled")?;
    is_refused(web, "counted", "offline")?;
    assert!(web.exits(1, "rbacctl enable stopped")?.contains("[offline]"));
    assert!(web.run("rbacctl disable local")?.contains("ONLY ON THIS HOST"));
    reads(db, "local")?;
    web.wire.set(Wire::Whole);
    db.wait_for("rbacctl overrides | grep 'local.*web1'")?;
    reads(web, "counted")?;

    web.run("cp /etc/rbac/fleet.toml /root/fleet.toml; echo nonsense >> /etc/rbac/fleet.toml")?;
    web.restart_daemon()?;
    web.wait_for("rbacctl status | grep 'ALARM: THIS HOST IS NOT IN ITS FLEET'")?;
    is_refused(web, "counted", "offline")?;
    web.run("sed -i /^..membership/d /var/lib/rbac/spare.jsonl")?;
    web.restart_daemon()?;
    web.wait_for("rbacctl status | grep 'ALARM: THIS HOST IS NOT IN ITS FLEET'")?;
    is_refused(web, "counted", "offline")?;

    web.run("rm /etc/rbac/fleet.toml")?;
    web.restart_daemon()?;
    web.wait_for("rbacctl status")?;
    reads(web, "counted")?;
    is_refused(web, "stopped", "role-disabled")?;
    assert!(web.exits(1, "cat /srv/a")?.contains("Permission denied"));
    web.run("rbacctl reload; cat /srv/a; cp /root/fleet.toml /etc/rbac")?;
    web.restart_daemon()?;
    web.wait_for("as ann rbacctl run --role counted -- cat /srv/a")
}
