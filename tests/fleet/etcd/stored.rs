//! What 0.2 wrote to etcd, and its `fleet.toml`. `tests/stored/record` has the acts behind them.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use etcd_client::{Txn, TxnOp};
use jiff::tz::TimeZone;
use rbac_fleet::config::Config;
use rbac_fleet::etcd::Etcd;
use rbac_fleet::hosts;
use rbac_fleet::release::{Release, digest};
use rbac_policy::load::load_snapshot;
use rbac_terms::RequestState;

use crate::support::*;

const SETTINGS: &str = include_str!("../../stored/0.2/fleet/fleet.toml");
/// Lines of a key, and of its value.
const ROWS: &str = include_str!("../../stored/0.2/fleet/etcd.txt");

fn settings() -> Result<Config> {
    Config::parse(SETTINGS, Path::new("/etc/rbac"))
}

/// The rows have no leases there, so their host `db1` stays in touch.
async fn etcd_of_0_2() -> Result<(Cluster, Etcd)> {
    let cluster = Cluster::start(1, false, &[])?;
    let config = Config::parse(&cluster.config("a", &cluster.addresses(), "")?, cluster.path())?;
    let etcd = Etcd::reach(&config, Duration::from_secs(60)).await?;
    let lines: Vec<&str> = ROWS.lines().collect();
    let rows: Vec<_> = lines.chunks(2).map(|row| TxnOp::put(row[0], row[1], None)).collect();
    etcd.transact(Txn::new().and_then(rows)).await?;
    Ok((cluster, etcd))
}

#[test]
fn the_settings_of_0_2_mean_the_same() -> Result<()> {
    let Config { endpoints, membership, tls, signers, .. } = settings()?;
    assert_eq!((endpoints, signers.len()), (vec!["https://127.0.0.1:2379".into()], 1));
    assert_eq!((&*membership.fleet, &*membership.host), (PREFIX, "db1"));
    assert_eq!((membership.lease, membership.max_offline), (90 * SECOND, Some(12 * HOUR)));
    let files = tls.map(|tls| [tls.ca, tls.cert, tls.key]).unwrap();
    assert_eq!(
        files,
        ["ca.pem", "host.pem", "host.key"].map(|name| Path::new("/etc/rbac").join(name))
    );
    Ok(())
}

#[test]
fn a_release_that_0_2_signed_is_accepted_with_its_three_policies() -> Result<()> {
    block_on(async {
        let (config, (_cluster, etcd)) = (settings()?, etcd_of_0_2().await?);
        let head = etcd.get(&config.keys.head()).await?.unwrap();
        let (release, _) = Release::verify(head.value(), &config)?;
        let altered = std::str::from_utf8(head.value())?.replace(r#"serial\":"#, r#"serial\":1"#);
        assert!(Release::verify(altered.as_bytes(), &config).is_err());

        let trial = release.trial_on("db1", at("2027-01-04T20:00Z")).unwrap();
        assert!(!trial.is_running(at("2027-01-04T22:00Z")));
        for (text, added) in [
            (release.previous.as_ref().unwrap(), [false, false]),
            (release.stable.as_ref().unwrap(), [true, false]),
            (&trial.text, [true, true]),
        ] {
            let snapshot = text.open(&text.download(&etcd, &config.keys).await?)?;
            let policy = load_snapshot(&snapshot, &TimeZone::UTC, release.signed).unwrap().policy;
            assert_eq!(["second", "on-trial"].map(|role| policy.roles.id(role).is_some()), added);
        }

        let report = &hosts::list(&etcd, &config.keys).await?["db1"].report.condition;
        assert_eq!(
            (&*report.release, report.serial, report.on_trial),
            ("0.2.0", release.serial, true)
        );
        assert_eq!(report.policy.as_ref(), Some(&trial.text.digest));
        assert_eq!((&report.answered, &report.refusal), (&Some(digest(head.value())), &None));
        Ok(())
    })
}

#[test]
fn a_new_host_is_bound_by_what_a_host_of_0_2_has_told_the_fleet() -> Result<()> {
    block_on(async {
        let (config, (cluster, etcd)) = (settings()?, etcd_of_0_2().await?);
        let sessions = hosts::sessions(&etcd, &config.keys).await?;
        let active: BTreeSet<String> = (sessions.iter())
            .flat_map(|(host, _, session)| {
                let user = &session.user;
                session
                    .activations
                    .iter()
                    .map(move |active| format!("{host} {user} {}", active.role))
            })
            .collect();
        let held =
            ["ann nurse", "ann signer", "ann viewer", "backup.service archivist", "bob operator"];
        assert_eq!(active, held.map(|held| format!("db1 {held}")).into());

        let (release, _) =
            Release::verify(etcd.get(&config.keys.head()).await?.unwrap().value(), &config)?;
        let text = release.stable.unwrap();
        let snapshot = text.open(&text.download(&etcd, &config.keys).await?)?;
        let mut fleet = Fleet::on(cluster, "")?;
        fleet.policy =
            Arc::new(load_snapshot(&snapshot, &TimeZone::UTC, release.signed).unwrap().policy);
        fleet.skew = release.signed.since(Instant(since_boot()?));
        fleet.settings = "lease = '90s'".into();
        let [host] = fleet.hosts(["db2"]).await?;

        for event in [
            "assign viewer to dan",
            "assign lead to dan",
            "deassign nurse from cat",
            "grant read on charts to viewer",
        ] {
            host.sees(event).await?;
        }
        let mut engine = host.current().await?.clone();
        let request = |id| {
            engine.state().requests.get(&id).map(|request| (request.state, request.approvers.len()))
        };
        assert_eq!(request(2), Some((RequestState::Pending, 1)));
        assert_eq!(request(3), Some((RequestState::Rejected, 0)));
        assert!(is_so(&engine, "disable trainee") && is_so(&engine, "enable payer"));
        for (time, event) in [("12:30", "enable trainee"), ("15:30", "disable payer")] {
            engine.advance(at(&format!("2027-01-04T{time}Z")));
            assert!(is_so(&engine, event), "{event}");
        }

        for (user, role, reason) in [
            ("ann", "bank-b", Reason::Wall),
            ("ann", "oil-b", Reason::Wall),
            ("ann", "inspector", Reason::Dsd),
            ("ann", "viewer", Reason::Activations),
            ("ann", "payer", Reason::ApprovalNeeded),
            ("cat", "operator", Reason::Concurrent),
        ] {
            host.refuses(user, role, reason).await;
        }
        for (user, role) in [
            ("ann", "bank-a"),
            ("ann", "oil-a"),
            ("ann", "cashier"),
            ("dan", "viewer"),
            ("dan", "payer"),
        ] {
            host.open(user, &[role]).await?;
        }
        host.command("event settled").await?;
        host.sees("deassign lead from dan").await?;

        // What is written there from now on may come from any host, so only its losses count.
        for (fact, value) in [("assign payer to eve", true), ("assign nurse to ann", false)] {
            let stack = format!(
                r#"[{{"id":9,"value":{value},"priority":1000001,"since":1,"until":{},"by":"root"}}]"#,
                i64::MAX
            );
            etcd.transact(Txn::new().and_then([TxnOp::put(
                format!("{PREFIX}/common/overrides/\"{fact}\""),
                stack,
                None,
            )]))
            .await?;
        }
        host.sees("deassign nurse from ann").await?;
        let [late] = fleet.hosts(["late"]).await?;
        for host in [&host, &late] {
            assert!(
                host.finds("assign viewer to dan").await
                    && !host.finds("assign payer to eve").await
            );
            assert!(host.finds("deassign lead from dan").await);
            host.refuses("dan", "payer", Reason::ApprovalNeeded).await;
        }

        fleet.cluster.sh(&format!("etcdctl del --prefix {PREFIX}/common/"))?;
        let [last] = fleet.hosts(["last"]).await?;
        last.sees("deassign nurse from cat").await?;
        last.refuses("ann", "bank-b", Reason::Wall).await;
        assert!(host.finds("assign viewer to dan").await);
        Ok(())
    })
}
