//! Hosts whose directories spell one person differently.

use rbac_rig::simulated::policy_spelled;
use rbac_terms::{Asked, Spellings};

use crate::support::*;

const REAL: &str = "Ann.Lee@CORP";
const ROLES: &str = "
[roles]
dba = {}\nboss = {}\nextra = {}
once.user_limits.activations = 1
prod.approval.by = ['boss']
[users]
bob = { roles = ['boss', 'dba'], keys = [<bob>] }
";
const HAS: &str = "roles = ['dba', 'boss', 'once', 'prod']";

/// The policy names her, or only her group.
async fn on_two_hosts(check: impl AsyncFn(&Host, &Host) -> Result<()>) -> Result<()> {
    for entry in [format!("'ann.lee' = {{ {HAS} }}"), format!("[groups.staff]\n{HAS}")] {
        let text = format!("{ROLES}{entry}");
        let fleet = Fleet::new(&text)?;
        let ([plain], mut loud) = (fleet.hosts(["plain"]).await?, fleet.machine("loud", 0)?);
        if !entry.starts_with('[') {
            let spellings = Spellings {
                users: [("ann.lee".into(), REAL.into())].into(),
                ..Spellings::default()
            };
            loud.policy = policy_spelled(&text, &spellings)?;
        }
        plain.spells("ann.lee", "ann.lee");
        loud.spells("ann.lee", REAL);
        loud.join().await?;
        check(&plain, &loud).await?;
    }
    Ok(())
}

#[test]
fn a_revocation_finds_her_whether_or_not_the_host_has_met_her() -> Result<()> {
    block_on(on_two_hosts(async |plain, loud| {
        let id = plain.command("deassign dba from ann.lee").await?.unwrap();
        loud.hears().await?;
        loud.refuses("ann.lee", "dba", Reason::AssignmentClosed).await;
        loud.uses("bob", "dba").await?;
        loud.reset(id).await?;
        plain.hears().await?;
        let (here, there) =
            (plain.open("ann.lee", &["dba"]).await?, loud.open("ann.lee", &["dba"]).await?);
        plain.command("deactivate dba for ann.lee").await?;
        loud.loses(there, "dba").await?;
        assert!(!plain.has(here, "dba").await);
        let (here, there) =
            (plain.open("ann.lee", &["dba"]).await?, loud.open("ann.lee", &["dba"]).await?);
        loud.command("deassign * from ann.lee").await?;
        plain.loses(here, "dba").await?;
        assert!(!loud.has(there, "dba").await);
        plain.command("assign * to ann.lee").await?;
        plain.command("assign extra to ann.lee").await?;
        loud.hears().await?;
        loud.uses("ann.lee", "extra").await
    }))
}

#[test]
fn she_has_one_limit_and_cannot_approve_herself() -> Result<()> {
    block_on(on_two_hosts(async |plain, loud| {
        loud.uses("ann.lee", "once").await?;
        plain.refuses("ann.lee", "once", Reason::Activations).await;
        plain.uses("ann.lee", "dba").await?;
        let id = plain.request("ann.lee", "prod", &Asked::default()).await?;
        is_refused(loud.approve(id, "ann.lee", "boss").await, Reason::NotApprover);
        plain.approve(id, "bob", "boss").await?;
        loud.uses("ann.lee", "prod").await?;
        plain.refuses("ann.lee", "prod", Reason::ApprovalNeeded).await;
        Ok(())
    }))
}

#[test]
fn namesakes_of_two_domains_or_two_entries_stay_two() -> Result<()> {
    block_on(async {
        let fleet = Fleet::new(
            "roles.dba = {}\ngroups.staff.roles = ['dba']\nusers = { cy.roles = ['dba'], 'cy@corp'.roles = ['dba'] }",
        )?;
        let [a, b] = fleet.hosts(["a", "b"]).await?;
        for (revoked, spared) in [("ann@partner.example", "ann@corp.example"), ("cy", "cy@corp")] {
            [revoked, spared].into_iter().for_each(|it| b.spells(it, it));
            a.command(&format!("deassign dba from {revoked}")).await?;
            b.hears().await?;
            b.refuses(revoked, "dba", Reason::AssignmentClosed).await;
            b.uses(spared, "dba").await?;
        }
        Ok(())
    })
}
