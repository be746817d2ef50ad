//! The policies in policies/server, as the package ships them, all in force on one server from
//! its boot.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use super::shop::*;
use crate::support::*;

fn with_password(user: &str, password: &str, command: &str) -> Ran {
    sh(&format!(
        "printf '#!/bin/sh\\necho {password}' > /t/askpass; chmod +x /t/askpass
        SSH_ASKPASS=/t/askpass SSH_ASKPASS_REQUIRE=force {SSH} -o PubkeyAuthentication=no \
            -o NumberOfPasswordPrompts=1 {user}@localhost '{command}'"
    ))
}

/// Without those that credentials.toml foretells.
fn harmful_denials() -> Vec<(String, String)> {
    let looks_up =
        |program: &str| ["pg_ctlcluster", "sshd", "(systemd)", "sudo", "su"].contains(&program);
    let mut all = denials();
    all.retain(|(program, path)| !(looks_up(program) && path == "/etc/shadow"));
    all
}

#[test]
fn boot_1_they_load_together_without_a_warning() {
    set_up();
    sh(include_str!("examples.sh")).succeeds();
    sh("systemctl daemon-reload; cp /usr/share/rbacd/policies/server/*.toml /etc/rbac/policy.d
        cd /etc/rbac/policy.d; rm production-access.toml locked.toml")
    .succeeds();
    ctl("reload").succeeds().omits("warning");
}

#[test]
fn boot_2_1_the_server_starts_and_its_nightly_jobs_run_with_no_denial() {
    serves(1);
    a_week_passes();
    sh("cd /var/log; test -s nginx/access.log.1; test -s postgresql/postgresql-15-main.log.1")
        .succeeds();
    assert_eq!(harmful_denials(), []);
    denied(read("/var/log/nginx/access.log.1"));
    denied(read("/var/log/postgresql/postgresql-15-main.log.1"));
}

#[test]
fn boot_2_2_backups_add_to_the_archives_and_never_change_them() {
    let restic = "restic --no-cache --repo /var/backups/records/restic --password-file /t/restic";
    ctl(&format!("run --role restorer -- {restic} dump latest /srv/records/ledger"))
        .succeeds()
        .says(CONTENT);
    denied(read("/srv/records/ledger"));
    denied(fs::read("/var/backups/records/restic/config"));
    let as_backup = |script: &str| {
        fs::write("/t/script", script).unwrap();
        let unit = "[Service]\nExecStart=\nExecStart=sh -e /t/script";
        sh(&format!("printf '{unit}' > /run/systemd/system/backup.service.d/other.conf; systemctl daemon-reload
            systemctl start backup"))
    };
    sh("mkdir /run/systemd/system/backup.service.d; date -s 02:30").succeeds();
    as_backup("cd /var/backups/records; echo > first; echo >> first; ! rm restic/snapshots/*")
        .succeeds();
    as_backup("cd /var/backups/records; echo > second; ! rm first").succeeds();
    sh("date -s 12:00").succeeds();
    as_backup("echo > /var/backups/records/third").exits(1);
    sh("systemctl reset-failed backup").succeeds();

    let there = "shipper@localhost:/var/backups/records";
    let with = |tool: &str| SSH.replacen("ssh", tool, 1);
    let sent = [
        format!("{} -p /srv/elsewhere {there}/by-scp", with("scp")),
        format!("rsync -Itp -e '{SSH}' /srv/elsewhere {there}/by-rsync"),
    ];
    for send in &sent {
        sh(send).succeeds();
        sh(&send.replace("/srv/elsewhere", "/etc/passwd")).gets_denied();
    }
    sh(&format!(
        "echo 'reput /etc/passwd /var/backups/records/by-scp' | {} -b - shipper@localhost",
        with("sftp")
    ))
    .gets_denied();
    let kept = ctl(
        "run --role restorer -- sh -c 'cat /var/backups/records/by-*; ls /var/backups/records/restic/locks'",
    );
    assert_eq!(kept.succeeds().stdout, CONTENT.repeat(2));
}

#[test]
fn boot_2_3_nginx_serves_new_releases_and_renewed_certificates() {
    deploy(2);
    denied(read("/srv/shop/current/index.html"));
    ctl("run --role web-server -- touch /srv/shop/current/index.html").gets_denied();

    sh("systemctl start certbot").succeeds();
    wait_until("the new certificate is served", || {
        sh("curl -ksv https://127.0.0.1/").stderr.contains("CN=renewal-2")
    });
    denied(read("/etc/letsencrypt/live/shop/privkey.pem"));
    sh("nginx -t").gets_denied();
    sh("rbacctl run --role web-server -- nginx -t; systemctl restart nginx").succeeds();
    serves(2);
}

#[test]
fn boot_2_4_the_dba_reaches_the_database_only_while_on_call() {
    let query = "rbacctl activate dba; sudo -u postgres psql -tc 'select 6 * 7'";
    sh("systemctl stop backup.timer; date -s 'next Monday 12:00'").succeeds();
    ssh("dana", query).exits(1).says("18:00");
    sh("date -s 19:00").succeeds();
    ssh("dana", query).succeeds().says("42");
    ssh("dana", &format!("sudo -u postgres {PSQL} 'select 1'")).gets_denied().says(".s.PGSQL");

    let psql = format!("PGPASSWORD=known PGSSLMODE=disable {PSQL} 'select 6 * 7' -U postgres");
    let password = format!("sudo -u postgres {PSQL} \"alter role postgres password 'known'\"");
    ssh("dana", &format!("rbacctl activate dba; {password}; {psql} -h localhost"))
        .succeeds()
        .says("42");
    for host in ["localhost", "127.0.0.2", "::1"] {
        sh(&format!("{psql} -h {host}")).gets_denied();
    }
    let forwarded = |first: &str| {
        fs::write("/t/script", format!("{first}; {psql} -h 127.0.0.1 -p 6543")).unwrap();
        sh(&format!("{SSH} -L 127.0.0.1:6543:localhost:5432 dana@localhost sh -e < /t/script"))
    };
    forwarded("rbacctl activate dba").succeeds().says("42");
    forwarded("true").exits(2).omits("42\n");
    logged(
        serde_json::json!({ "result": "denied", "comm": "sshd", "object": "pg-socket", "user": "dana" }),
    );

    sh(&format!("cd /; setpriv --reuid postgres {PSQL} 'select 1'")).gets_denied();
    denied(read("/var/lib/postgresql/15/main/PG_VERSION"));
    let change = "sed -i '$a # changed' /etc/postgresql/15/main/pg_hba.conf";
    sh(change).gets_denied();
    sh(&format!(
        "rbacctl run --role pg-maintainer -- {change}; systemctl reload postgresql@15-main"
    ))
    .succeeds();
}

#[test]
fn boot_2_5_passwords_and_ones_own_keys_work_through_an_upgrade_and_sudo_gives_no_more() {
    let before = harmful_denials();
    sh("rbacctl run --role account-keeper -- sh -ec 'useradd -m -G users,sudo nina; echo nina:first-Secret1 | chpasswd
        echo u made - | systemd-sysusers -'")
    .succeeds();
    let settle_in = r#"printf "%s\n" first-Secret1 other-Riddle2 other-Riddle2 | passwd &&
        mkdir -m 700 .ssh && cp /t/key.pub .ssh/authorized_keys"#;
    with_password("nina", "first-Secret1", settle_in).succeeds();
    with_password("nina", "first-Secret1", "true").gets_denied();
    assert_eq!(property(&format!("user@{}", uid_of("nina")), "ActiveState"), "active");
    ssh("nina", "echo other-Riddle2 | sudo -S id -un").succeeds().says("root");

    let mut waiting = Command::new("sh");
    waiting.args(["-c", &format!("{SSH} nina@localhost passwd")]).stdin(Stdio::piped());
    let mut waiting = waiting.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until("passwd asks", || sh("sleep 0.3; pgrep -x passwd").code == 0);
    let upgrade = "dpkg -i /guest/packages/[lps]*.deb";
    ctl(&format!("run --role account-keeper,installer -- {upgrade}")).succeeds();
    sh("readlink /proc/$(pgrep -x passwd)/exe").says("(deleted)");
    waiting
        .stdin
        .take()
        .unwrap()
        .write_all(b"other-Riddle2\nthird-Puzzle3\nthird-Puzzle3\n")
        .unwrap();
    assert!(waiting.wait().unwrap().success());
    with_password("nina", "third-Puzzle3", "echo third-Puzzle3 | sudo -S passwd -S nina")
        .succeeds()
        .says("nina P");
    ssh("nina", "echo other-Riddle2 | sudo -S true").exits(1);
    sh("echo '@reboot nina touch /tmp/from-cron' > /etc/cron.d/test; rm /run/crond.reboot; systemctl restart cron")
        .succeeds();
    wait_until("cron has run her job", || fs::exists("/tmp/from-cron").unwrap());
    assert_eq!(harmful_denials(), before);
    no_unit_has_failed();

    for file in [
        "/etc/shadow",
        "/etc/shadow-",
        "/etc/gshadow",
        "/etc/ssh/ssh_host_ed25519_key",
        "/home/nina/.ssh/authorized_keys",
    ] {
        denied(fs::File::open(file));
        ctl(&format!("run --role account-keeper,host-key-keeper -- cat {file}")).succeeds();
    }
    ssh("rita", "sudo cat .ssh/authorized_keys").succeeds();
    for attempt in [
        "cat /etc/shadow",
        "EDITOR=cat sudo -e /etc/shadow",
        "cat /home/nina/.ssh/authorized_keys",
        "chown rita /home/nina/.ssh/authorized_keys",
        "cp /bin/cat /usr/bin/chage",
    ] {
        ssh("rita", &format!("sudo {attempt}")).gets_denied().omits("$y$");
    }
}

#[test]
fn boot_2_6_the_confined_contractor_logs_in_and_has_only_his_project() {
    let before = harmful_denials();
    let typed = "echo do${none}ne > /srv/project/work; cat /srv/project/work; who; exit";
    sh(&format!("echo '{typed}' | {SSH} -tt colin@localhost"))
        .succeeds()
        .says("done")
        .says("pts/")
        .omits("denied");
    sh(&format!(
        "echo 'put /t/key.pub /srv/project' | {} -b - colin@localhost",
        SSH.replacen("ssh", "sftp", 1)
    ))
    .succeeds();
    assert_eq!(harmful_denials(), before);

    ssh("colin", "rbacctl whoami; cat /srv/elsewhere").says("(confined)").gets_denied();
    ssh("rita", "cat /srv/elsewhere").succeeds().says(CONTENT);
}

#[test]
fn boot_2_7_a_path_unit_watches_a_governed_directory_once_systemd_may_read_it() {
    let units = "cd /etc/systemd/system
        printf '[Path]\\nPathChanged=/srv/records' > changed.path
        printf '[Service]\\nType=oneshot\\nExecStart=touch /t/changed' > changed.service";
    sh(&format!("{units}; systemctl start changed.path || true")).succeeds();
    assert!(harmful_denials().contains(&("systemd".into(), "/srv/records".into())));
    let watcher = "roles.watcher.allow.records = ['read']\nservices.init.roles = ['watcher']";
    fs::write("/etc/rbac/policy.d/watcher.toml", watcher).unwrap();
    sh("rbacctl reload; systemctl restart changed.path").succeeds();
    ssh("rita", "touch /srv/records/new").succeeds();
    wait_until("its service has run", || fs::exists("/t/changed").unwrap());
}

#[test]
fn boot_2_8_servers_are_pointed_at_other_governed_places() {
    let more = "objects.extra = { paths = ['/srv/extra'], sockets = true }
        roles.extra.allow.extra = ['read', 'write', 'connect']
        users.root.roles = ['extra']
        services = { job.roles = ['extra'], nginx.roles = ['extra'], 'postgresql@*'.roles = ['extra'] }";
    put("/srv/extra/file");
    sh("chmod 777 /srv/extra; install -d -o postgres -m 700 /srv/extra/space").succeeds();
    fs::write("/etc/rbac/policy.d/extra.toml", more).unwrap();
    ctl("reload").succeeds();
    let before = harmful_denials();
    let with_role = |script: &str| {
        fs::write("/t/script", format!("cd /srv/extra\n{script}")).unwrap();
        ctl("run --role extra,pg-maintainer -- sh -e /t/script").succeeds()
    };
    let job = "systemd-run -q --wait --pipe --collect --unit job";

    with_role(&format!(
        r#"sql() {{ setpriv --reuid postgres {PSQL} "$1"; }}
        sql "create tablespace extra location '/srv/extra/space'"
        sql 'create table moved tablespace extra as select 6 * 7'
        sql 'alter table moved set tablespace pg_default'; sql 'table moved'"#
    ))
    .says("42");

    // The descriptors go through the bus and systemd, which have no such role.
    with_role(&format!("{job} cat < file > copy; cat copy")).says(CONTENT);

    let hidden = "-p TemporaryFileSystem=/srv/extra -p BindReadOnlyPaths=/srv/extra/file";
    sh(&format!("{job} {hidden} cat /srv/extra/file")).succeeds().says(CONTENT);
    let bound = "-p ProtectSystem=strict -p PrivateTmp=yes -p BindPaths=/srv/extra:/mnt";
    sh(&format!("{job} {bound} cp /mnt/file /mnt/new")).succeeds();

    let module = "log file = /srv/extra/log\n[extra]\npath = /srv/extra\nuse chroot = yes\n";
    fs::write("/t/rsyncd.conf", module).unwrap();
    sh("systemd-run -q --unit job rsync --daemon --no-detach --address 127.0.0.1 --config /t/rsyncd.conf")
        .succeeds();
    wait_until("rsync serves", || sh("rsync rsync://127.0.0.1/extra/new /t/fetched").code == 0);
    with_role("systemctl stop job; cat log /t/fetched").says("connect").says(CONTENT);

    let proxy = "server { listen unix:/srv/extra/app; return 200 hello; }
        server { listen 127.0.0.1:81; location / { proxy_pass http://unix:/srv/extra/app; } }";
    fs::write("/etc/nginx/conf.d/proxy.conf", proxy).unwrap();
    sh("systemctl restart nginx; curl -fsS http://127.0.0.1:81/").succeeds().says("hello");
    assert_eq!(harmful_denials(), before);

    sh("socat -u /dev/null UNIX-CONNECT:/srv/extra/app").gets_denied();
    sh(&format!("{job}less {bound} cat /mnt/new")).gets_denied();
}

#[test]
fn boot_2_9_only_the_containers_in_the_slice_reach_its_volume() {
    let docker =
        |arguments: &str| ctl(&format!("run --role docker-operator -- docker {arguments}"));
    sh("systemctl start docker.socket; tar -cf /t/image.tar -C /t/image .").succeeds();
    docker("import /t/image.tar image").succeeds();
    sh("docker ps").exits(1).says("permission denied");
    let run = |options: &str, script: &str| {
        docker(&format!(
            "run --rm --network none -v /srv/volumes/orders:/data {options} image /bin/busybox sh -ec '{script}'"
        ))
    };
    let work = "cat /data/file; echo > /data/new";
    run("--cgroup-parent orders.slice", work).succeeds().says(CONTENT);
    run("", work).gets_denied().omits(CONTENT);
    denied(read("/srv/volumes/orders/file"));

    let watch = "while cat /data/file > /dev/null; do echo > /data/seen; sleep 0.2; done";
    let id = run("--detach --cgroup-parent orders-web.slice", watch).succeeds().stdout;
    wait_until("it has read the file", || fs::exists("/srv/volumes/orders/seen").unwrap());
    ctl("disable orders").succeeds();
    wait_until("it has been denied", || {
        !docker("ps -q --no-trunc").succeeds().stdout.contains(&id)
    });
}
