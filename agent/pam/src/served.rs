//! The users whose PAM sessions this process has open. A server such as Samba opens several in one
//! process, which can be in only one session of rbacd's.

#![forbid(unsafe_code)]

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

/// With the process that opened each, since a child inherits the list but serves none of them.
static OPEN: Mutex<Vec<(u32, String)>> = Mutex::new(Vec::new());

/// A child inherits this, as it does the session.
static HAS_HAD_SESSION: AtomicBool = AtomicBool::new(false);

fn with_own<T>(act: impl FnOnce(&mut Vec<(u32, String)>) -> T) -> T {
    let mut open = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
    open.retain(|(pid, _)| *pid == std::process::id());
    act(&mut open)
}

/// Returns those who were there already.
pub fn arrive(user: &str) -> Vec<String> {
    with_own(|open| {
        let present = open.iter().map(|(_, user)| user.clone()).collect();
        open.push((std::process::id(), user.into()));
        present
    })
}

pub fn leave(user: &str) {
    with_own(|open| {
        let found = open.iter().position(|(_, present)| present == user);
        if let Some(index) = found {
            open.remove(index);
        }
    });
}

pub fn note_session() {
    HAS_HAD_SESSION.store(true, Ordering::SeqCst);
}

/// Whether an earlier login has put this process in a session.
pub fn has_had_session() -> bool {
    HAS_HAD_SESSION.load(Ordering::SeqCst)
}
