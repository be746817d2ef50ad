//! What triggers make of another host's word.

use rbac_terms::{Deed, Raising};

use crate::rogue::Rogue;
use crate::support::*;

#[test]
fn another_hosts_loss_neither_fires_a_gain_as_it_ends_nor_holds_back_a_triggers_loss() -> Result<()>
{
    block_on(async {
        let mut fleet = Fleet::new(
            "roles = { a = {}, b.enabled = false, window.when = '13:00-14:00', writer = {} }
             triggers = [{ on = 'enable a', do = ['enable b'] }, { on = 'enable window', do = ['disable writer'] }]",
        )?;
        fleet.set_time("2027-03-03T12:59:54Z");
        let ([db], rogue) = (fleet.hosts(["db"]).await?, Rogue::of(&fleet).await?);
        rogue
            .post(rogue.order("root", Deed::Raise(rogue.raising("disable a", SECOND))), "")
            .await?;
        rogue.post(rogue.event("disable window"), "").await?;
        assert!(db.finds("disable a").await && db.finds("enable writer").await);
        db.sees("disable writer").await?;
        assert!(db.finds("enable a").await && db.finds("disable b").await);
        db.command_timed("disable a", "1s", "").await?;
        db.sees("enable b").await
    })
}

#[test]
fn an_activation_that_another_hosts_word_ends_fires_no_gain() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(
            "roles = { nurse = {}, locum.enabled = false, other = {} }\nusers.ann.roles = ['nurse']
             triggers = [{ on = 'deactivate nurse', do = ['enable locum', 'disable other'] }]",
        )?;
        let ([db], rogue) = (fleet.hosts(["db"]).await?, Rogue::of(&fleet).await?);
        for event in ["deactivate nurse", "disable nurse"] {
            let session = db.gets("ann", "nurse").await?;
            rogue
                .post(rogue.order("root", Deed::Raise(rogue.raising(event, 2 * SECOND))), "")
                .await?;
            db.loses(session, "nurse").await?;
            assert!(db.finds("disable locum").await && db.finds("disable other").await, "{event}");
        }
        db.close(db.gets("ann", "nurse").await?).await?;
        assert!(db.finds("enable locum").await);
        Ok(())
    })
}

#[test]
fn a_host_that_has_missed_all_of_a_timed_loss_still_fires_its_triggers() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(
            "roles = { x = {}, y = {}, z = {} }
             triggers = [{ on = 'disable x', do = ['disable y'], for = '8h' }, { on = 'disable x', do = ['disable z'] },
                         { on = 'enable x', do = ['enable z'] }, { on = 'event tick', do = ['disable z', 'disable y'], for = '1s', after = '1s' }]",
        )?;
        let ([up, mut down], rogue) =
            (fleet.hosts(["up", "down"]).await?, Rogue::of(&fleet).await?);
        down.daemon = None;
        up.command_timed("disable x", "1s", "").await?;
        up.sees("enable x").await?;
        let mut ancient = rogue.order(
            "root",
            Deed::Raise(Raising {
                from: Instant(0),
                priority: i64::MIN,
                ..rogue.raising("event tick", DAY)
            }),
        );
        ancient.scope.at = Instant(0);
        rogue.post(ancient, "").await?;
        down.join().await?;
        for host in [&up, &down] {
            assert!(
                host.finds("enable x").await
                    && host.finds("disable y").await
                    && host.finds("enable z").await
            );
        }
        Ok(())
    })
}

#[test]
fn a_host_that_was_down_keeps_no_gain_that_has_gone_meanwhile() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(crate::orders::POLICY)?;
        let [up, mut down] = fleet.hosts(["up", "down"]).await?;
        down.signs_as(&[]);
        down.command("assign dba to local").await?;
        up.command("assign dba to spared").await?;
        up.signs_as(&["ada"]);
        up.command("assign dba to guest").await?;
        assert!(down.finds("assign dba to guest").await);
        down.daemon = None;
        up.signs_as(&["bob"]);
        up.command("deassign * from ada").await?;
        let [signer] = fleet.hosts(["signer"]).await?;
        signer.command("assign * to ada").await?;
        signer.command("event open").await?;
        signer.command_timed("deassign dba from local", "1s", "").await?;
        let gate = signer.current().await?.state().overrides.standing()
            [&"enable gate".parse::<rbac_terms::Fact>()?][0]
            .id;
        signer.reset(gate).await?;
        signer.runs_for(3).await?;
        down.join().await?;
        for gain in ["assign dba to guest", "assign dba to local", "enable gate"] {
            assert!(!down.finds(gain).await, "{gain}");
        }
        assert!(down.finds("assign dba to spared").await && down.finds("disable idle").await);
        Ok(())
    })
}

#[test]
fn a_delayed_order_whose_author_has_gone_only_takes_away() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(crate::orders::POLICY)?;
        let ([web, db], rogue) = (fleet.hosts(["web", "db"]).await?, Rogue::of(&fleet).await?);
        web.signs_as(&["ada"]);
        web.command("deassign dba from ann").await?;
        web.command_timed("deassign dba from ann", "1s", "4s").await?;
        web.command_timed("event open", "", "4s").await?;
        db.hears().await?;
        db.reload(&policy(&crate::orders::POLICY.replace("<ada>", "<new>"))?).await?;
        web.sees("assign dba to ann").await?;
        assert!(web.finds("enable gate").await);
        db.sees("disable idle").await?;
        assert!(db.finds("deassign dba from ann").await && db.finds("disable gate").await);

        db.command("enable idle").await?;
        let [late] = fleet.hosts(["late"]).await?;
        let raising = Raising {
            delegation: Some("none".into()),
            from: rogue.now().plus(SECOND),
            ..rogue.raising("event open", DAY)
        };
        rogue.post(rogue.order("root", Deed::Raise(raising)), "").await?;
        let count = || {
            late.machine
                .notes
                .borrow()
                .iter()
                .filter(
                    |it| matches!(it, rbac_engine::Note::Happened { by, .. } if by == "root@rogue"),
                )
                .count()
        };
        wait_until("it has fallen due", async || count() == 1).await
    })
}

#[test]
fn one_hosts_word_on_the_time_shortens_no_loss_on_a_third() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(
            "roles = { a = {}, b = {} }\ntriggers = [{ on = 'event tick', do = ['disable b'], for = '1h' }]",
        )?;
        let [db, mut away] = fleet.hosts(["db", "away"]).await?;
        away.daemon = None;
        let (rogue, clocks) =
            (Rogue::of(&fleet).await?, format!("etcdctl get --prefix {PREFIX}/clocks/away"));
        wait_until("its lease has lapsed", async || fleet.cluster.sh(&clocks).unwrap().is_empty())
            .await?;
        let early = rogue.now().plus(-2 * HOUR);
        let lie = serde_json::json!({ "clock": early, "vote": early }).to_string();
        rogue.put(format!("{}rogue", rogue.keys.clocks()), lie).await?;
        db.runs_for(LEASE).await?;
        db.command("event tick").await?;
        away.join().await?;
        away.sees("disable b").await?;
        assert!(away.finds("enable a").await);
        Ok(())
    })
}
