//! No host gives access on another, or undoes a loss there.

use rbac_engine::{Effect, Note, Order, Posted};
use rbac_terms::{Deed, Raising};

use crate::rogue::Rogue;
use crate::support::*;

pub const POLICY: &str = "
admins = ['admin']
objects.data = ['/data']
triggers = [{ on = 'event open', do = ['enable gate'] }, { on = 'event open', do = ['disable idle'] },
            { on = 'disable day', do = ['enable night'] }]
[roles]
admin = {}\ndba = {}\nboss = {}\nidle = {}\nday = {}\nnurse = {}
gate.enabled = false
night.enabled = false
off.enabled = false
prod.approval = { by = ['boss'], emergency = '1h' }
lead.administers = { assign = ['nurse'], users = ['guest'], for = '1h' }
[groups.ops]
roles = ['admin']
[users]
ada = { roles = ['admin'], keys = [<ada>] }
ann = { roles = ['dba', 'prod'], keys = [<ann>] }
bob = { roles = ['boss'], keys = [<bob>] }
cy = { roles = ['boss'] }
lea = { roles = ['lead'], keys = [<lea>] }
olga = { keys = [<olga>] }";

#[test]
fn each_kind_of_gain_holds_elsewhere_only_if_an_administrator_has_signed_it() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [web, db] = fleet.hosts(["web", "db"]).await?;
        web.signs_as(&["ann", "bob", "lea"]);
        let gains = [
            ("assign dba to guest", "assign dba to guest"),
            ("grant read on data to dba", "grant read on data to dba"),
            ("enable off", "enable off"),
            ("event open", "enable gate"),
            ("disable day", "enable night"),
        ];
        for (event, effect) in gains {
            web.command(event).await?;
            assert!(web.finds(effect).await && !db.finds(effect).await, "{event}");
        }
        assert!(db.finds("disable idle").await && db.finds("disable day").await);
        web.signs_as(&["ada"]);
        web.command("enable day").await?;
        for (event, effect) in gains {
            web.command(event).await?;
            assert!(db.finds(effect).await, "{event}");
        }
        let is_logged = |it: &Note| matches!(it, Note::Ordered { key, .. } if *key == keys::fingerprint(&keys::of("ada")));
        assert!(db.machine.notes.borrow().iter().any(is_logged));
        Ok(())
    })
}

#[test]
fn a_loss_is_lifted_elsewhere_only_by_a_signed_order() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [web, db] = fleet.hosts(["web", "db"]).await?;
        for (loss, way) in [
            ("deassign dba from ann", "reset"),
            ("deassign dba from ann", "assign dba to ann"),
            ("deassign * from ann", "assign * to ann"),
            ("disable dba", "event done"),
            ("disable dba", "shorten"),
        ] {
            for (signer, is_lifted) in [("ann", false), ("ada", true)] {
                web.signs_as(&[signer]);
                let (effect, awaited) =
                    (effect(loss)?, (way == "event done").then(|| "done".into()));
                let id = web
                    .share([].into(), |it| it.command(effect.clone(), None, awaited.clone()))
                    .await?;
                assert!(db.finds(loss).await);
                match way {
                    "reset" => web.reset(id.unwrap()).await?,
                    "shorten" => drop(web.command_timed(loss, "1s", "").await?),
                    event => drop(web.command(event).await?),
                }
                web.until("it is lifted here", |it| !is_so(it, loss)).await?;
                web.runs_for(i64::from(way == "shorten")).await?;
                assert_eq!(db.finds(loss).await, !is_lifted, "{way} by {signer}");
            }
        }
        let [late] = fleet.hosts(["late"]).await?;
        late.uses("ann", "dba").await
    })
}

#[test]
fn an_order_counts_once_for_its_own_fleet_and_as_it_was_signed() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let ([mut db], rogue) = (fleet.hosts(["db"]).await?, Rogue::of(&fleet).await?);
        let gain = "assign dba to guest";
        let mut foreign = rogue.event(gain);
        foreign.scope.fleet = "/rbac/testing".into();
        rogue.post(foreign, "ada").await?;
        let mut postdated = rogue.order("root", Deed::Raise(rogue.raising(gain, 2 * DAY)));
        postdated.scope.at = rogue.now().plus(DAY);
        rogue.post(postdated, "ada").await?;
        for signer in ["", "ann", "stranger"] {
            rogue.post(Order { user: "ada".into(), ..rogue.event(gain) }, signer).await?;
        }
        rogue.post(rogue.event("assign nurse to guest"), "ada").await?;
        let stolen = rogue.copy_of("assign nurse to guest").await?.signature;
        rogue
            .repost(&Posted { order: rogue.event(gain).into(), signature: stolen, end: None })
            .await?;
        assert!(!db.finds(gain).await && db.finds("assign nurse to guest").await);

        for (number, ending) in
            ["reset", "deassign", "deassign for a moment"].into_iter().enumerate()
        {
            let gain = format!("assign dba to u{number}");
            let id = db.command(&gain).await?.unwrap();
            let copy = rogue.copy_of(&gain).await?;
            match ending {
                "reset" => db.reset(id).await?,
                _ => drop(
                    db.command_timed(
                        &format!("deassign dba from u{number}"),
                        if number == 2 { "1s" } else { "" },
                        "",
                    )
                    .await?,
                ),
            }
            db.runs_for(1).await?;
            db.join().await?;
            rogue.repost(&copy).await?;
            let [late] = fleet.hosts([ending.replace(' ', "-").as_str()]).await?;
            assert!(!db.finds(&gain).await && !late.finds(&gain).await, "{ending}");
        }
        Ok(())
    })
}

#[test]
fn an_order_ends_with_its_key_or_its_authors_authority() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let ([db, trial], rogue) = (fleet.hosts(["db", "trial"]).await?, Rogue::of(&fleet).await?);
        rogue.post(rogue.event("assign dba to guest"), "ada").await?;
        rogue.post(rogue.event("event open"), "ada").await?;
        assert!(trial.finds("assign dba to guest").await && trial.finds("enable gate").await);
        trial.reload(&policy(&POLICY.replace("<ada>", "<new>"))?).await?;
        rogue.post(rogue.event("enable off"), "ada").await?;
        for gain in ["assign dba to guest", "enable off", "enable gate"] {
            assert!(!trial.finds(gain).await && db.finds(gain).await, "{gain}");
        }
        db.command("deassign admin from ada").await?;
        rogue.post(rogue.event("assign nurse to guest"), "ada").await?;
        assert!(!db.finds("assign nurse to guest").await && !db.finds("enable off").await);
        assert!(db.finds("disable gate").await && db.finds("disable idle").await);

        // Her own word on her groups would be worth nothing.
        let olga = rbac_terms::Person { name: "olga".into(), groups: vec!["ops".into()] };
        db.machine.directory.borrow_mut().insert("olga".into(), olga);
        rogue.post(rogue.event("assign idle to guest"), "olga").await?;
        assert!(
            db.finds("assign idle to guest").await && !trial.finds("assign idle to guest").await
        );
        Ok(())
    })
}

#[test]
fn a_delegates_key_gives_only_what_is_delegated() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let ([web, db], rogue) = (fleet.hosts(["web", "db"]).await?, Rogue::of(&fleet).await?);
        let as_lea = |event: &str, lasting: i64, priority: i64| {
            let raising = Raising {
                delegation: Some("lead".into()),
                priority,
                ..rogue.raising(event, lasting)
            };
            rogue.order("lea", Deed::Raise(raising))
        };
        let gain = "assign nurse to guest";
        rogue.post(rogue.event(gain), "lea").await?;
        for order in [
            as_lea("assign dba to guest", HOUR, 0),
            as_lea(gain, DAY, 0),
            as_lea(gain, HOUR / 2, 9),
        ] {
            rogue.post(order, "lea").await?;
        }
        assert!(!db.finds(gain).await && !db.finds("assign dba to guest").await);

        web.signs_as(&["lea"]);
        let session = web.open("lea", &["lead"]).await?;
        let (id, _) = web
            .share([].into(), |it| {
                it.command_as_delegate(session, gain.parse().unwrap(), [None; 2], None)
            })
            .await?;
        assert!(db.finds(gain).await);
        web.share([].into(), |it| it.reset_as_delegate(session, id.unwrap())).await?;
        assert!(!db.finds(gain).await);

        let id = db.command("deassign nurse from guest").await?.unwrap();
        let loss = rogue.copy_of("deassign nurse from guest").await?;
        let reset = Deed::Reset {
            id,
            event: "deassign nurse from guest".parse()?,
            from: rogue.now(),
            delegation: Some("lead".into()),
        };
        for mut order in [as_lea(gain, HOUR / 2, 0), rogue.order("lea", reset)] {
            order.scope.names.push(loss.order.digest());
            rogue.post(order, "lea").await?;
        }
        assert!(!db.finds(gain).await);
        db.reset(id).await?;
        assert!(db.finds(gain).await);
        Ok(())
    })
}

#[test]
fn deleting_rows_undoes_no_loss_and_they_are_posted_again() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let ([web, mut db], rogue) = (fleet.hosts(["web", "db"]).await?, Rogue::of(&fleet).await?);
        web.command("deassign dba from ann").await?;
        web.command_timed("disable nurse", "", "3s").await?;
        db.hears().await?;
        drop(web);
        fleet.cluster.sh(&format!(
            "etcdctl del --prefix {PREFIX}/events/; etcdctl del --prefix {PREFIX}/turns/"
        ))?;
        db.join().await?;
        assert!(db.finds("deassign dba from ann").await);
        wait_until("they are back", async || rogue.orders().await.unwrap().len() == 2).await?;
        let [late] = fleet.hosts(["late"]).await?;
        assert!(late.finds("deassign dba from ann").await && late.finds("enable idle").await);
        late.sees("disable nurse").await
    })
}

#[test]
fn a_host_with_another_policy_erases_no_delayed_event() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let ([mut db], mut web) = (fleet.hosts(["db"]).await?, fleet.machine("web", 0)?);
        web.policy = policy("roles.other = {}")?;
        web.join().await?;
        db.command_timed("deassign dba from ann", "", "2s").await?;
        db.command_timed("assign dba to guest", "", "2s").await?;
        db.uses("ann", "dba").await?;
        db.daemon = None;
        web.runs_for(5).await?;
        db.join().await?;
        web.reload(&fleet.policy).await?;
        for host in [&db, &web] {
            host.refuses("ann", "dba", Reason::AssignmentClosed).await;
        }
        assert!(db.finds("assign dba to guest").await);
        Ok(())
    })
}

#[test]
fn a_gain_does_not_lift_a_loss_that_its_author_has_not_seen() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [cut, db] = fleet.hosts(["cut", "db"]).await?;
        cut.wire.set(Wire::Cut);
        let loss: Effect = effect("deassign dba from guest")?;
        cut.locally(|it| it.command(loss, None, None)).await?;
        is_refused(
            cut.locally(|it| it.command(effect("enable off").unwrap(), None, None)).await,
            Reason::Offline,
        );
        db.command("assign dba to guest").await?;
        cut.wire.set(Wire::Whole);
        cut.settled().await?;
        let [late] = fleet.hosts(["late"]).await?;
        for host in [&cut, &db, &late] {
            assert!(host.finds("deassign dba from guest").await);
        }
        db.command("assign dba to guest").await?;
        assert!(cut.finds("assign dba to guest").await && late.finds("assign dba to guest").await);
        Ok(())
    })
}

#[test]
fn no_claim_gives_time_back_or_opens_a_wall() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(
            "roles = { x = {}, y = {}, timed.user_limits.total_time = '1s' }
             walls = [{ roles = ['x', 'y'] }]\nusers = { ann.roles = ['x', 'y', 'timed'], bob.roles = ['y'] }",
        )?;
        let ([web, db], rogue) = (fleet.hosts(["web", "db"]).await?, Rogue::of(&fleet).await?);
        web.loses(web.open("ann", &["timed"]).await?, "timed").await?;
        web.uses("ann", "x").await?;
        for claim in [Rogue::first_side("y"), rogue.refunds("ann").await?] {
            rogue.claims("ann", claim).await?;
            for host in [&web, &db] {
                host.refuses("ann", "y", Reason::Wall).await;
                host.refuses("ann", "timed", Reason::TotalTime).await;
            }
        }
        db.uses("ann", "x").await?;
        db.uses("bob", "y").await
    })
}

#[test]
fn saying_a_loss_again_reaches_a_host_that_had_lifted_it_and_a_lifted_one_is_deleted() -> Result<()>
{
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let ([mut web, mut db], rogue) =
            (fleet.hosts(["web", "db"]).await?, Rogue::of(&fleet).await?);
        web.signs_as(&[]);
        let id = db.command("deassign dba from ann").await?.unwrap();
        web.reset(id).await?;
        web.uses("ann", "dba").await?;
        let id = db.command("deassign dba from ann").await?.unwrap();
        assert!(web.finds("deassign dba from ann").await);
        db.reset(id).await?;
        let lifted = rogue.copy_of("deassign dba from ann").await?;
        (web.daemon, db.daemon) = (None, None);
        db.machine.skew.set(db.machine.skew.get() + 31 * DAY);
        db.join().await?;
        wait_until("it is deleted", async || !rogue.orders().await.unwrap().contains(&lifted)).await
    })
}

#[test]
fn an_old_named_event_cannot_be_made_to_count_again() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let ([db], rogue) = (fleet.hosts(["db"]).await?, Rogue::of(&fleet).await?);
        let dated = |days: i64| {
            let from = rogue.now().plus(days * DAY);
            let mut order = rogue.order(
                "root",
                Deed::Raise(Raising { from, ..rogue.raising("event open", i64::MAX) }),
            );
            order.scope.at = from.min(rogue.now());
            order
        };
        let (signed, mut later) = (dated(-40), dated(9));
        later.scope.kept = rogue.now().plus(3 * SECOND);
        rogue.post(signed.clone(), "ada").await?;
        rogue.post(later, "").await?;
        db.hears().await?;
        db.runs_for(LEASE).await?;
        rogue
            .delete(rogue.keys.post("rogue", &rbac_fleet::keys::Row::Order(signed.digest()))?)
            .await?;
        rogue.post(signed, "ada").await?;
        db.hears().await?;
        assert_eq!(
            db.machine
                .notes
                .borrow()
                .iter()
                .filter(|it| matches!(it, Note::Ordered { .. }))
                .count(),
            1
        );
        Ok(())
    })
}

#[test]
fn a_directory_that_hangs_holds_back_only_gains() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [web, db] = fleet.hosts(["web", "db"]).await?;
        db.machine.is_directory_hung.set(true);
        for event in ["assign dba to guest", "event open", "deassign dba from ann"] {
            web.command(event).await?;
        }
        assert!(db.finds("disable idle").await && db.finds("deassign dba from ann").await);
        assert!(!db.finds("assign dba to guest").await);
        db.machine.is_directory_hung.set(false);
        db.sees("assign dba to guest").await
    })
}

#[test]
fn no_signature_counts_by_groups_that_its_owner_had_once() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let ([hung, gone], rogue) =
            (fleet.hosts(["hung", "gone"]).await?, Rogue::of(&fleet).await?);
        for host in [&hung, &gone] {
            let olga = rbac_terms::Person { name: "olga".into(), groups: vec!["ops".into()] };
            host.machine.directory.borrow_mut().insert("olga".into(), olga);
        }
        rogue.post(rogue.event("enable off"), "olga").await?;
        assert!(hung.finds("enable off").await && gone.finds("enable off").await);
        let loss = rogue.event("deassign dba from ann");
        rogue.post(loss.clone(), "").await?;
        hung.hears().await?;
        hung.machine.is_directory_hung.set(true);
        gone.machine.directory.borrow_mut().remove("olga");
        let (event, from) = ("deassign dba from ann".parse()?, loss.scope.at);
        let mut reset = rogue.order("olga", Deed::Reset { id: 0, event, from, delegation: None });
        reset.scope.names.push(loss.digest());
        rogue.post(reset, "olga").await?;
        rogue.post(rogue.event("event open"), "olga").await?;
        for host in [&hung, &gone] {
            host.sees("disable idle").await?;
            assert!(host.finds("disable gate").await && host.finds("deassign dba from ann").await);
        }
        hung.machine.is_directory_hung.set(false);
        hung.sees("assign dba to ann").await
    })
}
