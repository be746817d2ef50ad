//! `authenticate = "pam"`, with pam_unix and pam_oath.

use std::fs;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::support::*;

const SERVICE: &str = "/etc/pam.d/rbacctl";
pub const PASSWORD: &str = "sesame-4711";
pub const SEED: &str = "3132333435363738393031323334353637383930";

/// Each test has its own user, so that its failures slow no other. The hash is a quick one.
pub fn add_user_with_password(user: &str) {
    add_users([user]);
    sh(&format!("pwconv; echo {user}:{PASSWORD} | chpasswd -c SHA512")).succeeds();
}

pub fn code(counter: u32) -> String {
    sh(&format!("oathtool -c {counter} {SEED}")).succeeds().stdout.trim().into()
}

/// With the package's own stack, unless there is a `stack`.
fn with_user(user: &str, stack: Option<&str>) -> Test {
    let test = Test::with_files();
    add_user_with_password(user);
    test.afterwards(&format!("cp service {SERVICE}"));
    fs::copy(SERVICE, "service").unwrap();
    let directory = test.directory.to_str().unwrap();
    stack.inspect(|it| {
        fs::write(
            SERVICE,
            format!("{}\naccount required pam_unix.so\n", it.replace("$D", directory)),
        )
        .unwrap()
    });
    sh(&format!("mkdir seeds; umask 077; echo 'HOTP {user} - {SEED}' > seeds/oath")).succeeds();
    test.load(&format!(
        "objects = {{ secret = ['$D/secret'], seeds = ['$D/seeds'] }}\nroles.plain = {{}}
         roles.clerk = {{ allow.secret = ['read'], authenticate = 'pam' }}\nusers.{user}.roles = ['clerk', 'plain']"
    ));
    test
}

/// With no terminal.
fn typing(user: &str, lines: &[&str]) -> Ran {
    let lines = lines.join("\\n");
    sh(&format!(
        "printf '{lines}\\n' | setsid -w rbacctl run --user {user} --role clerk -- cat secret/file -"
    ))
}

fn prompted(user: &str) -> Connection {
    let (connection, frame) =
        Connection::proving(json!({ "command": "open", "user": user, "roles": ["clerk"] }));
    assert_eq!(frame, json!({ "frame": "prompt", "text": "Password: ", "echo": false }));
    connection
}

fn helpers() -> Vec<String> {
    sh(&format!("pgrep -P {} -f authenticate", daemon::pid()))
        .stdout
        .lines()
        .map(Into::into)
        .collect()
}

#[test]
fn the_password_gives_the_role_and_reaches_no_log_or_store() {
    let _test = with_user("pia", None);
    typing("pia", &["sesame-wrong"]).exits(125).says("Authentication failure [proof-failed]");
    sh("setsid -w rbacctl run --user pia --role clerk -- true").exits(125).says("[proof-needed]");
    assert_eq!(
        ask(json!({ "command": "open", "user": "pia", "roles": ["clerk"] }))["refused"]["reason"],
        "proof-needed"
    );
    let garbled = prompted("pia").send(format!("\"{PASSWORD}\"\n").as_bytes());
    assert!(garbled["refused"].is_object() && !garbled.to_string().contains("sesame"));
    typing("pia", &[PASSWORD, "the rest"]).succeeds().says(CONTENT).says("the rest");

    let script = "setpriv --reuid pia --regid 100 --clear-groups rbacctl run --role clerk -- cat secret/file";
    sh(&format!(
        "timeout 60 sh -c 'until grep -qs Password: screen && stty -F $(cat terminal) | grep -qw -- -echo; do sleep 0.1; done; echo {PASSWORD}' |
         timeout 60 script -fqec 'tty > terminal; {script}' screen"
    ))
    .succeeds()
    .says("the content")
    .omits(PASSWORD);

    for result in ["failed", "success"] {
        logged(
            json!({ "op": "authenticate", "method": "pam", "user": "pia", "role": "clerk", "result": result }),
        );
    }
    let hex: String = b"sesame".iter().map(|it| format!("{it:02X}")).collect();
    sh(&format!(
        "dmesg > kernel; grep -rq pia {0}; ! grep -rl -e sesame -e {hex} {0} {1} kernel",
        daemon::STATE,
        daemon::LOG
    ))
    .succeeds();
}

#[test]
fn a_one_time_code_is_good_once_and_its_seed_can_be_kept_from_root() {
    let stack = "auth requisite pam_unix.so\nauth required pam_oath.so usersfile=$D/seeds/oath window=1 debug";
    let _test = with_user("otis", Some(stack));
    denied(read("seeds/oath"));
    typing("otis", &[PASSWORD, &code(0)]).succeeds().says("One-time password");
    typing("otis", &[PASSWORD, &code(0)]).exits(125).says("[proof-failed]");
    typing("otis", &[PASSWORD, &code(1)]).succeeds();
    assert!(!daemon::log().contains(&code(1)));
}

#[test]
fn neither_pam_rootok_nor_an_empty_password_nor_an_expired_account_passes() {
    let _test =
        with_user("rolf", Some("auth sufficient pam_rootok.so\nauth required pam_unix.so nullok"));
    typing("rolf", &[PASSWORD]).exits(125).says("pam_rootok would pass everybody");
    sh(&format!("sed -i /rootok/d {SERVICE}")).succeeds();
    typing("rolf", &[PASSWORD]).succeeds();
    sh("chage -E 1 rolf").succeeds();
    typing("rolf", &[PASSWORD]).exits(125).says("rolf has expired");
    sh("chage -E -1 rolf; passwd -qd rolf").succeeds();
    typing("rolf", &[""]).exits(125).says("Authentication failure");
    fs::remove_file(SERVICE).unwrap();
    typing("rolf", &[""]).exits(125).says("/etc/pam.d/rbacctl is missing");
}

#[test]
fn a_client_that_stalls_delays_nobody_and_no_module_is_in_the_daemon() {
    let _test = with_user("stan", None);
    let stalled: Vec<Connection> = (0..3).map(|_| prompted("stan")).collect();
    let maps = |pid: &str| sh(&format!("cat /proc/{pid}/maps")).succeeds();
    maps(&daemon::pid().to_string()).omits("pam_unix");
    assert_eq!(helpers().len(), 3);
    maps(&helpers()[0]).says("pam_unix");
    assert!(fs::File::open(format!("/proc/{}/mem", helpers()[0])).is_err());

    ctl("reload").succeeds();
    in_session("stan", &["plain"], || denied(read("secret/file")));
    typing("stan", &[PASSWORD]).succeeds();
    drop(stalled);
    wait_until("the helpers have gone", || helpers().is_empty());
}

#[test]
fn guesses_take_turns_even_where_the_module_has_no_delay_and_the_client_hangs_up() {
    let _test = with_user(
        "gus",
        Some(
            "auth sufficient pam_unix.so nodelay\nauth required pam_oath.so usersfile=$D/seeds/oath",
        ),
    );
    in_child(|| {
        let (start, mut connections) = (Instant::now(), [(); 3].map(|()| prompted("gus")));
        // The second prompt gives a wrong guess away before PAM has failed.
        for connection in &mut connections[..2] {
            assert_eq!(connection.answer("wrong")["frame"], "prompt");
        }
        let reply: Value = connections[2].answer(PASSWORD);
        assert_eq!(reply["ok"]["user"], "gus", "{reply}");
        assert!(start.elapsed() >= Duration::from_secs(4));
    });
    logged(json!({ "op": "authenticate", "user": "gus", "result": "failed" }));
}
