//! Slows the guessing of an account's password, over however many connections.
//!
//! An attempt is charged as a failure before its first answer reaches PAM, and success takes that
//! back. Hanging up early therefore saves nothing, and waiting at a prompt holds nobody's turn.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Duration;

use rbac_terms::{Reason, Refusal};
use tokio::time::Instant;

/// Between attempts: after the first failure, the second, and so on.
const GAPS: [u64; 6] = [2, 2, 4, 8, 16, 30];
const FORGOTTEN_AFTER: Duration = Duration::from_secs(15 * 60);
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// Each is a process.
const AT_ONCE: usize = 64;

/// By the account's uid.
#[derive(Default)]
pub struct Attempts(RefCell<HashMap<u32, Account>>);

#[derive(Default)]
struct Account {
    open: usize,
    failures: usize,
    next_turn: Option<Instant>,
}

pub struct Attempt<'a> {
    all: &'a Attempts,
    uid: u32,
    is_charged: bool,
}

impl Attempts {
    pub fn begin(&self, uid: u32) -> Result<Attempt<'_>, Refusal> {
        let mut accounts = self.0.borrow_mut();
        accounts.retain(|_, it| it.open > 0 || it.is_remembered(Instant::now()));
        let account = accounts.entry(uid).or_default();
        if account.open >= AT_ONCE {
            let message = format!("{AT_ONCE} prompts for this account are open");
            return Err(Refusal::new(Reason::TooMany, message, "answer or end some"));
        }
        account.open += 1;
        Ok(Attempt { all: self, uid, is_charged: false })
    }
}

impl Account {
    fn is_remembered(&self, now: Instant) -> bool {
        self.next_turn.is_some_and(|turn| now < turn + FORGOTTEN_AFTER)
    }
}

impl Attempt<'_> {
    /// When its answer may go to PAM.
    pub fn turn(&mut self, now: Instant) -> Result<Instant, Refusal> {
        if self.is_charged {
            return Ok(now);
        }
        let mut accounts = self.all.0.borrow_mut();
        let account = accounts.entry(self.uid).or_default();
        let turn = account.next_turn.map_or(now, |turn| turn.max(now));
        if turn > now + LONGEST_WAIT {
            let message = "too many attempts for this account have failed";
            return Err(Refusal::new(Reason::TooMany, message, "wait for a minute"));
        }
        let failures = if account.is_remembered(now) { account.failures } else { 0 };
        account.next_turn = Some(turn + Duration::from_secs(GAPS[failures.min(GAPS.len() - 1)]));
        account.failures = failures + 1;
        self.is_charged = true;
        Ok(turn)
    }

    pub fn is_charged(&self) -> bool {
        self.is_charged
    }

    pub fn succeed(self) {
        self.all.0.borrow_mut().entry(self.uid).and_modify(|it| it.next_turn = None);
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        self.all.0.borrow_mut().entry(self.uid).and_modify(|it| it.open -= 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wait(all: &Attempts, uid: u32, now: Instant) -> Option<u64> {
        all.begin(uid).unwrap().turn(now).ok().map(|turn| (turn - now).as_secs())
    }

    #[test]
    fn guesses_at_once_take_turns_and_delay_no_other_account() {
        let (all, now) = (Attempts::default(), Instant::now());
        let waits: Vec<_> = (0..7).map(|_| wait(&all, 7, now)).collect();
        assert_eq!(waits, [Some(0), Some(2), Some(4), Some(8), Some(16), None, None]);
        assert_eq!(wait(&all, 8, now), Some(0));
        let later = now + Duration::from_secs(32);
        assert_eq!([wait(&all, 7, later), wait(&all, 7, later)], [Some(0), Some(30)]);
        let much_later = later + 2 * FORGOTTEN_AFTER;
        assert_eq!([wait(&all, 7, much_later), wait(&all, 7, much_later)], [Some(0), Some(2)]);
    }

    #[test]
    fn neither_a_success_nor_an_unanswered_prompt_delays_the_next() {
        let (all, now) = (Attempts::default(), Instant::now());
        let stalled: Vec<_> = (1..AT_ONCE).map(|_| all.begin(7).unwrap()).collect();
        let mut attempt = all.begin(7).unwrap();
        assert_eq!([attempt.turn(now), attempt.turn(now)], [Ok(now), Ok(now)]);
        assert!(all.begin(7).is_err() && all.begin(8).is_ok());
        attempt.succeed();
        assert_eq!(wait(&all, 7, now), Some(0));
        drop(stalled);
    }
}
