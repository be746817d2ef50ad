//! Each warning, and the nearest policy that does not get it.

use jiff::tz::TimeZone;
use rbac_model::lint;
use rbac_model::time::Instant;

use crate::support::{START, try_load};

const CLEAN: &str = "[objects]\no = '/o'\n[users.u]\nroles = ['a', 'b']\n[roles]\na.allow.o = 'write'\nb.allow.o = 'read'\n";

fn warnings(text: &str) -> Vec<String> {
    let mut loaded = try_load(text).unwrap_or_else(|errors| panic!("{errors:#?}"));
    lint::all(&loaded.policy, Instant::parse(START, &TimeZone::UTC).unwrap(), &mut loaded.report);
    lint::lockout(&loaded.policy, &lint::Vital::usual("/etc/rbac/policy.toml"), &mut loaded.report);
    loaded.report.diagnostics().into_iter().map(|it| it.message).collect()
}

#[test]
fn each_lint_finds_its_case() {
    assert_eq!(warnings(CLEAN), [""; 0]);
    let add = |text: &str| format!("{CLEAN}{text}");
    let cases = [
        (add("c = {}"), "nobody can activate role `c`: nobody is assigned it"),
        (add("a.enabled = false"), "it is disabled, and no trigger enables it"),
        (
            add("a.when = 'Mon'").replace("['a',", "[{ role = 'a', when = 'Tue' },"),
            "never open together",
        ),
        (add("a.limits.concurrent = 0"), "a limit of it is 0"),
        (add("a.juniors = 'b'\n[[dsd]]\nroles = ['a', 'b']"), "what it inherits breaks DSD"),
        (
            add("a.juniors = 'b'\n[[dsd]]\nroles = ['a', 'b']\nwhen = 'Sat'"),
            "will break DSD (no 2 of a, b, during Sat) from Sat 2027-01-09",
        ),
        (
            add("[[dsd]]\nroles = ['a', 'b']").replace("[roles]", "default = ['a', 'b']\n[roles]"),
            "the default roles of user `u` will break DSD",
        ),
        (add("[schedules]\nx = 'all.Years + 2.Months + 30.Days'"), "the window `x` never opens"),
        (add("[schedules]\nx = { until = 2020-01-01 }"), "the window `x` never opens"),
        (CLEAN.replace("o = '/o'", "o = '/o'\np = '/p'"), "object `p` is unused"),
        (
            CLEAN.replace("'write'", "['write', 'append']"),
            "the role's other grant of write gives it",
        ),
        (
            CLEAN.replace("'write'", "['write', 'read']\na.juniors = 'b'"),
            "it inherits that from `b`",
        ),
        (
            CLEAN.replace("o = '/o'", "o = { paths = '/o', public = 'read' }"),
            "the object lists it as public",
        ),
        (
            add("[[ssd]]\nroles = ['a', 'b']\n[[dsd]]\nroles = ['b', 'a']").replace(
                "roles = ['a', 'b']\n[roles]",
                "roles = 'a'\n[users.v]\nroles = 'b'\n[roles]",
            ),
            "is pointless",
        ),
        (
            add("a.juniors = 'b'\nb.approval.by = 'a'"),
            "`a` inherits the permissions of `b` without its approval",
        ),
        (
            format!("revalidate = false\n{}", CLEAN.replace("'write'", "'append'")),
            "cannot stop every way of overwriting",
        ),
        (CLEAN.replace("'/o'", "'/usr/sbin'"), "would cut off the agent"),
        (
            CLEAN.replace("'/o'", "'/etc/rbac'").replace("'write'", "'execute'"),
            "no role may write it",
        ),
    ];
    for (policy, expected) in cases {
        let found = warnings(&policy);
        assert!(matches!(&found[..], [only] if only.contains(expected)), "{expected}: {found:#?}");
    }
}

#[test]
fn a_grant_that_outlasts_the_juniors_is_not_redundant() {
    assert_eq!(
        warnings(&CLEAN.replace("'write'", "['write', 'read']\na.juniors = 'b'\nb.when = 'Mon'")),
        [""; 0]
    );
}

#[test]
fn files_that_a_login_service_must_read_are_warned_of_until_it_may() {
    let on = |path: &str, more: &str| warnings(&(CLEAN.replace("/o", path) + more));
    for (path, services) in [
        ("/home/ann/.ssh", &["ssh"][..]),
        ("/home/*/.ssh", &["ssh"]),
        ("/home", &["ssh"]),
        ("/home/ann", &["ssh"]),
        ("/srv/git/.ssh/authorized_keys", &["ssh"]),
        ("/etc/ssh", &["ssh"]),
        ("/etc/ssh/ssh_host_ed25519_key", &["ssh"]),
        ("/etc/ssh/*_key", &["ssh"]),
        ("/var/spool/cron", &["cron"]),
        ("/etc/cron.d/backup", &["cron"]),
        ("/etc/shadow*", &["ssh", "cron", "getty@tty1"]),
        ("/home/ann/.ssh/id_ed25519", &[]),
        ("/home/ann/mail", &[]),
    ] {
        let found = on(path, "");
        let names =
            |(warning, service): (&String, &&str)| warning.contains(&format!("{service}.service"));
        assert!(
            found.len() == services.len() && found.iter().zip(services).all(names),
            "{path}: {found:?}"
        );
        let entries = services.iter().map(|it| format!("[services.'{it}']\nroles = 'b'\n"));
        assert_eq!(on(path, &entries.collect::<String>()), [""; 0], "{path}");
    }
    assert_eq!(on("/etc/ssh", "[services.ssh]\nroles = 'a'").len(), 1);
}
