//! policies/server/locked.toml on Debian's PostgreSQL, through an upgrade and a reboot.

use std::fs;
use std::io::Write;
use std::os::fd::AsRawFd;

use super::locked::signers::{confirm, public, sign};
use super::shop::{PSQL, no_unit_has_failed, property};
use crate::support::*;

const EXAMPLE: &str = include_str!("../../../policies/server/locked.toml");
const DATA: &str = "/var/lib/postgresql/15/main/global/pg_control";

/// Dana asks and Lee approves. The script then runs through sudo.
fn as_dana(role: &str, script: &str) -> Ran {
    let request = format!("--json request {role} --reason OPS-1");
    let id = ctl_as("dana", &request).succeeds().json()["id"].clone();
    let signed = "--key /t/lee.key";
    ctl_as("lee", &format!("run --role approver {signed} -- rbacctl approve {id} {signed}"))
        .succeeds();
    fs::write("/t/script", format!("cd /; umask 022\n{script}")).unwrap();
    ctl(&format!(
        "run --user dana --role {role} --reason OPS-1 --key /t/dana.key -- sudo sh -e /t/script"
    ))
}

fn query() -> String {
    format!("cd /; setpriv --reuid postgres {PSQL} 'select * from orders'")
}

#[track_caller]
fn only_the_dba_reads() {
    sh(&query()).gets_denied();
    denied(fs::File::open(DATA));
    as_dana("dba", &query()).succeeds().says("an order");
    ctl("review root").succeeds().says("no route");
    no_unit_has_failed();
    ctl("status").succeeds().says("binds root").omits("ALARM");
}

#[test]
fn boot_1_1_the_example_leaves_no_route() {
    super::packaged::prepare_host();
    fs::create_dir_all("/t").unwrap();
    std::env::set_current_dir("/t").unwrap();
    let mut policy = EXAMPLE.to_owned();
    for name in ["sam", "sue", "dana", "lee"] {
        new_key(name, "");
        let theirs = EXAMPLE.split('"').find(|it| it.starts_with("ssh-") && it.ends_with(name));
        policy = policy.replace(theirs.unwrap(), &public(name));
    }
    sh(&format!(
        "cd /; useradd -m dana; useradd -m lee; echo 'dana ALL=NOPASSWD: ALL' > /etc/sudoers.d/dana
        dpkg -i /guest/rbacd.deb
        SYSTEMCTL_SKIP_SYSV=1 systemctl enable --no-reload postgresql; systemctl start postgresql@15-main
        setpriv --reuid postgres {PSQL} \"create table orders as select 'an order'\""
    ))
    .succeeds();
    write_policy(&policy);
    let routes = ctl(&format!("--json review root --policy {POLICY}")).exits(1).json();
    for fix in routes.as_array().unwrap().iter().map(|it| it["fix"].as_str().unwrap()) {
        if let Some(file) = fix.lines().next().and_then(|it| it.strip_prefix("# ")) {
            put(file);
            fs::write(file, fix).unwrap();
        }
    }
    sh("systemctl daemon-reload").succeeds();
    sign(&["sam", "sue"]);
    ctl("reload").succeeds().omits("warning");
    confirm(&["sam", "sue"]);
    only_the_dba_reads();
}

#[test]
fn boot_1_2_root_does_a_days_work() {
    sh("systemctl daemon-reload; systemctl restart postgresql@15-main ssh rbacd systemd-logind systemd-udevd
        journalctl -n 1 -q; tail -1 /var/log/postgresql/*.log
        useradd -m frank; echo frank:secret | chpasswd
        mount -t tmpfs none /mnt; umount /mnt
        systemd-run -q --wait -p ProtectSystem=strict -p PrivateTmp=yes -p PrivateDevices=yes -p DevicePolicy=closed true
        udevadm trigger --action=change /dev/vda; pkill -9 -x rbacd")
    .succeeds();
    wait_until("systemd has started it again", || daemon::status().is_some());
    sh("udevadm info /dev/vda; ls /run/systemd/generator/postgresql.service.wants")
        .succeeds()
        .says("ID_FS_TYPE=ext4");
    let denials = ctl("log --denied").succeeds().stdout;
    // The last looks for partitions to mount, at each daemon-reload.
    let expected = ["psql", "pg_control", "systemd-gpt-aut"];
    let others = denials.lines().filter(|line| !expected.iter().any(|it| line.contains(it)));
    assert_eq!(Vec::from_iter(others), [""; 0]);
}

/// An orphan that was born in systemd's own cgroup moves to PostgreSQL's, as systemd's children do.
fn poses_as_a_service() {
    const CLONE_INTO_CGROUP: u64 = 1 << 33;
    let scope = fs::File::open("/sys/fs/cgroup/init.scope").unwrap();
    let (mut answer, mut theirs) = std::io::pipe().unwrap();
    let unit =
        format!("/sys/fs/cgroup{}/cgroup.procs", property("postgresql@15-main", "ControlGroup"));
    in_child(|| {
        let mut arguments = [0; 11];
        (arguments[0], arguments[4]) = (CLONE_INTO_CGROUP, libc::SIGCHLD as u64);
        arguments[10] = scope.as_raw_fd() as u64;
        // SAFETY: the arguments are a `clone_args`, and this process has one thread.
        if unsafe { libc::syscall(libc::SYS_clone3, &raw const arguments, size_of_val(&arguments)) }
            == 0
        {
            wait_until("it is an orphan", || std::os::unix::process::parent_id() == 1);
            fs::write(&unit, "0").unwrap();
            write!(theirs, "{:?}", fs::File::open(DATA).errno()).unwrap();
        }
    });
    drop(theirs);
    assert_eq!(std::io::read_to_string(&mut answer).unwrap(), "Some(EACCES)");
}

#[test]
fn boot_1_3_systemd_lends_root_no_role() {
    let read = format!("/bin/sh -c 'head -c 1 {DATA} > /t/stolen'");
    for script in [
        format!("systemd-run --wait --unit postgresql@own {read}"),
        "systemd-run --wait --unit chrony true".into(),
        "mkdir /run/systemd/system/postgresql@.service.d".into(),
        "mkdir /run/systemd/generator/service.d".into(),
        "rm /var/run".into(),
        "systemd-run --unit systemd-.service true".into(),
        "systemctl disable rbacd".into(),
        "systemctl mask --runtime rbacd".into(),
        "usermod -s /t/own dana".into(),
        "unshare -m useradd grace".into(),
        "useradd --root / grace".into(),
        "systemctl stop rbacd; trap 'systemctl start rbacd' EXIT; timeout 20 rbacd 2>&1 | grep -v 'only the installed rbacd'".into(),
        format!(
            "nsenter -m -t {} mount -t tmpfs none /usr/lib/udev",
            property("systemd-udevd", "MainPID")
        ),
    ] {
        assert_ne!(sh(&script).code, 0, "{script}");
    }
    sh("systemd-run --unit own --socket-property=ListenStream=/t/own --socket-property=Symlinks=/run/systemd/generator/service.d \
            --socket-property='ExecStartPre=-/bin/mkdir /run/systemd/generator/own.d' true
        systemctl stop own.socket
        systemctl set-environment LD_DEBUG=libs LD_DEBUG_OUTPUT=/tmp/loader
        systemctl restart postgresql@15-main || { journalctl -n 30; rbacctl log --denied; rbacctl status; false; }
        systemctl unset-environment LD_DEBUG LD_DEBUG_OUTPUT; systemctl reset-failed
        ls /t /tmp /run/systemd/generator")
    .succeeds()
    .omits("stolen")
    .omits("own.d")
    .omits("loader");
    sh("systemctl set-property --runtime postgresql@15-main CPUWeight=50; systemctl cat postgresql@15-main")
        .succeeds()
        .says("ExecStart")
        .omits("CPUWeight");
    sh("rm -f /etc/motd; ln -s /var/lib/postgresql/15 /etc/motd").succeeds();
    ctl("reload").succeeds().says("anyone can change that link");
    denied(fs::File::open(DATA));
    fs::remove_file("/etc/motd").unwrap();
    in_child(poses_as_a_service);
    logged(serde_json::json!({ "op": "symlink", "object": "@rbacd-state", "comm": "systemd" }));
}

#[test]
fn boot_1_4_the_maintainer_upgrades() {
    let upgrade =
        "dpkg -i /var/cache/upgrades/postgresql* /var/cache/upgrades/openssh* /guest/rbacd.deb";
    let processes = || ["postgresql@15-main", "rbacd"].map(|unit| property(unit, "MainPID"));
    assert_ne!(sh(upgrade).code, 0);
    let before = processes();
    as_dana("maintainer", upgrade).succeeds().omits("denied");
    wait_until("both are new", || {
        processes().iter().zip(&before).all(|(now, old)| now != old && now != "0")
    });
    only_the_dba_reads();
}

#[test]
fn boot_2_it_holds_after_a_reboot() {
    sh("systemctl start postgresql@15-main").succeeds();
    only_the_dba_reads();
    ctl("assign dana security").exits(1).says("this host is locked");
}
