//! The records of a policy that is put in force: its hash, and the lines that differ from the last one's.

use std::time::{Duration, Instant};

use rbac_terms::Snapshot;
use sha2::{Digest, Sha256};
use similar::{Algorithm, DiffTag, capture_diff_slices_deadline};

use super::{Kind, Record};

const LINES: usize = 200;
/// After this, lines that have only moved may be listed too.
const PATIENCE: Duration = Duration::from_secs(1);

/// What `cat` of the main file, and then of the others by name, gives to `sha256sum`.
pub fn hash_of(snapshot: &Snapshot) -> String {
    let others = snapshot.texts.iter().filter(|(path, _)| **path != snapshot.main);
    let texts = snapshot.text(&snapshot.main).into_iter().chain(others.map(|(_, text)| &**text));
    let hash = texts.fold(Sha256::new(), |hash, text| hash.chain_update(text)).finalize();
    hash.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// It lacks its result.
pub fn load(op: &str, snapshot: &Snapshot, by: &str) -> Record {
    let record = Record::new(Kind::PolicyLoad, op).quoted("path", &snapshot.main).quoted("by", by);
    record.word("sha256", hash_of(snapshot))
}

/// That of the load, and one for each line that it adds or removes.
pub fn of_change(op: &str, [old, new]: [&Snapshot; 2], by: &str) -> Vec<Record> {
    let (mut records, mut count) = (Vec::new(), 0u64);
    let gone = old.paths().filter(|path| new.text(path).is_none());
    for path in new.paths().chain(gone).filter(|path| old.text(path) != new.text(path)) {
        let [before, after] =
            [old, new].map(|it| it.text(path).unwrap_or_default().lines().collect::<Vec<_>>());
        let deadline = Some(Instant::now() + PATIENCE);
        for change in capture_diff_slices_deadline(Algorithm::Myers, &before, &after, deadline) {
            let (tag, removed, added) = change.as_tag_tuple();
            let sides = [("line-removed", &before, removed), ("line-added", &after, added)];
            for (op, lines, range) in sides.into_iter().filter(|_| tag != DiffTag::Equal) {
                for index in range.filter(|it| !lines[*it].trim().is_empty()) {
                    count += 1;
                    if records.len() < LINES {
                        records.push(of_line(op, path, lines, index).quoted("by", by).result(true));
                    }
                }
            }
        }
    }
    records.insert(0, load(op, new, by).number("lines", count).result(true));
    records
}

fn of_line(op: &str, path: &str, lines: &[&str], index: usize) -> Record {
    let header = lines[..index].iter().rev().map(|it| it.trim()).find(|it| it.starts_with('['));
    let header = header.filter(|_| !lines[index].trim().starts_with('['));
    let record =
        Record::new(Kind::Change, op).quoted("path", path).number("line", index as u64 + 1);
    record.quoted_if_any("table", header.map(str::as_bytes)).quoted("text", lines[index].trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_load_names_the_hash_and_each_line_that_has_changed() {
        let policy = |text| Snapshot::of_text("/p", text);
        let (old, new) =
            (policy("[roles.a]\nx = '1h'\ny = 1\n"), policy("[roles.a]\n\nx = '9h'\ny = 1\n"));
        let records = of_change("load", [&old, &new], "ann");
        let said =
            |it: &Record| ["op", "table", "text"].map(|key| it.text_of(key).into_owned()).join("|");
        assert_eq!(
            records.iter().map(said).collect::<Vec<_>>(),
            ["load||", "line-removed|[roles.a]|x = '1h'", "line-added|[roles.a]|x = '9h'"]
        );
        assert_eq!(records[0].number_of("lines"), Some(2));
        assert!(hash_of(&policy("abc")).starts_with("ba7816bf8f01cfea"));
    }
}
