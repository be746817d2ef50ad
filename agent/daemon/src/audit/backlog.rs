//! What waits for room in the writer's queue. Of observations only what is new is passed on, so no
//! rate limit applies to them.

use std::collections::{HashSet, VecDeque};
use std::sync::mpsc::{SyncSender, TrySendError};

use rbac_protocol::observations::Observation;
use rbac_terms::Instant;

use super::history::Gap;
use super::writer::Job;

const REMEMBERED: usize = 4096;
const WAITING: usize = 16_384;

#[derive(Default)]
pub struct Backlog {
    /// Taken lately, so not again.
    known: HashSet<Observation>,
    waiting: VecDeque<Job>,
    gaps: Vec<Gap>,
}

impl Backlog {
    pub fn add(&mut self, observation: Observation, time: Instant) {
        if self.known.contains(&observation) {
            return;
        }
        if self.waiting.len() >= WAITING {
            return self.add_gap(Gap::Missed);
        }
        if self.known.len() >= REMEMBERED {
            self.forget();
        }
        self.known.insert(observation.clone());
        self.waiting.push_back(Job::Observe(Box::new(observation), time));
    }

    pub fn push(&mut self, job: Job) {
        self.waiting.push_back(job);
    }

    pub fn add_gap(&mut self, gap: Gap) {
        if !self.gaps.contains(&gap) {
            self.gaps.push(gap);
        }
    }

    /// So that what happens again is dated again.
    pub fn forget(&mut self) {
        self.known.clear();
    }

    /// Returns whether the queue has taken everything.
    pub fn pass_on(&mut self, queue: &SyncSender<Job>) -> bool {
        self.gaps.retain(|gap| queue.try_send(Job::Gap(*gap)).is_err());
        while let Some(job) = self.waiting.pop_front() {
            if let Err(TrySendError::Full(job)) = queue.try_send(job) {
                self.waiting.push_front(job);
                return false;
            }
        }
        self.gaps.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::sync_channel;

    use super::*;

    #[test]
    fn what_finds_the_queue_full_is_passed_on_later_or_counted_as_missed() {
        let (mut backlog, (queue, jobs)) = (Backlog::default(), sync_channel(100));
        for uid in (0..=WAITING).flat_map(|uid| [uid, uid]) {
            let text = format!(r#"{{"uid":{uid},"in_session":false,"roles":[],"ops":["read"]}}"#);
            backlog.add(serde_json::from_str(&text).unwrap(), Instant(0));
        }
        let mut received = Vec::new();
        while !backlog.pass_on(&queue) {
            received.extend(jobs.try_iter());
        }
        received.extend(jobs.try_iter());
        assert!(matches!(received[0], Job::Gap(Gap::Missed)));
        assert_eq!(received.len(), WAITING + 1);
    }
}
