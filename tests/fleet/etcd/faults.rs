//! Partitions, etcd's own failures, and hosts that come and go.

use rbac_engine::Proof;

use crate::support::*;

const POLICY: &str = "
admins = ['admin']
roles = { single.limits.concurrent = 1, twice.user_limits.activations = 2, x = {}, y = {}, free = {}, admin = {} }
walls = [{ roles = ['x', 'y'] }]
users = { ann.roles = ['single', 'twice', 'x', 'y', 'free', 'admin'], bob.roles = ['single', 'y', 'free'] }";

#[test]
fn a_host_that_is_cut_off_gives_its_place_up_before_another_takes_it() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [a, b] = fleet.hosts(["a", "b"]).await?;
        let session = a.open("ann", &["single", "free"]).await?;
        a.runs_for(LEASE + 1).await?;
        assert!(a.has(session, "single").await);
        a.wire.set(Wire::Cut);
        let cut = since_boot()?;
        b.gets("bob", "single").await?;
        let span = |host: &Host| {
            host.machine.spans.borrow().values().find(|it| &*it.role == "single").cloned().unwrap()
        };
        assert!(span(&a).until <= (cut + LEASE * SECOND).min(span(&b).from));
        a.refuses("ann", "twice", Reason::Offline).await;
        a.open("bob", &["free"]).await?;
        assert!(a.has(session, "free").await);
        a.wire.set(Wire::Whole);
        a.gets("ann", "twice").await.map(drop)
    })
}

#[test]
fn after_max_offline_only_administrators_keep_their_roles() -> Result<()> {
    block_on(async {
        let mut fleet = Fleet::new(POLICY)?;
        fleet.settings += &format!("\nmax_offline = '{LEASE}s'");
        let [mut a] = fleet.hosts(["a"]).await?;
        let session = a.open("ann", &["free", "admin"]).await?;
        a.runs_for(LEASE + 1).await?;
        assert!(a.has(session, "free").await);
        a.wire.set(Wire::Cut);
        a.loses(session, "free").await?;
        a.start(true)?;
        a.refuses("bob", "free", Reason::Offline).await;
        assert!(a.has(session, "admin").await);
        a.open("ann", &["admin"]).await?;
        a.wire.set(Wire::Whole);
        a.gets("bob", "free").await.map(drop)
    })
}

#[test]
fn a_host_catches_up_on_what_etcd_has_compacted() -> Result<()> {
    block_on(async {
        let mut fleet = Fleet::new(POLICY)?;
        fleet.settings = "lease = '1h'".into();
        let [a] = fleet.hosts(["a"]).await?;
        let mut b = fleet.machine("b", 0)?;
        b.join().await?;
        let compact =
            "etcdctl compact --physical $(etcdctl get / -w fields | awk '/Revision/ { print $3 }')";
        wait_until("a watch has begun too late", async || {
            b.start(true).unwrap();
            // Its third request reads the events, and its fourth watches them from there.
            let member = b.member.clone().unwrap();
            while member.round_trips() < 3 {
                tokio::task::yield_now().await;
            }
            b.freeze(true);
            for event in ["disable twice", "enable twice", "disable free"] {
                a.command(event).await.unwrap();
            }
            fleet.cluster.sh(compact).unwrap();
            b.freeze(false);
            b.sees("disable free").await.unwrap();
            b.settled().await.unwrap();
            member.last_failure.borrow().contains("compacted")
        })
        .await?;
        b.settled().await?;
        a.command("enable free").await?;
        b.sees("enable free").await
    })
}

#[test]
fn a_transaction_that_timed_out_takes_no_place_whether_it_arrives_early_or_late() -> Result<()> {
    for fault in [Wire::Deaf, Wire::Mute] {
        block_on(async {
            let fleet = Fleet::new(POLICY)?;
            let [a, b] = fleet.hosts(["a", "b"]).await?;
            let engine = a.current().await?.clone();
            let topics = engine.topics_for(&engine.person("ann"), engine.policy().role_id("x"));
            let outcome = a.share(topics, |engine| {
                a.wire.set(fault);
                engine.open_session(rbac_rig::simulated::opening("ann", &["x"]), &Proof::default())
            });
            assert!(format!("{:#}", outcome.await.unwrap_err()).contains("no answer"));
            assert_eq!(b.open("ann", &["y"]).await.is_ok(), fault == Wire::Mute);
            a.wire.set(Wire::Rerouted);
            wait_until("it is back", async || a.command("enable free").await.is_ok()).await?;
            a.wire.set(Wire::Whole);
            b.gets("ann", "y").await?;
            a.refuses("ann", "x", Reason::Wall).await;
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_full_etcd_refuses_shared_roles_and_still_delivers() -> Result<()> {
    block_on(async {
        let fleet =
            Fleet::on(Cluster::start(1, false, &["--quota-backend-bytes", "4000000"])?, POLICY)?;
        let [a] = fleet.hosts(["a"]).await?;
        a.command("deassign free from bob").await?;
        let session = a.open("ann", &["single", "free"]).await?;
        fleet.cluster.sh("while yes | head -c 1000000 | etcdctl put /filler; do :; done")?;
        a.down_for("space exceeded").await?;
        a.refuses("ann", "twice", Reason::Offline).await;
        a.loses(session, "single").await?;
        assert!(a.has(session, "free").await);
        let mut late = fleet.machine("late", 0)?;
        late.start(true)?;
        late.sees("deassign free from bob").await?;
        fleet.cluster.sh(
            "etcdctl del /filler; etcdctl compact --physical $(etcdctl get / -w fields | awk '/Revision/ { print $3 }')
             etcdctl defrag; etcdctl alarm disarm",
        )?;
        a.gets("ann", "twice").await.map(drop)
    })
}

#[test]
fn a_restore_from_a_backup_loses_nothing_that_a_host_knows() -> Result<()> {
    block_on(async {
        let mut fleet = Fleet::new(POLICY)?;
        let [a, b] = fleet.hosts(["a", "b"]).await?;
        a.uses("ann", "twice").await?;
        fleet.cluster.back_up()?;
        a.uses("ann", "twice").await?;
        a.uses("ann", "x").await?;
        a.command("deassign free from bob").await?;
        b.sees("deassign free from bob").await?;
        fleet.cluster.kill_all();
        let loss = effect("disable admin")?;
        b.locally(|it| it.command(loss, None, None)).await?;
        fleet.cluster.restore()?;

        wait_until("the fleet admits again", async || {
            assert!(
                b.open("ann", &["twice"]).await.is_err() && b.open("ann", &["y"]).await.is_err()
            );
            b.open("bob", &["y"]).await.is_ok()
        })
        .await?;
        b.settled().await?;
        let [late] = fleet.hosts(["late"]).await?;
        late.refuses("ann", "twice", Reason::Activations).await;
        late.refuses("ann", "y", Reason::Wall).await;
        late.refuses("bob", "free", Reason::AssignmentClosed).await;
        late.refuses("ann", "admin", Reason::RoleDisabled).await;
        late.uses("ann", "free").await
    })
}

#[test]
fn a_host_notices_a_restore_though_it_has_written_nothing_since_the_backup() -> Result<()> {
    block_on(async {
        let mut fleet = Fleet::new(POLICY)?;
        fleet.settings = "lease = '1h'".into();
        let [mut a, b] = fleet.hosts(["a", "b"]).await?;
        fleet.cluster.back_up()?;
        a.uses("ann", "x").await?;
        a.command("deassign free from bob").await?;
        b.sees("deassign free from bob").await?;
        a.daemon = None;
        fleet.cluster.kill_all();
        fleet.cluster.restore()?;
        wait_until("it has noticed", async || {
            let refusal = b.open("ann", &["y"]).await.unwrap_err();
            refusal.to_string().contains("brought up to date")
        })
        .await
    })
}

#[test]
fn a_host_brings_its_past_when_it_joins_and_keeps_working_when_it_leaves() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [a] = fleet.hosts(["a"]).await?;
        let mut b = fleet.machine("b", 0)?;
        b.start(false)?;
        b.uses("ann", "x").await?;
        b.uses("ann", "twice").await?;
        b.command("deassign free from bob").await?;
        b.command("assign admin to bob").await?;
        let session = b.open("ann", &["single"]).await?;
        b.join().await?;
        a.refuses("ann", "y", Reason::Wall).await;
        a.refuses("bob", "single", Reason::Concurrent).await;
        a.uses("ann", "twice").await?;
        a.refuses("ann", "twice", Reason::Activations).await;
        a.sees("deassign free from bob").await?;
        a.refuses("bob", "admin", Reason::NotAssigned).await;

        b.start(false)?;
        a.gets("bob", "single").await?;
        assert!(b.has(session, "single").await);
        b.uses("ann", "twice").await?;
        b.refuses("bob", "free", Reason::AssignmentClosed).await;
        Ok(())
    })
}

#[test]
fn a_reinstalled_host_erases_nothing() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [old, other] = fleet.hosts(["a", "other"]).await?;
        old.uses("ann", "x").await?;
        old.uses("ann", "twice").await?;
        drop(old);
        let [new] = fleet.hosts(["a"]).await?;
        new.uses("ann", "twice").await?;
        for host in [&new, &other] {
            host.refuses("ann", "y", Reason::Wall).await;
            host.refuses("ann", "twice", Reason::Activations).await;
        }
        Ok(())
    })
}

#[test]
fn of_two_hosts_with_one_name_one_is_told() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [first, second] = fleet.hosts(["a", "a"]).await?;
        first.down_for("another host goes by the name").await?;
        first.refuses("ann", "single", Reason::Offline).await;
        second.gets("ann", "single").await.map(drop)
    })
}

#[test]
fn an_unreadable_claim_closes_only_its_own_roles() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [mut a] = fleet.hosts(["a"]).await?;
        let (anns, bobs) = (a.open("ann", &["x"]).await?, a.open("bob", &["y"]).await?);
        fleet.cluster.sh(&format!(
            r#"etcdctl put '{PREFIX}/claims/of/a/{{"user":"ann"}}/ANN/past' nonsense"#
        ))?;
        a.start(true)?;
        a.loses(anns, "x").await?;
        a.refuses("ann", "x", Reason::Offline).await;
        a.runs_for(1).await?;
        assert!(a.has(bobs, "y").await);
        Ok(())
    })
}

#[test]
fn a_claim_that_etcd_stored_and_the_daemon_did_not_is_withdrawn() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [mut a, b] = fleet.hosts(["a", "b"]).await?;
        let mut engine = a.current().await?.clone();
        let topics = engine.topics_for(&engine.person("ann"), engine.policy().role_id("x"));
        let mut turn = a.member.as_ref().unwrap().consult(topics).await?;
        turn.brief(&mut engine, a.machine.skew.get());
        engine.open_session(rbac_rig::simulated::opening("ann", &["x"]), &Proof::default())?;
        assert_eq!(turn.record(&mut engine).await?, rbac_fleet::member::Recorded::Stored);
        a.daemon = None;
        drop(turn);
        b.refuses("ann", "y", Reason::Wall).await;
        a.start(true)?;
        b.gets("ann", "y").await.map(drop)
    })
}

#[test]
fn a_suspension_that_ran_out_while_cut_off_is_not_imposed_later() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [a, b] = fleet.hosts(["a", "b"]).await?;
        b.wire.set(Wire::Cut);
        for (event, lasting) in [("disable free", "1s"), ("disable admin", "1h")] {
            let loss = rbac_engine::Effect { lasting: lasting.parse().ok(), ..effect(event)? };
            b.locally(|it| it.command(loss, None, None)).await?;
        }
        b.sees("enable free").await?;
        b.wire.set(Wire::Whole);
        a.sees("disable admin").await?;
        let is_imposed = |it: &rbac_engine::Note| matches!(it, rbac_engine::Note::Happened { event, .. } if event.to_string() == "disable free");
        assert!(a.finds("enable free").await && !a.machine.notes.borrow().iter().any(is_imposed));
        Ok(())
    })
}

#[test]
fn a_restore_undoes_no_loss_although_a_host_that_was_down_connects_first() -> Result<()> {
    block_on(async {
        let mut fleet = Fleet::new(POLICY)?;
        let [a, mut down] = fleet.hosts(["a", "down"]).await?;
        let id = a.command("assign admin to bob").await?.unwrap();
        down.sees("assign admin to bob").await?;
        down.daemon = None;
        fleet.cluster.back_up()?;
        a.command("deassign free from bob").await?;
        a.reset(id).await?;
        a.wire.set(Wire::Cut);
        fleet.cluster.restore()?;
        down.join().await?;
        down.command("disable y").await?;
        a.wire.set(Wire::Whole);
        let [late] = fleet.hosts(["late"]).await?;
        for host in [&a, &down, &late] {
            for loss in ["deassign free from bob", "deassign admin from bob", "disable y"] {
                host.sees(loss).await?;
            }
        }
        late.open("ann", &["free"]).await.map(drop)
    })
}

#[test]
fn a_host_that_joins_brings_the_losses_of_its_triggers() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(&format!(
            "triggers = [{{ on = 'event shut', do = ['disable free'] }}]{POLICY}"
        ))?;
        let ([a], mut b) = (fleet.hosts(["a"]).await?, fleet.machine("b", 0)?);
        b.start(false)?;
        b.command("event shut").await?;
        b.join().await?;
        assert!(
            a.finds("disable free").await
                && b.finds("disable free").await
                && a.finds("enable x").await
        );
        Ok(())
    })
}

#[test]
fn unless_told_otherwise_roles_end_after_a_day_out_of_touch() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [a] = fleet.hosts(["a"]).await?;
        let session = a.open("ann", &["free", "admin"]).await?;
        let mut engine = a.current().await?.clone();
        for (hours, is_kept) in [(23, true), (1, false)] {
            engine.advance(engine.now().plus(hours * HOUR));
            assert_eq!(
                (has(&engine, session, "free"), has(&engine, session, "admin")),
                (is_kept, true)
            );
        }
        Ok(())
    })
}

#[test]
fn an_unsent_loss_is_posted_although_an_older_state_has_been_restored() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [a] = fleet.hosts(["a"]).await?;
        let mut engine = a.current().await?.clone();
        let mut older = engine.state().clone();
        assert!(!engine.has_unsent());
        engine.command(effect("deassign free from bob")?, None, None)?;
        older.restore(engine.state().revocations().unwrap());
        let restored =
            Engine::restore_in(fleet.policy.clone(), older, Some(a.config.membership.clone()));
        assert!(is_so(&restored, "deassign free from bob"));
        assert_eq!(restored.posts(&Default::default(), &Default::default(), false).orders.len(), 1);
        Ok(())
    })
}
