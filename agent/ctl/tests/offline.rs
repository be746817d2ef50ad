//! The commands that need no daemon.

use std::collections::BTreeSet;
use std::process::{Command, Stdio};

use rbac_tests::hp_labs::{SETS, Set};
use serde_json::Value;

const POLICIES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../policies");
const CLINIC: &str = "--policy clinic.toml --at 2026-12-21T10:00";

fn command(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rbacctl"));
    command
        .args(arguments.split_whitespace())
        .current_dir(POLICIES)
        .env("RBAC_SOCKET", "/nonexistent");
    command
}

/// What it printed, with each run of spaces as one.
#[track_caller]
fn run(arguments: &str, code: i32) -> String {
    let output = command(arguments).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "{text}");
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect()
}

fn saved(text: &str) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

#[test]
fn every_example_is_valid_and_the_broken_ones_are_not() {
    for directory in [".", "composition"] {
        for entry in std::fs::read_dir(format!("{POLICIES}/{directory}"))
            .unwrap()
            .map(Result::unwrap)
            .filter(|it| it.path().is_file())
        {
            run(
                &format!("check {}", entry.path().display()),
                ["broken.toml", "cascade.toml"].iter().any(|it| entry.file_name() == *it).into(),
            );
        }
    }
}

#[test]
fn exit_codes_tell_no_from_failure() {
    run("check no-such-file", 2);
    run("status", 2);
    run("nonsense", 2);
    run("--json run --nonsense", 125);
    run("run --nonsense -- true", 125);
    run("run -- true", 125);
    let invalid: Value = serde_json::from_str(
        run("check --json composition/broken.toml", 1).lines().next().unwrap(),
    )
    .unwrap();
    assert_eq!(
        (&invalid["valid"], &invalid["diagnostics"][0]["file"]),
        (&false.into(), &"composition/broken.toml".into())
    );
}

#[test]
fn explain_shows_the_chain_and_for_a_denial_the_nearest_remedy() {
    let explain = |question: &str, code| run(&format!("explain {question} {CLINIC}"), code);
    assert_eq!(
        explain("doc1 read /srv/clinic/charts/a --role day-doctor", 0),
        "allowed: role `day-doctor` allows read on `charts` [granted]\nyes doc1 is assigned `day-doctor`\n\
         yes `day-doctor` is enabled, until Mon 2026-12-21 20:00 CET\n\
         yes `day-doctor` inherits from `nurse` (while both are enabled), until Mon 2026-12-21 20:00 CET\nyes `nurse` is granted read on `charts`\n"
    );
    assert!(
        explain("auditor1 read /srv/clinic/finance", 1)
            .ends_with("next: it opens Fri 2027-01-01 00:00 CET\n")
    );
    assert!(
        explain("doc1 write /srv/clinic/charts --role nurse", 1)
            .ends_with("next: activate role `day-doctor`\n")
    );
    assert!(
        explain("doc1 write /srv/clinic/finance", 1).contains("`rbacctl assign doc1 bookkeeper`")
    );
    assert!(
        explain("new read /srv/clinic/charts --group nurses", 0).contains("through group nurses")
    );
    assert!(
        explain("anyone read /opt/clinic/x", 0).contains("[public]")
            && explain("anyone read /srv/clinic/chartsx", 0).contains("[no-object]")
    );
    assert!(
        run("explain d read /srv/films --policy video-library.toml", 0)
            .contains("limit for d: 250h of 250h left")
    );
    assert!(
        run("explain director write /srv/notices --level secret --policy levels.toml", 1)
            .contains("`--level public`")
    );
}

#[test]
fn each_review_function_answers() {
    let cases = [
        ("assigned-users nurse", "nurse1 yes Mon..Fri 09:00-14:00\n%nurses yes always\n"),
        ("authorized-users day-doctor", "doc1 yes always\ndoc2 yes Mon,Wed\n"),
        ("assigned-roles doc1", "day-doctor yes always\n"),
        ("authorized-roles doc1", "nurse yes always\nday-doctor yes always\n"),
        ("role-permissions bookkeeper", "read finance yes always\nwrite finance yes always\n"),
        (
            "role-operations day-doctor charts",
            "read charts yes daily 08:00-20:00\nwrite charts yes daily 08:00-20:00\n",
        ),
        ("user-operations %nurses journal", "read journal yes always\nappend journal yes always\n"),
        (
            "user-operations auditor1 finance",
            "read finance no Mon..Fri, from 2027-01-01, until 2027-03-31, but otherwise on 2027-03-26\n",
        ),
        ("user-permissions officer1", ""),
        ("ssd independent-audit", "independent-audit bookkeeper, auditor 2 user always\n"),
        ("dsd", ""),
        ("who read /etc/passwd", "(everyone) yes always\n"),
        (
            "who write /srv/clinic/charts/a",
            "doc1 day-doctor charts yes daily 08:00-20:00\ndoc2 day-doctor, night-doctor charts yes Mon,Wed; Tue,Thu..Sun 00:00-08:00, 20:00-24:00\n",
        ),
    ];
    for (question, rows) in cases {
        assert_eq!(
            run(&format!("review {question} {CLINIC}"), 0).split_once('\n').unwrap().1,
            rows,
            "{question}"
        );
    }
    assert!(
        run(&format!("review role-permissions nurs {CLINIC}"), 1).contains("did you mean `nurse`?")
    );
}

#[test]
fn diff_compares_access_not_text() {
    let clinic = std::fs::read_to_string(format!("{POLICIES}/clinic.toml")).unwrap();
    let diff = |changed: String| {
        let file = saved(&changed);
        run(&format!("diff clinic.toml {} --at 2026-12-21", file.path().display()), 0)
    };
    let renamed = clinic
        .replace("bookkeeper", "accountant")
        .replace("finance =", "books =")
        .replace("09:00-14:00", "9am-2pm");
    assert_eq!(diff(renamed), "nobody gains or loses any access\n");
    assert!(
        diff(clinic.replace("09:00-14:00", "09:00-15:00"))
            .contains("\nnurse1 gains read charts /srv/clinic/charts Mon..Fri 14:00-15:00\n")
    );
    let moved = diff(clinic.replace("[objects]", "[objects]\nlocked = '/srv/clinic/finance/tax'"));
    assert_eq!(
        moved
            .lines()
            .filter(|line| line.contains(" loses ") && line.contains("/srv/clinic/finance/tax"))
            .count(),
        3,
        "{moved}"
    );
    assert!(
        diff(clinic.replace(", public = [\"read\"]", ""))
            .ends_with("WHEN\n(everyone) loses read tools /opt/clinic always\n")
    );
    assert!(
        diff(clinic.replace("[users.doc1]", "[users.doc1]\nconfined = true"))
            .contains("doc1 loses write (files in no object) always")
    );
}

#[test]
fn pictures_hold_the_policy_and_no_markup_from_it() {
    let dot = run("graph --policy composition/sound.toml", 0);
    assert!(
        dot.contains("label=\"lab\"") && dot.contains("r1 -> r2 [label=\" IA\", color="),
        "{dot}"
    );
    assert!(run("graph --format mermaid --policy clinic.toml", 0).contains("r3 -.- ssd0"));
    assert!(
        run(&format!("timeline --user nurse1 {CLINIC}"), 0)
            .contains(&format!("read charts {}", "····▐██·····│".repeat(5)))
    );

    let hostile = saved(
        "version = 1\n[roles]\na = {}\nb = {}\n[[ssd]]\nname = \"\\\"];x[<b>\\u001b\\\\\"\nroles = ['a', 'b']",
    );
    let draw = |what: &str| run(&format!("{what} --policy {}", hostile.path().display()), 0);
    assert!(draw("graph").contains(r#"[label="SSD \"];x[<b>\\u{1b}\\\nfewer than 2""#));
    assert!(draw("graph --format mermaid").contains("SSD #34;#93;#59;x#91;#60;b#62;"));
    assert!(
        draw("timeline --format svg --user <script>&").contains(">&lt;script&gt;&amp;, week of")
    );
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = command("graph --policy clinic.toml")
        .stdout(writer)
        .stderr(Stdio::piped())
        .output()
        .unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(141), &b""[..]));
}

#[test]
#[ignore = "needs the HP Labs data; `cargo xtask test --rest` runs it where that is present"]
fn hp_labs_review_gives_back_exactly_the_pairs() {
    for name in SETS {
        let set = Set::named(name);
        let file = saved(&set.policy("/hp"));
        let rows: Vec<Value> = serde_json::from_str(&run(
            &format!("review access --json --policy {}", file.path().display()),
            0,
        ))
        .unwrap();
        let number = |value: &Value| value.as_str().unwrap()[1..].parse::<u32>().unwrap();
        assert!(
            rows.len() == set.pairs.len()
                && rows.iter().all(|row| row["op"] == "read" && row["when"] == "always")
        );
        assert_eq!(
            rows.iter()
                .map(|row| (number(&row["user"]), number(&row["object"])))
                .collect::<BTreeSet<_>>(),
            set.pairs,
            "{name}"
        );
    }
}

#[test]
fn a_cascade_is_refused_with_its_route_and_can_still_be_drawn() {
    let refused = run("check composition/cascade.toml", 1);
    assert!(
        refused.contains(
            "top -> secret (in `ops`, assurance 1) -> intern (in `research`, assurance 1)"
        ),
        "{refused}"
    );
    assert!(refused.contains("`ops` or `research` has `assurance = 2`"), "{refused}");
    let drawn = run("graph --policy composition/cascade.toml", 0);
    assert!(drawn.contains("c0s1 -> c0s2 [label=\" in `research`, assurance 1\""), "{drawn}");
    assert!(!run("graph --policy composition/rated.toml", 0).contains("cascade"));
    assert!(
        run("review breach lab --policy composition/rated.toml", 1).contains("no domain `lab`")
    );
}

#[test]
fn diff_names_a_lost_safeguard_where_no_access_changes() {
    let cheque = std::fs::read_to_string(format!("{POLICIES}/cheque.toml")).unwrap();
    let weaker = saved(&cheque.replace("count = 2", "count = 1"));
    let arguments = format!("diff cheque.toml {}", weaker.path().display());
    assert_eq!(
        run(&arguments, 0),
        "USER ROLE LOST SAFEGUARD\n(everyone) payer approval by 2 of controller\n"
    );
    let rows: Value = serde_json::from_str(&run(&format!("{arguments} --json"), 0)).unwrap();
    assert_eq!(
        (&rows[0]["change"], &rows[0]["role"]),
        (&"loses-safeguard".into(), &"payer".into())
    );
}

#[test]
fn the_commands_show_keys_proofs_and_delegations() {
    let shows = |arguments: &str, text: &str| {
        let shown = run(arguments, 0);
        assert!(shown.contains(text), "{shown}");
    };
    let value = |arguments: &str| {
        serde_json::from_str::<Value>(&run(&format!("{arguments} --json"), 0)).unwrap()
    };
    shows(
        "check ward.toml",
        "refused as ward-lead: lena would gain `nurse` by lena's assign nurse to lena",
    );
    assert_eq!(value("check ward.toml")["chains"][0]["allowed"], false);
    shows(
        "review delegations --policy ward.toml",
        "ward-lead assign nurse to %ward; enable trainee; raise round-*; for 12h",
    );
    assert_eq!(value("review delegations --policy ward.toml")[0]["users"][0], "%ward");
    shows("graph --policy ward.toml", "proof by pam");
    shows("graph --policy ward.toml --format mermaid", "assigns");
    shows("review keys --policy signed-cheque.toml", "paula SHA256:");
    shows("review who append /srv/cheques --policy signed-cheque.toml", "proof by key");
    shows("diff signed-cheque.toml cheque.toml", "(everyone) payer proof by key");
}

#[test]
fn diff_shows_a_change_of_hosts() {
    let old = std::fs::read_to_string(format!("{POLICIES}/tiers.toml")).unwrap();
    let new = saved(&old.replace("web-staging*", "web*"));
    let shown = run(&format!("diff tiers.toml {}", new.path().display()), 0);
    assert_eq!(
        shown,
        "the assignment of `deployer` to bob was on hosts web-staging* and is now on web*\n"
    );
    assert_eq!(run("diff tiers.toml tiers.toml", 0), "nobody gains or loses any access\n");
}

#[test]
fn the_schema_is_printed_and_packaged_with_the_manual_and_completions() {
    let schema = &*format!("{:#}\n", rbac_policy::load::schema());
    assert_eq!(command("schema").output().unwrap().stdout, schema.as_bytes());
    let json = |text: &str| serde_json::from_str::<Value>(text).unwrap();
    assert_eq!(json(run("schema --json", 0).lines().next().unwrap()), json(schema));

    let share = tempfile::tempdir().unwrap();
    run(&format!("generate {}", share.path().display()), 0);
    let written = |name| std::fs::read_to_string(share.path().join(name)).unwrap();
    assert_eq!(written("rbacd/policy.schema.json"), schema);
    assert!(written("man/man1/rbacctl.1").contains(r"rbacctl\-schema(1)"));
    assert!(written("bash-completion/completions/rbacctl").contains("rbacctl,schema)"));
}

#[test]
fn every_way_to_ask_for_help_groups_the_commands() {
    let help = run("--help", 0);
    assert!(help.contains("\nFor approvers:\nrequests List your requests"), "{help}");
    assert!(help.contains("\nOptions:\n--json") && help.contains("\nExit codes:"), "{help}");
    assert!(!help.contains("boot-check") && !help.contains('\x1b'), "{help}");
    for arguments in ["-h", "help"] {
        assert_eq!(run(arguments, 0), help);
    }
    let fleet = run("help fleet", 0);
    assert!(fleet.contains("\nCommands:\npush ") && !fleet.contains("For approvers"), "{fleet}");
}

/// The example of production access, with one text in it replaced.
fn production(old: &str, new: &str) -> tempfile::NamedTempFile {
    let text =
        std::fs::read_to_string(format!("{POLICIES}/server/production-access.toml")).unwrap();
    assert!(text.contains(old), "{old}");
    saved(&text.replace("include = [\"policy.d/*.toml\"]", "").replace(old, new))
}

#[test]
fn check_runs_a_policys_tests_and_with_strict_fails_on_a_warning() {
    let check = |old, new, options, code| {
        let file = production(old, new);
        run(&format!("check {options} {}", file.path().display()), code)
    };
    assert!(check("", "", "--strict", 0).contains("2 tests; 0 warnings"));
    let unused = ("[objects]", "[objects]\nidle = ['/srv/idle']");
    check(unused.0, unused.1, "", 0);
    check(unused.0, unused.1, "--strict", 1);
    assert!(check("approval = {", "# ", "", 1).contains("erin needs no approval to read"));
    assert!(check("omar   =", "root =", "", 1).contains("root needs approval to read"));
    let nights = "erin = { roles = [{ role = 'prod', when = '22:00-06:00' }] } #";
    assert!(check("erin   =", nights, "", 1).contains("erin may not read"));
}

#[test]
fn diff_exits_1_when_the_evidence_or_an_approval_gets_weaker() {
    let original = production("", "");
    let diff = |old, new, code| {
        let changed = production(old, new);
        run(
            &format!("diff --exit-code {} {}", original.path().display(), changed.path().display()),
            code,
        )
    };
    diff("omar   =", "#", 0);
    diff(", emergency = \"30m\"", "", 0);
    for (old, new, said) in [
        ("omar   =", "otto =", "otto gains read"),
        (", audit = \"all\"", "", "audit = \"all\" on customers"),
        ("reason = \"OPS-[0-9]+\"", "reason = true", "OPS-[0-9]+"),
        ("emergency = \"30m\"", "emergency = '2h'", "30m"),
        ("by = [\"lead\"]", "by = ['lead', 'auditor']", "audrey prod not being able to approve it"),
        ("by = [\"lead\"]", "by = ['lead'], unless = ['auditor']", "prod"),
        ("auditors =", "history = '30 days'\nauditors =", "history of 400"),
        ("/etc/rbac/webhook", "/dev/null", "notify by"),
    ] {
        assert!(diff(old, new, 1).contains(said), "{new}");
    }
}

#[test]
fn review_and_explain_say_what_takes_an_approval() {
    let file = production("", "");
    let ask = |question| run(&format!("{question} --policy {}", file.path().display()), 0);
    assert!(ask("review access").contains("erin read customers with approval always"));
    assert!(ask("explain erin read /srv/customers/x").starts_with("only with approval"));
    assert!(!run(&format!("review access {CLINIC}"), 0).contains("approval"));
}

#[test]
fn explain_review_and_tests_know_programs_owners_and_ports() {
    let ask = |question: &str, code| {
        run(
            &format!("explain root {question} --policy server/credentials.toml --role person"),
            code,
        )
    };
    assert!(ask("write /etc/shadow", 1).contains("only using password-tools [narrow-grant]"));
    ask("write /etc/shadow --using /usr/bin/cat", 1);
    ask("write /etc/shadow --using /usr/bin/passwd", 0);
    ask("read /root/.ssh/id", 1);
    ask("read /root/.ssh/id --owner", 0);
    assert!(
        run("review who read /etc/shadow --policy server/credentials.toml", 0)
            .contains("%users person hashes using password-tools yes")
    );
    let week = run("timeline --role person --policy server/credentials.toml", 0);
    assert!(week.contains("read user-keys as owner"));
    for (port, code) in
        [("[::1]:5432", 1), ("localhost:5433", 0), ("192.0.2.1:5432", 0), ("localhost:x", 2)]
    {
        run(&format!("explain ann connect {port} --policy server/postgresql.toml"), code);
    }
    let backup = std::fs::read_to_string(format!("{POLICIES}/server/backup.toml")).unwrap();
    for (op, code) in [("create", 0), ("append", 1)] {
        let test = format!(
            "[[tests]]\nuser = 'shipper'\naccess = '{op} /var/backups/records/x'\nexpect = 'allow'"
        );
        let file = saved(&format!("{backup}{test}"));
        run(&format!("check {}", file.path().display()), code);
    }
}
