//! Running programs.

use std::process::{Command, Stdio};

use serde_json::Value;

#[derive(Debug)]
pub struct Ran {
    pub command: String,
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

pub fn sh(script: &str) -> Ran {
    let output = Command::new("sh").args(["-ec", script]).stdin(Stdio::null()).output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Ran { command: script.into(), code: output.status.code().unwrap_or(-1), stdout, stderr }
}

pub fn ctl(arguments: &str) -> Ran {
    sh(&format!("exec rbacctl {arguments}"))
}

/// As `user`, in no session.
pub fn ctl_as(user: &str, arguments: &str) -> Ran {
    sh(&format!("exec setpriv --reuid {user} --regid 100 --init-groups rbacctl {arguments}"))
}

#[track_caller]
pub fn json(arguments: &str) -> Value {
    ctl(&format!("--json {arguments}")).succeeds().json()
}

/// Waits for an audit record that has these fields, and returns it.
#[track_caller]
pub fn logged(fields: Value) -> Value {
    let mut found = None;
    super::wait_until(&format!("{fields} is logged"), || {
        let has_all = |entry: &Value| {
            fields.as_object().unwrap().iter().all(|(key, value)| entry[key] == *value)
        };
        let log = ctl("--json log -n 200").succeeds().stdout;
        found = log.lines().rev().map(|line| serde_json::from_str(line).unwrap()).find(has_all);
        found.is_some()
    });
    found.unwrap()
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{self:#?}");
        self
    }

    #[track_caller]
    pub fn succeeds(self) -> Self {
        self.exits(0)
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(
            self.stdout.contains(text) || self.stderr.contains(text),
            "no `{text}` in {self:#?}"
        );
        self
    }

    #[track_caller]
    pub fn omits(self, text: &str) -> Self {
        assert!(
            !self.stdout.contains(text) && !self.stderr.contains(text),
            "`{text}` in {self:#?}"
        );
        self
    }

    #[track_caller]
    pub fn gets_denied(self) -> Self {
        assert_ne!(self.code, 0, "{self:#?}");
        self.says("Permission denied")
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout)
            .unwrap_or_else(|error| panic!("`{}`: {error} in {self:#?}", self.command))
    }
}
