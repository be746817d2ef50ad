//! Confined sessions, `public`, an object at `/`, and audit mode.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;

use crate::support::*;
use crate::syscall;

const CONFINED: &str = "
    [objects.system]
    paths = ['/usr', '/etc', '/dev/null']
    public = ['read', 'write', 'execute']
    [objects.notices]
    paths = ['$D/notices']
    public = ['read']
    [roles.base]
    allow = { system = ['read', 'write', 'execute'] }
    [users.cat]
    roles = ['base']
    default = ['base']
    confined = true
";

fn confining() -> Test {
    let test = Test::with_files();
    put("notices/file");
    // Scanning all of /usr for hard links is slow under emulation.
    test.load(&format!(
        "{STANDARD}{}",
        CONFINED.replace("'/usr', '/etc'", &format!("'/usr/bin', '{}', '/etc'", libraries()))
    ));
    test
}

#[test]
fn a_confined_session_has_only_what_its_roles_allow() {
    let _test = confining();
    let inherited = File::open("open/file").unwrap();
    in_session("cat", &["base", "reader"], || {
        sh("cat secret/file | cat").succeeds().says(CONTENT);
        denied(read("open/file"));
        denied(peek(&inherited));
        denied(fs::write("open/new", ""));
        denied(fs::remove_file("open/file"));
        denied(read("notices/file"));
        denied(File::open("/proc/version"));
    });
    in_session("ann", &[], || {
        allowed(read("open/file"));
        allowed(read("notices/file"));
        denied(fs::write("notices/file", ""));
    });
}

#[test]
fn a_session_opened_from_a_confined_one_is_confined() {
    let test = confining();
    let mut session = spawn_in("cat", &[], |parent| {
        parent.pause();
        ctl("run -- rbacctl whoami").succeeds().says("(confined)");
        ctl("run -- cat open/file").gets_denied();
    });
    session.meanwhile(|| {
        test.load(
            &fs::read_to_string(POLICY)
                .unwrap()
                .replace("version = 1", "")
                .replace("confined = true", ""),
        )
    });
    session.finish();
    ctl("run --user cat -- cat open/file").succeeds();
}

#[test]
fn a_reload_confines_sessions_that_are_open() {
    let test = Test::standard();
    let mut session = spawn_in("dan", &[], |parent| {
        allowed(read("open/file"));
        parent.pause();
        denied(read("open/file"));
    });
    session.meanwhile(|| test.load(&format!("{STANDARD}[users.dan]\nconfined = true")));
    session.finish();
}

#[test]
fn a_confined_session_uses_a_memfd_but_cannot_run_it() {
    let _test = confining();
    let copy = || {
        let mut memory = adopt(syscall!(SYS_memfd_create, c"copy".as_ptr(), 0).unwrap());
        memory.set_len(1).unwrap();
        memory.write_all(&fs::read("/usr/bin/true").unwrap()).unwrap();
        memory
    };
    let execute = |memory: &File| {
        let arguments = [c"true".as_ptr(), std::ptr::null()];
        syscall!(
            SYS_execveat,
            memory.as_raw_fd(),
            c"".as_ptr(),
            arguments.as_ptr(),
            0,
            libc::AT_EMPTY_PATH
        )
    };
    in_session("cat", &[], || {
        let memory = copy();
        denied(execute(&memory));
        denied(map(&memory, libc::PROT_READ | libc::PROT_EXEC, libc::MAP_PRIVATE));
        denied(protect(map(&memory, libc::PROT_READ, libc::MAP_PRIVATE).unwrap(), libc::PROT_EXEC));
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        writer.write_all(b"x").and_then(|()| reader.read_exact(&mut [0])).unwrap();
    });
    in_session("ann", &[], || allowed(execute(&copy())));
}

#[test]
fn a_confined_task_stays_so_when_the_state_is_lost() {
    let _test = confining();
    let mut session = spawn_in("cat", &["reader"], |parent| {
        allowed(read("secret/file"));
        parent.pause();
        denied(read("open/file"));
        denied(read("secret/file"));
    });
    session.meanwhile(|| {
        daemon::kill_9();
        fs::remove_file(format!("{}/state.db", daemon::STATE)).unwrap();
        daemon::start();
        // It gets the same session number, and must lend the old task nothing.
        in_session("ann", &["reader"], || ());
    });
    session.finish();
}

#[test]
fn an_object_at_the_root_covers_every_filesystem() {
    let test = Test::with_files();
    test.afterwards("rm -f /run/rbac-test");
    let policy = format!(
        "{STANDARD}[objects.all]\npaths = ['/']\npublic = ['read', 'execute']\n[objects.null]\npaths = ['/dev/null', '/etc/rbac', '/var/log']\npublic = ['read', 'write']\n\
         [roles.admin]\nallow = {{ all = ['write'] }}\n[users.root]\nroles = ['admin']"
    );
    test.load(&policy);
    allowed(read("open/file"));
    is_governed("secret/file");
    for path in ["open/new", "/run/rbac-test", "/proc/sys/kernel/domainname"] {
        needs("admin", "writer", || fs::write(path, "x"));
    }
    daemon::start();
    needs("admin", "writer", || fs::write("open/new", "x"));
}

#[test]
fn audit_mode_never_denies_and_logs_what_it_would() {
    let test = Test::with_files();
    put("secret/sub/file");
    test.load(&format!("mode = 'audit'\n{STANDARD}[users.cat]\nconfined = true"));
    let before = json("status")["would_deny"].as_u64().unwrap();
    let victim = spawn_in("cat", &["reader"], Parent::pause);
    in_session("cat", &[], || {
        sh("cat open/file secret/file; echo x >> secret/file; mv secret/sub open; mv secret moved; mv moved secret").succeeds();
        allowed(File::open(format!("/proc/{}/mem", victim.pid)));
    });
    allowed(fs::hard_link("secret/file", "open/link"));
    let status = json("status");
    assert!(status["would_deny"].as_u64().unwrap() > before);
    let path = test.directory.join("secret/file");
    wait_until("it is logged", || {
        daemon::log()
            .lines()
            .any(|it| it.contains("permissive=1") && it.contains(&format!("path={path:?}")))
    });
}

#[test]
fn an_object_in_audit_mode_weakens_no_other() {
    let test = Test::with_files();
    put("open/sub/file");
    test.load(&format!("{STANDARD}[objects.watched]\npaths = ['$D/open']\nmode = 'audit'"));
    allowed(read("open/sub/file"));
    allowed(fs::rename("open/sub", "sub"));
    in_session("root", &["writer"], || {
        fails(Errno::EXDEV, fs::rename("secret/file", "open/moved"))
    });
    is_governed("secret/file");
}
