//! The shipped examples of rotas, limits, separation of duty and composition, each in force.

use std::fs::File;

use crate::support::*;

/// Starts a daemon with no history on the example, at `time`.
fn example(name: &str, time: &str, users: &[&str], objects: &[&str]) -> Test {
    let test = Test::without_daemon();
    add_users(users);
    for object in objects {
        put(format!("/srv/{object}/file"));
        test.afterwards(&format!("rm -r /srv/{object}"));
    }
    daemon::forget();
    set_clock(time);
    write_policy(
        &std::fs::read_to_string(format!("/usr/share/rbacd/policies/{name}.toml")).unwrap(),
    );
    if name.starts_with("composition/") {
        test.afterwards("cd /etc/rbac; rm clinic.toml ops.toml research.toml");
        sh("cd /usr/share/rbacd/policies/composition; install -m 644 clinic.toml ops.toml research.toml /etc/rbac").succeeds();
    }
    daemon::start();
    test
}

fn cat(user: &str, role: &str, object: &str) -> Ran {
    ctl_as(user, &format!("run --role {role} -- cat /srv/{object}/file"))
}

/// With the daemon dead, a file that was opened in the role works at `before` and not at `after`.
fn ends_between(user: &str, role: &str, object: &str, [before, after]: [&str; 2]) {
    let mut session = spawn_in(user, &[role], |parent| {
        let file = File::open(format!("/srv/{object}/file")).unwrap();
        parent.pause();
        allowed(peek(&file));
        parent.pause();
        denied(peek(&file));
    });
    session.meanwhile(|| {
        daemon::kill_9();
        set_clock(before);
    });
    session.meanwhile(|| set_clock(after));
    session.finish();
    daemon::start();
}

#[test]
fn a_rota_ends_spans_turns_and_contracts_with_the_daemon_dead() {
    let users = ["wendy", "oscar", "temp1"];
    let _test = example("rota", "2027-01-08T18:00:00Z", &users, &["rota/runbooks", "rota/ledger"]);
    ctl_as("oscar", "whoami")
        .succeeds()
        .says("role closer: Closes the books")
        .says("ledger: This month's accounts");
    ends_between(
        "wendy",
        "responder",
        "rota/runbooks",
        ["2027-01-11T08:50:00Z", "2027-01-11T09:00:00Z"],
    );
    cat("oscar", "responder", "rota/runbooks").exits(125).says("it opens Mon 2027-01-25 09:00");

    set_clock("2027-01-31T12:00:00Z");
    cat("oscar", "responder", "rota/runbooks").succeeds();
    ends_between(
        "oscar",
        "closer",
        "rota/ledger",
        ["2027-01-31T23:50:00Z", "2027-02-01T00:00:00Z"],
    );

    ctl("review expiring").succeeds().says("none");
    ctl("review expiring --within '2 months'").succeeds().says("temp1");
    ends_between(
        "temp1",
        "responder",
        "rota/runbooks",
        ["2027-03-31T23:50:00Z", "2027-04-01T00:00:00Z"],
    );
    cat("temp1", "responder", "rota/runbooks").exits(125).says("access has ended");
    ctl("assign temp1 closer").exits(1).says("access has ended");
}

#[test]
fn the_later_operator_stops_when_the_weekend_starts_with_the_daemon_dead() {
    let _test = example("operator", "2027-01-08T23:00:00Z", &["olga", "otto"], &["console"]);
    let mut first = spawn_in("olga", &["operator"], |parent| {
        parent.pause();
        allowed(read("/srv/console/file"));
    });
    first.meanwhile(|| {
        ends_between(
            "otto",
            "operator",
            "console",
            ["2027-01-08T23:50:00Z", "2027-01-09T00:00:00Z"],
        );
        cat("otto", "operator", "console")
            .exits(125)
            .says("1 concurrent activations during Sat,Sun");
    });
    first.finish();
    cat("otto", "operator", "console").succeeds();

    let usage = json("usage --user otto");
    let periods: Vec<_> = usage.as_array().unwrap().iter().map(|it| it["per"].as_str()).collect();
    assert_eq!(periods, [None, Some("day"), Some("week")]);
    ctl("assign ann operator").exits(1).says("max_users is 2");
    set_clock("2027-01-11T09:00:00Z");
    ctl("assign ann operator --for 2d").succeeds();
    ctl("assign bob operator --for 2d").exits(1).says("max_users is 3");
}

#[test]
fn each_form_of_separation_refuses_and_the_day_outlasts_the_daemon() {
    let objects = ["duties/payments", "duties/tapes"];
    let _test = example("separation", "2027-01-04T09:00:00Z", &[], &objects);
    cat("ann", "cashier", "duties/payments").succeeds();
    daemon::kill_9();
    daemon::start();
    cat("ann", "inspector", "duties/payments").exits(125).says("has had cashier in this period");
    set_clock("2027-01-05T09:00:00Z");
    cat("ann", "inspector", "duties/payments").succeeds();

    ctl("enable backup --for 1h").exits(1).says("would be enabled together");
    ctl("disable restore --for 2h").succeeds();
    ctl("enable backup --for 1h").succeeds();

    ctl("assign bob controller").exits(1).says("ann and bob together");
    ctl("assign dan controller").succeeds();

    ctl("grant buyer write payments").exits(1).says("write on orders, write on payments");
    ctl("assign cat inspector").succeeds();
    ctl("grant inspector write payments").exits(1).says("cat would be authorized");
    ctl("grant buyer read payments").succeeds();
}

#[test]
fn a_wall_lapses_with_time_that_has_passed_and_not_with_the_clock() {
    let objects = ["clients/oil-a", "clients/oil-b"];
    let _test = example("cooling-off", "2027-01-04T09:00:00Z", &["adviser1"], &objects);
    cat("adviser1", "oil-a", "clients/oil-a").succeeds();
    cat("adviser1", "oil-b", "clients/oil-b").exits(125).says("it lapses Thu 2029-01-04");
    set_clock("2029-02-01T09:00:00Z");
    cat("adviser1", "oil-b", "clients/oil-b").exits(125).says("has activated `oil-a`");

    write_policy(&std::fs::read_to_string(POLICY).unwrap().replace("2 years", "1s"));
    daemon::start();
    wait_until("the wall has lapsed", || cat("adviser1", "oil-b", "clients/oil-b").code == 0);
}

#[test]
fn an_assignment_lasts_until_its_event_over_a_restart_and_with_the_daemon_dead() {
    let _test = example("claim", "2027-01-04T09:00:00Z", &["agnes"], &["patients/4711"]);
    ctl("event settled").exits(1).says("no trigger waits");
    ctl("assign agnes claim-agent --until-event settled").succeeds().says("until event settled");
    ctl("log").succeeds().says("await");
    daemon::start();
    let mut session = spawn_in("agnes", &["claim-agent"], |parent| {
        let file = File::open("/srv/patients/4711/file").unwrap();
        allowed(peek(&file));
        parent.pause();
        denied(peek(&file));
    });
    session.meanwhile(|| ctl("event settled").succeeds());
    session.finish();

    ctl("assign root claim-agent --until-event closed").succeeds();
    in_session("root", &["claim-agent"], || {
        allowed(read("/srv/patients/4711/file"));
        let (earliest, latest) =
            deadline_from(3, || drop(ctl("event closed --after 3s").succeeds()));
        daemon::kill_9();
        closes_between(earliest, latest, || read("/srv/patients/4711/file"));
    });
}

#[test]
fn categories_keep_data_in_and_out() {
    let objects = ["staff", "accounts", "salaries", "plans"].map(|it| format!("labelled/{it}"));
    let names = objects.each_ref().map(String::as_str);
    let _test = example("categories", "2027-01-04T09:00:00Z", &["director", "recruiter"], &names);
    ctl_as("recruiter", "whoami").succeeds().says("secret:hr");
    ctl_as("recruiter", "run --level secret:finance -- true").exits(125).says("not cleared");
    let mut session = spawn_in("director", &[], |parent| {
        ctl("activate --level secret:hr").succeeds();
        ctl("activate --level secret:hr,finance").exits(1).says("for life");
        ctl("run --level secret -- true").exits(125).says("carry data down");
        ctl("run --level secret:finance,hr -- cat /srv/labelled/salaries/file").succeeds();
        parent.pause();
        let may = |flags| {
            names.map(|it| open(&format!("/srv/{it}/file"), flags).errno() != Some(Errno::EACCES))
        };
        assert_eq!(may(libc::O_RDONLY), [true, false, false, true]);
        assert_eq!(may(libc::O_WRONLY), [true, false, true, false]);
    });
    session.meanwhile(daemon::kill_9);
    session.finish();
}

#[test]
fn a_mapping_stops_short_levels_share_names_and_a_cascade_is_refused() {
    let objects = ["ops/tickets", "ops/plans", "research/samples", "research/findings"];
    let _test = example("composition/rated", "2027-01-04T12:00:00Z", &["rita", "doc1"], &objects);
    cat("rita", "research/scientist", "ops/tickets").succeeds();
    cat("doc1", "research/scientist", "research/samples").succeeds();
    cat("doc1", "research/scientist", "ops/tickets").gets_denied();
    ctl_as("rita", "run --level secret -- cat /srv/research/findings/file").succeeds();
    ctl_as("rita", "run --level geheim -- cat /srv/ops/plans/file").gets_denied();
    ctl("review breach clinic").succeeds().says("research/samples").omits("ops/tickets");

    sh(&format!("cat /usr/share/rbacd/policies/composition/cascade.toml > {POLICY}")).succeeds();
    ctl("reload").exits(1).says("a cascade");
}

#[test]
fn a_group_does_not_lead_its_member_to_a_role_that_their_own_domain_denies() {
    let test = Test::with_files();
    test.afterwards("rm /etc/rbac/a.toml /etc/rbac/b.toml");
    let a = "[objects]\nsecret = '$D/secret'\n[roles]\nnurse = {}\ndoctor.allow.secret = 'read'\n[users.ann]\nroles = 'nurse'";
    for (name, text) in [("a", a), ("b", "[roles.analyst]\n[groups.users]\nroles = 'analyst'")] {
        test.write_policy(text);
        sh(&format!("mv {POLICY} /etc/rbac/{name}.toml")).succeeds();
    }
    test.load("domains = { a = 'a.toml', b = 'b.toml' }\n[[mappings]]\nfrom = 'b/analyst'\nto = 'a/doctor'");
    ctl_as("bob", "run --role b/analyst -- cat secret/file").succeeds();
    ctl_as("ann", "run --role b/analyst -- cat secret/file").gets_denied();
    ctl_as("ann", "run --role a/doctor -- true").exits(125).says("principle of security");
}

#[test]
fn a_reload_reads_the_groups_of_someone_who_counts_with_another() {
    let test = Test::with_files();
    let policy = "[objects]\nsecret = '$D/secret'\n[roles]\na.allow.secret = 'read'\nb = {}\n[users.ann]\nroles = 'a'\n\
                  [groups.spouses]\nroles = 'b'\n[[ssd]]\nroles = ['a', 'b']\nusers = ['ann', 'bob']";
    test.afterwards("sed -i /^spouses:/d /etc/group");
    append("/etc/group", "spouses:x:977:bob\n");
    test.load(policy);
    let tries = || ctl_as("ann", "run --role a -- cat secret/file");
    wait_until("bob's group counts", || tries().stderr.contains("ann and bob together"));
    sh("sed -i 's/^spouses:x:977:bob/spouses:x:977:/' /etc/group").succeeds();
    test.load(policy);
    wait_until("it counts no more", || tries().code == 0);
}
