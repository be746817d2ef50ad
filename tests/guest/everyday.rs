//! Ordinary work that other enforcers are known to have broken.

use std::fs;

use crate::support::*;

#[track_caller]
fn with(role: &str, script: &str) -> Ran {
    fs::write("script", script).unwrap();
    ctl(&format!("run --role {role} -- sh -e script"))
}

#[test]
fn a_governed_file_is_replaced_from_a_copy_that_was_edited_elsewhere() {
    let test = Test::with_files();
    put("./hosts");
    test.load(&governing(&["secret", "hosts"]));
    for file in ["hosts", "secret/file"] {
        for edit in [
            format!("cp {file} open/copy; mv open/copy {file}"),
            format!("cp {file} /dev/shm/copy; mv /dev/shm/copy {file}"),
            format!("cp {file} open/copy; install -m 666 open/copy {file}"),
            format!("sed -i s/x/y/ {file}"),
            format!("rsync -I open/file {file}"),
            format!("SUDO_EDITOR='touch -d tomorrow' sudoedit $PWD/{file}"),
        ] {
            with("writer", &edit).succeeds();
            denied(read(file));
        }
        is_governed(file);
    }
}

#[test]
fn a_queue_moves_files_and_directories_between_the_paths_of_one_object() {
    let test = Test::with_files();
    put("incoming/0/mail");
    test.load(&governing(&["secret", "incoming"]));
    let queue = || {
        fs::create_dir_all("secret/active")?;
        fs::hard_link("incoming/0/mail", "secret/active/link")?;
        fs::rename("incoming/0/mail", "secret/active/mail")?;
        fs::rename("secret/active", "incoming/deferred")
    };
    needs("writer", "reader", queue);
    is_governed("incoming/deferred/mail");
}

#[test]
fn a_sandbox_has_the_roles_of_its_session() {
    let _test = Test::standard();
    let sandbox = "setpriv --reuid ann bwrap --unshare-all --ro-bind /usr /usr --symlink usr/lib /lib \
        --symlink usr/lib64 /lib64 --proc /proc --dev /dev --tmpfs /tmp --bind secret /data \
        sh -ec 'cat /data/file; echo x > /tmp/new; cp /tmp/new /data/new'";
    with("writer", sandbox).succeeds().says(CONTENT);
    with("runner", sandbox).gets_denied().omits(CONTENT);
}

#[test]
fn a_program_that_an_upgrade_has_deleted_executes_itself_again() {
    let test = Test::with_files();
    sh("cp /bin/dash secret/program").succeeds();
    test.load(STANDARD);
    let again = "secret/program -c 'rm secret/program; $1 /proc/$$/exe -c \"echo aga\"\"in\"' -";
    with("writer,loader", &format!("cp secret/program secret/kept; {again} exec"))
        .succeeds()
        .says("again");
    with(
        "writer,loader",
        &format!("cp secret/kept secret/program; {again} 'rbacctl run --role reader --'"),
    )
    .gets_denied();
}

#[test]
fn accounts_are_made_in_another_root_whose_hashes_are_governed() {
    let test = Test::new();
    sh("mkdir -p root/etc; cp -p /etc/passwd /etc/group /etc/shadow /etc/gshadow /etc/login.defs root/etc")
        .succeeds();
    test.load(&governing(&["root/etc/*shadow*"]));
    let add =
        "useradd --root $PWD/root first; echo u second - | systemd-sysusers --root $PWD/root -
        cat root/etc/shadow";
    assert_ne!(with("reader", add).code, 0);
    with("writer", add).succeeds().says("first:").says("second:");
    sh("cat root/etc/shadow-").gets_denied();
}

#[test]
fn the_kernel_runs_a_governed_core_dump_handler_that_is_public() {
    let test = Test::new();
    test.afterwards("echo core > /proc/sys/kernel/core_pattern");
    sh("mkdir tools; cp /usr/bin/dd tools/; echo \"|$PWD/tools/dd of=$PWD/core count=1\" > /proc/sys/kernel/core_pattern")
        .succeeds();
    let crash = || sh("sh -c 'kill -SEGV $$' || true").succeeds();
    test.load("[objects.tools]\npaths = ['$D/tools']");
    crash();
    wait_until("the denial is logged", || ctl("log --denied --path tools").stdout.contains("dd"));
    assert!(!fs::exists("core").unwrap());
    test.load("[objects.tools]\npaths = ['$D/tools']\npublic = ['execute']");
    crash();
    wait_until("the dump is written", || {
        fs::read("core").is_ok_and(|it| it.starts_with(b"\x7fELF"))
    });
}
