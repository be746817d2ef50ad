//! What ends with a role, as Debian's own PostgreSQL, systemd-coredump and Docker meet it.

use std::fs;

use crate::support::*;

const RULES: &str = r#"version = 1
[objects]
secret   = ["/t/secret"]
database = { paths = ["/run/postgresql/.s.PGSQL.5432"], sockets = true }
engine   = { paths = ["/run/docker.sock"], sockets = true }

[roles]
reader   = { allow = { secret = ["read"] } }
dba      = { allow = { database = ["connect"] } }
database = { allow = { database = ["read", "write", "connect"] } }
engine   = { allow = { engine = ["write"] } }
operator = { allow = { engine = ["connect"] } }

[users]
root = { roles = ["reader", "dba", "database", "operator"] }

[services]
init           = { roles = ["engine"] }
"postgresql@*" = { roles = ["database"] }
"#;

#[test]
fn step_1_the_package_enforces() {
    super::packaged::prepare_host();
    put("/t/secret");
    put("/t/open");
    sh("dpkg -i /guest/rbacd.deb").succeeds();
    write_policy(RULES);
    ctl("reload").succeeds();
    denied(read("/t/secret"));
}

#[test]
fn step_2_a_transaction_is_rolled_back_when_its_role_ends() {
    let psql = "setpriv --reuid postgres psql -qAt -v ON_ERROR_STOP=1";
    let as_application = |query: &str| {
        sh(&format!("cd /; rbacctl run --role database -- {psql} -c \"{query}\"")).succeeds().stdout
    };
    sh("systemctl start postgresql@15-main").succeeds();
    as_application("create table pay as select 1 as amount");
    sh(&format!(
        "cd /; mkfifo /t/typed; (rbacctl run --role dba -- {psql} <> /t/typed || echo ended $?) > /t/said 2>&1 &
        echo 'begin; update pay set amount = 100;' > /t/typed"
    ))
    .succeeds();
    let open = "select count(*) from pg_stat_activity where state = 'idle in transaction' and backend_xid is not null";
    wait_until("the row is locked", || as_application(open) == "1\n");
    ctl("disable dba").succeeds();
    let update = "set lock_timeout = '60s'; update pay set amount = amount + 1 returning amount";
    assert_eq!(as_application(update), "2\n");
    fs::write("/t/typed", "commit;\n").unwrap();
    wait_until("psql has ended", || fs::read_to_string("/t/said").unwrap().contains("ended"));
    sh("cat /t/said").says("server closed the connection").says("ended 2");
}

#[test]
fn step_3_coredumpctl_has_no_dump_of_a_process_that_has_read_a_secret() {
    let crash = |file| {
        let script = format!("ulimit -c unlimited; echo $$; read line < /t/{file}; kill -SEGV $$");
        ctl(&format!("run --role reader -- sh -c '{script}'")).exits(-1).stdout
    };
    let dump =
        |pid: &str| sh(&format!("coredumpctl -q dump {} | grep -ac 'the content'", pid.trim()));
    let (with_secret, without) = (crash("secret"), crash("open"));
    wait_until("the other has its dump", || dump(&without).code == 0);
    dump(&with_secret).exits(1).says("No match found");
}

#[test]
fn step_4_dockers_socket_unit_starts_and_only_its_operator_connects() {
    let options = r#"{"bridge": "none", "iptables": false, "storage-driver": "vfs"}"#;
    sh(&format!("mkdir -p /etc/docker; echo '{options}' > /etc/docker/daemon.json")).succeeds();
    sh("systemctl restart docker.socket; stat -c %G /run/docker.sock").succeeds().says("docker");
    sh("docker version").exits(1).says("permission denied");
    ctl("run --role operator -- docker version").succeeds().says("Server:");
}
