use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use jiff::tz::TimeZone;
use rbac_engine::Engine;
use rbac_policy::load::load_snapshot;
use rbac_terms::refusal::Reason;
use rusqlite::Connection;

use super::sqlite::{FILE, MIGRATIONS, version};
use super::*;

/// A database as schema version 1 left it, with a row in every table. It must open for ever.
const VERSION_1: &str = include_str!("version-1.sql");

fn version_1() -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    Connection::open(directory.path().join("state.db")).unwrap().execute_batch(VERSION_1).unwrap();
    directory
}

fn failure(directory: &Path) -> String {
    let before = fs::read(directory.join("state.db")).unwrap();
    let error = Store::open(directory).err().expect("it should not open").to_string();
    assert_eq!(fs::read(directory.join("state.db")).unwrap(), before, "it was changed");
    error
}

#[test]
fn a_version_1_database_opens_whole() {
    let directory = version_1();
    let Contents { state, clock, policies } = Store::open(directory.path()).unwrap().found.unwrap();
    assert_eq!(
        (&*clock.boot_id, policies.trial_ends, policies.previous.is_some()),
        ("b00t", Some(5), true)
    );
    let policy =
        load_snapshot(&policies.current.snapshot, &TimeZone::UTC, state.now()).unwrap().policy;
    let mut engine = Engine::restore(Arc::new(policy), state);
    let (ann, viewer) = (engine.person("ann"), engine.policy().role_id("viewer").unwrap());

    assert_eq!(ann.groups, ["staff".into()]);
    assert_eq!(engine.session(3).unwrap().activations[0].role, "viewer".into());
    assert!(engine.is_so(&"assign viewer to ann".parse().unwrap()));
    assert!(engine.could_activate("ann", None, viewer).unwrap_err().is(Reason::Activations));
    assert_eq!(engine.remaining(&ann, viewer)[0].time_used, 60_000_000_000);
    assert_eq!(engine.state().requests[&1].approvers, ["bob".into()]);
    engine.advance(engine.now().plus(rbac_terms::time::HOUR));
    assert!(!engine.is_so(&"enable payer".parse().unwrap()));
}

#[test]
fn a_later_schema_migrates_it_whole_or_not_at_all() {
    let directory = version_1();
    let open = |later: &[&'static str]| {
        Store::open_file(&directory.path().join(FILE), &[MIGRATIONS, later].concat())
    };
    let before = open(&[]).unwrap().found;
    assert!(open(&["DELETE FROM state", "not SQL"]).is_err());
    let migrated = open(&["CREATE TABLE later (x)"]).unwrap();
    assert_eq!(
        (version(&Connection::open(directory.path().join(FILE)).unwrap()).unwrap(), migrated.found),
        (MIGRATIONS.len() + 1, before)
    );
    assert!(failure(directory.path()).contains("from a newer rbacd"));
}

fn ledger(directory: &tempfile::TempDir) -> Ledger {
    Ledger::on(Store::open(directory.path()).unwrap()).unwrap()
}

#[tokio::test]
async fn what_is_saved_is_what_is_read_back() {
    let (old, new) = (version_1(), tempfile::tempdir().unwrap());
    let mut contents = ledger(&old).saved.unwrap();
    let mut writer = ledger(&new);
    assert_eq!(writer.saved(), None);
    for _ in 0..2 {
        writer.commit(contents.clone()).await.unwrap();
        assert_eq!(ledger(&new).saved(), Some(&contents));
        contents.state.sessions = Default::default();
        contents.clock.skew += 1;
    }
}

#[test]
fn damage_is_reported_and_nothing_is_reset() {
    let damages: [fn(&Path); 6] = [
        |path| fs::write(path, "").unwrap(),
        |path| fs::write(path, [7; 8192]).unwrap(),
        |path| File::options().write(true).open(path).unwrap().set_len(5000).unwrap(),
        |path| {
            Connection::open(path)
                .unwrap()
                .execute_batch("UPDATE state SET value = '{' WHERE tbl = 'usage'")
                .unwrap()
        },
        |path| {
            Connection::open(path)
                .unwrap()
                .execute_batch("DELETE FROM state WHERE tbl = 'progress'")
                .unwrap()
        },
        |path| Connection::open(path).unwrap().execute_batch("DROP TABLE state").unwrap(),
    ];
    for damage in damages {
        let directory = version_1();
        damage(&directory.path().join("state.db"));
        assert!(failure(directory.path()).contains("It was left as it is"));
    }
}
