//! Signing with the real `rbacctl`, and the faults of a host that only a real daemon has.

use anyhow::Result;
use rbac_rig::cluster::{NAME, SEEN_FROM_GUEST};
use rbac_rig::guests::Pair;

use crate::{KEY, granting, is_refused, json, pair, reads};

const ONLY_HERE: &str = "ONLY ON THIS HOST";

#[test]
fn an_administrator_signs_with_the_agent_and_is_told_when_nothing_has() -> Result<()> {
    let pair = &mut *pair();
    let more =
        "admins = ['admin']\nroles.admin = {}\nusers.bob = { roles = ['admin'], keys = [<bob>] }";
    pair.push(&granting(&["signed"], more), "")?;
    let Pair { db, web, .. } = pair;
    let id = json(web, "rbacctl deassign ann signed")?["id"].clone();
    db.wait_for("rbacctl overrides | grep 'deassign signed'")?;
    assert!(web.run(&format!("rbacctl reset {id}"))?.contains(ONLY_HERE));
    reads(web, "signed")?;
    let printed = web.run("rbacctl --json assign ann signed 2> /dev/null; rbacctl overrides")?;
    assert!(printed.contains("\"unsigned\"") && printed.contains("only here"), "{printed}");
    web.run("rm -f /root/other*; ssh-keygen -q -t ed25519 -N '' -f /root/other")?;
    assert!(
        web.exits(1, "rbacctl assign ann signed --key /root/other")?.contains("is not one of them")
    );
    web.run("rbacctl disable admin --for 1s")?;
    db.wait_for("rbacctl log | grep 'disable.*admin'")?;
    is_refused(db, "signed", "assignment-closed")?;

    let signing =
        "ssh-add -q - < /etc/rbac/bob && rbacctl run --role admin -- rbacctl assign ann signed";
    web.wait_for("as bob rbacctl run --role admin -- true")?;
    let printed = web.run(&format!("as bob ssh-agent sh -c '{signing}'"))?;
    assert!(
        printed.contains("signing `assign signed to ann`") && !printed.contains(ONLY_HERE),
        "{printed}"
    );
    db.wait_for("as ann rbacctl run --role signed -- cat /srv/a")?;
    db.wait_for("rbacctl --json log | tr -d ' \\n' | grep -o '{[^{}]*bob@web1[^{}]*SHA256[^{}]*}'")
}

#[test]
fn an_approval_on_a_host_that_cannot_store_it_says_what_is_so() -> Result<()> {
    let pair = &mut *pair();
    let more = "roles.gated.approval.by = ['boss']\nroles.boss = {}\nusers.bob = { roles = ['boss'], keys = [<bob>] }";
    pair.push(&granting(&["gated"], more), "")?;
    let Pair { db, web, .. } = pair;
    let id = json(db, "as ann rbacctl request gated --for 1h --reason full-disk")?["id"].clone();
    is_refused(db, "gated", "approval-needed")?;
    let approve = format!(
        "touch /tmp/ready; until test -e /tmp/full; do sleep 0.2; done; rbacctl approve {id} --key /etc/rbac/bob; echo exit $?"
    );
    web.run(&format!("as bob rbacctl run --role boss -- sh -c '{approve}' > /tmp/said 2>&1 &"))?;
    web.wait_for("test -e /tmp/ready")?;
    web.run("chattr +i /var/lib/rbac; touch /tmp/full")?;
    let said = web.wait_for("grep exit /tmp/said").and_then(|()| web.run("cat /tmp/said"));
    web.run("chattr -i /var/lib/rbac")?;
    assert!(said.as_ref().is_ok_and(|it| it.contains("exit 0")), "{said:?}");
    reads(db, "gated")?;
    db.wait_for("rbacctl log | grep 'approve.*bob@web1'")?;
    web.wait_for("rbacctl log | grep 'approve.*full-disk'")
}

#[test]
fn a_policy_that_a_host_has_refused_is_tried_again() -> Result<()> {
    let pair = &mut *pair();
    pair.push(&granting(&["before"], ""), "")?;
    let Pair { db, web, .. } = pair;
    for (role, options) in [("later", ""), ("tried", "--try 1h")] {
        let stall = "mkdir -p /srv/stalled; exec 9<> /dev/fuse; mount -i -t fuse -o fd=9,rootmode=40000,user_id=0,group_id=0 none /srv/stalled";
        web.run(&format!("{stall}; sleep 600 > /dev/null 2>&1 & echo $! > /run/server"))?;
        db.write(
            "/root/stalled.toml",
            &format!(
                "version = 1\n{}",
                granting(&[role], &format!("objects.b = ['/srv/stalled/{role}']"))
            ),
        )?;
        let pushed = db.exits(1, &format!("fleet push /root/stalled.toml {KEY} {options}"));
        let refused = is_refused(web, role, "unknown-role");
        web.run("kill $(< /run/server); umount -l /srv/stalled")?;
        assert!(pushed?.contains("refused"));
        refused?;
        web.wait_for(&format!("as ann rbacctl run --role {role} -- cat /srv/a"))?;
    }
    Ok(())
}

#[test]
fn a_host_connects_although_its_first_nameserver_is_dead() -> Result<()> {
    let pair = &mut *pair();
    let web = &mut pair.web;
    let files = "etc/rbac/fleet.toml etc/nsswitch.conf etc/resolv.conf etc/hosts";
    web.run(&format!(
        "tar -C / -cf /root/saved.tar {files}
        perl -MIO::Socket::INET -e 'my $deaf = IO::Socket::INET->new(LocalAddr => q(127.0.0.9:53), Proto => q(udp)); sleep 600' > /dev/null 2>&1 &
        echo $! > /run/server
        printf 'nameserver 127.0.0.9\\noptions timeout:6 attempts:1\\n' > /etc/resolv.conf
        sed -i 's/^hosts:.*/hosts: dns files/' /etc/nsswitch.conf
        echo {SEEN_FROM_GUEST} {NAME} >> /etc/hosts
        sed -i 's/{SEEN_FROM_GUEST}/{NAME}/g' /etc/rbac/fleet.toml
        until ss -uln | grep -q 127.0.0.9; do sleep 0.1; done
        ! timeout 5 getent ahosts {NAME}"
    ))?;
    let connected = web.restart_daemon().and_then(|()| web.wait_until_in_touch());
    web.run("kill $(< /run/server); tar -C / -xf /root/saved.tar")?;
    web.restart_daemon()?;
    connected?;
    let printed = web.run("rbacctl doctor | grep etcd")?;
    assert!(printed.contains("runs 3.5.") && !printed.contains("leases"), "{printed}");
    Ok(())
}
