use std::fs::{self, File};
use std::path::Path;

use rusqlite::Connection;

use super::sqlite::{FILE, MIGRATIONS};
use super::*;
use crate::database::version;

/// As release 0.1 wrote it. The tests of `start` check what its rows mean.
const VERSION_1: &[u8] = include_bytes!("../../../../tests/stored/0.1/alone/state/state.db");

fn version_1() -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join(FILE), VERSION_1).unwrap();
    directory
}

fn failure(directory: &Path) -> String {
    let before = fs::read(directory.join("state.db")).unwrap();
    let error = Store::open(directory).err().expect("it should not open").to_string();
    assert_eq!(fs::read(directory.join("state.db")).unwrap(), before, "it was changed");
    error
}

#[test]
fn a_version_1_database_keeps_its_boot_and_its_users_groups() {
    let directory = version_1();
    let Contents { state, clock, .. } = Store::open(directory.path()).unwrap().found.unwrap();
    assert_eq!(&*clock.boot_id, "fc420d61-b92a-432d-b6aa-17b8d0fb6102");
    assert_eq!(state.groups["bob"], ["controllers".into(), "users".into()]);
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
    Ledger::on(Store::open(directory.path()).unwrap(), None).unwrap()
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
