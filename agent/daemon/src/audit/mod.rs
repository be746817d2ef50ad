//! The audit trail. A thread of its own writes it, since auditd can make a writer wait.

pub mod decisions;
mod netlink;
pub mod notes;
mod record;
mod throttle;

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use netlink::Netlink;
pub use record::{Kind, Record};
use throttle::Throttle;

const QUEUED: usize = 16_384;
/// Losses are summed up at most this often.
const LOSS_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Losses {
    /// The kernel's ring buffer or the writer's queue was full.
    pub lost: u64,
    pub suppressed: u64,
}

pub struct Audit {
    queue: SyncSender<Box<Record>>,
    writer: JoinHandle<()>,
    throttle: Throttle,
    own: Losses,
    reported: Losses,
    reported_at: Option<Instant>,
}

impl Audit {
    pub fn start() -> Result<Self> {
        let (queue, records) = sync_channel(QUEUED);
        let writer = thread::Builder::new().name("audit".into()).spawn(move || write(&records))?;
        Ok(Self {
            queue,
            writer,
            throttle: Throttle::default(),
            own: Losses::default(),
            reported: Losses::default(),
            reported_at: None,
        })
    }

    pub fn write(&mut self, record: Record) {
        self.own.lost += u64::from(self.queue.try_send(Box::new(record)).is_err());
    }

    /// Whether to write a record that a user can cause at will.
    pub fn admits(&mut self, uid: u32) -> bool {
        let admitted = self.throttle.admits(uid, Instant::now());
        self.own.suppressed += u64::from(!admitted);
        admitted
    }

    pub fn losses(&self, lost_in_kernel: u64) -> Losses {
        Losses { lost: self.own.lost + lost_in_kernel, ..self.own }
    }

    /// Returns whether some are still to be reported.
    pub fn report_losses(&mut self, lost_in_kernel: u64) -> bool {
        let losses = self.losses(lost_in_kernel);
        if losses != self.reported
            && self.reported_at.is_none_or(|at| at.elapsed() >= LOSS_INTERVAL)
        {
            let record = Record::new(Kind::Notice, "rbacd-records-lost")
                .number("lost", losses.lost - self.reported.lost)
                .number("suppressed", losses.suppressed - self.reported.suppressed);
            self.write(record.result(false));
            (self.reported, self.reported_at) = (losses, Some(Instant::now()));
        }
        losses != self.reported
    }

    /// Writes what is queued.
    pub fn finish(self) {
        drop(self.queue);
        let _ = self.writer.join();
    }
}

fn write(records: &Receiver<Box<Record>>) {
    let netlink = Netlink::open()
        .inspect_err(|error| log::warn!("no kernel audit ({error}); records go to this log only"))
        .ok();
    while let Ok(first) = records.recv() {
        let has_listener =
            netlink.as_ref().is_some_and(|netlink| netlink.has_listener() == Ok(true));
        for record in std::iter::once(first).chain(records.try_iter().take(256)) {
            let sent = netlink.as_ref().is_some_and(|netlink| netlink.write(&record).is_ok());
            if !sent || !has_listener {
                log::info!("audit type={} {}", record.kind as u16, record.text);
            }
        }
    }
}
