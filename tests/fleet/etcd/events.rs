//! Run-time events and triggers.

use std::collections::BTreeSet;

use rbac_engine::Effect;

use crate::support::*;

const WARD: &str = "
roles = { doctor = {}, trainee.enabled = false, nurse.max_users = 2 }
users = { ann.roles = ['doctor', 'nurse'], bob.roles = ['trainee'] }
triggers = [{ on = 'activate doctor', do = ['enable trainee'] },
            { on = 'deactivate doctor', if = ['inactive doctor'], do = ['disable trainee'] },
            { on = 'event evacuate', do = ['deactivate nurse'] }]";

#[test]
fn an_event_holds_on_every_host_and_any_can_reset_it() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(WARD)?;
        let [a, b] = fleet.hosts(["a", "b"]).await?;
        let session = b.open("ann", &["nurse"]).await?;
        let id = a.command("deassign nurse from ann").await?.unwrap();
        b.loses(session, "nurse").await?;
        let [late] = fleet.hosts(["late"]).await?;
        late.refuses("ann", "nurse", Reason::AssignmentClosed).await;
        b.reset(id).await?;
        late.hears().await?;
        late.uses("ann", "nurse").await
    })
}

#[test]
fn max_users_counts_what_all_hosts_assign() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(WARD)?;
        let [a, b] = fleet.hosts(["a", "b"]).await?;
        let (x, y) = tokio::join!(a.command("assign nurse to cy"), b.command("assign nurse to di"));
        assert!(x.is_ok() != y.is_ok());
        is_refused(x.and(y), Reason::MaxUsers);
        Ok(())
    })
}

#[test]
fn an_activation_gives_only_on_its_host_and_takes_away_on_all() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(WARD)?;
        let [a, mut b, c] = fleet.hosts(["a", "b", "c"]).await?;
        let first = a.open("ann", &["doctor"]).await?;
        b.open("ann", &["doctor"]).await?;
        c.refuses("bob", "trainee", Reason::RoleDisabled).await;
        let training = b.open("bob", &["trainee"]).await?;
        a.close(first).await?;
        a.settled().await?;
        assert!(a.finds("disable trainee").await && b.finds("enable trainee").await);
        assert!(b.has(training, "trainee").await);

        c.share(BTreeSet::new(), |it| {
            it.command(Effect { priority: 0, ..effect("enable trainee").unwrap() }, None, None)
        })
        .await?;
        let training = c.open("bob", &["trainee"]).await?;
        b.daemon = None;
        c.loses(training, "trainee").await
    })
}

#[test]
fn a_host_takes_back_only_the_loss_that_its_own_activation_has_caused() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(
            "roles = { payer = {}, auditor = {} }\nusers.ann.roles = ['payer']
             triggers = [{ on = 'activate payer', do = ['disable auditor'] }, { on = 'deactivate payer', do = ['enable auditor'] }]",
        )?;
        let ([a, b], rogue) =
            (fleet.hosts(["a", "b"]).await?, crate::rogue::Rogue::of(&fleet).await?);
        let session = a.open("ann", &["payer"]).await?;
        for is_running in [true, false] {
            rogue.sights("payer", "ann", is_running).await?;
        }
        let [late] = fleet.hosts(["late"]).await?;
        for host in [&a, &b, &late] {
            assert!(host.finds("disable auditor").await);
        }
        a.close(session).await?;
        b.sees("enable auditor").await?;
        late.sees("enable auditor").await
    })
}

#[test]
fn a_host_that_hears_late_counts_from_when_it_happened() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(
            "roles = { door.enabled = false, gate.enabled = false, vault = {} }
             triggers = [{ on = 'event open', do = ['enable door'], for = '2s' }, { on = 'event open', do = ['enable gate'] },
                         { on = 'event open', do = ['disable vault'], after = '1s' }]",
        )?;
        let [a, mut down] = fleet.hosts(["a", "down"]).await?;
        down.daemon = None;
        a.command("event open").await?;
        assert!(a.finds("enable door").await);
        a.sees("disable door").await?;
        down.join().await?;
        let [late] = fleet.hosts(["late"]).await?;
        for host in [&down, &late] {
            assert!(host.finds("disable door").await && host.finds("disable vault").await);
        }
        assert!(down.finds("enable gate").await && late.finds("disable gate").await);
        Ok(())
    })
}

#[test]
fn a_deactivation_reaches_every_host_once() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(WARD)?;
        let [a, b] = fleet.hosts(["a", "b"]).await?;
        for _ in 0..2 {
            let session = b.open("ann", &["nurse"]).await?;
            b.set_clock(-SECOND / 100).await?;
            b.command("assign doctor to cy").await?;
            assert!(b.has(session, "nurse").await);
            a.command("event evacuate").await?;
            b.loses(session, "nurse").await?;
        }
        Ok(())
    })
}

#[test]
fn a_schedule_fires_a_trigger_once_whichever_hosts_are_up() -> Result<()> {
    block_on(async {
        let mut fleet = Fleet::new(
            "roles = { shift.when = '13:00-18:00', cover.enabled = false }
             triggers = [{ on = 'enable shift', do = ['enable cover'], after = '1h' }]",
        )?;
        fleet.set_time("2027-03-03T12:59:52Z");
        let [a, cut, mut dead] = fleet.hosts(["a", "cut", "dead"]).await?;
        let mut slow = fleet.machine("slow", -4 * SECOND)?;
        slow.join().await?;
        cut.wire.set(Wire::Cut);
        dead.daemon = None;
        for host in [&a, &cut, &slow] {
            host.until("it is past one", |engine| engine.now() > at("2027-03-03T13:00Z")).await?;
            assert_eq!(host.current().await?.state().overrides.pending().len(), 1);
        }
        let id = *a.current().await?.state().overrides.pending().keys().next().unwrap();
        a.reset(id).await?;
        cut.wire.set(Wire::Whole);
        dead.join().await?;
        for host in [&cut, &dead, &slow] {
            wait_until("it is in touch", async || host.command("enable shift").await.is_ok())
                .await?;
            assert!(host.current().await?.state().overrides.pending().is_empty());
        }
        Ok(())
    })
}

#[test]
fn a_duration_is_the_same_on_a_host_with_a_wrong_clock() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(WARD)?;
        let [a, _b] = fleet.hosts(["a", "b"]).await?;
        let suspension = Effect { lasting: "1h".parse().ok(), ..effect("disable nurse")? };
        a.share(BTreeSet::new(), |it| it.command(suspension.clone(), None, None)).await?;
        let mut ahead = fleet.machine("ahead", 400 * DAY)?;
        ahead.join().await?;
        ahead.command("assign doctor to cy").await?;
        a.sees("assign doctor to cy").await?;
        for host in [&a, &ahead] {
            host.refuses("ann", "nurse", Reason::RoleDisabled).await;
            let engine = host.current().await?;
            let ends = engine
                .state()
                .overrides
                .standing()
                .values()
                .flatten()
                .filter_map(|it| it.until.finite());
            assert!(ends.map(|it| it.since(engine.now())).all(|left| left < HOUR + 60 * SECOND));
        }
        Ok(())
    })
}

#[test]
fn more_changes_than_fit_a_transaction_arrive_whole() -> Result<()> {
    block_on(async {
        let effects: Vec<String> = (0..300).map(|it| format!("assign r to u{it}")).collect();
        let fleet = Fleet::new(&format!(
            "roles.r = {{}}\ntriggers = [{{ on = 'event all', do = {effects:?} }}]"
        ))?;
        let [a, b] = fleet.hosts(["a", "b"]).await?;
        a.command("event all").await?;
        let mut many = fleet.machine("many", 0)?;
        many.start(false)?;
        for number in 0..300 {
            many.command(&format!("deassign r from n{number}")).await?;
        }
        b.until("some have come", |engine| !engine.state().overrides.standing().is_empty()).await?;
        assert_eq!(b.current().await?.state().overrides.standing().len(), 300);
        many.join().await?;
        b.until("all have come", |engine| engine.state().overrides.standing().len() == 600).await?;
        Ok(())
    })
}
