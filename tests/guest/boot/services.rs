//! `[services]` under a real systemd. The tests are one story, and run in the order of their names
//! over two boots.

use std::fs;

use crate::support::*;

const BASE: &str = r#"version = 1
[objects]
data     = ["/t/data", "/var/lib/shop", "/var/lib/private/dynamic"]
settings = ["/t/settings"]
other    = ["/t/other"]
keys     = ["/t/home/.ssh", "/etc/ssh/ssh_host_ed25519_key", "/etc/shadow*", "/etc/cron.d"]
system   = { paths = ["/usr/bin/cat", "/etc/ld.so.cache", "/usr/lib/x86_64-linux-gnu/libc.so.6", "/usr/lib/x86_64-linux-gnu/ld-linux-x86-64.so.2"], public = ["read", "execute"] }

[roles]
data     = { allow = { data = ["read", "write"] } }
settings = { allow = { settings = ["read"] } }
other    = { allow = { other = ["read"] } }
keys     = { allow = { keys = ["read"] } }
runner   = { allow = { system = ["read", "execute"] } }

[users]
ann = { roles = ["other"], default = ["other"] }
bob = { roles = ["settings"] }

[services]
init     = { roles = ["settings"] }
shop     = { roles = ["data"] }
"job@*"  = { roles = ["data"] }
"echo@"  = { roles = ["data"] }
dynamic  = { roles = ["data"] }
memory   = { roles = ["data"] }
once     = { roles = ["data"] }
jail     = { roles = ["data", "runner"], confined = true }
ssh      = { roles = ["keys"] }
cron     = { roles = ["keys"] }
atd      = { roles = ["keys"] }
"*getty@*" = { roles = ["keys"] }
"#;

/// Prints the objects that it can read.
const PROBE: &str = r#"#!/bin/sh
printf 'reads:'
for object in data settings other home/.ssh; do
  { read -r line < /t/$object/file; } 2>&- && printf ' %s' $object
done
echo .
"#;

/// Answers each line on the FIFO /t/out/NAME with a probe.
const SERVER: &str =
    "#!/bin/sh\nwhile read -r line < /t/out/$1; do /t/probe > /t/out/$1.answer; done";

const UNITS: [(&str, &str); 7] = [
    (
        "shop.service",
        "[Service]\nUser=bob\nStateDirectory=shop\nEnvironmentFile=/t/settings/environment
        LoadCredential=secret:/t/data/file\nStandardOutput=append:/t/data/log\nDelegate=yes
        ExecStartPre=/bin/sh -c 'echo $$GREETING; cat $$CREDENTIALS_DIRECTORY/secret; touch /var/lib/shop/made'
        ExecStartPre=/t/probe\nExecStart=/t/server shop\nExecReload=/t/probe\nExecStop=/t/probe
        [Install]\nWantedBy=multi-user.target",
    ),
    ("job@.service", "[Service]\nType=oneshot\nExecStart=/t/probe\nStandardOutput=file:/t/out/job-%i"),
    ("job@timed.timer", "[Timer]\nOnActiveSec=10ms\nAccuracySec=10ms"),
    ("echo.socket", "[Socket]\nListenStream=/t/out/echo\nAccept=yes"),
    ("echo@.service", "[Service]\nExecStart=/t/probe\nStandardInput=socket"),
    (
        "dynamic.service",
        "[Service]\nType=oneshot\nDynamicUser=yes\nStateDirectory=dynamic
        ExecStart=/bin/sh -c '/t/probe > /var/lib/dynamic/out; cat /var/lib/dynamic/out'
        StandardOutput=file:/t/out/dynamic",
    ),
    ("late.service", "[Service]\nExecStart=/t/server late\nDelegate=yes"),
];

fn load(more: &str) -> Ran {
    write_policy(&format!("{BASE}{more}"));
    ctl("reload").succeeds()
}

/// Runs a command as a transient unit.
fn in_unit(unit: &str, command: &str) -> Ran {
    sh(&format!("systemd-run -q --wait --pipe --collect --unit {unit} {command}"))
}

fn appears(path: &str) -> String {
    wait_until(path, || fs::read_to_string(path).is_ok_and(|text| text.ends_with(".\n")));
    let text = fs::read_to_string(path).unwrap();
    fs::remove_file(path).unwrap();
    text.trim().to_owned()
}

fn ask(server: &str) -> String {
    fs::write(format!("/t/out/{server}"), "\n").unwrap();
    appears(&format!("/t/out/{server}.answer"))
}

fn ssh(user: &str, script: &str) -> Ran {
    sh(&format!(
        "ssh -q -i /t/key -o BatchMode=yes -o StrictHostKeyChecking=no -o KexAlgorithms=curve25519-sha256 {user}@localhost '{script}'"
    ))
}

#[test]
fn boot_1_1_a_unit_has_its_roles_from_before_systemd_opens_its_files() {
    super::packaged::prepare_host();
    ["data", "settings", "other", "home/.ssh"].iter().for_each(|it| put(format!("/t/{it}/file")));
    for (name, text) in UNITS {
        fs::write(format!("/etc/systemd/system/{name}"), text).unwrap();
    }
    fs::write("/t/probe", PROBE).unwrap();
    fs::write("/t/server", SERVER).unwrap();
    sh(&format!(
        "echo GREETING=hello > /t/settings/environment; mkdir /t/out; cd /t/out; mkfifo shop late stray
        ssh-keygen -qt ed25519 -N '' -f /t/key; cp /t/key.pub /t/home/.ssh/authorized_keys
        printf 'AuthorizedKeysFile /t/home/.ssh/authorized_keys\\nStrictModes no\\n' > /etc/ssh/sshd_config.d/test.conf
        chmod -R a+rwX /t; chmod 600 /t/key; chmod +x /t/probe /t/server
        echo 'ann ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/ann; sed -i /pam_motd/d /etc/pam.d/sshd
        systemctl mask --no-reload user@{}.service; systemctl enable --no-reload shop
        systemctl reload ssh; dpkg -i /guest/rbacd.deb",
        uid_of("ann")
    ))
    .succeeds();
    sh("rbacctl status || { journalctl -o cat -u rbacd; false; }").succeeds();
    write_policy(&BASE.replace("shop     = {", "#").replace("ssh      = {", "sshd = {}\n#"));
    ctl("reload").succeeds().says("ssh.service has no role to read").says("is an alias");
    assert_ne!(sh("systemctl start shop").code, 0);
    ssh("ann", "true").exits(255);

    load("").omits("has no role to read").omits("is an alias");
    sh("systemctl start shop; systemctl reload shop").succeeds();
    assert_eq!(ask("shop"), "reads: data.");
    sh("systemctl stop shop").succeeds();
    let log = in_unit("once", "cat /t/data/log /var/lib/shop/made").succeeds();
    assert_eq!(log.stdout, format!("hello\n{CONTENT}{}", "reads: data.\n".repeat(3)));
    denied(read("/t/data/file"));
}

#[test]
fn boot_1_2_instances_timers_sockets_and_dynamic_users_need_no_daemon() {
    sh("systemctl stop rbacd; systemctl daemon-reexec
        systemctl start job@one job@timed.timer echo.socket dynamic shop")
    .succeeds();
    for output in ["job-one", "job-timed", "dynamic"] {
        assert_eq!(appears(&format!("/t/out/{output}")), "reads: data.", "{output}");
    }
    sh("socat -u UNIX-CONNECT:/t/out/echo -").says("reads: data.");
    // Its cgroup is called `_memory.service`.
    in_unit("memory", "/t/probe").says("reads: data.");
    in_unit("unnamed", "/t/probe").says("reads:.");
    ssh("ann", "/t/probe").succeeds().says("reads:.");
    sh("systemctl start rbacd").succeeds();
    assert_eq!(ask("shop"), "reads: data.");
}

#[test]
fn boot_1_2_what_systemd_has_read_for_a_unit_needs_systemds_roles() {
    let read_by = |unit: &str, run: &str| {
        sh(&format!("{run} cat /proc/$(systemctl show -P MainPID {unit})/environ"))
    };
    sh("systemd-run -q --unit handed -p Type=exec -p EnvironmentFile=/t/settings/environment sleep 600
        systemd-run -q --unit plain -p Type=exec -E GREETING=plain sleep 600")
    .succeeds();
    read_by("plain", "").succeeds().says("GREETING=plain");
    read_by("handed", "").gets_denied();
    read_by("shop", "").gets_denied();
    ctl("assign root settings").succeeds();
    read_by("handed", "rbacctl run --role settings --").succeeds().says("GREETING=hello");
    sh("rbacctl deassign root settings; systemctl stop handed plain").succeeds();
}

#[test]
fn boot_1_2_what_systemd_forks_for_a_socket_unit_has_systemds_roles() {
    let unit =
        "[Socket]\nListenStream=/t/data/engine.sock\nSocketGroup=users\nService=late.service";
    fs::write("/etc/systemd/system/engine.socket", unit).unwrap();
    assert_ne!(sh("systemctl daemon-reload; systemctl start engine.socket").code, 0);
    write_policy(&BASE.replace(r#"init     = { roles = ["#, r#"init = { roles = ["data", "#));
    sh("rbacctl reload; systemctl restart engine.socket; stat -c %G /t/data/engine.sock")
        .succeeds()
        .says("users");
    in_unit("unnamed", "/t/probe").says("reads:.");
    sh("systemctl stop engine.socket; rm /etc/systemd/system/engine.socket").succeeds();
    load("");
}

#[test]
fn boot_1_3_only_systemd_gives_a_ticket_and_a_load_reaches_what_already_runs() {
    sh("systemctl start late; cd /sys/fs/cgroup/system.slice; mkdir late.service/inner
        systemctl show -P MainPID late > late.service/inner/cgroup.procs
        sh -c 'echo $$ > late.service/cgroup.procs; setsid -f /t/server stray' > /dev/null 2>&1")
    .succeeds();
    sh("echo $$ > /sys/fs/cgroup/system.slice/shop.service/cgroup.procs; /t/probe").says("reads:.");
    sh("systemd-run -q --scope --unit shop /t/probe").says("reads:.");
    // What a container's systemd does, as PID 1 of its own namespace.
    let nested = "/sys/fs/cgroup/system.slice/unnamed.service/system.slice/shop.service";
    let script =
        format!("mkdir -p {nested}; (echo 0 > {nested}/cgroup.procs; exec /t/probe); true");
    in_unit("unnamed", &format!("-p Delegate=yes unshare -pf sh -ec '{script}'")).says("reads:.");

    assert_eq!(ask("late"), "reads:.");
    load("'la*' = { roles = ['data'] }");
    assert_eq!([ask("late"), ask("stray")], ["reads: data.", "reads:."]);
    load("'la*' = { roles = ['data'] }\nlate = { roles = ['other'] }");
    assert_eq!(ask("late"), "reads: other.");
    load("");
    assert_eq!(ask("late"), "reads:.");
    ctl("rollback").succeeds();
    assert_eq!(ask("late"), "reads: other.");

    let sessions = json("sessions");
    let late = sessions.as_array().unwrap().iter().find(|it| it["user"] == "late.service").unwrap();
    ctl(&format!("end-session {}", late["id"])).succeeds();
    assert_eq!(ask("late"), "reads:.");
    sh("systemctl restart late").succeeds();
    assert_eq!(ask("late"), "reads: other.");
}

#[test]
fn boot_1_4_a_service_is_sealed_may_be_confined_and_stands_where_a_user_does() {
    in_unit("once", "sh -c 'su bob -c /t/probe; runuser -u bob /t/probe'")
        .says("reads: data.\nreads: data.");
    let recipe = "rbacctl run --role settings --keep --sealed -- /t/probe";
    in_unit("once", &format!("--uid bob {recipe}")).says("reads: settings.");
    in_unit("unnamed", &format!("--uid bob {recipe}")).says("reads: settings.");
    in_unit("once", &format!("--uid bob sh -c 'exec {recipe}'")).says("is sealed");
    in_unit("once", "--uid bob rbacctl deactivate data").says("only an administrator");
    // Anyone may set a login uid. That gives the roles up, and breaks no seal.
    let pose = format!("/t/probe; printf 0 > /proc/self/loginuid; /t/probe; {recipe}");
    in_unit("once", &format!("--uid bob sh -c '{pose}'"))
        .says("reads: data.\nreads:.")
        .says("is sealed");
    let twice =
        "read a < /t/data/file; echo once; printf 0 > /proc/self/loginuid; read a < /t/data/file";
    in_unit("once", &format!("sh -c '{twice}'")).says("once").gets_denied();
    in_unit("jail", "-p PrivateTmp=yes --uid bob cat /t/data/file /etc/hostname")
        .says(CONTENT)
        .says("/etc/hostname: Permission denied");

    ctl("explain job@b.service read /t/data/file").succeeds();
    ctl("explain job@b.service read /t/other/file").exits(1);
    ctl("review who read /t/data/file").says("shop.service");
    ctl("log --denied --json").says("jail.service");
    ctl("assign shop.service other").succeeds();
    assert_eq!(ask("shop"), "reads: data other.");
    ctl("deassign shop.service other").succeeds();
    assert_eq!(ask("shop"), "reads: data.");
}

#[test]
fn boot_1_5_a_login_never_keeps_the_roles_of_its_service() {
    let refused = ssh("ann", "/t/probe; sudo -u bob rbacctl run --role settings -- /t/probe");
    let command = "sudo rbacctl run --user bob --role settings -- /t/probe";
    refused.says("reads: other.").says("ann's session").says(command);
    ssh("ann", command).says("reads: settings.");

    ssh("ann", "echo \"/t/probe > /t/out/at\" | at now").succeeds();
    assert_eq!(appears("/t/out/at"), "reads: other.");

    // Each of these signs is enough. The last needs none of PAM's.
    sh("cp -a /etc/pam.d /t/pam.d; sed -i /pam_rbac/d /etc/pam.d/*").succeeds();
    ssh("ann", "/t/probe; rbacctl run -- /t/probe").says("reads:.\nreads: other.");
    sh("cp -a /t/pam.d /etc; sed -i '/pam_loginuid/d; /pam_systemd/d' /etc/pam.d/*").succeeds();
    in_unit("once", "-p PAMName=login --uid ann /t/probe").says("reads: other.");
    sh("cp -a /t/pam.d /etc; echo 'UsePAM no' > /etc/ssh/sshd_config.d/bare.conf; systemctl restart ssh")
        .succeeds();
    ssh("ann", "/t/probe").says("reads:.");
    ssh("root", "/t/probe").says("reads:.");
    // Whichever entry the unit has, whether a load or systemd gives it that.
    write_policy(&BASE.replace("ssh      =", "'s*' ="));
    for change in ["rbacctl reload", "systemctl restart ssh"] {
        sh(change).succeeds();
        ssh("ann", "/t/probe").says("reads:.");
    }

    // A load finds a server that a script has started, too. Its command for keys has its roles.
    let keys = "AuthorizedKeysFile none\nAuthorizedKeysCommandUser nobody
        AuthorizedKeysCommand /bin/sh -c 'ls /etc/cron.d > /dev/null && cat /t/key.pub'";
    fs::write("/etc/ssh/sshd_config.d/bare.conf", format!("UsePAM no\n{keys}")).unwrap();
    fs::write("/t/sshd-start", "#!/bin/sh\n/usr/sbin/sshd -D; exit").unwrap();
    sh("chmod 755 /t/sshd-start").succeeds();
    let script = "[Service]\nNotifyAccess=all\nKillMode=mixed\nExecStart=\nExecStart=/t/sshd-start";
    fs::create_dir_all("/run/systemd/system/ssh.service.d").unwrap();
    fs::write("/run/systemd/system/ssh.service.d/script.conf", script).unwrap();
    write_policy(&BASE.replace("ssh      =", "#"));
    sh("rbacctl reload; systemctl daemon-reload; systemctl restart ssh").succeeds();
    ssh("ann", "true").exits(255);
    load("");
    ssh("ann", "/t/probe").says("reads:.");

    write_policy(&BASE.replace("[objects]", "mode = 'audit'\n[objects]"));
    sh("rbacctl reload; rm /etc/ssh/sshd_config.d/bare.conf
        echo '@reboot ann /t/probe > /t/out/cron' > /etc/cron.d/test")
    .succeeds();
    load("");
}

#[test]
fn boot_2_services_have_their_roles_at_boot() {
    assert_eq!(ask("shop"), "reads: data.");
    assert_eq!(appears("/t/out/cron"), "reads: other.");
    ssh("ann", "/t/probe").says("reads: other.");
    denied(read("/t/data/file"));
    ctl("status").succeeds().omits("ALARM");
}
