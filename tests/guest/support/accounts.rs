//! Accounts, written straight into the guest's files.

use std::fs::{self, File};
use std::io::Write;

pub const USERS: [&str; 4] = ["ann", "bob", "cat", "dan"];

/// Root and [`USERS`] are in the group `testers`.
pub fn create_accounts() {
    if !fs::read_to_string("/etc/group").unwrap().contains("testers:") {
        add_users(USERS);
        append("/etc/group", &format!("testers:x:900:root,{}\n", USERS.join(",")));
    }
}

pub fn add_users<T: AsRef<str>>(names: impl IntoIterator<Item = T>) {
    let known = fs::read_to_string("/etc/passwd").unwrap();
    let mut lines = String::new();
    for (uid, name) in (2000 + known.lines().count()..)
        .zip(names.into_iter().filter(|it| !known.contains(&format!("\n{}:", it.as_ref()))))
    {
        lines.push_str(&format!("{}:*:{uid}:100::/tmp:/bin/sh\n", name.as_ref()));
    }
    append("/etc/passwd", &lines);
}

pub fn append(path: &str, text: &str) {
    File::options()
        .append(true)
        .create(true)
        .open(path)
        .unwrap()
        .write_all(text.as_bytes())
        .unwrap();
}

pub fn uid_of(user: &str) -> u32 {
    nix::unistd::User::from_name(user).unwrap().unwrap().uid.as_raw()
}
