//! SSH keys and agents, by OpenSSH's own programs, in the test's directory.

use std::fs;

use super::{Test, sh};

/// Makes `NAME.key`, which everyone can read, and returns its public line.
pub fn new_key(name: &str, options: &str) -> String {
    sh(&format!("ssh-keygen -q -t ed25519 -N '' {options} -f {name}.key; chmod 644 {name}.key"))
        .succeeds();
    fs::read_to_string(format!("{name}.key.pub")).unwrap().trim().into()
}

pub fn fingerprint(name: &str) -> String {
    sh(&format!("ssh-keygen -lf {name}.key.pub"))
        .succeeds()
        .stdout
        .split(' ')
        .nth(1)
        .unwrap()
        .into()
}

/// By `ssh-keygen -Y sign`.
pub fn signature(name: &str, namespace: &str, text: &str) -> String {
    fs::write("message", text).unwrap();
    sh(&format!(
        "install -m 600 {name}.key own; ssh-keygen -q -Y sign -n {namespace} -f own < message"
    ))
    .succeeds()
    .stdout
}

impl Test {
    /// Starts an agent of root's that has these keys. Returns the setting that leads to it.
    pub fn agent(&self, keys: &[&str]) -> String {
        let socket = self.directory.join(format!("{}.agent", keys.join("-"))).display().to_string();
        self.afterwards(&format!("kill $(cat {socket}.pid)"));
        let adding: String = keys.iter().map(|key| format!("; ssh-add -q - < {key}.key")).collect();
        sh(&format!(
            "eval $(ssh-agent -a {socket}) > /dev/null; echo $SSH_AGENT_PID > {socket}.pid{adding}"
        ))
        .succeeds();
        format!("SSH_AUTH_SOCK={socket}")
    }
}
