//! A fleet of the last release, upgraded one host at a time. It comes last, since it replaces both hosts.

use anyhow::{Context, Result};
use rbac_rig::cluster::{PREFIX, blocks};
use rbac_rig::guests::{Guest, Pair};

use crate::{KEY, granting, is_refused, json, pair, reads};

const OLD: &str = "/rbac/old";
/// As the manual of 0.2 had them.
const OLD_PERMISSIONS: &str = "
etcdctl role grant-permission rbac-signer --prefix readwrite $prefix/
etcdctl role grant-permission rbac-host --prefix read $prefix/
etcdctl role grant-permission rbac-host --prefix write $prefix/common/
etcdctl role grant-permission rbac-host --prefix write $prefix/claims/
for host in $hosts; do
  etcdctl role delete rbac-of-$host
  etcdctl role add rbac-$host
  etcdctl role grant-permission rbac-$host write $prefix/hosts/$host
  etcdctl role grant-permission rbac-$host write $prefix/clocks/$host
  etcdctl role grant-permission rbac-$host --prefix write $prefix/sessions/$host/
  etcdctl user grant-role $host rbac-$host
done";

fn loses(guest: &mut Guest, role: &str) -> Result<()> {
    guest.wait_for(&format!("as ann rbacctl run --role {role} -- true 2>&1 | grep -E 'closed|disabled|suspended|not-assigned'"))
}

fn upgrade(guest: &mut Guest) -> Result<()> {
    guest.run("dpkg -i /guest/rbacd.deb")?;
    guest.wait_until_in_touch()
}

#[test]
fn no_event_of_0_2_and_no_revocation_meanwhile_is_lost() -> Result<()> {
    let pair = &mut *pair();
    let by_hand =
        |pair: &Pair, script: &str| pair.cluster.run_for(script, OLD, "db1 web1").map(drop);
    pair.each(|it| {
        it.run("systemctl stop rbacd; rbacd unload; dpkg -r rbacd; rm -r /var/lib/rbac")
    })?;
    by_hand(pair, OLD_PERMISSIONS)?;
    pair.each(|it| {
        it.run(&format!("sed -i 's|{PREFIX}|{OLD}|' /etc/rbac/*.toml; dpkg -i /guest/released.deb; systemctl start rbacd"))?;
        it.wait_until_in_touch()
    })?;
    let more = "roles.single.limits.concurrent = 1\nroles.given.allow.a = ['read']\nroles.lent.allow.a = ['read']\nroles.taken.allow.a = ['read']\nroles.bobs = {}\nusers.bob.roles = ['bobs']";
    pair.push(&granting(&["before", "on-old", "on-new", "single", "live", "later"], more), "")?;
    let Pair { db, web, .. } = pair;
    db.run("rbacctl deassign ann before; rbacctl assign ann given; rbacctl deassign ann later --after 1h")?;
    let (lent, taken) = (
        json(db, "rbacctl assign ann lent")?["id"].clone(),
        json(db, "rbacctl assign ann taken")?["id"].clone(),
    );
    db.hold("live", "ann", "live", "/srv/a")?;
    web.wait_for("rbacctl overrides | grep taken")?;

    let steps = blocks("Upgrade from 0.2", "bash")?;
    by_hand(pair, &[steps[0], blocks("Permissions", "bash")?[0]].concat())?;
    let Pair { db, web, .. } = pair;
    upgrade(db)?;
    for role in ["given", "lent", "taken", "on-old", "on-new"] {
        reads(db, role)?;
    }
    web.run(&format!(
        "rbacctl deassign ann on-old; rbacctl reset {taken}; rbacctl assign bob given"
    ))?;
    db.run(&format!("rbacctl deassign ann on-new; rbacctl reset {lent}"))?;
    for role in ["before", "on-old", "on-new", "lent", "taken"] {
        loses(db, role)?;
        loses(web, role)?;
    }
    db.exits(125, "as bob rbacctl run --role given -- true")?;
    db.hold("single", "ann", "single", "/srv/a")?;
    is_refused(web, "single", "concurrent")?;
    web.run("as bob rbacctl run --role bobs -- true")?;
    db.run("rbacctl suspend bob")?;
    web.wait_for("as bob rbacctl run --role bobs -- true 2>&1 | grep closed")?;

    upgrade(web)?;
    by_hand(pair, steps.get(1).context("the manual does not finish")?)?;
    pair.each(|it| {
        it.restart_daemon()?;
        it.wait_until_in_touch()?;
        ["before", "on-old", "on-new", "lent", "taken"]
            .iter()
            .try_for_each(|role| loses(it, role))?;
        it.run("rbacctl overrides | grep 'later.*pending'")?;
        reads(it, "given")
    })?;
    let Pair { db, web, .. } = pair;
    db.exits(1, "grep denied /run/live")?;
    db.run(&format!("rbacctl resume bob {KEY}"))?;
    web.wait_for("as bob rbacctl run --role bobs -- true")?;
    for role in ["before", "on-new"] {
        db.run(&format!("rbacctl assign ann {role} {KEY}"))?;
        web.wait_for(&format!("as ann rbacctl run --role {role} -- cat /srv/a"))?;
    }
    Ok(())
}
