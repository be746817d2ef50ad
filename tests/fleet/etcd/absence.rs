//! A host that comes back has lost what the others lost meanwhile.

use rbac_terms::Asked;

use crate::support::*;

const POLICY: &str = "
triggers = [{ on = 'disable x', do = ['disable y'] }, { on = 'enable off', do = ['disable z'] },
            { on = 'disable off', do = ['enable z'] }, { on = 'assign dba to guest', do = ['disable w'] },
            { on = 'deassign dba from ann', do = ['disable v'] }]
users = { ann.roles = ['dba', 'prod'], bob = { roles = ['boss'], keys = [<bob>] } }
[roles]
v = {}\nw = {}\nx = {}\ny = {}\nz = {}\ndba = {}\nboss = {}
off.enabled = false
prod.approval = { by = ['boss'] }";

async fn with_one_away() -> Result<(Fleet, Host, Host)> {
    let fleet = Fleet::new(POLICY)?;
    let [up, away] = fleet.hosts(["up", "away"]).await?;
    away.signs_as(&[]);
    Ok((fleet, up, away))
}

/// Both hosts are off meanwhile, and `up` is back first.
async fn let_pass(time: i64, up: &mut Host, away: &mut Host) -> Result<()> {
    up.daemon = None;
    for host in [&*up, &*away] {
        host.machine.skew.set(host.machine.skew.get() + time);
    }
    up.join().await?;
    up.runs_for(LEASE + 1).await?;
    away.join().await
}

async fn all_find(hosts: [&Host; 2], events: &[&str]) {
    for (host, event) in hosts.iter().flat_map(|host| events.iter().map(move |it| (host, it))) {
        assert!(host.finds(event).await, "{event} on {}", host.config.host());
    }
}

#[test]
fn what_was_raised_and_reset_meanwhile_fires_its_triggers() -> Result<()> {
    block_on(async {
        let (_fleet, up, mut away) = with_one_away().await?;
        away.command("assign boss to local").await?;
        away.daemon = None;
        for event in ["disable x", "assign dba to guest", "deassign boss from local"] {
            up.reset(up.command(event).await?.unwrap()).await?;
        }
        up.command("enable off").await?;
        up.command("disable off").await?;
        up.reset(up.command_timed("deassign dba from ann", "", "1s").await?.unwrap()).await?;
        up.runs_for(3).await?;
        away.join().await?;
        all_find([&up, &away], &["enable x", "disable y", "deassign dba from guest", "disable w"])
            .await;
        all_find([&up, &away], &["enable z", "enable v", "deassign boss from local"]).await;
        Ok(())
    })
}

#[test]
fn a_delayed_gain_fires_its_triggers_only_if_it_began() -> Result<()> {
    block_on(async {
        let (_fleet, up, mut away) = with_one_away().await?;
        away.daemon = None;
        up.reset(up.command_timed("enable off", "", "2s").await?.unwrap()).await?;
        let id = up.command_timed("assign dba to guest", "", "1s").await?.unwrap();
        up.sees("disable w").await?;
        up.reset(id).await?;
        up.runs_for(2).await?;
        away.join().await?;
        all_find([&up, &away], &["deassign dba from guest", "disable w", "enable z"]).await;
        Ok(())
    })
}

#[test]
fn what_ended_long_ago_has_had_its_effects() -> Result<()> {
    block_on(async {
        for days in [3, 100] {
            let (_fleet, mut up, mut away) = with_one_away().await?;
            away.command("assign boss to local").await?;
            away.command("assign boss to spared").await?;
            away.daemon = None;
            up.command_timed("disable x", "1h", "").await?;
            up.command_timed("deassign boss from local", "1h", "").await?;
            let_pass(days * DAY, &mut up, &mut away).await?;
            all_find([&up, &away], &["enable x", "disable y", "deassign boss from local"]).await;
            assert_eq!(away.finds("assign boss to spared").await, days == 3);
        }
        Ok(())
    })
}

#[test]
fn a_suspension_that_is_over_has_had_its_effects() -> Result<()> {
    block_on(async {
        let (_fleet, up, mut away) = with_one_away().await?;
        away.command_timed("assign boss to ann", "", "1h").await?;
        away.command_timed("assign boss to spared", "", "1h").await?;
        away.approve(away.request("ann", "prod", &Asked::default()).await?, "bob", "boss").await?;
        away.daemon = None;
        up.command_timed("deassign * from ann", "1s", "").await?;
        up.runs_for(2).await?;
        away.join().await?;
        all_find([&up, &away], &["assign dba to ann"]).await;
        away.refuses("ann", "prod", Reason::ApprovalNeeded).await;
        let pending = away.current().await?.state().overrides.pending().clone();
        let users = Vec::from_iter(pending.values().filter_map(|it| it.effect.event.user()));
        assert_eq!(users, [&"spared".into()]);
        Ok(())
    })
}

#[test]
fn what_happened_meanwhile_counts_in_its_order() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(
            "roles = { off.enabled = false, on.enabled = false, dba = {}, boss = {}, sole.max_users = 1, x = {} }
             triggers = [{ on = 'event go', if = ['enabled off'], do = ['assign dba to guest'] },
                         { on = 'enable off', do = ['disable x'] }, { on = 'assign sole to a', do = ['disable x'] },
                         { on = 'enable on', do = ['assign boss to guest'] }]",
        )?;
        let [up, mut away] = fleet.hosts(["up", "away"]).await?;
        away.daemon = None;
        for event in ["enable off", "assign sole to a"] {
            up.reset(up.command(event).await?.unwrap()).await?;
        }
        for event in ["event go", "assign sole to b", "enable on"] {
            up.command(event).await?;
        }
        up.signs_as(&[]);
        up.command_timed("deassign boss from guest", "1s", "").await?;
        up.runs_for(2).await?;
        away.join().await?;
        all_find([&up, &away], &["enable on", "assign sole to b", "disable x"]).await;
        all_find([&up, &away], &["deassign dba from guest", "deassign boss from guest"]).await;
        Ok(())
    })
}

#[test]
fn a_host_that_joins_takes_nothing_away_for_a_suspension_that_is_over() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(crate::orders::POLICY)?;
        let [up] = fleet.hosts(["up"]).await?;
        up.signs_as(&["ada", "bob"]);
        up.command("deassign * from lea").await?;
        up.command("assign * to lea").await?;
        up.command("deassign * from ann").await?;
        up.command_timed("deassign * from ann", "1s", "").await?;
        up.runs_for(2).await?;
        up.approve(up.request("ann", "prod", &Asked::default()).await?, "bob", "boss").await?;
        fleet.hosts(["early"]).await?[0].uses("ann", "prod").await?;

        let rotated = policy(&crate::orders::POLICY.replace("<ada>", "<new>"))?;
        up.reload(&rotated).await?;
        let rogue = crate::rogue::Rogue::of(&fleet).await?;
        wait_until("the lifted loss has gone", async || {
            rogue.copy_of("deassign * from lea").await.is_err()
        })
        .await?;
        let mut late = Host { policy: rotated, ..fleet.machine("late", 0)? };
        late.join().await?;
        late.uses("lea", "lead").await
    })
}
