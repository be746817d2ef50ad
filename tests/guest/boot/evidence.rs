//! A week under policies/server/production-access.toml, over ssh with forwarded agents, and what the
//! auditor reads of it after a power cut.

use std::fs;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::*;

const PEOPLE: [&str; 4] = ["erin", "omar", "lena", "audrey"];
const OPTIONS: &str = "-A -F none -o LogLevel=error -o KexAlgorithms=curve25519-sha256 \
    -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null";
/// A name that a spreadsheet or a browser might act on.
const ODD_FILE: &str = "/srv/customers/<b>=1+1";

fn with_agent(user: &str, command: &str) -> String {
    format!("SSH_AUTH_SOCK=/run/{user}.agent {command}")
}

fn start_agents() {
    for user in PEOPLE {
        let add = with_agent(user, &format!("ssh-add -q - < /t/{user}.key"));
        sh(&format!("setsid ssh-agent -a /run/{user}.agent > /dev/null; {add}")).succeeds();
    }
}

fn ssh(user: &str, script: &str) -> Ran {
    fs::write("/t/script", script).unwrap();
    sh(&with_agent(user, &format!("ssh {OPTIONS} {user}@localhost sh -e < /t/script")))
}

fn scp(user: &str) -> Ran {
    sh(&with_agent(user, &format!("scp {OPTIONS} {user}@localhost:/srv/customers/export /t/copy")))
}

fn as_lead(arguments: &str) -> Ran {
    ssh("lena", &format!("rbacctl activate lead; rbacctl {arguments}")).succeeds()
}

/// For the next boot too.
fn set_time(time: &str) {
    sh(&format!("date -us '{time}'; busybox hwclock -uw")).succeeds();
}

/// A login at a terminal, which stays open.
struct Window {
    login: std::process::Child,
    screen: String,
}

impl Window {
    fn open(user: &str, name: &str) -> Self {
        let screen = format!("/t/{name}.screen");
        let login =
            with_agent(user, &format!("exec ssh -tt {OPTIONS} {user}@localhost > {screen} 2>&1"));
        let mut window = Self {
            login: Command::new("sh").args(["-c", &login]).stdin(Stdio::piped()).spawn().unwrap(),
            screen,
        };
        window.types("true");
        window
    }

    /// Returns what the screen has gained.
    fn types(&mut self, line: &str) -> String {
        use std::io::Write;
        let before = fs::read(&self.screen).unwrap_or_default().len();
        writeln!(self.login.stdin.as_ref().unwrap(), "{line}; echo do${{none}}ne").unwrap();
        self.shows("done\r\n", before)
    }

    fn shows(&self, text: &str, from: usize) -> String {
        let shown = || {
            String::from_utf8_lossy(&fs::read(&self.screen).unwrap_or_default()[from..])
                .into_owned()
        };
        wait_until(&format!("{} shows {text}", self.screen), || shown().contains(text));
        shown()
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.login.kill().unwrap();
        self.login.wait().unwrap();
    }
}

fn no_session_is_left() {
    wait_until("all have left", || !ctl("sessions").stdout.contains("prod"));
}

#[test]
fn boot_1_the_week() {
    super::packaged::prepare_host();
    add_users(PEOPLE);
    for file in ["list", "orders", "export", "<b>=1+1"] {
        put(format!("/srv/customers/{file}"));
    }
    let managers = PEOPLE.map(|user| format!("user@{}.service", uid_of(user))).join(" ");
    sh(&format!(
        "mkdir -p /t; chmod -R a+rwX /srv/customers; systemctl mask {managers}; echo 'erin ALL=NOPASSWD: ALL' > /etc/sudoers.d/erin
        printf 'AuthorizedKeysFile /t/%%u.key.pub\\nStrictModes no\\n' > /etc/ssh/sshd_config.d/test.conf; systemctl reload ssh
        dpkg -i /guest/rbacd.deb"
    ))
    .succeeds();
    std::env::set_current_dir("/t").unwrap();
    let keys = PEOPLE.map(|user| new_key(user, ""));
    start_agents();
    set_time("2027-02-01 02:00");

    let (webhook, page) = (
        Webhook::start(),
        fs::read_to_string("/usr/share/doc/rbacd/production-access.md").unwrap(),
    );
    let steps = page.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    let edit = format!("sed -i 's|ssh-ed25519 .* lena|{}|' {POLICY}", keys[2]);
    let steps = steps
        .replace("https://chat.example.org/hooks/SECRET", &webhook.url)
        .replace("editor /etc/rbac/policy.toml", &edit);
    sh(&format!("umask 022; {steps}")).succeeds().says("2 tests; 0 warnings");

    // The night.
    ssh("erin", "sudo cat /srv/customers/list").gets_denied();
    ssh("erin", "rbacctl request prod --for 2h --reason please").exits(1).says("[reason-needed]");
    ssh(
        "erin",
        "rbacctl request prod --for 2h --at '2027-02-01 02:00' --reason 'OPS-101 stuck orders'",
    )
    .succeeds();
    let paged = webhook.hears("request");
    assert!(paged["text"].as_str().unwrap().contains("erin asks for prod for 2h"), "{paged}");
    ctl("status --metrics").says("rbacd_requests_waiting 1");
    scp("erin").gets_denied();
    Window::open("lena", "lena").shows("erin asks for prod", 0);
    as_lead("approve 1").says("for 2h from Mon 2027-02-01 02:00, reason \"OPS-101 stuck orders\"");
    webhook.hears("approve");
    let (mut first, mut second) = (Window::open("erin", "first"), Window::open("erin", "second"));
    assert!(
        first
            .types("exec 3< /srv/customers/list; sudo cat /srv/customers/list")
            .contains("the content")
    );
    assert!(second.types(&format!("cat '{ODD_FILE}'")).contains("the content"));
    scp("erin").succeeds();
    scp("omar").gets_denied();

    // It overruns.
    set_time("2027-02-01 03:55:10");
    first.shows("rbacctl extend prod", 0);
    second.types("rbacctl extend prod --for 1h");
    as_lead("approve 2");
    set_time("2027-02-01 04:30");
    assert!(first.types("cat <&3").contains("the content"));
    second.types("echo mended >> /srv/customers/orders");
    set_time("2027-02-01 05:00:01");
    assert!(first.types("cat <&3").contains("Permission denied"));
    assert!(second.types("cat /srv/customers/orders").contains("Permission denied"));
    drop((first, second));

    // A maintenance is planned.
    ssh(
        "omar",
        "rbacctl request prod --for 4h --at '2027-02-08 22:00' --reason 'OPS-102 migration'",
    )
    .succeeds();
    as_lead("approve 3");
    ssh("omar", "rbacctl activate prod")
        .exits(1)
        .says("your approved span begins Mon 2027-02-08 22:00");

    // An emergency.
    set_time("2027-02-04 23:00");
    ssh("erin", "rbacctl request prod --emergency --reason '=OPS-103 <site> down'; cat /srv/customers/orders").succeeds().says("mended");
    assert_eq!(webhook.hears("emergency")["request"]["unreviewed"], true);
    ctl("status").says("ALARM").says("erin");
    ctl("status --metrics").says("rbacd_emergencies_unreviewed 1");
    no_session_is_left();
    as_lead("approve 4 --reason 'rightly so'");
    ctl("status").omits("ALARM");

    // The power goes right after a suspension, in the midst of that person's work.
    let mut last = Window::open("erin", "last");
    assert!(last.types("cat /srv/customers/export").contains("the content"));
    nix::unistd::sync();
    ctl("suspend erin --reason HR-17").succeeds();
    sh("kill -STOP $(systemctl show -P MainPID rbacd)").succeeds();
    assert!(last.types("cat /srv/customers/export").contains("Permission denied"));
    fs::write("/run/power-cut", "").unwrap();
    std::mem::forget(last);
}

#[test]
fn boot_2_the_report() {
    start_agents();
    set_time("2027-02-08 22:30");
    ssh("erin", "rbacctl request prod --emergency --reason OPS-104").exits(1).says("[suspended]");
    ssh("omar", "cat /srv/customers/list").succeeds().says(CONTENT);
    no_session_is_left();
    ssh("omar", "rbacctl report").exits(1).says("[not-permitted]");
    ssh("audrey", "rbacctl resume erin").exits(1).says("[not-permitted]");
    let printed = |options: &str| {
        ssh("audrey", &format!("rbacctl report --since 2027-02-01 {options}")).succeeds()
    };
    let report = printed("--format json").json();
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);

    let told = |it: &Value| {
        let grounds = list(&it["grounds"]).into_iter().map(|it| {
            let deadline = text(&it["deadline"]);
            format!(
                " [{} {} {} {} until {}]",
                text(&it["basis"]),
                it["request"],
                it["approvers"],
                it["reason"],
                &deadline[8..15]
            )
        });
        let files = list(&it["files"])
            .into_iter()
            .map(|it| format!(" {}:{}", text(&it["access"][0]), &text(&it["path"])[15..]));
        format!(
            "{} {}{}{}",
            text(&it["user"]),
            text(&it["why"]),
            grounds.collect::<String>(),
            files.collect::<String>()
        )
    };
    let night = r#"[approval 1 ["lena"] "OPS-101 stuck orders" until 01T04:0]"#;
    let more = r#"[approval 2 ["lena"] "OPS-101 stuck orders" until 01T05:0]"#;
    let emergency = r#"[emergency 4 null "=OPS-103 <site> down" until 04T23:3]"#;
    let planned = r#"[approval 3 ["lena"] "OPS-102 migration" until 09T02:0]"#;
    let of_role = |role: &'static str| {
        list(&report["activations"]).into_iter().filter(move |it| it["role"] == role)
    };
    assert_eq!(
        of_role("prod").map(|it| told(&it)).collect::<Vec<_>>(),
        [
            format!("erin approval-ended {night} {more} read:list"),
            format!("erin approval-ended {night} {more} read:<b>=1+1 append:orders"),
            format!("erin session-ended {night} read:export"),
            format!("erin session-ended {emergency} read:orders"),
            format!("erin suspended {emergency} read:export"),
            format!("omar session-ended {planned} read:list"),
            format!("omar session-ended {planned}"),
        ]
    );
    std::env::set_current_dir("/t").unwrap();
    let signed = of_role("lead").map(|it| it["grounds"][0]["key"].clone());
    assert_eq!(signed.collect::<Vec<_>>(), vec![json!(fingerprint("lena")); 4]);
    let events = |section: &str, keys: &[&str]| -> Vec<String> {
        let words = |it: Value| {
            keys.iter().flat_map(|key| it.get(key)).map(text).collect::<Vec<_>>().join(" ")
        };
        list(&report[section]).into_iter().map(words).collect()
    };
    assert_eq!(
        events("emergencies", &["op", "user", "by", "note"]),
        ["emergency erin", "approve erin lena rightly so"]
    );
    let decided = [
        "request 1",
        "approve 1 lena",
        "request 2",
        "approve 2 lena",
        "request 3",
        "approve 3 lena",
    ];
    assert_eq!(events("approvals", &["op", "target_id", "by"]), decided);
    assert_eq!(
        events("administration", &["op", "user", "by", "text"]),
        ["suspend erin root HR-17"]
    );
    assert_eq!(events("without_role", &["user"]), [""; 0]);
    let loaded = events("policy", &["op", "sha256", "text"]);
    assert_eq!(loaded[0], format!("load {}", &sh(&format!("sha256sum {POLICY}")).stdout[..64]));
    assert!(loaded.contains(&"line-added reason = \"OPS-[0-9]+\"".into()), "{loaded:?}");
    let gaps = events("gaps", &["op", "rebooted"]);
    assert!(
        gaps.contains(&"start 1".into())
            && gaps.contains(&"clock-set".into())
            && !gaps.contains(&"stop".into()),
        "{gaps:?}"
    );

    printed("").says("erin as prod (suspended)");
    printed("--format csv --user erin").says("\"'=OPS-103 <site> down\"").omits("\"omar\"");
    printed("--format html").says("/srv/customers/&lt;b&gt;=1+1").omits("<site>");
    sh("ausearch --input-logs -i -m ROLE_REMOVE").succeeds().says("op=suspend");
}
