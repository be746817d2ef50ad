//! The story of `cargo xtask demo --fleet`. It checks each of its own steps.

use anyhow::{Result, ensure};

use crate::guests::{Guest, LEASE_SECONDS, Pair};
use crate::relay::Wire;

const POLICY: &str = r#"
[objects]
ledger = ["/srv/ledger"]
manual = ["/srv/manual"]

[roles]
payer = { allow.ledger = ["read"], approval = { by = ["controller"] } }
controller = {}
auditor = { allow.ledger = ["read"], user_limits = { activations = 2, per = "year" } }
operator = { allow.ledger = ["read"], limits = { concurrent = 1 } }
staff = { allow.manual = ["read"] }

[users]
ann.roles = ["payer", "auditor", "operator", "staff"]
bob = { roles = ["controller", "operator"], keys = [<bob>] }
"#;

fn say(text: &str) {
    println!("\n# {text}");
}

fn show(guest: &mut Guest, user: &str, expected: u8, command: &str) -> Result<String> {
    println!("{user}@{}$ {command}", guest.name);
    let printed = guest.exits(expected, &format!("login {user} {command}"))?;
    print!("{printed}");
    Ok(printed)
}

fn refused(guest: &mut Guest, user: &str, role: &str, reason: &str) -> Result<()> {
    let printed = show(guest, user, 125, &format!("rbacctl run --role {role} -- cat /srv/ledger"))?;
    ensure!(printed.contains(&format!("[{reason}]")), "it was not refused for `{reason}`");
    Ok(())
}

pub fn play(pair: &mut Pair) -> Result<()> {
    pair.each(|it| {
        it.run("echo 'rent: 900' > /srv/ledger; echo 'press the red button' > /srv/manual")
    })?;
    say("Two hosts, three members of etcd, and one signed policy.");
    println!("admin$ rbacctl fleet push policy.toml");
    print!("{}", pair.push(POLICY, "")?);
    say("Each runs the packaged unit, and each command below is a login over ssh.");
    pair.each(|it| {
        show(it, "root", 0, "systemctl is-active rbacd")?;
        let printed = show(it, "ann", 0, "rbacctl whoami")?;
        ensure!(
            printed.starts_with("session ") || printed.contains(", session "),
            "the login has opened no session"
        );
        Ok(())
    })?;
    let Pair { db, web, .. } = pair;

    say("ann asks for a role on db1, and bob signs his approval on web1.");
    refused(db, "ann", "payer", "approval-needed")?;
    let request = show(db, "ann", 0, "rbacctl request payer --reason rent")?;
    let id: String = request
        .chars()
        .skip_while(|it| !it.is_ascii_digit())
        .take_while(char::is_ascii_digit)
        .collect();
    web.wait_for("rbacctl requests | grep rent")?;
    show(web, "bob", 0, "rbacctl run --role controller -- rbacctl requests")?;
    show(
        web,
        "bob",
        0,
        &format!("rbacctl run --role controller -- rbacctl approve {id} --key /etc/rbac/bob"),
    )?;
    show(db, "ann", 0, "rbacctl run --role payer -- cat /srv/ledger")?;
    refused(web, "ann", "payer", "approval-needed")?;

    say("Root on web1 makes bob an auditor, with no key. That stays on web1.");
    let printed = show(web, "root", 0, "rbacctl assign bob auditor")?;
    ensure!(printed.contains("ONLY ON THIS HOST"), "it does not say so");
    show(web, "bob", 0, "rbacctl run --role auditor -- cat /srv/ledger")?;
    refused(db, "bob", "auditor", "not-assigned")?;

    say("With a signer's key it holds on db1 too. Taking it away needs none.");
    show(web, "root", 0, "rbacctl assign bob auditor --key /etc/rbac/signer")?;
    show(db, "bob", 0, "rbacctl run --role auditor -- cat /srv/ledger")?;
    show(web, "root", 0, "rbacctl deassign bob auditor")?;
    refused(db, "bob", "auditor", "assignment-closed")?;

    say("ann may audit twice a year, wherever she logs in.");
    show(db, "ann", 0, "rbacctl run --role auditor -- cat /srv/ledger")?;
    show(web, "ann", 0, "rbacctl run --role auditor -- cat /srv/ledger")?;
    refused(db, "ann", "auditor", "activations")?;
    show(web, "ann", 0, "rbacctl usage")?;

    say("There is one operator at a time. ann is that on web1, and keeps reading an open file.");
    web.hold("demo", "ann", "operator", "/srv/ledger")?;
    refused(db, "bob", "operator", "concurrent")?;

    say(&format!("web1 is cut off. Its lease is {LEASE_SECONDS} seconds."));
    web.wire.set(Wire::Cut);
    let cut = web.boot_clock()?;
    let lasted = web.wait_until_denied("demo")? - cut;
    println!("ann@web1: her last read was {lasted:.1} s after the cut; then: Permission denied");
    ensure!(lasted <= LEASE_SECONDS as f64, "the role outlived its lease");
    refused(web, "ann", "operator", "offline")?;

    say("A role that concerns no other host still works there, and the place is free for bob.");
    show(web, "ann", 0, "rbacctl run --role staff -- cat /srv/manual")?;
    db.wait_for("as bob rbacctl whoami | grep 'on offer operator'")?;
    show(db, "bob", 0, "rbacctl run --role operator -- cat /srv/ledger")?;
    println!("admin$ rbacctl fleet status");
    print!("{}", db.run("fleet status")?);
    web.wire.set(Wire::Whole);
    web.wait_until_in_touch()
}
