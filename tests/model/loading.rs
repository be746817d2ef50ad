//! Every error has a place, a cause and a suggestion.

use jiff::tz::TimeZone;
use rbac_policy::load::load_snapshot;
use rbac_terms::{Files, Instant, Mistake, Snapshot, limits};

use crate::support::{errors, load, refused};

#[test]
fn further_paths_join_their_object_even_in_a_policy_that_does_not_load() {
    use rbac_policy::load::remains;
    use rbac_terms::Snapshot;

    let files = |object: &str| {
        let further = format!("[[paths]]\nobject = '{object}'\npaths = ['/log*']");
        Snapshot::of_text("main", "version = 1\ninclude = 'more'\nobjects.logs = '/app'")
            .with_file("more", &further)
    };
    let (zone, now) = (jiff::tz::TimeZone::UTC, rbac_terms::Instant(0));
    let policy = load_snapshot(&files("logs"), &zone, now).unwrap().policy;
    assert_eq!(policy.object_at("/log.1"), policy.objects.id("logs"));

    let fault = load_snapshot(&files("lgos"), &zone, now).err().unwrap().remove(0);
    assert_eq!((&*fault.file, fault.line, &*fault.message), ("more", 2, "unknown object `lgos`"));
    assert!(
        remains(&mut [("main", &mut files("lgos"))], false, zone)
            .policy
            .object_at("/log.1")
            .is_some()
    );
}

#[test]
fn each_mistake_is_placed_and_explained() {
    let cases = [
        ("timezon = 'UTC'", 2, "unknown key `timezon`", "`timezone`"),
        ("version = 2", 1, "only version 1", "version = 1"),
        ("mode = 'enforcing'", 2, "not one of the choices", "`enforce`"),
        ("revalidate = 'no'", 2, "expected true or false", "without quotes"),
        ("admins = ['nobody']", 2, "unknown role `nobody`", "define it"),
        ("[objects]\na = ['srv/a']", 3, "is relative", "starting with /"),
        ("[objects]\na = ['/srv/../etc']", 3, "has `..` in it", "leads to"),
        ("[objects]\na = ['/srv/**/x']", 3, "has `**` in it", "within one name"),
        ("[objects]\na = []", 3, "has no paths", "at least one"),
        ("[objects]\na = { public = ['read'] }", 3, "`paths` is missing", "paths ="),
        ("[objects]\na = ['/srv/a']\nb = ['/srv//a/']", 4, "both claim /srv/a", "policy.toml:3"),
        ("[roles.'a b']", 2, "not a valid name", "letters"),
        (
            "[objects]\ncharts = '/a'\n[roles.r]\nallow = { chart = ['read'] }",
            5,
            "unknown object `chart`",
            "`charts`",
        ),
        (
            "[objects]\no = '/a'\n[roles.r]\nallow = { o = ['exec'] }",
            5,
            "not an operation",
            "`execute`",
        ),
        (
            "[schedules]\nnights = '22:00-06:00'\n[roles.r]\nwhen = 'night'",
            5,
            "unknown schedule",
            "`nights`",
        ),
        (
            "[roles.a]\njuniors = ['b']\n[roles.b]\njuniors = [{ role = 'a', kind = 'activate' }]",
            5,
            "a -> b -> a",
            "remove one",
        ),
        (
            "[roles.a]\nlimits = { total_time = '1 month' }",
            3,
            "cannot be in months",
            "hours or days",
        ),
        ("[roles.a]\nlimits = { concurrent = -1 }", 3, "out of range", "from 0"),
        (
            "[roles.a]\nlimits = { activations = 1, per = 'all.Weeks' }",
            2,
            "would never renew",
            "week",
        ),
        ("[roles.a]\nwhen = 'Mon & Tue'", 3, "`mon & tue` is not a day of the week", "write days"),
        ("[roles.a]\nenabled_for = '5'", 3, "not a duration", "a number and a unit"),
        ("[roles.a]\n[users.u]\nrole = ['a']", 4, "unknown key `role`", "`roles`"),
        (
            "[roles.a]\n[roles.b]\n[[ssd]]\nroles = ['a', 'b']\nn = 3",
            5,
            "constrains nothing",
            "lower n",
        ),
        ("[roles.a]\nmax_users = 1\n[groups.g]\nroles = ['a']", 5, "cannot be counted", "by name"),
        (
            "[roles.a]\nmax_users = 1\n[users]\nu.roles = ['a']\nv.roles = ['a']",
            2,
            "has 2 users (u, v)",
            "raise max_users",
        ),
        (
            "[roles.a]\n[[triggers]]\non = 'enable a'\ndo = 'activate a'",
            5,
            "cannot activate",
            "only its user",
        ),
        (
            "[roles.a]\n[[triggers]]\non = 'assign a'\ndo = 'event x'",
            4,
            "not an event",
            "assign ROLE to USER",
        ),
        (
            "[roles.a]\n[[triggers]]\non = 'event x'\nif = 'a'\ndo = 'enable a'",
            5,
            "not a condition",
            "enabled ROLE",
        ),
        ("[roles.a]\nwhen = “Mon”", 3, "", "curly quotes"),
        ("[roles.a]\r[roles.b]", 2, "", "LF or CRLF"),
        ("```toml\n[roles.a]", 2, "", "Markdown"),
        ("[users.ann@corp]", 2, "", "in quotes"),
        ("include = ['missing.toml']", 2, "cannot use missing.toml", "check the path"),
        ("include = ['policy.toml']", 2, "included twice", "once"),
    ];
    for (text, line, message, suggestion) in cases {
        refused(text, line, message, suggestion);
    }
}

#[test]
fn all_errors_come_at_once_in_the_order_of_the_file() {
    let found = errors(
        "[users.u]\nroles = ['x']\n[roles.a]\njuniors = ['a']\nwhen = 'never'\n[objects]\no = ['x']",
    );
    assert_eq!(found.iter().map(|it| it.line).collect::<Vec<_>>(), [3, 5, 6, 8]);
    let shown = "policy.toml:8:6: error: the path `x` is relative\n  | o = ['x']\n  |      ^^^\n  help: write it from the root, starting with /";
    assert_eq!(found[3].to_string(), shown);
}

#[test]
fn ssd_holds_through_the_hierarchy_and_at_any_time_to_come() {
    let policy = |first: &str, second: &str, extra: &str| {
        format!(
            "[roles]\na = {{}}\nb = {{}}\nc = {{}}\nboss = {{ juniors = ['a'] }}\n[users.u]\nroles = [{{ role = 'boss', when = {first} }}, {{ role = 'b', when = {second} }}]\n[[ssd]]\nroles = ['a', 'b', 'c']\n{extra}"
        )
    };
    refused(
        &policy("'Mon'", "'Mon'", ""),
        7,
        "user `u` is authorized for a, b, which breaks SSD",
        "never overlap",
    );
    load(&policy("'Mon'", "'Tue'", ""));
    load(&policy("'Mon'", "'Mon'", "n = 3"));
    load(&policy("'Mon'", "'Mon'", "when = 'Sat'"));
    load(&policy("{ until = 2020-01-01 }", "'Mon'", ""));
    refused(&policy("'Mon'", "'all.Years + 2.Months + 29.Days'", ""), 7, "from Mon 2044-02-29", "");
    refused(&policy("'Mon'", "{ from = 2090-01-01 }", ""), 7, "from Mon 2090-01-02", "");
}

#[test]
fn account_names_and_paths_are_read_as_people_write_them() {
    let policy = load(
        "[objects]\no = ' /srv/Données médicales/./ '\n[roles.r]\n[users.ann.lee]\nroles = 'r'\n[users.'CORP\\bob']\n[users.\"cat@corp.example\"]\n[groups.'domain users']",
    );
    assert_eq!(
        policy.users.keys().map(|it| &**it).collect::<Vec<_>>(),
        ["CORP\\bob", "ann.lee", "cat@corp.example"]
    );
    assert!(policy.object_at("/srv/Données médicales/x").is_some());
    assert!(policy.object_at("/srv/Données médicales2").is_none());
}

struct Bytes(Vec<u8>);

impl Files for Bytes {
    fn read(&mut self, _: &str, _: usize) -> Result<Vec<u8>, Mistake> {
        Ok(self.0.clone())
    }

    fn matching(&mut self, _: &str, _: &str) -> Result<Vec<String>, String> {
        Ok(Vec::new())
    }
}

fn first_path(bytes: Vec<u8>) -> String {
    match rbac_policy::load::load("p", &mut Bytes(bytes), &TimeZone::UTC, Instant(0)) {
        Ok(loaded) => loaded.policy.objects.iter().next().unwrap().1.paths[0].0.clone(),
        Err(errors) => format!("{}: {}", errors[0].line, errors[0].message),
    }
}

#[test]
fn encodings_give_the_same_policy_or_are_named() {
    let text = "version = 1\r\n[objects]\r\no = ['/é']\r\n";
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    let marked = format!("\u{feff}{text}");
    for bytes in [
        text.into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
    ] {
        assert_eq!(first_path(bytes), "/é");
    }
    assert!(first_path(utf16(text, u16::to_le_bytes)).contains("UTF-16 without a byte-order mark"));
    assert!(
        first_path(text.chars().map(|it| it as u8).collect())
            .starts_with("3: the file is not UTF-8; it may be in a legacy code page")
    );
    for unit in [u32::to_le_bytes, u32::to_be_bytes] {
        let utf32 = marked.chars().flat_map(|letter| unit(letter.into()));
        assert!(first_path(utf32.collect()).contains("UTF-32"));
    }
    let cut_short = [utf16(&marked, u16::to_le_bytes), vec![b'#']].concat();
    assert_eq!(first_path(cut_short), "4: the file is marked as UTF-16 but is not valid UTF-16");
}

#[test]
fn the_paths_of_a_file_in_a_refused_encoding_are_still_shut() {
    let text = "# é\n[objects]\no = ['/o']\n";
    let marked = format!("\u{feff}{text}");
    for bytes in [
        text.chars().map(|letter| letter as u8).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.chars().flat_map(|letter| u32::from(letter).to_le_bytes()).collect(),
        marked.chars().flat_map(|letter| u32::from(letter).to_be_bytes()).collect(),
        [b"\xff\xfe#\0\n\0", &text.as_bytes()[5..]].concat(),
    ] {
        let shut =
            rbac_policy::load::remains(&mut [("p", &mut Bytes(bytes))], false, TimeZone::UTC);
        assert!(shut.policy.object_at("/o").is_some());
    }
}

#[test]
fn an_included_file_adds_sections_and_cannot_redefine_anything() {
    let with = |included: &str| {
        load_snapshot(
            &Snapshot::of_text("/etc/p.toml", "version = 1\ninclude = 'd/a.toml'\n[roles.a]")
                .with_file("/etc/d/a.toml", included),
            &TimeZone::UTC,
            Instant(0),
        )
    };
    assert_eq!(with("[roles.b]\njuniors = ['a']").ok().unwrap().policy.roles.len(), 2);
    let twice = &with("\n[roles.a]").err().unwrap()[0];
    assert_eq!(
        (&*twice.file, twice.line, &*twice.suggestion),
        ("/etc/d/a.toml", 2, "merge it with the one at /etc/p.toml:3")
    );
    assert!(
        with("mode = 'audit'").err().unwrap()[0].message.contains("cannot change this setting")
    );
}

#[test]
fn past_each_limit_the_refusal_names_it() {
    assert!(first_path(vec![b' '; limits::BYTES + 1]).contains("larger than 64 MiB"));
    refused(
        &format!("[objects]\no = '{}'", "/d".repeat(513)),
        3,
        "more than 512 levels",
        "above it",
    );
    refused(&format!("[objects]\no = '/{}'", "n".repeat(256)), 3, "longer than 255", "correct it");
    refused(
        &format!(
            "[roles]\n{}",
            (0..=limits::ROLES).map(|it| format!("r{it}={{}}\n")).collect::<String>()
        ),
        limits::ROLES + 3,
        "at most 65536 roles",
        "merge",
    );
    for nested in [
        format!("x = {}", "[".repeat(100_000)),
        format!("x = {}", "{a=".repeat(100_000)),
        format!("[{}a]", "a.".repeat(100_000)),
    ] {
        assert!(errors(&nested)[0].message.contains("nested"), "{}", errors(&nested)[0].message);
    }
    let doubling: String =
        (0..15).map(|it| format!("s{} = ['s{it}', 's{it}']\n", it + 1)).collect();
    refused(&format!("[schedules]\ns0 = 'Mon'\n{doubling}"), 14, "at most 2048 parts", "ranges");

    let chain = (0..10).fold(Snapshot::of_text("0", ""), |all, it| {
        all.with_file(&it.to_string(), &format!("version = 1\ninclude = '{}'", it + 1))
    });
    assert!(
        load_snapshot(&chain, &TimeZone::UTC, Instant(0)).err().unwrap()[0]
            .message
            .contains("nested more than 8 deep")
    );
    let deep: String = (0..20_000).map(|it| format!("r{it}.juniors = 'r{}'\n", it + 1)).collect();
    assert_eq!(load(&format!("[roles]\n{deep}r20000 = {{}}")).roles.len(), 20_001);
}
