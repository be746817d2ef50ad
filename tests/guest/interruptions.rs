//! A daemon that dies while it changes what the hooks may remember.

use std::ffi::CString;
use std::fs::{self, File};
use std::mem::offset_of;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use libc::{MAP_SHARED, PROT_READ, PROT_WRITE};
use rbac_common::Caches;
use rbac_common::limits::MEMOS;

use crate::support::*;
use crate::syscall;

/// The map in which the attached hooks remember.
struct Pinned(&'static [AtomicU64]);

impl Pinned {
    fn open() -> Self {
        const BPF_OBJ_GET: usize = 7;
        let path = sh("ls /sys/fs/bpf/rbacd/programs-*/maps/CACHES").succeeds().stdout;
        let path = CString::new(path.trim()).unwrap();
        let attributes = [path.as_ptr() as u64, 0];
        let map = syscall!(SYS_bpf, BPF_OBJ_GET, attributes.as_ptr(), 16).unwrap();
        let bytes = size_of::<Caches>();
        let words = syscall!(SYS_mmap, 0, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, map, 0);
        syscall!(SYS_close, map).unwrap();
        // SAFETY: the mapping is this long and page-aligned, and is never unmapped.
        Self(unsafe { std::slice::from_raw_parts(words.unwrap() as *const AtomicU64, bytes / 8) })
    }

    fn epoch(&self) -> &AtomicU64 {
        &self.0[offset_of!(Caches, epoch) / 8]
    }

    /// Whether any verdict is remembered after `file` has been read.
    fn remembers_a_read_of(&self, file: &File) -> bool {
        allowed(peek(file));
        let (memos, _) = self.0[offset_of!(Caches, memos) / 8..].as_chunks::<8>();
        let epoch = self.epoch().load(SeqCst);
        let holds = |[owner, _, kept_in, ..]: &[AtomicU64; 8]| {
            owner.load(SeqCst) != 0 && kept_in.load(SeqCst) == epoch
        };
        memos[..MEMOS].iter().any(holds)
    }
}

#[test]
fn a_death_in_a_switch_of_images_leaves_no_verdict_of_the_old_one() {
    let test = Test::with_files();
    // Guests hurry the kernel's waits, and so the switch.
    test.afterwards("echo 0 > /sys/kernel/rcu_normal");
    fs::write("/sys/kernel/rcu_normal", "1").unwrap();
    let without_reading = STANDARD.replace(r#"["read"]"#, r#"["execute"]"#);
    wait_until("the daemon has died within the switch", || {
        test.load(STANDARD);
        let caches = Pinned::open();
        let mut session = spawn_in("root", &["reader"], |parent| {
            let file = File::open("secret/file").unwrap();
            wait_until("the verdict is remembered", || caches.remembers_a_read_of(&file));
            parent.pause();
            let start = Instant::now();
            while peek(&file).is_ok() && start.elapsed() < PATIENCE {}
            daemon::kill_9();
            denied(peek(&file));
            parent.pause();
            denied(peek(&file));
            activate(&["writer"]);
            wait_until("verdicts are remembered again", || caches.remembers_a_read_of(&file));
        });
        session.meanwhile(|| test.write_policy(&without_reading));
        // Its answer may be lost with the daemon.
        ctl("reload");
        let was_within = session.meanwhile(|| {
            let epoch = caches.epoch().load(SeqCst);
            daemon::start();
            epoch & Caches::SWITCHING != 0
        });
        session.finish();
        was_within
    });
}

#[test]
fn after_a_death_in_a_change_of_sessions_nothing_is_remembered_until_a_restart() {
    let _test = Test::standard();
    let caches = Pinned::open();
    let mut session = spawn_in("root", &["reader"], |parent| {
        let file = File::open("secret/file").unwrap();
        wait_until("the verdict is remembered", || caches.remembers_a_read_of(&file));
        parent.pause();
        assert!(!caches.remembers_a_read_of(&file));
        parent.pause();
        wait_until("verdicts are remembered again", || caches.remembers_a_read_of(&file));
        deactivate(&["reader"]);
        denied(peek(&file));
    });
    session.meanwhile(|| {
        daemon::kill_9();
        // The change is over too soon for a signal to hit it, so this takes its first step.
        caches.epoch().fetch_or(Caches::STORING, SeqCst);
    });
    session.meanwhile(daemon::start);
    session.finish();
}
