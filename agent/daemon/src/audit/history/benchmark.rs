//! `rbacctl report` on a long history. No daemon is needed, so it can be timed on any machine.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::Command;
use std::time::Instant as Stopwatch;

use jiff::tz::TimeZone;
use rbac_protocol::{Envelope, Reply, Request};
use rbac_terms::{DAY, Instant, Interval};

use super::History;
use crate::audit::{Kind, Record};

/// A month of activations, each with so many files.
fn fill(history: &History, records: usize, files: usize) {
    let (count, start) = (records / (files + 2), rbac_host::now().plus(-30 * DAY));
    let session = |index: usize| {
        let (user, role) = (index % 97, format!("role{}", index % 7));
        let own = move |record: Record| {
            let record = record.quoted("acct", format!("user{user}")).number("sauid", user as u64);
            record
                .number("rbac_sid", index as u64 + 1)
                .at(start.plus(30 * DAY / count as i64 * index as i64))
        };
        let change = |op| Record::new(Kind::Activation, op).quoted("role", &role);
        let begin = change("activate")
            .word("basis", "approval")
            .number("rbac_id", index as u64)
            .quoted("approvers", "lena");
        let begin = begin
            .quoted("text", format!("OPS-{index} a few words"))
            .instant("deadline", Some(start));
        let end = change("deactivate").word("reason", "session-ended");
        let reads = (0..files).map(move |file| {
            let read = Record::decision(false, "read", "open")
                .word("scontext", &role)
                .word("tcontext", "customers");
            let read = read
                .word("tclass", "file")
                .number("spid", index as u64)
                .quoted("comm", "tar")
                .quoted("exe", "/usr/bin/tar");
            read.word("via", &role)
                .quoted("path", format!("/srv/customers/{}/{index}-{file}.json", file / 1000))
        });
        [begin].into_iter().chain(reads).chain([end]).map(move |it| own(it).result(true))
    };
    let mut all = (0..count).flat_map(session).peekable();
    while all.peek().is_some() {
        history.together(|| history.add(&all.by_ref().take(5000).collect::<Vec<_>>())).unwrap();
    }
}

/// As the daemon does, without its checks of the caller.
fn serve(listener: &UnixListener, directory: &Path) {
    let (zone, now) = (TimeZone::get("Europe/Berlin").unwrap(), rbac_host::now());
    for mut stream in listener.incoming().flatten() {
        writeln!(stream, r#"{{"protocol":1,"nonce":""}}"#).unwrap();
        let line = BufReader::new(&stream).lines().next().unwrap().unwrap();
        let Envelope { request: Request::Report { filter, section, cursor }, .. } =
            serde_json::from_str(&line).unwrap()
        else {
            panic!("{line}");
        };
        let history = History::open_to_read(directory).unwrap();
        let report = history.report(&filter, Interval::new(Instant::MIN, Instant::MAX), &zone);
        let reply = match section {
            Some(section) => {
                serde_json::to_string(&Reply::Ok(report.page(section, cursor).unwrap()))
            }
            None => serde_json::to_string(&Reply::Ok(report.overview("host".into(), now).unwrap())),
        };
        stream.write_all((reply.unwrap() + "\n").as_bytes()).unwrap();
    }
}

#[test]
#[ignore = "a benchmark; `cargo xtask bench report` runs it"]
fn report() {
    println!(
        "\n| Records | Files in each activation | history.db | text | csv | json | html |\n|--:|--:|--:|--:|--:|--:|--:|"
    );
    for (records, files) in [(100_000, 20), (1_000_000, 20), (1_000_000, 0), (1_000_000, 999_998)] {
        let directory = tempfile::tempdir().unwrap();
        let (path, socket) = (directory.path().to_owned(), directory.path().join("socket"));
        fill(&History::open(&path, 0).unwrap(), records, files);
        let size = path.join(super::HISTORY).metadata().unwrap().len() / 1_000_000;
        let listener = UnixListener::bind(&socket).unwrap();
        std::thread::spawn(move || serve(&listener, &path));
        let times = ["text", "csv", "json", "html"].map(|format| {
            let (mut command, began) =
                (Command::new(std::env::var("RBACCTL").unwrap()), Stopwatch::now());
            command.args(["report", "--format", format, "--socket"]).arg(&socket);
            assert!(
                command
                    .stdout(std::fs::File::create(directory.path().join("out")).unwrap())
                    .status()
                    .unwrap()
                    .success()
            );
            format!("{:.2} s", began.elapsed().as_secs_f64())
        });
        println!("| {records} | {files} | {size} MB | {} |", times.join(" | "));
    }
    use nix::sys::resource::{UsageWho, getrusage};
    let [server, client] = [UsageWho::RUSAGE_SELF, UsageWho::RUSAGE_CHILDREN]
        .map(|it| getrusage(it).unwrap().max_rss() / 1000);
    println!(
        "\nPeak memory: {client} MB in rbacctl, and {server} MB in making and reading the history."
    );
}
