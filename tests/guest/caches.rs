//! What the hooks remember, and that it is forgotten in time. Each test first warms the cache.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::sys::signal::Signal;
use nix::unistd::Pid;

use crate::support::*;

const CONFINED: &str = "[users.cat]\nconfined = true";

/// Two objects with a role each, `secret` and `other`, and a role for both.
fn with_other(paths: &str) -> String {
    format!(
        "{STANDARD}[objects.other]\npaths = [{paths}]
         [roles.outsider]\nallow.other = ['read', 'write']
         [users.root]\nroles = ['outsider']"
    )
}

/// With `free/file`, on a filesystem that the hooks pass over.
fn with_a_free_filesystem() -> Test {
    // They pass over none once a session has been confined.
    let is_listing = || fs::exists("/sys/fs/bpf/rbacd/maps-1/unconfined").unwrap();
    if !is_listing() {
        daemon::wipe();
    }
    let test = Test::with_files();
    test.mount("tmpfs", "free");
    put("free/file");
    test.load(&format!("{STANDARD}{CONFINED}"));
    assert!(is_listing());
    test
}

/// How many an open of `path` adds.
fn would_be_denials(path: &str) -> u64 {
    let count = || daemon::status().unwrap()["would_deny"].as_u64().unwrap();
    let before = count();
    allowed(File::open(path));
    count() - before
}

/// Sees through a kprobe who gets which kernel address, since no system call tells.
struct Addresses {
    trace: File,
    owners: HashMap<String, Pid>,
}

impl Addresses {
    /// `function` is called once for each new thing, with its address as the first argument.
    fn given_to(test: &Test, function: &str) -> Self {
        test.afterwards(
            "echo 0 > tracing/events/reuse/enable; echo -:reuse/new >> tracing/kprobe_events
             umount tracing",
        );
        sh(&format!(
            "mkdir tracing && mount -t tracefs none tracing && cd tracing && : > trace &&
             echo 'p:reuse/new {function} address=$arg1' >> kprobe_events &&
             echo 1 > events/reuse/enable"
        ))
        .succeeds();
        let trace = open("tracing/trace_pipe", libc::O_RDONLY | libc::O_NONBLOCK).unwrap();
        Self { trace, owners: HashMap::new() }
    }

    /// How many that `from` had last have gone to `to` since the previous call.
    fn passed(&mut self, from: Pid, to: Pid) -> usize {
        let mut lines = String::new();
        if let Err(error) = self.trace.read_to_string(&mut lines) {
            assert_eq!(error.kind(), ErrorKind::WouldBlock);
        }
        let has_passed = |line: &&str| {
            // As in `name-12 [001] ..... 3.4: new: (function+0x0/0x10) address=0xffff`.
            let task = line.split_once(" [").unwrap().0.trim_end();
            let owner = Pid::from_raw(task.rsplit_once('-').unwrap().1.parse().unwrap());
            let address = line.split_once("address=").unwrap().1;
            self.owners.insert(address.to_owned(), owner) == Some(from) && owner == to
        };
        lines.lines().filter(has_passed).count()
    }
}

#[test]
fn a_free_filesystem_is_governed_once_a_reload_puts_an_object_on_it() {
    let test = with_a_free_filesystem();
    let file = File::open("free/file").unwrap();
    allowed(peek(&file));
    test.load(&STANDARD.replace("$D/secret", "$D/free/file"));
    denied(peek(&file));
    denied(map(&file, libc::PROT_READ, libc::MAP_PRIVATE));
    is_governed("free/file");
}

#[test]
fn a_free_filesystems_device_number_frees_no_later_one() {
    let test = with_a_free_filesystem();
    let device = |path: &str| fs::metadata(path).unwrap().dev();
    let first = device("free");
    fs::write("free/new", CONTENT).unwrap();
    in_session("root", &["writer"], || fs::create_dir("secret/sub").unwrap());
    daemon::signal(Signal::SIGSTOP);
    test.afterwards("umount secret/sub");
    sh("umount free; mount -t tmpfs none secret/sub").succeeds();
    assert_eq!(device("secret/sub"), first);
    denied(fs::read_dir("secret/sub"));
    daemon::signal(Signal::SIGCONT);
    needs("reader", "runner", || fs::read_dir("secret/sub"));
}

#[test]
fn no_filesystem_is_free_for_a_confined_task_even_once_the_state_is_lost() {
    let test = with_a_free_filesystem();
    let mut task = spawn(|parent| {
        allowed(read("free/file"));
        enter("cat", &[]);
        denied(read("free/file"));
        parent.pause();
        denied(read("free/file"));
    });
    task.meanwhile(|| {
        daemon::forget();
        test.write_policy(STANDARD);
        daemon::start();
    });
    task.finish();
    allowed(read("free/file"));
}

#[test]
fn no_filesystem_is_free_for_a_session_that_a_reload_confines() {
    let test = with_a_free_filesystem();
    let mut session = spawn_in("dan", &[], |parent| {
        allowed(read("free/file"));
        parent.pause();
        denied(read("free/file"));
    });
    session.meanwhile(|| test.load(&format!("{STANDARD}[users.dan]\nconfined = true")));
    session.finish();
}

#[test]
fn a_task_that_moves_to_another_session_takes_no_verdict_along() {
    let _test = Test::standard();
    in_session("root", &["reader"], || {
        // This process keeps the first session as it is.
        in_child(|| {
            let file = File::open("secret/file").unwrap();
            allowed(peek(&file));
            enter("root", &["runner"]);
            denied(peek(&file));
        });
        allowed(read("secret/file"));
    });
}

#[test]
fn a_new_task_at_a_dead_ones_address_has_none_of_its_verdicts() {
    let test = Test::standard();
    let mut session = spawn_in("root", &["reader"], |parent| {
        loop {
            parent.pause();
            in_threads(20, || allowed(read("secret/file")));
        }
    });
    session.arrives();
    let (mut addresses, mut reused) = (Addresses::given_to(&test, "wake_up_new_task"), 0);
    wait_until("new tasks have had the addresses of the session's", || {
        session.resume();
        session.arrives();
        in_threads(20, || denied(read("secret/file")));
        reused += addresses.passed(session.pid, nix::unistd::gettid());
        reused >= 20
    });
}

#[test]
fn tasks_that_share_a_memos_place_do_not_share_the_verdict() {
    // Enough for about twenty such pairs.
    const TASKS: usize = 300;
    let _test = Test::standard();
    let mut session = spawn_in("root", &["reader"], |parent| {
        let parent = std::sync::Mutex::new(parent);
        let all = Barrier::new(TASKS);
        in_threads(TASKS, || {
            allowed(read("secret/file"));
            if all.wait().is_leader() {
                parent.lock().unwrap().pause();
            }
            all.wait();
        });
    });
    session.meanwhile(|| in_threads(TASKS, || denied(read("secret/file"))));
    session.finish();
}

/// All are alive at once, so that each has an address of its own.
fn in_threads(count: usize, body: impl Fn() + Sync) {
    let all = Barrier::new(count);
    thread::scope(|scope| {
        let run = || {
            all.wait();
            body();
        };
        (0..count).for_each(|_| drop(scope.spawn(run)));
    });
}

#[test]
fn a_directory_does_not_inherit_its_place_across_a_policy_path() {
    let test = Test::with_files();
    let files = ["secret/a/file", "secret/a/b/c/file", "secret/a/b/inner/d/e/file"];
    files.iter().for_each(put);
    test.load(&with_other("'$D/secret/a/b/inner'"));
    // The search for hard links has had every directory remembered.
    drop_caches();
    in_session("root", &["reader"], || {
        for _ in 0..2 {
            allowed(read("secret/file"));
            allowed(read(files[0]));
            allowed(read(files[1]));
            denied(read(files[2]));
        }
    });
    needs("outsider", "reader", || read(files[2]));
}

#[test]
fn an_inherited_place_ends_when_audit_mode_lets_a_directory_leave() {
    let test = Test::with_files();
    put("secret/a/b/file");
    test.load(&format!("mode = 'audit'\n{STANDARD}"));
    drop_caches();
    let logged = would_be_denials;
    assert_eq!([logged("secret/file"), logged("secret/a/b/file")], [1, 1]);
    fs::rename("secret/a", "open/a").unwrap();
    assert_eq!([logged("secret/file"), logged("open/a/b/file")], [1, 0]);
}

#[test]
fn a_file_at_a_policy_path_is_forgotten_before_it_can_enter_another_object() {
    let test = Test::with_files();
    test.load(
        &with_other("'$D/secret/key'").replace(r#""$D/secret""#, r#""$D/secret", "$D/open/file""#),
    );
    in_session("root", &["writer", "outsider"], || {
        allowed(read("open/file"));
        fs::rename("open/file", "secret/draft").unwrap();
        fs::rename("secret/draft", "secret/key").unwrap();
    });
    needs("outsider", "reader", || read("secret/key"));
}

#[test]
fn a_file_at_two_policy_paths_is_not_remembered_by_either() {
    let test = Test::new();
    test.mount("overlay", "top");
    put("top/secret");
    fs::create_dir("top/deep").unwrap();
    fs::hard_link("top/secret", "top/deep/key").unwrap();
    test.load(&with_other("'$D/top/deep/key'").replace("$D/secret", "$D/top/secret"));
    in_session("root", &["outsider"], || {
        allowed(read("top/secret"));
        fs::remove_file("top/secret").unwrap();
    });
    needs("outsider", "reader", || read("top/deep/key"));
}

#[test]
fn a_reused_inode_of_a_file_at_a_policy_path_carries_nothing_over() {
    let test = Test::with_files();
    test.load(&with_other("'$D/secret/key'"));
    let mut outsider = spawn_in("root", &["outsider"], |parent| {
        for round in 0.. {
            parent.pause();
            put("secret/key");
            allowed(read("secret/key"));
            fs::remove_file("secret/key").unwrap();
            parent.pause();
            denied(read(format!("secret/{round}")));
        }
    });
    let mut writer = spawn_in("root", &["writer"], |parent| {
        for round in 0.. {
            parent.pause();
            put(format!("secret/{round}"));
        }
    });
    outsider.arrives();
    writer.arrives();
    let step = |child: &mut Child| {
        child.resume();
        child.arrives();
    };
    let (mut addresses, mut reused) = (Addresses::given_to(&test, "security_inode_alloc"), 0);
    wait_until("new files have had the addresses of removed keys", || {
        step(&mut outsider);
        step(&mut writer);
        step(&mut outsider);
        reused += addresses.passed(outsider.pid, writer.pid);
        reused >= 3
    });
}

#[test]
fn a_file_beside_a_policy_path_is_forgotten_when_it_takes_that_name() {
    let test = Test::with_files();
    test.load(&governing(&["open/key"]));
    let file = File::open("open/file").unwrap();
    allowed(peek(&file));
    in_session("root", &["writer"], || fs::rename("open/file", "open/key").unwrap());
    denied(peek(&file));
    is_governed("open/key");
}

#[test]
fn no_place_is_remembered_on_a_kernel_whose_moves_cannot_be_seen() {
    let test = Test::with_files();
    test.load(&governing(&["open/key"]));
    sh("sed s/__d_move/__d_mova/g /usr/sbin/rbacd > odd; chmod +x odd").succeeds();
    daemon::unload();
    daemon::start_with(&test.directory.join("odd").display().to_string());
    ctl("status").says("ONLY PARTLY ENFORCED");
    let file = File::open("open/file").unwrap();
    (0..2).for_each(|_| allowed(peek(&file)));
    in_session("root", &["writer"], || fs::rename("open/file", "open/key").unwrap());
    denied(peek(&file));
    daemon::start();
}

#[test]
fn no_reader_that_races_a_rename_leaves_the_old_place_behind() {
    let test = Test::with_files();
    test.load(&governing(&["open/key"]));
    let mut writer = spawn_in("root", &["writer"], |parent| {
        loop {
            parent.pause();
            fs::rename("open/draft", "open/key").unwrap();
        }
    });
    writer.arrives();
    for _ in 0..200 {
        put("open/draft");
        let (file, is_moved) = (File::open("open/draft").unwrap(), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| {
                while !is_moved.load(Ordering::SeqCst) && peek(&file).is_ok() {
                    std::hint::spin_loop()
                }
            });
            allowed(peek(&file));
            writer.resume();
            writer.arrives();
            is_moved.store(true, Ordering::SeqCst);
        });
        denied(peek(&file));
    }
}

#[test]
fn a_file_that_audit_mode_lets_be_linked_into_an_object_is_logged_there() {
    let test = Test::with_files();
    test.load(&format!("mode = 'audit'\n{}", governing(&["open/key"])));
    // The first open may remember only the directory.
    (0..2).for_each(|_| assert_eq!(would_be_denials("open/file"), 0));
    fs::hard_link("open/file", "open/key").unwrap();
    assert_eq!(would_be_denials("open/key"), 1);
}

#[test]
fn no_read_that_races_an_unlink_in_audit_mode_hides_the_name_that_is_left() {
    let by_link: fn() = || fs::hard_link("open/draft", "open/key").unwrap();
    let by_rename: fn() = || {
        fs::hard_link("open/draft", "open/second").unwrap();
        fs::rename("open/second", "open/key").unwrap();
    };
    for give_second_name in [by_link, by_rename] {
        let test = Test::with_files();
        test.load(&format!("mode = 'audit'\n{}", governing(&["open/key"])));
        for _ in 0..50 {
            put("open/draft");
            let (file, is_gone) = (File::open("open/draft").unwrap(), AtomicBool::new(false));
            give_second_name();
            thread::scope(|scope| {
                scope.spawn(|| {
                    while !is_gone.load(Ordering::SeqCst) && peek(&file).is_ok() {
                        std::hint::spin_loop()
                    }
                });
                fs::remove_file("open/draft").unwrap();
                is_gone.store(true, Ordering::SeqCst);
            });
            assert_eq!([would_be_denials("open/key"), would_be_denials("open/file")], [1, 0]);
            fs::remove_file("open/key").unwrap();
        }
    }
}

#[test]
fn a_directory_that_audit_mode_lets_change_places_with_a_file_is_logged_there() {
    for [first, second] in [["open/way", "open/new"], ["open/new", "open/way"]] {
        let test = Test::with_files();
        ["open/way", "open/new/secret/file"].iter().for_each(put);
        test.load(&format!("mode = 'audit'\n{}", governing(&["open/way/secret"])));
        (0..2).for_each(|_| assert_eq!(would_be_denials("open/new/secret/file"), 0));
        renameat2(AT_FDCWD, first, AT_FDCWD, second, RenameFlags::RENAME_EXCHANGE).unwrap();
        assert_eq!(would_be_denials("open/way/secret/file"), 1);
    }
}

#[test]
fn no_read_that_races_a_deactivation_keeps_its_verdict() {
    let _test = Test::standard();
    in_session("root", &[], || {
        for _ in 0..100 {
            activate(&["reader"]);
            let (file, is_over) = (File::open("secret/file").unwrap(), AtomicBool::new(false));
            thread::scope(|scope| {
                scope.spawn(|| {
                    while !is_over.load(Ordering::SeqCst) {
                        peek(&file).ok();
                    }
                    denied(peek(&file));
                });
                allowed(peek(&file));
                deactivate(&["reader"]);
                is_over.store(true, Ordering::SeqCst);
            });
            denied(peek(&file));
        }
    });
}

#[test]
fn a_verdict_from_before_a_restart_ends_with_its_role() {
    let _test = Test::standard();
    let mut session = spawn_in("root", &["reader"], |parent| {
        let file = File::open("secret/file").unwrap();
        allowed(peek(&file));
        parent.pause();
        deactivate(&["reader"]);
        // A counter that began anew would pass its old value on the way.
        for _ in 0..20 {
            denied(peek(&file));
            activate(&["runner"]);
            deactivate(&["runner"]);
        }
    });
    session.meanwhile(|| {
        daemon::kill_9();
        daemon::start();
    });
    session.finish();
}

#[test]
fn a_remembered_file_in_no_object_is_shut_for_a_session_that_becomes_confined() {
    let _test = with_a_free_filesystem();
    let file = File::open("open/file").unwrap();
    in_child(|| {
        (0..2).for_each(|_| allowed(peek(&file)));
        enter("cat", &[]);
        denied(peek(&file));
    });
    allowed(peek(&file));
}

#[test]
fn a_removed_name_of_an_open_file_does_not_free_the_one_that_is_left() {
    let test = Test::with_files();
    fs::hard_link("secret/file", "open/link").unwrap();
    let file = File::open("open/link").unwrap();
    fs::remove_file("open/link").unwrap();
    test.load(STANDARD);
    allowed(read("open/file"));
    // Whatever these get, it must not pass to the file.
    (0..2).for_each(|_| drop(peek(&file)));
    is_governed("secret/file");
}

#[test]
fn a_file_from_the_making_of_an_image_stays_bound_when_its_second_name_goes() {
    let test = Test::new();
    ["tree/secret/file", "tree/open/file"].iter().for_each(put);
    test.afterwards("umount top");
    // Such files have the generation zero.
    sh("ln tree/secret/file tree/open/link; mkdir top; mke2fs -q -t ext4 -d tree image 16M
        mount -o loop image top; lsattr -v top/secret/file | grep '^0 '")
    .succeeds();
    let file = File::open("top/open/link").unwrap();
    test.load(&STANDARD.replace("$D/secret", "$D/top/secret"));
    allowed(read("top/open/file"));
    denied(peek(&file));
    in_session("root", &["writer"], || fs::remove_file("top/open/link").unwrap());
    denied(peek(&file));
    is_governed("top/secret/file");
}
