//! What `rbacctl` signs and with which keys, against OpenSSH's own programs.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use rbac_protocol::proof::Frame;
use rbac_terms::{Challenge, Deed};
use serde_json::{Value, json};

const PAYER: &str = "--role payer -- true";

/// A scratch directory, in which `rbacctl` reaches only the socket `daemon`.
struct Desk(tempfile::TempDir);

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With no terminal and no ssh-agent.
    fn command(&self, script: &str) -> Command {
        let programs = Path::new(env!("CARGO_BIN_EXE_rbacctl")).parent().unwrap();
        let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
        let mut command = Command::new("setsid");
        command.args(["--wait", "sh", "-ec", script]).current_dir(&self.0);
        command.env("PATH", path).env("RBAC_SOCKET", "daemon").env_remove("SSH_AUTH_SOCK");
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let output = self.command(script).output().unwrap();
        assert!(output.status.success(), "{script}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Makes the file `key`, and returns the frame that asks ann to sign for `payer` with it.
    fn new_key(&self, options: &str) -> Value {
        let listed = self.sh(&format!(
            "rm -f key; ssh-keygen -q -t ed25519 -N '' {options} -f key; ssh-keygen -lf key.pub"
        ));
        let deed = Deed::Activate {
            session: None,
            roles: vec!["payer".into()],
            lasting: None,
            reason: String::new(),
        };
        let challenge = Challenge {
            host: "db1".into(),
            user: "ann".into(),
            deed,
            nonce: "1".into(),
            order: None,
        };
        let keys = vec![listed.split(' ').nth(1).unwrap().into()];
        json!(Frame::Sign {
            text: challenge.to_string(),
            challenge: challenge.into(),
            keys,
            optional: false
        })
    }

    /// Sends the frame to the script's `rbacctl`, and returns its signature or how it failed.
    fn ask(&self, script: &str, frame: &Value) -> Result<String, Output> {
        let socket = self.0.path().join("daemon");
        let listener = UnixListener::bind(&socket).unwrap();
        let client = self.command(script).spawn().unwrap();
        let lines = [json!({ "protocol": 1, "nonce": "" }), frame.clone()];
        let daemon = std::thread::spawn(move || {
            let mut stream = BufReader::new(listener.accept().unwrap().0);
            let mut heard = String::new();
            for line in lines {
                heard.clear();
                writeln!(stream.get_mut(), "{line}").unwrap();
                stream.read_line(&mut heard).unwrap();
            }
            heard
        });
        let output = client.wait_with_output().unwrap();
        // Fails the thread if it still waits for a client that never came.
        drop(std::os::unix::net::UnixStream::connect(&socket));
        let heard = daemon.join().unwrap_or_else(|_| panic!("{script}: {output:?}"));
        fs::remove_file(socket).unwrap();
        let answer: Value = serde_json::from_str(&heard).map_err(|_| output)?;
        Ok(answer["text"].as_str().unwrap().into())
    }

    #[track_caller]
    fn signs(&self, script: &str, frame: &Value) {
        let signature = self.ask(script, frame).unwrap();
        let text = frame["text"].as_str().unwrap();
        fs::write(self.0.path().join("signature"), &signature).unwrap();
        fs::write(self.0.path().join("message"), text).unwrap();
        self.sh("echo ann $(cat key.pub) > signers
            ssh-keygen -Y verify -f signers -I ann -n rbacd -s signature < message");
        let key = self.sh("cat key.pub").trim().parse().unwrap();
        assert!(rbac_policy::keys::signer(&[key], "rbacd", text, &signature).is_ok());
    }
}

#[track_caller]
fn fails(output: Output, code: i32, why: &str) {
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(code) && said.contains(why), "{output:?}");
}

#[test]
fn each_type_of_key_signs_from_an_agent_or_a_file_as_ssh_keygen_does() {
    let desk = Desk::new();
    for options in ["", "-t ecdsa", "-t ecdsa -b 384", "-t ecdsa -b 521", "-t rsa -b 2048"] {
        let frame = desk.new_key(options);
        desk.signs(&format!("rbacctl run --key key {PAYER}"), &frame);
        let agent =
            "eval $(ssh-agent -s) > /dev/null; trap 'kill $SSH_AGENT_PID' EXIT; ssh-add -q key";
        desk.signs(&format!("{agent}; rbacctl run --key key.pub {PAYER}"), &frame);
    }
}

#[test]
fn a_key_file_may_have_a_passphrase_or_an_older_format() {
    let desk = Desk::new();
    let frame = desk.new_key("-a 1 -N sesame");
    let typing = |passphrase| format!("echo {passphrase} | rbacctl run --key key {PAYER}");
    fails(desk.ask(&typing("wrong"), &frame).unwrap_err(), 125, "the passphrase is wrong");
    desk.signs(&typing("sesame"), &frame);
    desk.signs(&format!("rbacctl run --key key {PAYER}"), &desk.new_key("-t ecdsa -m PEM"));
}

#[test]
fn a_weak_key_is_refused() {
    let desk = Desk::new();
    let check = |options| {
        desk.new_key(options);
        let script = r#"printf 'version = 1\nusers.ann.keys = "%s"' "$(cat key.pub)" > policy.toml
            rbacctl check policy.toml"#;
        desk.command(script).output().unwrap()
    };
    assert!(check("").status.success());
    fails(check("-t rsa -b 1024"), 1, "has 1024 bits");
    fails(check("-t dsa"), 1, "`ssh-dss` is not accepted");
}

#[test]
fn rbacctl_signs_only_what_it_has_asked_for() {
    let desk = Desk::new();
    let frame = desk.new_key("");
    let mut other_text = frame.clone();
    other_text["text"] = "something else".into();
    desk.signs("rbacctl run --key key -r payer true", &frame);
    for (script, frame, code) in [
        ("rbacctl run --key key -r payer true", &other_text, 125),
        ("rbacctl run --key key -r boss true", &frame, 125),
        ("rbacctl approve --key key 1", &frame, 2),
    ] {
        fails(desk.ask(script, frame).unwrap_err(), code, "something else than was asked");
    }
}
