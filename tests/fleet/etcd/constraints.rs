//! Limits, DSD, walls and approvals hold across hosts.

use std::collections::BTreeSet;

use rbac_engine::{Opening, Proof, Topic};
use rbac_rig::simulated::opening;

use crate::support::*;

fn one_role(settings: &str) -> String {
    format!(
        "roles.r = {{ {settings} }}\nroles.free = {{}}\nusers = {{ ann.roles = ['r', 'free'], bob.roles = ['r'] }}"
    )
}

fn two_roles(constraint: &str) -> String {
    format!(
        "roles = {{ x = {{}}, y = {{}} }}\nusers = {{ ann.roles = ['x', 'y'], bob.roles = ['y'] }}\n{constraint}"
    )
}

#[test]
fn activations_and_concurrency_count_on_all_hosts() -> Result<()> {
    let cases = [
        ("user_limits = { activations = 2, per = 'week' }", Reason::Activations, true),
        ("limits = { activations = 2, per = 'week' }", Reason::Activations, false),
        ("user_limits.concurrent = 2", Reason::Concurrent, true),
        ("limits.concurrent = 2", Reason::Concurrent, false),
    ];
    for (limit, reason, is_per_user) in cases {
        block_on(async {
            let fleet = Fleet::new(&one_role(limit))?;
            let [a, b, c] = fleet.hosts(["a", "b", "c"]).await?;
            let first = a.open("ann", &["r"]).await?;
            b.open("ann", &["r"]).await?;
            for host in [&a, &b, &c] {
                host.refuses("ann", "r", reason).await;
            }
            assert_eq!(c.open("bob", &["r"]).await.is_ok(), is_per_user, "{limit}");
            a.close(first).await?;
            a.settled().await?;
            assert_eq!(
                c.open("ann", &["r"]).await.is_ok(),
                reason == Reason::Concurrent,
                "{limit}"
            );
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn of_hosts_that_ask_at_once_one_gets_the_last_place() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(&one_role("limits.concurrent = 1"))?;
        let [a, b, c] = fleet.hosts(["a", "b", "c"]).await?;
        let (x, y, z) =
            tokio::join!(a.open("ann", &["r"]), b.open("bob", &["r"]), c.open("ann", &["r"]));
        let (admitted, refused): (Vec<_>, _) = [x, y, z].into_iter().partition(Result::is_ok);
        assert_eq!(admitted.len(), 1);
        refused.into_iter().for_each(|it| is_refused(it, Reason::Concurrent));
        Ok(())
    })
}

#[test]
fn a_time_budget_is_shared_in_slices_and_used_up_whole() -> Result<()> {
    for limits in ["limits", "user_limits"] {
        block_on(async {
            let fleet = Fleet::new(&one_role(&format!("{limits}.total_time = '16s'")))?;
            let [a, b] = fleet.hosts(["a", "b"]).await?;
            let (x, y) = (a.open("ann", &["r"]).await?, b.open("ann", &["r"]).await?);
            a.loses(x, "r").await?;
            b.loses(y, "r").await?;
            b.settled().await?;
            a.settled().await?;
            // What one had reserved and the other could not have is still there.
            if let Ok(rest) = a.open("ann", &["r"]).await {
                a.loses(rest, "r").await?;
                a.settled().await?;
            }
            b.refuses("ann", "r", Reason::TotalTime).await;
            let used = |host: &Host| {
                host.machine.spans.borrow().values().map(|it| it.until - it.from).sum::<i64>()
            };
            let unused = 16 * SECOND - used(&a) - used(&b);
            assert!((0..SECOND / 1000).contains(&unused), "{unused}");
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_lost_host_wastes_one_slice() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(&one_role("user_limits.total_time = '1h'"))?;
        let [mut a, b] = fleet.hosts(["a", "b"]).await?;
        let started = since_boot()?;
        a.open("ann", &["r"]).await?;
        a.daemon = None;
        let ran = since_boot()? - started;
        b.open("ann", &["r"]).await?;
        let engine = b.current().await?;
        let used =
            engine.remaining(&engine.person("ann"), engine.policy().role_id("r")?)[0].time_used;
        assert!((1..=LEASE * SECOND + ran + since_boot()? - started).contains(&used), "{used}");
        Ok(())
    })
}

#[test]
fn a_new_period_renews_a_limit_and_ends_no_activation() -> Result<()> {
    block_on(async {
        let limits = "user_limits = { activations = 2, total_time = '30s', per = 'day' }";
        let mut fleet = Fleet::new(&one_role(limits))?;
        fleet.set_time("2027-03-03T23:59:52Z");
        let [a, b] = fleet.hosts(["a", "b"]).await?;
        let (x, y) = (a.open("ann", &["r"]).await?, b.open("ann", &["r"]).await?);
        b.refuses("ann", "r", Reason::Activations).await;
        a.until("it is past midnight", |engine| engine.now() > at("2027-03-04T00:00:01Z")).await?;
        assert!(a.has(x, "r").await && b.has(y, "r").await);
        b.gets("ann", "r").await.map(drop)
    })
}

#[test]
fn a_dsd_and_a_wall_follow_their_user() -> Result<()> {
    let cases = [
        ("dsd = [{ roles = ['x', 'y'], scope = 'user' }]", Reason::Dsd, true),
        ("dsd = [{ roles = ['x', 'y'], per = 'week' }]", Reason::Dsd, false),
        ("walls = [{ roles = ['x', 'y'] }]", Reason::Wall, false),
        ("walls = [{ roles = ['x', 'y'], lapses = '1h' }]", Reason::Wall, false),
    ];
    for (constraint, reason, ends_with_activation) in cases {
        block_on(async {
            let fleet = Fleet::new(&two_roles(constraint))?;
            let [a, b] = fleet.hosts(["a", "b"]).await?;
            let first = a.open("ann", &["x"]).await?;
            b.refuses("ann", "y", reason).await;
            b.uses("bob", "y").await?;
            b.uses("ann", "x").await?;
            a.close(first).await?;
            a.settled().await?;
            assert_eq!(b.open("ann", &["y"]).await.is_ok(), ends_with_activation, "{constraint}");
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_dsd_counts_what_only_the_other_host_has() -> Result<()> {
    block_on(async {
        let text = "roles = { lead = { juniors = ['x'], hosts = ['a'] }, x.hosts = ['a'], y = {} }
            users = { ann.roles = ['lead', 'y'], bob.roles = ['y'] }\ndsd = [{ roles = ['x', 'y'], scope = 'user' }]";
        let mut fleet = Fleet::new(text)?;
        let [a] = fleet.hosts(["a"]).await?;
        fleet.policy = rbac_rig::simulated::policy(text)?;
        std::sync::Arc::get_mut(&mut fleet.policy).unwrap().place_on("b", &[]);
        let [b] = fleet.hosts(["b"]).await?;
        b.refuses("ann", "lead", Reason::OtherHost).await;
        a.open("ann", &["lead"]).await?;
        b.refuses("ann", "y", Reason::Dsd).await;
        b.uses("bob", "y").await
    })
}

#[test]
fn an_approval_from_another_host_is_good_once() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(
            "roles = { r.approval.by = ['boss'], boss = {} }\nusers = { ann.roles = ['r'], bob = { roles = ['boss'], keys = [<bob>] } }",
        )?;
        let [a, b, c] = fleet.hosts(["a", "b", "c"]).await?;
        let id = a
            .share(BTreeSet::new(), |it| {
                it.request(&"ann".into(), &"r".into(), &Default::default())
            })
            .await?;
        a.refuses("ann", "r", Reason::ApprovalNeeded).await;
        b.approve(id, "bob", "boss").await?;
        let (x, y) = tokio::join!(a.open("ann", &["r"]), c.open("ann", &["r"]));
        assert!(x.is_ok() != y.is_ok());
        is_refused(x.and(y), Reason::ApprovalNeeded);
        Ok(())
    })
}

#[test]
fn a_default_role_waits_for_its_place_on_another_host() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(
            "roles.r.limits.concurrent = 1\nusers.ann = { roles = ['r'], default = ['r'] }",
        )?;
        let [a, b] = fleet.hosts(["a", "b"]).await?;
        let first = a.open("ann", &["r"]).await?;
        let login: Opening = opening("ann", &[]);
        let waiting = b.locally(|it| it.open_session(login, &Proof::default())).await?;
        b.settled().await?;
        assert!(!b.has(waiting, "r").await);
        a.close(first).await?;
        b.until("the role comes", |engine| has(engine, waiting, "r")).await
    })
}

#[test]
fn only_a_shared_role_costs_round_trips() -> Result<()> {
    block_on(async {
        let mut fleet = Fleet::new(&one_role("limits.concurrent = 9"))?;
        fleet.settings = "lease = '1h'".into();
        let [a] = fleet.hosts(["a"]).await?;
        let member = a.member.as_ref().unwrap();
        let before = member.round_trips();
        a.open("ann", &["r"]).await?;
        assert!((2..=3).contains(&(member.round_trips() - before)));
        let engine = a.current().await?.clone();
        let topics = |role| engine.topics_for(&engine.person("ann"), engine.policy().role_id(role));
        assert_eq!(topics("r"), [Topic::User("ann".into()), Topic::Role("r".into())].into());
        assert_eq!(topics("free"), [].into());
        Ok(())
    })
}

#[test]
fn no_clock_renews_what_others_have_used() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(&one_role("user_limits = { activations = 3, per = 'week' }"))?;
        let [mut a, b, c] = fleet.hosts(["a", "b", "c"]).await?;
        let (mut ahead, mut behind) =
            (fleet.machine("ahead", 30 * DAY)?, fleet.machine("behind", -30 * DAY)?);
        ahead.join().await?;
        behind.join().await?;
        for host in [&a, &b, &behind] {
            host.uses("ann", "r").await?;
        }
        (a.daemon, behind.daemon) = (None, None);
        let claims = format!("etcdctl get --prefix --keys-only {PREFIX}/claims/");
        wait_until("their leases have lapsed", async || {
            fleet.cluster.sh(&claims).unwrap().matches("/now").count() == 1
        })
        .await?;
        b.set_clock(14 * DAY).await?;
        for host in [&ahead, &b, &c, &b, &c] {
            host.refuses("ann", "r", Reason::Activations).await;
            host.uses("bob", "r").await.or_else(|it| it.downcast::<Refusal>().map(drop))?;
        }
        c.refuses("bob", "r", Reason::Activations).await;
        Ok(())
    })
}

#[test]
fn a_slow_clock_does_not_end_the_fleets_period() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(&one_role("user_limits = { activations = 1, per = 'day' }"))?;
        let [a, _b] = fleet.hosts(["a", "b"]).await?;
        let until_midnight = at("2027-03-03T00:00Z").since(a.machine.now()?);
        let mut slow = fleet.machine("slow", until_midnight - 6 * SECOND)?;
        slow.join().await?;
        slow.uses("ann", "r").await?;
        slow.until("its day has ended", |engine| engine.now() > at("2027-03-03T00:00:01Z")).await?;
        for host in [&a, &slow] {
            host.refuses("ann", "r", Reason::Activations).await;
        }
        a.uses("bob", "r").await
    })
}

#[test]
fn a_span_holds_on_every_host_until_a_suspension_on_any() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(
            "roles = { r.approval.by = ['boss'], boss = {}, plain = {} }\nusers = { ann.roles = ['r', 'plain'], bob = { roles = ['boss'], keys = [<bob>] } }",
        )?;
        let [a, b, c] = fleet.hosts(["a", "b", "c"]).await?;
        let asked = rbac_terms::Asked { lasting: "2h".parse().ok(), ..Default::default() };
        let id =
            a.share(BTreeSet::new(), |it| it.request(&"ann".into(), &"r".into(), &asked)).await?;
        c.refuses("ann", "r", Reason::ApprovalNeeded).await;
        b.approve(id, "bob", "boss").await?;
        let (here, there) = (a.open("ann", &["r"]).await?, c.open("ann", &["r", "plain"]).await?);
        b.command("deassign * from ann").await?;
        a.loses(here, "r").await?;
        c.loses(there, "plain").await?;
        b.command("assign * to ann").await?;
        c.gets("ann", "plain").await?;
        c.refuses("ann", "r", Reason::ApprovalNeeded).await;
        Ok(())
    })
}

#[test]
fn a_span_that_is_rejected_on_one_host_ends_on_another() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(
            "roles = { r.approval = { by = ['boss'], emergency = '1h' }, boss = {} }\nusers = { ann.roles = ['r'], bob = { roles = ['boss'], keys = [<bob>] } }",
        )?;
        let [a, b] = fleet.hosts(["a", "b"]).await?;
        let asked =
            rbac_terms::Asked { emergency: true, reason: "fire".into(), ..Default::default() };
        let id =
            a.share(BTreeSet::new(), |it| it.request(&"ann".into(), &"r".into(), &asked)).await?;
        let (taken, session) = (a.open("ann", &["r"]).await?, b.open("bob", &["boss"]).await?);
        b.share(BTreeSet::new(), |it| it.reject(id, &"bob".into(), Some(session))).await?;
        a.loses(taken, "r").await
    })
}
