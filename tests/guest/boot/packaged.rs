//! The package on a server with systemd, sshd, sudo, cron and auditd. The tests are one story,
//! and run in the order of their names over two boots.

use std::fs;

use serde_json::json;

use super::maintenance::daemons_pid;
use crate::mappings::is_send_checked;
use crate::passwords::{PASSWORD, SEED, add_user_with_password, code};
use crate::support::*;

const POLICY_FILE: &str = "/etc/rbac/policy.d/ward.toml";
const WARD: &str = r#"
[objects]
secret = ["/t/secret"]

[roles]
reader = { allow = { secret = ["read"] } }
writer = { allow = { secret = ["write"] } }

[users]
ann = { roles = ["reader", "writer"], default = ["reader"] }
bob = { roles = ["reader"] }
cat = { confined = true }
"#;
/// What the examples in operations.md take for granted.
const REPORTS: &str = r#"
objects.reports = ["/srv/reports"]
roles.analyst.allow = { reports = ["read", "write"] }
users.rita = { roles = ["analyst"], default = ["analyst"] }
"#;

fn ssh(user: &str, script: &str) -> Ran {
    fs::write("/t/script", script).unwrap();
    sh(&format!(
        "ssh -q -i /t/key -o StrictHostKeyChecking=no -o KexAlgorithms=curve25519-sha256 {user}@localhost sh -e < /t/script"
    ))
}

/// Spares the guest the manual's index, dpkg's waits for the disk and most starts of users' service
/// managers, each of which takes seconds.
pub fn prepare_host() {
    assert!(std::env::var_os("RBAC_GUEST").is_some());
    create_accounts();
    let units = ["root", "bob"].map(|user| format!("user@{}.service", uid_of(user))).join(" ");
    sh(&format!("rm -f /var/lib/man-db/auto-update; systemctl mask --no-reload {units}"))
        .succeeds();
    fs::write("/etc/dpkg/dpkg.cfg.d/test", "force-unsafe-io\n").unwrap();
    put("/etc/systemd/logind.conf.d/test.conf");
    fs::write("/etc/systemd/logind.conf.d/test.conf", "[Login]\nUserStopDelaySec=infinity")
        .unwrap();
    sh("systemctl restart systemd-logind").succeeds();
}

/// What a login at a terminal shows.
pub fn console(user: &str) -> Ran {
    let typed = "echo in${none}side; cat /t/secret/file; exit";
    sh(&format!("echo '{typed}' | script -qec 'login -f {user}' /dev/null"))
}

fn appears(path: &str) -> String {
    wait_until(&format!("{path} is written"), || {
        fs::read_to_string(path).is_ok_and(|text| text.ends_with("end\n"))
    });
    fs::read_to_string(path).unwrap()
}

/// Each `sh` block of a page of the manual, as one script.
fn follow(page: &str) {
    let text = fs::read_to_string(format!("/usr/share/doc/rbacd/{page}")).unwrap();
    let blocks: Vec<&str> =
        text.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
    assert!(!blocks.is_empty(), "{page} shows no commands");
    sh(&format!("set -x; umask 022; cd /guest; {}", blocks.concat())).succeeds();
}

#[test]
fn boot_1_1_installing_starts_the_service_and_governs_nothing() {
    prepare_host();
    put("/t/secret/file");
    sh("chmod -R a+rwX /t/secret; install -d -m 1777 /t/out; ssh-keygen -qt ed25519 -N '' -f /t/key; echo 'ann ALL=NOPASSWD: ALL' > /etc/sudoers.d/ann
        printf 'AuthorizedKeysFile /t/key.pub\\nStrictModes no\\n' > /etc/ssh/sshd_config.d/test.conf; systemctl reload ssh
        dpkg -i /guest/rbacd.deb").succeeds();
    assert_eq!(json("status")["objects"], 0);
    ctl("doctor").succeeds().omits("warning");
    sh("test $(readlink /proc/1/ns/mnt) = $(readlink /proc/$(systemctl show -P MainPID rbacd)/ns/mnt)").succeeds();
    sh("man -w rbacctl rbacctl-run rbacd pam_rbac; bash -n /usr/share/bash-completion/completions/rbacctl").succeeds();
}

#[test]
fn boot_1_2_first_the_commands_of_the_manual_work() {
    fs::write("/etc/rbac/policy.d/reports.toml", REPORTS).unwrap();
    sh("useradd --create-home rita; install -d -o rita /srv/reports; date > /srv/reports/today
        rbacctl reload")
    .succeeds();
    denied(fs::read_dir("/srv/reports"));
    follow("operations.md");
}

#[test]
fn boot_1_2_then_a_service_with_a_role_outlasts_a_backup_and_a_stop_of_the_daemon() {
    sh("cd /etc/systemd/system; cp -r report.service.d lasting.service.d
        sed -i 's|/usr/bin/cat .*|/usr/bin/sleep infinity|' lasting.service.d/role.conf
        sed s/oneshot/simple/ report.service > lasting.service; systemctl start lasting")
    .succeeds();
    wait_until("it has its role", || ctl("sessions").stdout.contains("analyst"));
    let pid = || sh("systemctl show -P MainPID lasting").stdout;
    let before = pid();
    sh("rbacd backup /root/rbac-state.db; systemctl stop rbacd; systemctl start rbacd").succeeds();
    assert_eq!(pid(), before);
    assert!(!is_send_checked());
    sh("mkdir /run/systemd/system/rbacd.service.d; cd /run/systemd/system/rbacd.service.d
        printf '[Service]\nRestart=no\n' > test.conf; systemctl daemon-reload; rm -r $PWD
        echo 1 > /sys/fs/cgroup/system.slice/rbacd.service/cgroup.kill")
    .succeeds();
    wait_until("`send` is checked", is_send_checked);
    sh("systemctl daemon-reload; systemctl start rbacd").succeeds();
    ctl("sessions").says("analyst");
    sh("systemctl stop lasting").succeeds();
}

#[test]
fn boot_1_3_an_ssh_login_has_its_default_roles_and_sudo_keeps_them() {
    fs::write(POLICY_FILE, WARD).unwrap();
    // The unit must let the daemon set up the hooks for NFS too.
    append("/etc/fstab", "server:/ /t/secret/share nfs4 noauto 0 0\n");
    sh("systemctl reload rbacd; ls /sys/fs/bpf/rbacd/*/inode_permission").succeeds();
    ctl("status").succeeds().omits("ALARM");
    sh("sed -i /nfs4/d /etc/fstab; systemctl reload rbacd").succeeds();
    let script = "cat /t/secret/file; sudo su bob -c 'rbacctl whoami'; ! sudo tee /t/secret/file < /dev/null
                  XDG_RUNTIME_DIR=/run/user/$(id -u) systemd-run --user -qP cat /t/secret/file || echo 'the manager has no role'
                  mkfifo /t/out/go; later='cat /t/out/go /t/secret/file; echo end'
                  tmux new -d \"($later) > /t/out/tmux\"; nohup sh -c \"$later\" > /t/out/nohup 2>&1 < /dev/null &";
    ssh("ann", script)
        .succeeds()
        .says(CONTENT)
        .says("ann, session")
        .says("active   reader")
        .says("the manager has no role")
        .says("cat: /t/secret/file: Permission denied");
    for output in ["/t/out/tmux", "/t/out/nohup"] {
        wait_until("it has gone on", || {
            open("/t/out/go", libc::O_RDWR).is_ok()
                && fs::read_to_string(output).is_ok_and(|it| !it.is_empty())
        });
        assert!(appears(output).contains(CONTENT));
    }
    ssh("bob", "! cat /t/secret/file; rbacctl activate reader; cat /t/secret/file")
        .succeeds()
        .says("Permission denied")
        .says(CONTENT);
    wait_until("auditd has the denial", || {
        sh("ausearch --input-logs -m USER_AVC -c tee")
            .stdout
            .contains(&format!("uid=0 sauid={}", uid_of("ann")))
    });
    sh("ausearch --input-logs -m USER_AVC -c tee").says("acct=\"ann\" path=\"/t/secret/file\"");
}

#[test]
fn boot_1_4_first_the_console_cron_and_a_service_get_their_roles() {
    console("ann").says("the content");
    let job = "(cat /t/secret/file; echo end) > /t/out/$LOGNAME 2>&1";
    sh(&format!("printf '@reboot %s {job}\\n' ann bob > /etc/cron.d/test; rm -f /run/crond.reboot; systemctl restart cron")).succeeds();
    assert!(
        appears("/t/out/ann").contains(CONTENT)
            && appears("/t/out/bob").contains("Permission denied")
    );

    fs::write(
        "/etc/systemd/system/job.service",
        "[Service]\nType=oneshot\nUser=bob\nExecStart=cat /t/secret/file",
    )
    .unwrap();
    sh("systemctl start job").exits(1);
    put("/etc/systemd/system/job.service.d/role.conf");
    fs::write(
        "/etc/systemd/system/job.service.d/role.conf",
        "[Service]\nExecStart=\nExecStart=rbacctl run --role reader --sealed -- cat /t/secret/file",
    )
    .unwrap();
    sh("systemctl daemon-reload; systemctl start job").succeeds();
}

#[test]
fn boot_1_4_then_an_administrator_who_logs_in_is_told_of_an_alarm() {
    console("root").says("inside").omits("ALARM");
    sh(&format!(
        "sed -i '/^version/a required = true\\nadmins = [\"writer\"]' {POLICY}; rbacctl reload"
    ))
    .succeeds();
    sh("echo nonsense > /etc/rbac/policy.d/broken.toml; rbacctl reload").exits(1);
    for administrator in ["root", "ann"] {
        console(administrator).says("rbacd: ALARM: /etc/rbac/policy.toml was NOT loaded");
    }
    sh("echo exit | ssh -qtt -i /t/key -o KexAlgorithms=curve25519-sha256 ann@localhost")
        .says("ALARM");
    console("bob").says("inside").omits("ALARM");
    assert_eq!(ssh("ann", "echo only").succeeds().stdout, "only\n");
    sh("rm /etc/rbac/policy.d/broken.toml; rbacctl reload").succeeds();
}

#[test]
fn boot_1_4_then_pam_works_within_the_units_limits_and_a_client_that_offers_no_proof_is_told_why_not()
 {
    add_user_with_password("pia");
    let policy = "/etc/rbac/policy.d/clerk.toml";
    fs::write(policy, "roles.clerk = { allow.secret = ['read'], authenticate = 'pam' }\nusers.pia.roles = ['clerk', 'reader']").unwrap();
    ctl("reload").succeeds();
    in_child(|| {
        let open = |role| ask(json!({ "command": "open", "user": "pia", "roles": [role] }));
        let refusal = open("clerk")["refused"]["message"].to_string();
        assert!(refusal.contains("needs pia's password or code"), "{refusal}");
        assert_eq!(open("reader")["ok"]["user"], "pia");
        allowed(read("/t/secret/file"));
    });

    let typing = |lines: &str| {
        sh(&format!(
            "printf '%s\\n' {lines} | setsid -w rbacctl run --user pia --role clerk -- cat /t/secret/file"
        ))
    };
    typing(PASSWORD).succeeds();
    sh(&format!(
        "cp /etc/pam.d/rbacctl /t/service; umask 077; echo 'HOTP pia - {SEED}' > /etc/users.oath
         printf '%s\\n' 'auth requisite pam_faillock.so preauth deny=1' 'auth [success=1 default=bad] pam_oath.so usersfile=/etc/users.oath' \
           'auth [default=die] pam_faillock.so authfail deny=1' 'auth required pam_permit.so' '@include common-account' > /etc/pam.d/rbacctl"
    ))
    .succeeds();
    typing(&code(0)).succeeds();
    typing(&code(0)).exits(125);
    typing(&code(1)).exits(125).says("The account is locked");
    sh(&format!("mv /t/service /etc/pam.d/rbacctl; rm {policy}; rbacctl reload")).succeeds();
    wait_until("auditd has the failure", || {
        sh("ausearch --input-logs -m USER_ROLE_CHANGE -sv no").stdout.contains("method=pam")
    });
}

#[test]
fn boot_1_5_with_the_daemon_down_logins_have_no_roles_and_confined_users_are_refused() {
    sh("systemctl stop rbacd").succeeds();
    console("root").says("ALARM").says("the kernel goes on enforcing");
    ssh("ann", "echo in; cat /t/secret/file").says("in\n").gets_denied();
    assert_ne!(ssh("cat", "echo inside").omits("inside").code, 0);
    wait_until("the refusal is logged", || {
        sh("journalctl -t sshd").stdout.contains("login refused: cat is confined")
    });
    rbac_host::confined::set_doubt(true).unwrap();
    assert_ne!(ssh("ann", "echo inside").omits("inside").code, 0);
    sh("systemctl start rbacd; rm /t/out/*").succeeds();
    assert!(!rbac_host::confined::is_in_doubt());
}

#[test]
fn boot_2_1_the_host_is_protected_before_the_first_login() {
    let started = |unit: &str| {
        sh(&format!("systemctl show -P ExecMainStartTimestampMonotonic {unit}"))
            .stdout
            .trim()
            .parse::<u64>()
            .unwrap()
    };
    let ready: u64 =
        sh("systemctl show -P ActiveEnterTimestampMonotonic rbacd").stdout.trim().parse().unwrap();
    assert!(
        ready > 0
            && ["ssh", "cron", "systemd-user-sessions"].iter().all(|unit| started(unit) > ready)
    );
    assert!(
        appears("/t/out/ann").contains(CONTENT)
            && appears("/t/out/bob").contains("Permission denied")
    );
    denied(read("/t/secret/file"));
    assert!(rbac_host::spare::read_boot(daemon::STATE.as_ref()).required);
    sh("systemctl is-active rbacd-required").succeeds();
}

#[test]
fn boot_2_2_an_upgrade_under_load_leaves_no_gap() {
    std::env::set_current_dir("/t").unwrap();
    put("open/file");
    let before = daemons_pid();
    // dpkg runs the scripts of both the old package and the new, as at any upgrade.
    crate::failures::under_load(|| drop(sh("dpkg -i /guest/rbacd.deb").succeeds()));
    assert_ne!(daemons_pid(), before);
    in_session("ann", &[], || allowed(read("secret/file")));
}

#[test]
fn boot_2_3_purging_unloads_enforcement() {
    sh("dpkg --purge rbacd").succeeds();
    ssh("bob", "cat /t/secret/file").succeeds().says(CONTENT);
    sh("grep -r pam_rbac /etc/pam.d").exits(1);
    assert!(!fs::exists("/sys/fs/bpf/rbacd").unwrap() && !fs::exists("/var/lib/rbac").unwrap());
}
