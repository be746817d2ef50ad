//! What happens without a request: time passes and sessions empty.

use std::os::fd::OwnedFd;

use anyhow::Result;
use rbac_common::{MOUNT_NOTICE, MoveReport, PATHS_NOTICE, Report, SURVEY_NOTICE, TIES_NOTICE};
use rbac_engine::{Engine, Session};
use rbac_terms::{Instant, SECOND, SessionId};

use super::trail::Vias;
use super::{Alarm, Core};
use crate::audit::{Kind, Record};
use crate::kernel::Release;
use crate::syscalls::Process;

/// While something is being timed, the time is stored this often. After a crash of the host, a
/// clock that has lost its place can give back no more than this.
const CHECKPOINT: i64 = 60 * SECOND;

enum Happening<'a> {
    Denial(&'a MoveReport),
    Access(&'a Report),
    Emptied(SessionId),
}

impl Core {
    pub fn next_wakeup(&self) -> Instant {
        let soon = self.engine.now().plus(SECOND);
        let checkpoint = self.engine.is_timing().then(|| self.ledger.saved_at().plus(CHECKPOINT));
        // What is overdue has failed once, and is not tried again at once.
        let due = self
            .trial_ends()
            .into_iter()
            .chain(checkpoint)
            .chain(self.agenda.next())
            .chain(self.reminders.next());
        let due = due.map(|at| if at <= self.engine.now() { soon } else { at });
        due.chain(self.must_retry.then_some(soon)).fold(self.engine.next_wakeup(), Instant::min)
    }

    /// The kernel's ring buffers. One that is readable calls for a tick.
    pub fn rings(&self) -> std::io::Result<Vec<OwnedFd>> {
        self.kernel.descriptors()
    }

    pub fn was_clock_set(&self) -> bool {
        self.clock.step().is_ok_and(|step| step.is_some())
    }

    pub async fn tick(&mut self) {
        self.tick_with(Vec::new()).await;
    }

    /// `slots` are looked at besides those that the kernel has sent notice of.
    pub(super) async fn tick_with(&mut self, slots: Vec<u32>) {
        let is_retry = std::mem::take(&mut self.must_retry);
        let fault = self.keep_up(slots).await.err();
        self.must_retry |= fault.is_some();
        let fault =
            fault.map(|error| format!("{error:#}; no role can be activated until that is mended"));
        self.alarms.set(Alarm::Upkeep, fault);
        if is_retry {
            self.kill_pending();
        }
        self.sweep_again();
        self.check_history();
        if self.alarms.has(Alarm::Clock) {
            self.refresh_clock();
        }
        let lost = self.kernel.counters().map_or(0, |counters| counters.lost);
        self.must_retry |= self.audit.report_losses(lost);
        self.must_retry |= !self.audit.keep_observed(lost, || self.kernel.take_missed());
    }

    async fn keep_up(&mut self, slots: Vec<u32>) -> Result<()> {
        let engine = self.replay(slots)?;
        let mut resumed = engine.clone();
        resumed.advance(engine.now());
        let Err(error) = self.commit(resumed.into()).await else {
            let is_due = self.engine.now() >= self.ledger.saved_at().plus(CHECKPOINT)
                && self.engine.is_timing();
            return if is_due { self.checkpoint().await } else { Ok(()) };
        };

        // What time has taken away cannot be refused. Only the roles that would come back wait
        // for the store; after a crash the same losses are worked out again.
        self.adopt(engine.into());
        let prepared =
            self.publisher.prepare(&self.engine, &self.survey.layout, self.clock.skew)?;
        self.publisher.publish(prepared, self.survey.layout.filesystems.keys().copied())?;
        Err(error)
    }

    /// Takes a copy of the engine through what the kernel has seen, in order, up to now.
    fn replay(&mut self, mut slots: Vec<u32>) -> Result<Engine> {
        slots.extend(self.kernel.take_notices());
        self.doubts.links |= slots.contains(&SURVEY_NOTICE);
        self.doubts.paths |= slots.contains(&PATHS_NOTICE);
        let tied = slots.iter().filter_map(|it| it.checked_sub(TIES_NOTICE));
        self.newly_tied.extend(tied.filter(|slot| *slot < TIES_NOTICE));
        if self.kernel.take_owner_notice() {
            self.newly_tied.extend(self.agenda.slots());
        }
        let mounters = slots.iter().filter(|it| *it / MOUNT_NOTICE == 1);
        mounters.for_each(|notice| self.admit_mount(notice % MOUNT_NOTICE));
        // No notice comes for a service's session that is ended while it is empty.
        let entries = self.engine.policy().services.keys();
        let of_services = entries.flat_map(|entry| self.engine.state().sessions.ids_of(entry));
        slots.extend(
            of_services
                .filter_map(|id| Some(self.engine.session(id).ok().filter(|it| it.ended)?.slot)),
        );
        let mut emptied = Vec::new();
        for (slot, id) in slots.iter().filter_map(|slot| self.slots.get_key_value(slot)) {
            let count = self.kernel.task_counts.of(*slot)?;
            if count.tasks == 0 && !self.engine.session(*id).is_ok_and(Session::is_standing) {
                emptied.push((count.left_at as i64, *id));
            }
        }
        let (begun, mut step) = (rbac_host::since_boot()?, self.clock.step()?);
        // What has been taken is not offered again, so nothing may fail after this.
        let (release, events) = (self.kernel.accesses.take()?, self.kernel.take_events());
        let now = rbac_host::since_boot().unwrap_or(begun);

        let mut happenings: Vec<(i64, Happening)> =
            events.iter().map(|it| (it.report.event.boot, Happening::Denial(it))).collect();
        let accesses = release.iter().flat_map(Release::reports);
        happenings.extend(accesses.map(|it| (it.event.boot, Happening::Access(it))));
        happenings.extend(
            emptied
                .into_iter()
                .map(|(at, id)| (if at == 0 { now } else { at }, Happening::Emptied(id))),
        );
        happenings.sort_by_key(|(boot, _)| *boot);

        let (mut engine, mut vias) = (self.engine.clone(), Vias::new());
        for (boot, happening) in happenings {
            engine.catch_up(self.clock.at(boot.min(now)));
            let event = match happening {
                Happening::Emptied(id) => {
                    engine.close_session(id);
                    continue;
                }
                Happening::Denial(entry) => &entry.report.event,
                Happening::Access(report) => &report.event,
            };
            let seen = Instant(event.wall).since(self.clock.at(boot));
            let step = step.take_if(|step| seen.abs_diff(*step) < seen.unsigned_abs());
            self.follow_clock(&mut engine, step);
            self.note_so_far(&mut engine);
            let record = match happening {
                Happening::Denial(entry) => self.record_of_denial(&engine, entry),
                Happening::Access(report) => {
                    Some(self.record_of_access(&engine, report, &mut vias))
                }
                Happening::Emptied(_) => None,
            };
            self.unwritten.records.extend(record);
        }
        (self.unwritten.release, self.before_change) =
            (release.or(self.unwritten.release.take()), None);
        engine.catch_up(self.clock.at(now));
        self.follow_clock(&mut engine, step);
        Ok(engine)
    }

    /// The hooks stay until the next load, by when a survey has seen the mount.
    fn admit_mount(&mut self, mounter: u32) {
        self.kernel.expects_servers = true;
        let provided = self.kernel.provide(self.survey.needs());
        provided.unwrap_or_else(|error| log::warn!("cannot attach a hook: {error:#}"));
        self.check_hooks();
        // It may have been killed.
        let _ = Process::open(mounter).and_then(|it| it.resume());
    }

    fn note_so_far(&mut self, engine: &mut Engine) {
        if engine.count_notes() > 0 {
            let records = self.records_of_notes(engine, "");
            self.unwritten.records.extend(records);
        }
    }

    fn follow_clock(&mut self, engine: &mut Engine, step: Option<i64>) {
        if let Some(step) = step {
            self.note_so_far(engine);
            let record = Record::new(Kind::Change, "clock-set").instant("from", Some(engine.now()));
            let record = record.word("seconds", format!("{:+.3}", step as f64 / SECOND as f64));
            self.unwritten.records.push(record.result(true).at(engine.now().plus(step)));
            engine.set_clock(step);
            self.clock.skew += step;
            // A leap second moves the TAI offset with no call that the programs could see.
            self.refresh_clock();
        }
    }
}
