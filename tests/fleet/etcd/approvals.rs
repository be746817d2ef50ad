//! Requests and their approvals, from hosts that may be lying.

use rbac_engine::{End, Note, Posted};
use rbac_terms::{Asked, Asking, Deed};

use crate::orders::POLICY;
use crate::rogue::Rogue;
use crate::support::*;

fn span() -> Asked {
    Asked { lasting: "2h".parse().ok(), ..Asked::default() }
}

#[test]
fn an_approval_holds_elsewhere_only_as_an_approver_has_signed_it() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let ([web, db], rogue) = (fleet.hosts(["web", "db"]).await?, Rogue::of(&fleet).await?);
        let id = web.request("ann", "prod", &span()).await?;
        web.approve(id, "cy", "boss").await?;
        web.uses("ann", "prod").await?;
        let deed = web.current().await?.deed_of_approval(id, "");
        let asked = rogue.orders().await?.pop().unwrap().order.digest();
        let Deed::Approve { request, requester, role, reason, .. } = deed.clone() else { panic!() };
        let shorter = Deed::Approve {
            request,
            requester,
            role,
            reason,
            lasting: "1m".parse().ok(),
            from: None,
            emergency: false,
            comment: String::new(),
        };
        for (user, signer, deed) in [
            ("bob", "", &deed),
            ("bob", "ann", &deed),
            ("ann", "ann", &deed),
            ("ada", "ada", &deed),
            ("bob", "bob", &shorter),
        ] {
            let mut order = rogue.order(user, deed.clone());
            order.scope.names.push(asked.clone());
            rogue.post(order, signer).await?;
        }
        db.refuses("ann", "prod", Reason::ApprovalNeeded).await;

        let mut order = rogue.order("bob", deed);
        order.scope.names.push(asked);
        rogue.post(order, "bob").await?;
        let session = db.open("ann", &["prod"]).await?;
        assert!(
            db.machine
                .notes
                .borrow()
                .iter()
                .any(|it| matches!(it, Note::Decided { by, .. } if by == "bob@rogue"))
        );
        web.command("deassign boss from bob").await?;
        db.loses(session, "prod").await
    })
}

#[test]
fn an_approval_reaches_a_host_on_which_its_request_has_expired() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(&POLICY.replace("emergency = '1h'", "expires = '3s'"))?;
        let [web, mut db] = fleet.hosts(["web", "db"]).await?;
        let id = web.request("ann", "prod", &span()).await?;
        db.hears().await?;
        db.daemon = None;
        web.approve(id, "bob", "boss").await?;
        web.runs_for(3).await?;
        db.join().await?;
        db.uses("ann", "prod").await
    })
}

#[test]
fn a_span_begins_at_once_on_a_host_whose_clock_is_a_little_slow() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let ([web], mut slow) = (fleet.hosts(["web"]).await?, fleet.machine("slow", -60 * SECOND)?);
        slow.join().await?;
        let id = web.request("ann", "prod", &span()).await?;
        slow.refuses("ann", "prod", Reason::ApprovalNeeded).await;
        web.approve(id, "bob", "boss").await?;
        slow.uses("ann", "prod").await
    })
}

#[test]
fn a_host_with_a_wrong_clock_that_starts_alone_spends_no_approval_again() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let ([mut a, mut b], mut ahead) =
            (fleet.hosts(["a", "b"]).await?, fleet.machine("ahead", 10 * DAY)?);
        ahead.join().await?;
        let id = ahead.request("ann", "prod", &Asked::default()).await?;
        ahead.approve(id, "bob", "boss").await?;
        a.hears().await?;
        (a.daemon, b.daemon, ahead.daemon) = (None, None, None);
        fleet.cluster.sh(&format!("etcdctl del --prefix {PREFIX}/clocks/"))?;
        ahead.join().await?;
        ahead.wire.set(Wire::Cut);
        ahead.daemon = None;
        fleet.cluster.sh(&format!("etcdctl del --prefix {PREFIX}/clocks/"))?;
        a.join().await?;
        b.join().await?;
        a.uses("ann", "prod").await?;
        ahead.wire.set(Wire::Whole);
        ahead.join().await?;
        ahead.refuses("ann", "prod", Reason::ApprovalNeeded).await;
        Ok(())
    })
}

#[test]
fn an_emergency_holds_where_its_user_takes_it_and_is_reviewed_for_all() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(POLICY)?;
        let [web, db] = fleet.hosts(["web", "db"]).await?;
        let asked = Asked { emergency: true, reason: "fire".into(), ..Asked::default() };
        let id = web.request("ann", "prod", &asked).await?;
        web.uses("ann", "prod").await?;
        db.refuses("ann", "prod", Reason::ApprovalNeeded).await;
        assert_eq!(db.request("ann", "prod", &asked).await?, id);
        let session = db.open("ann", &["prod"]).await?;

        let boss = web.open("cy", &["boss"]).await?;
        web.share([].into(), |it| it.reject(id, &"cy".into(), Some(boss))).await?;
        db.loses(session, "prod").await?;
        is_refused(db.request("ann", "prod", &asked).await, Reason::ApprovalNeeded);
        let [other] = fleet.hosts(["other"]).await?;
        let boss = other.open("bob", &["boss"]).await?;
        other.share([].into(), |it| it.reject(id, &"bob".into(), Some(boss))).await?;
        db.request("ann", "prod", &asked).await.map(drop)
    })
}

#[test]
fn a_forged_request_is_neither_forgotten_early_nor_taken_for_approved() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(&POLICY.replace("admin = {}", "admin.approval.by = ['boss']"))?;
        let ([web, db], rogue) = (fleet.hosts(["web", "db"]).await?, Rogue::of(&fleet).await?);
        let asking = |user: &str, role: &str| {
            let (role, reason) = (role.into(), String::new());
            rogue.order(
                user,
                Deed::Request(Asking {
                    role,
                    reason,
                    lasting: None,
                    from: None,
                    is_dated: false,
                    emergency: false,
                }),
            )
        };
        let mut brief = asking("ann", "prod");
        brief.scope.kept = rogue.now().plus(60 * SECOND);
        rogue.post(brief, "").await?;
        db.hears().await?;
        assert!(db.current().await?.state().requests.is_empty());

        rogue
            .repost(&Posted {
                order: asking("ada", "admin").into(),
                signature: None,
                end: Some(End::Used),
            })
            .await?;
        rogue.post(rogue.event("assign dba to guest"), "ada").await?;
        assert!(!db.finds("assign dba to guest").await);
        let id = web.request("ada", "admin", &Asked::default()).await?;
        web.approve(id, "bob", "boss").await?;
        db.hears().await?;
        web.uses("ada", "admin").await?;
        db.sees("assign dba to guest").await
    })
}
