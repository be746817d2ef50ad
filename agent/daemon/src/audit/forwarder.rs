//! The thread that sends the history on to the kernel's audit system, as fast as auditd takes it.
//! It gives way to all other work, and what it has yet to send outlasts the daemon.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, SyncSender, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;

use super::history::History;
use super::netlink::{Netlink, Status};
use super::record::Record;

/// It holds the id of the last record that was sent. A stale one only has some sent twice.
const SENT: &str = "history.sent";
/// Where it is there, records wait for auditd.
const AUDITD: &str = "/etc/audit/auditd.conf";
/// Between two looks at auditd. It is less than the smallest usual backlog.
const BURST: usize = 32;
/// The wait for auditd doubles between these.
const FIRST_WAIT: Duration = Duration::from_millis(2);
const LAST_WAIT: Duration = Duration::from_secs(60);

/// What the two threads tell the core.
#[derive(Default)]
pub struct Progress {
    /// The outbox's records up to this number are in the history.
    pub delivered: AtomicU64,
    pub lost: AtomicU64,
    pub fault: Mutex<Option<String>>,
}

enum Message {
    /// A history has been opened, whose last record has this id.
    Begin(u64),
    UpTo(u64),
    Now(Vec<Record>),
    Flush(#[expect(dead_code, reason = "only dropped")] SyncSender<()>),
}

pub struct Forwarder {
    messages: Sender<Message>,
    last_known: u64,
}

impl Forwarder {
    pub fn start(directory: &Path, progress: Arc<Progress>) -> Result<Self> {
        let sent =
            fs::read_to_string(directory.join(SENT)).ok().and_then(|it| it.trim().parse().ok());
        let (messages, received) = channel();
        let netlink = Netlink::open()
            .inspect_err(|error| {
                log::warn!("no kernel audit ({error}); records go to this log only")
            })
            .ok();
        let (history, file, shown, last, lost) = Default::default();
        let sending = Sending {
            directory: directory.into(),
            netlink,
            progress,
            history,
            file,
            sent,
            shown,
            last,
            lost,
        };
        std::thread::Builder::new()
            .name("forwarder".into())
            .spawn(move || sending.run(&received))?;
        Ok(Self { messages, last_known: sent.unwrap_or(0) })
    }

    /// A new history goes on from here.
    pub fn last_known(&self) -> u64 {
        self.last_known
    }

    pub fn begin(&self, last: u64) {
        self.tell(Message::Begin(last));
    }

    pub fn send_up_to(&mut self, id: u64) {
        if std::mem::replace(&mut self.last_known, id) != id {
            self.tell(Message::UpTo(id));
        }
    }

    /// For records that the history cannot take.
    pub fn send_now(&self, records: Vec<Record>) {
        self.tell(Message::Now(records));
    }

    pub fn flush(&self, reply: SyncSender<()>) {
        self.tell(Message::Flush(reply));
    }

    fn tell(&self, message: Message) {
        // The thread ends only with this value.
        let _ = self.messages.send(message);
    }
}

struct Sending {
    directory: PathBuf,
    netlink: Option<Netlink>,
    progress: Arc<Progress>,
    history: Option<History>,
    file: Option<File>,
    /// The last ids that have gone to the kernel and to the daemon's own log, and the history's last.
    sent: Option<u64>,
    shown: u64,
    last: u64,
    /// The kernel's count of lost records at the last look, while records of ours may be on their way.
    lost: Option<u32>,
}

impl Sending {
    fn run(mut self, messages: &Receiver<Message>) {
        crate::syscalls::lower_priority(19);
        let mut wait = Duration::MAX;
        loop {
            let first = match messages.recv_timeout(wait) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.ok(),
            };
            let all: Vec<Message> = first.into_iter().chain(messages.try_iter()).collect();
            all.iter().for_each(|message| self.take(message));
            let before = self.sent;
            if let Err(error) = self.catch_up() {
                log::warn!("cannot send the history on: {error:#}");
                self.history = None;
            }
            wait = match self.sent.is_some_and(|sent| sent < self.last) {
                true if self.sent == before && all.is_empty() => (wait * 2).min(LAST_WAIT),
                true => FIRST_WAIT,
                // One more look, for what the kernel drops after taking it.
                false if self.sent != before && self.lost.is_some() => Duration::from_secs(1),
                false => {
                    self.lost = None;
                    Duration::MAX
                }
            };
        }
    }

    fn take(&mut self, message: &Message) {
        match message {
            Message::Begin(last) => {
                let sent = self.sent.unwrap_or(*last).min(*last);
                (self.history, self.sent, self.last) = (None, Some(sent), *last);
                self.shown = if self.awaits_auditd() { *last } else { sent };
            }
            Message::UpTo(last) => self.last = *last,
            Message::Now(records) => {
                let is_heard = self.status().is_some_and(|it| it.has_listener());
                records.iter().cloned().for_each(|it| self.send(it, true, !is_heard));
            }
            Message::Flush(_) => {}
        }
    }

    fn awaits_auditd(&self) -> bool {
        self.netlink.is_some() && Path::new(AUDITD).exists()
    }

    /// Sends until all is sent, or auditd is behind or away.
    fn catch_up(&mut self) -> Result<()> {
        let Some(mut sent) = self.sent else { return Ok(()) };
        let mut status = self.status();
        let is_heard = status.is_some_and(|it| it.has_listener());
        let is_final = is_heard || !self.awaits_auditd();
        let mut cursor = if is_final { sent } else { self.shown.max(sent) };
        while cursor < self.last && !(is_heard && status.is_none_or(|it| it.is_behind())) {
            let history = match &self.history {
                Some(history) => history,
                None => self.history.insert(History::open_to_read(&self.directory)?),
            };
            let mut run = history.after(cursor)?.into_iter().peekable();
            if run.peek().is_none() {
                cursor = self.last;
            }
            while run.peek().is_some() && !(is_heard && status.is_none_or(|it| it.is_behind())) {
                for (id, record) in run.by_ref().take(BURST) {
                    if !record.is_sent {
                        self.send(record, is_final, !is_heard);
                    }
                    cursor = id;
                }
                if is_heard && cursor < self.last {
                    status = self.status();
                }
            }
            self.shown = self.shown.max(cursor);
            if is_final {
                (sent, self.sent) = (cursor, Some(cursor));
                self.note_sent(sent);
            }
        }
        if self.file.is_none() {
            self.note_sent(sent);
        }
        Ok(())
    }

    fn note_sent(&mut self, id: u64) {
        let open = || {
            File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .mode(0o600)
                .open(self.directory.join(SENT))
        };
        if self.file.is_none() {
            self.file = open().ok();
        }
        // On a full disk, some are sent again after a restart.
        let _ = self.file.as_ref().map(|it| it.write_all_at(format!("{id:20}\n").as_bytes(), 0));
    }

    fn status(&mut self) -> Option<Status> {
        let status = self.netlink.as_ref()?.status().ok()?;
        let before =
            std::mem::replace(&mut self.lost, status.has_listener().then_some(status.lost));
        let lost = before.map_or(0, |before| status.lost.saturating_sub(before));
        self.progress.lost.fetch_add(lost.into(), Ordering::Relaxed);
        Some(status)
    }

    fn send(&self, mut record: Record, to_kernel: bool, to_log: bool) {
        record.date_if_late(rbac_host::now());
        let is_taken =
            to_kernel && self.netlink.as_ref().is_some_and(|it| it.write(&record).is_ok());
        if to_log || !is_taken {
            log::info!("audit type={} {}", record.kind, record.line());
        }
        self.progress.lost.fetch_add((!is_taken && !to_log).into(), Ordering::Relaxed);
    }
}
