//! Each warning, and the nearest policy that does not get it.

use crate::support::{misleads, warnings, warns};

const CLEAN: &str = "[objects]\no = '/o'\n[users.u]\nroles = ['a', 'b']\n[roles]\na.allow.o = 'write'\nb.allow.o = 'read'\n";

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
            add(
                "a.juniors = { role = 'b', kind = 'both' }\nb.approval.by = 'a'\n[users.v]\nroles = 'a'",
            ),
            "`a` inherits the permissions of `b` without its approval",
        ),
        (
            format!("revalidate = false\n{}", CLEAN.replace("'write'", "'append'")),
            "cannot stop every way of overwriting",
        ),
        (CLEAN.replace("'/o'", "'/usr/sbin'"), "would cut off the agent"),
        (CLEAN.replace("'/o'", "'/etc/rbac'").replace("'write'", "'read'"), "no role may write it"),
    ];
    for (policy, expected) in cases {
        warns(&policy, expected);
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
        ("/var/spool/cron/root", &["cron"]),
        ("/etc/pam.d/password-auth", &["ssh", "cron", "getty@tty1"]),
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

#[test]
fn a_senior_is_refused_unless_its_own_safeguards_are_as_strict() {
    let with = |senior: &str, junior: &str| {
        format!(
            "{CLEAN}a.juniors = 'b'\n{senior}\n{junior}\nc = {{}}\nd = {{}}\n[groups.g]\nroles = ['c', 'd']"
        )
    };
    let approval = "b.approval = { by = ['c', 'd'], count = 2 }";
    let daily = "b.user_limits = { total_time = '2h', per = 'day' }";
    for (senior, junior, lost) in [
        ("a.limits.activations = 1000000", approval, "approval"),
        ("a.approval = { by = 'c' }", approval, "approval"),
        ("a.approval = { by = ['c', 'd'], count = 2 }", "b.approval = { by = 'c' }", "approval"),
        ("a.limits.activations = 1000000", daily, "limits"),
        ("a.user_limits = { total_time = '1h', per = 'hour' }", daily, "limits"),
        ("a.user_limits = { total_time = '1h', per = 'day', when = 'Mon' }", daily, "limits"),
        ("a.user_limits.concurrent = 1", "b.limits.concurrent = 1", "limits"),
    ] {
        misleads(&with(senior, junior), &format!("without its {lost}"));
    }
    for (senior, junior) in [
        ("a.approval = { by = 'c', count = 3 }", approval),
        ("a.limits = { total_time = '2h', per = 'week' }", daily),
    ] {
        assert_eq!(warnings(&with(senior, junior)), [""; 0], "{senior}");
    }
}

#[test]
fn what_gives_less_than_it_seems_to_is_warned_of_with_its_fix() {
    let confined = CLEAN.replace("[roles]", "confined = true\n[roles]");
    let with_shell =
        confined.replace("o = '/o'", "o = '/o'\nbin = { paths = '/usr/bin', public = 'execute' }");
    let script = CLEAN.replace("'write'", "'execute'").replace("b.allow.o = 'read'", "b = {}");
    let shut_out = format!("{CLEAN}b.when = 'Mon'\na.juniors = 'b'");
    let edge = |restriction| {
        shut_out.replace("= 'b'", &format!("= {{ role = 'b', restriction = '{restriction}' }}"))
    };
    for (policy, fix, mended) in [
        (&with_shell, "grant read and execute", format!("{with_shell}a.allow.bin = 'execute'")),
        (&script, "add \"read\"", script.replace("'execute'", "['execute', 'read']")),
        (
            &script.replace("/o", "/usr/bin/backup.sh"),
            "add \"read\"",
            script.replace("/o", "/usr/bin/tar"),
        ),
        (&shut_out, "restriction = \"weak\"", edge("weak")),
        (&shut_out, "only while its junior `b` is enabled", edge("strong")),
    ] {
        warns(policy, fix);
        assert_eq!(warnings(&mended), [""; 0], "{mended}");
    }
}

#[test]
fn no_key_is_ignored_in_silence() {
    let priority = "a.max_users = { count = 1, when = { every = 'Mon', priority = 1 } }";
    warns(&format!("{CLEAN}{priority}"), "`priority` has no effect");
    let senior =
        "a.juniors = 'b'\n[users.v]\nroles = ['a', { role = 'b', limits.activations = 1 }]";
    warns(&format!("{CLEAN}{senior}"), "user `v` also has `a`");
}

#[test]
fn what_would_give_more_than_it_seems_to_is_refused() {
    for (keys, expected) in [
        ("a.limits = { concurrent = 1, per = 'day' }", "`per` has no effect"),
        ("a.enabled_for = '1h'", "`enabled_for` has no effect"),
        ("a.enabled = false\na.when = 'Mon'", "`when` does not limit"),
        ("a.user_limits.per_activation = '3M'", "is minutes"),
        (
            "a.when = { from = '2027-01-01T00:00:00Z', timezone = 'Asia/Tokyo' }",
            "`timezone` has no effect",
        ),
        (
            "a.when = ['x', 'Tue']\n[schedules]\nx = { every = 'Mon', priority = 1 }",
            "does not carry over",
        ),
        (
            "a.limits = { activations = 1, per = 'day' }\n[schedules]\nday = '08:00-20:00'",
            "the calendar's",
        ),
        ("a.when = 'Mon..Mon'", "that one day"),
        ("a.when = '9:00-5:00'", "20 hours; write 09:00-17:00 for the day, or 09:00-05:00"),
        ("a.when = '12:00-10:00'", "write 12:00-22:00 for the day, or 12:00pm-10:00am"),
        ("a.when = '7:00-9:00pm'", "write 19:00-21:00 if so, or 07:00-21:00"),
        ("a.when = '1:00-5:00'", "write 01:00-05:00 if so, or 13:00-17:00"),
        ("a.when = 'all.Years + {1,4,...,51}.Weeks'", "do not lead to 51"),
        ("a.when = 'all.Months + {1 5}.Days'", "put a comma"),
        ("[groups.g]\nuntil = '2028-01-01'", "only the group's own roles"),
        ("[users.'u.x']\nuntil = '2028-01-01'", "and not `u`"),
        (
            "[users.v]\nroles = [{ role = 'a', when = 'Mon', limits = [{ activations = 1 }, { concurrent = 1 }] }, { role = 'a', when = 'Tue' }]",
            "binds at all times",
        ),
        (
            "[users.v]\nroles = [{ role = 'a', limits.activations = 9 }, { role = 'a', limits.activations = 1 }]",
            "replace these",
        ),
        (
            "[groups]\ng.roles = { role = 'a', limits.activations = 9 }\nh.roles = { role = 'a', limits.activations = 1 }",
            "only one of the two limits",
        ),
        (
            "a.user_limits = [{ activations = 1, per = 'day' }, { concurrent = 1 }]\n[users.v]\nroles = { role = 'a', limits.activations = 9 }",
            "never renews",
        ),
    ] {
        misleads(&format!("{CLEAN}{keys}"), expected);
    }
    for when in
        ["22:00-06:00", "22:00-6:00", "18:00-8:00", "1:00-5:00pm", "9:00am-5:00am", "01:00-05:00"]
    {
        assert_eq!(warnings(&format!("{CLEAN}a.when = '{when}'")), [""; 0], "{when}");
    }
}
