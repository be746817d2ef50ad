//! The story of docs/roll-out.md, told with that page's own commands over three boots.

use std::fs;

use super::shop::*;
use crate::support::*;

/// A file of each kind that root may not read.
const DATA: [&str; 8] = [
    "/var/lib/postgresql/15/main/global/pg_control",
    "/srv/shop/current/index.html",
    "/var/log/nginx/access.log.1",
    "/var/log/nginx/access.log.2.gz",
    "/var/log/postgresql/postgresql-15-main.log.1",
    "/var/backups/shop/database.sql",
    "/home/rita/.ssh/authorized_keys",
    "/etc/ssl/private/ssl-cert-snakeoil.key",
];
/// Tries its arguments every second, and notes what it could open and what is there but shut.
const PROBE: &str = r#"#!/bin/bash
exec >> /t/probed 2> /dev/null
while :; do
  for file; do
    if true < "$file"; then echo "open $file"; elif [ -e "$file" ]; then echo "shut $file"; fi
  done
  sleep 1
done"#;
/// From before any ordinary service until systemd kills what is left at a shutdown.
const PROBE_UNIT: &str = "[Unit]\nDefaultDependencies=no\nAfter=sysinit.target\nBefore=basic.target
[Install]\nWantedBy=basic.target\n[Service]\nType=exec\nExecStart=/usr/local/bin/probe";

/// The `sh` blocks under one heading of the page.
fn commands<const N: usize>(heading: &str) -> [String; N] {
    let page = fs::read_to_string("/usr/share/doc/rbacd/roll-out.md").unwrap();
    let section = page.split("\n## ").find(|it| it.starts_with(heading)).unwrap();
    let blocks = section.split("```sh\n").skip(1).map(|it| it.split("```").next().unwrap());
    let scripts: Vec<_> = blocks.map(|block| format!("umask 022; cd /\n{block}")).collect();
    scripts.try_into().unwrap()
}

fn sql(statement: &str) -> Ran {
    sh(&format!(
        "cd /; rbacctl run --role maintainer -- setpriv --reuid postgres {PSQL} \"{statement}\""
    ))
    .succeeds()
}

/// An order, a deploy, a rotation and a backup that holds the first two.
fn work(release: u32) {
    sql(&format!("insert into orders values ('order {release}')"));
    deploy(release);
    let rotated = || sh("stat -c %i /var/log/nginx/access.log.1").succeeds().stdout;
    let current = sh("stat -c %i /var/log/nginx/access.log").succeeds().stdout;
    a_week_passes();
    assert_eq!(rotated(), current);
    serves(release);
    wait_until("nginx writes to its new log", || {
        serves(release);
        fs::metadata("/var/log/nginx/access.log").unwrap().len() > 0
    });
}

/// Root has read nothing, and nobody else has been denied anything.
#[track_caller]
fn all_is_well() {
    let seen = fs::read_to_string("/t/probed").unwrap().len();
    wait_until("the probe has tried each file again", || {
        let probed = fs::read_to_string("/t/probed").unwrap();
        assert!(!probed.contains("open "), "{probed}");
        DATA.iter().all(|file| probed[seen..].contains(&format!("shut {file}\n")))
    });
    no_unit_has_failed();
    ctl("status").succeeds().omits("ALARM");
    let mut others = denials();
    others.retain(|(program, _)| program != "probe");
    // The page shows this one.
    assert_eq!(others, [("cat".into(), "/srv/shop/releases/2/index.html".into())]);
}

#[test]
fn boot_1_the_objects_of_a_running_server_are_named_in_audit_mode() {
    set_up();
    sh(&format!(
        "cd /; systemctl start nginx postgresql@15-main
        setpriv --reuid postgres {PSQL} 'create table orders (what text)'
        curl -ks https://127.0.0.1/; logrotate -f /etc/logrotate.d/nginx /etc/logrotate.d/postgresql-common"
    ))
    .succeeds();
    let ([doctor], [watch]) = (commands("Install"), commands("Watch first"));
    sh(&doctor).succeeds().omits("warning");
    sh(&watch).succeeds();
    serves(1);
}

#[test]
fn boot_2_1_learn_gives_the_services_their_roles() {
    work(2);
    let [learn] = commands("Learn the grants");
    let learned = sh(&learn).succeeds().omits("guest.service").omits("NOT SOLVED");
    ["nginx", "postgresql@", "ssh", "logrotate", "backup"]
        .iter()
        .fold(learned, |learned, unit| learned.says(&format!("[services.\"{unit}")));

    // Some files are only there to be rotated or overwritten the second time.
    a_week_passes();
    sh(&learn).succeeds().omits("NOT SOLVED");
    sh(&learn).succeeds().says("No grant is missing").says("[services.\"nginx");
}

#[test]
fn boot_2_2_once_enforced_they_restart_and_root_is_denied() {
    fs::write("/usr/local/bin/probe", PROBE).unwrap();
    fs::write("/etc/systemd/system/probe.service", format!("{PROBE_UNIT} {}", DATA.join(" ")))
        .unwrap();
    sh("chmod +x /usr/local/bin/probe; touch /t/probed; systemctl enable probe").succeeds();
    let [enforce, confirm, explain] = commands("Enforce");
    sh(&enforce).succeeds().omits("warning");
    sh("systemctl start probe").succeeds();
    sh(&confirm).succeeds();
    sh(&explain).succeeds().says("denied, as it should be").omits("release 2");
    serves(2);
    all_is_well();
}

#[test]
fn boot_2_3_the_packages_are_upgraded() {
    let state = || {
        let programs = "/usr/sbin/nginx /usr/lib/postgresql/15/bin/postgres /usr/sbin/sshd";
        let files = sh(&format!("stat -c %i {programs}")).succeeds().stdout;
        let processes = ["nginx", "postgresql@15-main", "ssh"].map(|it| property(it, "MainPID"));
        files.lines().map(String::from).chain(processes).collect::<Vec<_>>()
    };
    let (before, [upgrade, _]) = (state(), commands("Live with it"));
    sh(&upgrade).succeeds().omits("denied");
    wait_until("each server is a new process of a new file", || {
        state().iter().zip(&before).all(|(now, before)| now != before && now != "0")
    });
    serves(2);
}

#[test]
fn boot_2_4_a_deploy_a_rotation_and_a_backup_work() {
    work(3);
    all_is_well();
}

#[test]
fn boot_3_so_does_a_reboot() {
    serves(3);
    sql("select * from orders").says("order 2\norder 3\n");
    let started = |unit| property(unit, "ExecMainStartTimestampMonotonic").parse::<u64>().unwrap();
    assert!(started("probe") < started("ssh"));
    deploy(4);
    all_is_well();
    let [_, review] = commands("Live with it");
    sh(&review).succeeds();

    sh(&format!("cd /; setpriv --reuid postgres {PSQL} 'select * from orders'")).gets_denied();
    sh("chmod 755 /usr/sbin/nginx").gets_denied();
    sh("rbacctl run --role maintainer -- cat /var/backups/shop/database.sql").gets_denied();
    sh("rbacctl grant maintainer read backups; cd /var/backups/shop
        rbacctl run --role maintainer -- sh -c 'cat database.sql; tar -xOf site.tar'")
    .succeeds()
    .says("order 3")
    .says("release 3");
}
