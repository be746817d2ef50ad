//! The manual's certificates and roles, and what an etcd can hold.

use std::time::Duration;

use rbac_engine::Topic;
use rbac_fleet::etcd::Etcd;
use rbac_fleet::keys::Row;
use rbac_fleet::{fitness, hosts};

use crate::rogue::Rogue;
use crate::support::*;

const POLICY: &str =
    "roles = { once.user_limits.activations = 1, dba = {} }\nusers.ann.roles = ['once', 'dba']";

fn by_the_manual() -> Result<Fleet> {
    let cluster = Cluster::start(1, true, &[])?;
    cluster.admit(&["db1", "web1", "rogue"])?;
    Fleet::on(cluster, POLICY)
}

#[test]
fn a_host_writes_only_its_own_rows_and_none_once_it_is_retired() -> Result<()> {
    block_on(async {
        let fleet = by_the_manual()?;
        let ([db, web], rogue) = (fleet.hosts(["db1", "web1"]).await?, Rogue::of(&fleet).await?);
        db.uses("ann", "once").await?;
        let (keys, ann) = (&rogue.keys, Topic::User("ann".into()));
        let foreign = [
            keys.claims_of("db1", &ann)? + "ann/past",
            keys.old_claims_on(&ann)? + "db1/past",
            keys.post("db1", &Row::Member)?,
            keys.reports() + "db1",
            keys.clocks() + "db1",
            keys.session("db1", 1),
            keys.old_stamp(),
            keys.head(),
        ];
        for key in foreign {
            for outcome in [rogue.put(key.clone(), "").await, rogue.delete(key.clone()).await] {
                assert!(
                    format!("{:#}", outcome.unwrap_err()).contains("permission denied"),
                    "{key}"
                );
            }
        }
        for key in [keys.turn(&ann)?, keys.stamp()] {
            rogue.delete(key).await?;
            web.refuses("ann", "once", Reason::Activations).await;
        }
        rogue.claims("ann", Rogue::first_side("dba")).await?;

        let mut stranger = fleet.machine("h0", 0)?;
        stranger.start(true)?;
        stranger.down_for("permission denied").await?;

        fleet.cluster.follow("Retire a host", "rogue")?;
        assert!(rogue.claims("ann", None).await.is_err() && rogue.orders().await.is_err());
        web.command("disable dba").await?;
        db.sees("disable dba").await
    })
}

#[test]
fn no_hosts_certificate_opens_the_port_of_the_peers() -> Result<()> {
    let cluster = Cluster::start(1, true, &[])?;
    let ask = |name: &str| {
        let files = format!("-CAfile peer-ca.pem -cert {name}.pem -key {name}.key");
        let request = "printf 'GET /members HTTP/1.0\\r\\n\\r\\n'";
        cluster.sh(&format!(
            "{request} | openssl s_client -quiet -connect {}:2380 {files} | grep peerURLs",
            cluster.ip()
        ))
    };
    assert!(ask("db1").is_err() && ask("root").is_err());
    ask("peer").map(drop)
}

#[test]
fn a_certificate_of_version_1_is_named_as_the_cause() -> Result<()> {
    block_on(async {
        let fleet = by_the_manual()?;
        fleet.cluster.sh(
            "openssl req -new -key web1.key -subj /CN=web1 | openssl x509 -req -CA ca.pem -CAkey ca.key -out web1.pem
             openssl x509 -in web1.pem -noout -text | grep 'Version: 1'",
        )?;
        let mut web = fleet.machine("web1", 0)?;
        web.start(true)?;
        web.down_for("X.509 version 1").await?;
        fleet.hosts(["db1"]).await.map(drop)
    })
}

#[test]
fn an_etcd_that_does_not_keep_a_host_to_its_own_rows_is_found_out() -> Result<()> {
    block_on(async {
        for (fleet, is_open) in [(by_the_manual()?, false), (Fleet::new(POLICY)?, true)] {
            let host = fleet.machine("db1", 0)?;
            let etcd = Etcd::reach(&host.config, Duration::from_secs(30)).await?;
            let (version, faults) = fitness::examine(&etcd, &host.config).await?;
            let has = |words: &str| faults.iter().any(|it| it.fault.contains(words));
            println!("etcd {version} checks nested transactions: {}", !has("nested"));
            assert_eq!(
                (version.starts_with("3.5."), has("leases"), has("other hosts' claims")),
                (true, false, is_open)
            );
        }
        Ok(())
    })
}

#[test]
fn rows_that_cannot_be_read_hide_no_revocation() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let ([web, db], rogue) = (fleet.hosts(["web", "db"]).await?, Rogue::of(&fleet).await?);
        let (events, old) = (rogue.keys.events(), rogue.keys.old());
        let order = |name: &str| rogue.keys.post("rogue", &Row::Order(name.into())).unwrap();
        for key in [
            format!("{events}x"),
            format!("{events}rogue/x"),
            order("x"),
            format!("{old}x/y"),
            format!("{old}overrides/1"),
            rogue.keys.old_stamp(),
        ] {
            rogue.put(key, b"\xff nonsense".to_vec()).await?;
        }
        for number in 0..70 {
            rogue.put(order(&number.to_string()), vec![b' '; 1 << 20]).await?;
        }
        web.command("deassign dba from ann").await?;
        let [late] = fleet.hosts(["late"]).await?;
        assert!(
            db.finds("deassign dba from ann").await && late.finds("deassign dba from ann").await
        );
        late.uses("ann", "once").await
    })
}

#[test]
fn a_hundred_sessions_of_many_roles_are_listed() -> Result<()> {
    block_on(async {
        let roles = Vec::from_iter((0..120).map(|it| format!("role-{it}")));
        let declared: String = roles.iter().map(|it| format!("roles.{it} = {{}}\n")).collect();
        let fleet = Fleet::new(&format!("{declared}users.ann.roles = {roles:?}"))?;
        let (mut db, rogue) = (fleet.machine("db", 0)?, Rogue::of(&fleet).await?);
        db.start(false)?;
        for _ in 0..100 {
            db.open("ann", &Vec::from_iter(roles.iter().map(String::as_str))).await?;
        }
        db.join().await?;
        wait_until("all are listed", async || {
            hosts::sessions(&rogue.etcd, &rogue.keys).await.unwrap().len() == 100
        })
        .await?;
        assert_eq!(*db.member.as_ref().unwrap().last_failure.borrow(), "");
        Ok(())
    })
}

#[test]
fn a_role_is_counted_over_more_hosts_than_one_request_reads() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let rogue = Rogue::of(&fleet).await?;
        for hundred in 0..21 {
            let member = |it| {
                etcd_client::TxnOp::put(
                    rogue.keys.post(&format!("h{hundred}-{it}"), &Row::Member).unwrap(),
                    "",
                    None,
                )
            };
            rogue
                .etcd
                .transact(etcd_client::Txn::new().and_then(Vec::from_iter((0..100).map(member))))
                .await?;
        }
        let [first, last] = fleet.hosts(["a", "z"]).await?;
        last.uses("ann", "once").await?;
        first.refuses("ann", "once", Reason::Activations).await;
        Ok(())
    })
}
