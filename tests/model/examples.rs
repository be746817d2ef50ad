//! The policies in `policies/` do what their comments say.

use rbac_engine::Proof;
use rbac_terms::Op::{Append, Execute, Read, Write};
use rbac_terms::Person;

use crate::support::Host;

#[test]
fn clinic() {
    let mut host = Host::example("clinic");
    let night = host.open("doc2", &["night-doctor"]);
    assert_eq!(host.end(night), "2027-01-04 08:00");
    host.refuses("doc1", "day-doctor", "role-disabled");

    let day = host.at("2027-01-04 09:00").open("doc1", &["day-doctor"]);
    let nurse = host.open("nurse1", &["nurse"]);
    assert!(
        host.may(day, Write, "charts")
            && host.may(day, Read, "charts")
            && !host.may(night, Read, "charts")
    );
    assert!(host.may(nurse, Append, "journal") && !host.may(nurse, Write, "journal"));
    assert_eq!([host.end(day), host.end(nurse)], ["2027-01-04 20:00", "2027-01-04 14:00"]);

    host.at("2027-03-26 10:00").refuses("auditor1", "auditor", "assignment-closed");
    let auditor = host.at("2027-03-29 10:00").open("auditor1", &["auditor"]);
    assert_eq!(host.end(auditor), "2027-04-01 00:00");
    assert_eq!(host.try_command("assign auditor to clerk1").unwrap_err().reason, "ssd");
}

#[test]
fn part_time_staff() {
    let mut host = Host::example("part-time");
    let session = host.open("pat", &[]);
    for (time, works) in [
        ("2027-01-04 08:59:59", false),
        ("2027-01-04 09:00", true),
        ("2027-01-04 14:00", false),
        ("2027-01-08 13:59:59", true),
        ("2027-01-09 10:00", false),
    ] {
        assert_eq!(host.at(time).may(session, Write, "orders"), works, "{time}");
    }
}

#[test]
fn day_doctor() {
    let mut host = Host::example("day-doctor");
    let session = host.at("2027-01-04 08:00").open("smith", &["day-doctor"]);
    assert!(host.may(session, Write, "charts") && !host.may(session, Execute, "tools"));
    assert!(host.at("2027-01-04 09:00").may(session, Execute, "tools"));
    assert_eq!(
        host.at("2027-01-05 09:00").refuses("smith", "day-doctor", "assignment-closed").advice,
        "it opens Wed 2027-01-06 08:00 CET"
    );

    ["a", "b", "c", "d"]
        .iter()
        .for_each(|user| _ = host.command(&format!("assign day-doctor to {user}")));
    assert!(
        host.try_command("assign day-doctor to e")
            .unwrap_err()
            .message
            .contains("6 users from Wed 2027-01-06 00:00")
    );
    host.command("assign day-doctor to e | for 8h");
}

#[test]
fn doctor_in_training() {
    let mut host = Host::example("doctor-in-training");
    let trainee = host.open("jones", &[]);
    host.at("2027-01-04 09:30").open("smith", &["day-doctor"]);
    assert!(!host.at("2027-01-04 10:29:59").may(trainee, Read, "charts"));
    assert!(host.at("2027-01-04 10:30").may(trainee, Read, "charts"));
    assert_eq!(host.end(trainee), "2027-01-04 15:30");
    assert!(!host.at("2027-01-04 15:30").may(trainee, Read, "charts"));
}

#[test]
fn three_month_auditor() {
    let mut host = Host::example("auditor");
    let fixed = host.open("audrey", &["auditor"]);
    host.at("2027-01-31 12:00").command("assign auditor to alex | for 1 year");
    let assigned = host.open("alex", &["auditor"]);
    assert_eq!([host.end(fixed), host.end(assigned)], ["2027-04-01 00:00", "2027-04-30 12:00"]);
    assert!(
        host.at("2027-04-30 11:59").may(assigned, Read, "finance")
            && !host.may(fixed, Read, "finance")
    );
    host.at("2027-04-30 12:00").refuses("alex", "auditor", "not-assigned");
}

#[test]
fn three_films_a_week() {
    let mut host = Host::example("three-films");
    host.0.update_groups(&Person { name: "sam".into(), groups: vec!["subscribers".into()] });
    for day in 4..7 {
        let film = host.at(&format!("2027-01-0{day} 20:00")).open("sam", &["viewer"]);
        assert_eq!(host.end(film), format!("2027-01-0{day} 23:00"));
        host.refuses("sam", "viewer", if day < 6 { "concurrent" } else { "activations" });
    }
    assert_eq!(
        host.at("2027-01-10 23:59").refuses("sam", "viewer", "activations").advice,
        "it renews Mon 2027-01-11 00:00 CET"
    );
    host.at("2027-01-11 00:00").open("sam", &["viewer"]);
}

#[test]
fn the_600_hour_library() {
    let mut host = Host::example("video-library");
    let [a, b, c, d, second_d, e] =
        ["a", "b", "c", "d", "d", "e"].map(|user| host.open(user, &["viewer"]));
    assert_eq!(host.end(e), "2027-01-06 02:00");
    host.at("2027-01-06 02:00").refuses("e", "viewer", "total-time");
    assert_eq!([a, b, c].map(|it| host.end(it)), ["2027-01-08 04:00"; 3]);
    // D's two sessions share 250 hours, which is also what the others leave of the 600.
    assert_eq!(
        [d, second_d].map(|it| host.at("2027-01-08 04:00").end(it)),
        ["2027-01-09 05:00"; 2]
    );
    host.at("2027-01-09 05:00").command("assign viewer to f");
    assert!(
        host.refuses("f", "viewer", "total-time")
            .message
            .starts_with("role `viewer` has reached its limit of 600h")
    );
    host.at("2027-01-11 00:00").open("f", &["viewer"]);
}

#[test]
fn the_insurance_agent_until_the_claim_is_settled() {
    let mut host = Host::example("insurance");
    host.refuses("agnes", "claim-agent", "not-assigned");
    host.command("event claim-filed");
    let session = host.open("agnes", &["claim-agent"]);
    assert!(host.at("2027-06-01").may(session, Read, "history"));
    host.command("event claim-settled");
    assert!(
        !host.may(session, Read, "history") && host.0.session(session).unwrap().is_kill_pending()
    );
    host.refuses("agnes", "claim-agent", "assignment-closed");
}

#[test]
fn the_cheque_that_needs_two_signatures() {
    let mut host = Host::example("cheque");
    let [carl, cora] = ["carl", "cora"].map(|user| Some(host.open(user, &["controller"])));
    let approved = |host: &mut Host| {
        let id = host.0.request(&"paula".into(), &"payer".into(), &Default::default()).unwrap();
        host.0.approve(id, &"carl".into(), carl, &Proof::default()).unwrap();
        assert!(
            host.0
                .approve(id, &"carl".into(), carl, &Proof::default())
                .unwrap_err()
                .message
                .contains("already approved")
        );
        assert!(host.refuses("paula", "payer", "approval-needed").advice.contains("has 1 so far"));
        host.0.approve(id, &"cora".into(), cora, &Proof::default()).unwrap();
    };
    approved(&mut host);
    let session = host.open("paula", &["payer"]);
    assert!(host.may(session, Append, "cheques"));
    host.refuses("paula", "payer", "approval-needed");
    approved(&mut host);
    host.at("2027-01-04 00:30").refuses("paula", "payer", "approval-needed");
}

#[test]
fn the_chinese_wall() {
    let mut host = Host::example("chinese-wall");
    ["kim", "lee"].iter().for_each(|user| {
        host.0.update_groups(&Person { name: (*user).into(), groups: vec!["consultants".into()] })
    });
    let session = host.open("kim", &["bank-a", "oil-co"]);
    host.0.close_session(session);
    assert!(
        host.at("2028-01-01")
            .refuses("kim", "bank-b", "wall")
            .message
            .starts_with("kim has activated `bank-a`")
    );
    host.open("kim", &["bank-a"]);
    assert_eq!(host.try_open("lee", &["bank-b", "bank-a"]).unwrap_err().reason, "wall");
    host.open("lee", &["bank-a"]);
}
