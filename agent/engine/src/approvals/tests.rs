use rbac_terms::{Asked, Person, Reason, Refusal, Timeline};

use super::{Approvals, Basis, REQUESTS_PER_USER};
use crate::proofs::Proof;
use crate::testing::{Fixture, hour, rows};

const POLICY: &str = "
roles.boss = {}
roles.payer = { approval = { by = ['boss'], count = 2, expires = '2h' } }
";

fn ask(approvals: &mut Approvals, policy: &Fixture, last_id: &mut u64) -> Result<u64, Refusal> {
    let (ann, payer) = ("ann".into(), policy.role("payer"));
    let asked = Asked { reason: "rent".into(), ..Asked::default() };
    let request = approvals.draft(&policy.view(), hour(0), (&ann, payer), &asked)?;
    if let super::Room::Same(id) = approvals.make_room(&request)? {
        return Ok(id);
    }
    approvals.insert(crate::rows::next(last_id), request);
    Ok(*last_id)
}

/// Ann's request 1, made at `hour(0)`.
fn asked(policy: &Fixture) -> Approvals {
    let mut approvals = Approvals::default();
    assert_eq!(ask(&mut approvals, policy, &mut 0), Ok(1));
    approvals
}

/// Of request 1, at `hour(1)`.
fn approve(
    approvals: &mut Approvals,
    policy: &Fixture,
    user: &str,
    role: &str,
) -> Result<(), Refusal> {
    let (in_force, proof) = ([policy.role(role)], Proof::default());
    let requester =
        approvals.approve(&policy.view(), hour(1), 1, &user.into(), &in_force, &proof)?;
    assert_eq!(&*requester, "ann");
    Ok(())
}

#[test]
fn enough_approvals_are_good_for_one_activation() {
    let policy = Fixture::of(POLICY);
    let (mut approvals, ann) = (asked(&policy), "ann".into());
    let spend = |approvals: &mut Approvals| {
        approvals.spend(&policy.view(), hour(1), &Person::named("ann"), policy.role("payer"))
    };
    approve(&mut approvals, &policy, "bob", "boss").unwrap();
    assert_eq!(spend(&mut approvals).unwrap_err().advice, "request 1 has 1 so far");
    approve(&mut approvals, &policy, "cy", "boss").unwrap();
    assert_eq!(approvals.approved_during(&ann, &"payer".into()), Timeline::before(hour(3)));
    assert!(matches!(spend(&mut approvals), Ok(Basis::Request(1, _))));
    assert!(spend(&mut approvals).unwrap_err().is(Reason::ApprovalNeeded));
}

#[test]
fn an_approval_takes_the_deciding_role_and_a_person_who_has_no_part_yet() {
    let policy = Fixture::of(POLICY);
    let mut approvals = asked(&policy);
    approve(&mut approvals, &policy, "bob", "boss").unwrap();
    let before = approvals.clone();
    for (user, role, message) in [
        ("cy", "payer", "there is no open request 1 that your active roles may decide"),
        ("ann", "boss", "request 1 is your own"),
        ("bob", "boss", "you have already approved request 1"),
    ] {
        assert_eq!(approve(&mut approvals, &policy, user, role).unwrap_err().message, message);
        assert_eq!(approvals, before);
    }
}

#[test]
fn asking_again_gives_the_open_request_and_withdrawn_ones_count_until_they_expire() {
    let policy = Fixture::of(POLICY);
    let (mut approvals, mut last_id, view) = (Approvals::default(), 0, policy.view());
    for id in 1..=REQUESTS_PER_USER as u64 {
        assert_eq!([(); 2].map(|()| ask(&mut approvals, &policy, &mut last_id).unwrap()), [id; 2]);
        assert!(
            approvals
                .reject(&view, hour(1), id, &"bob".into(), &[])
                .unwrap_err()
                .is(Reason::NotApprover)
        );
        approvals.reject(&view, hour(1), id, &"ann".into(), &[]).unwrap();
    }
    approvals.expire(hour(2).plus(-1));
    assert!(ask(&mut approvals, &policy, &mut last_id).unwrap_err().is(Reason::TooMany));
    approvals.expire(hour(2));
    assert!(ask(&mut approvals, &policy, &mut last_id).is_ok());
}

#[test]
fn a_policy_that_gives_an_approver_a_key_takes_back_their_unsigned_approval() {
    let policy = Fixture::of(POLICY);
    let mut approvals = asked(&policy);
    for user in ["bob", "cy"] {
        approve(&mut approvals, &policy, user, "boss").unwrap();
    }
    assert_eq!(approvals.review(&policy.view(), hour(1)), []);

    let key = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAILM+rvN+ot98qgEN796jTiQfZfG1KaT0PtFDJ/XFSqti";
    let keyed = Fixture::of(&format!("{POLICY}users.bob.keys = ['{key}']"));
    assert_eq!(approvals.review(&keyed.view(), hour(1)), [(1, "bob".into())]);
    assert!(approve(&mut approvals, &keyed, "bob", "boss").unwrap_err().is(Reason::ProofNeeded));
    let row = format!(
        r#"requests 1 {{"user":"ann","role":"payer","reason":"rent","expires":{},"approvers":["cy"],"state":"pending"}}"#,
        hour(3).0
    );
    assert_eq!(rows(&approvals), [row]);
}
