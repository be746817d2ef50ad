//! The bounded local history behind `log`, `learn` and `review unused`.
//!
//! It is a convenience beside the audit log, in a database of its own: nothing is enforced from
//! it, so it is not synced, and a damaged one is set aside.

use std::path::Path;

use anyhow::{Result, ensure};
use jiff::tz::TimeZone;
use rbac_host::text::from_bytes;
use rbac_protocol::observations::{Observation, Observations};
use rbac_protocol::reports::{LogEntry, Uses};
use rbac_protocol::{LOG_PAGE, LogFilter};
use rbac_terms::{Fact, Instant};
use rusqlite::{Connection, OptionalExtension, named_params};
use serde_json::{Map, json};

use super::record::{Record, Value};
use crate::ledger::{create_private, migrate};

const ENTRIES: i64 = 50_000;
const LESSONS: i64 = 50_000;
/// The row of `uses` that holds when the history began.
const BEGINNING: &str = "";

const MIGRATIONS: &[&str] = &["
    CREATE TABLE entries (
        id INTEGER PRIMARY KEY, time INTEGER NOT NULL, kind INTEGER NOT NULL, result TEXT NOT NULL,
        uid INTEGER, user TEXT, session INTEGER, path TEXT, fields TEXT NOT NULL
    ) STRICT;
    CREATE TABLE lessons (id INTEGER PRIMARY KEY, lesson TEXT NOT NULL UNIQUE, time INTEGER NOT NULL) STRICT;
    CREATE TABLE uses (fact TEXT PRIMARY KEY, time INTEGER NOT NULL) STRICT"];

/// Audit's names for fields, and plainer ones.
const RENAMED: [(&str, &str); 9] = [
    ("acct", "user"),
    ("rbac_sid", "session"),
    ("spid", "pid"),
    ("opid", "target_pid"),
    ("rbac_osid", "target_session"),
    ("oacct", "target_user"),
    ("scontext", "roles"),
    ("tcontext", "object"),
    ("tclass", "class"),
];

/// A loss of records. A row of `uses` holds the last time of each kind.
#[derive(Clone, Copy, PartialEq)]
pub enum Gap {
    /// From the audit trail.
    Thinned,
    /// From what `learn` is told.
    Missed,
}

impl Gap {
    fn key(self) -> &'static str {
        match self {
            Self::Thinned => "#thinned",
            Self::Missed => "#missed",
        }
    }
}

pub const HISTORY: &str = "history.db";

pub struct History(Connection);

impl History {
    pub fn open(directory: &Path) -> Result<Self> {
        let path = directory.join(HISTORY);
        Self::open_file(&path).or_else(|error| {
            let aside = path.with_added_extension("damaged");
            log::error!(
                "cannot use {} ({error:#}); moving it to {}",
                path.display(),
                aside.display()
            );
            std::fs::rename(&path, aside)?;
            Self::open_file(&path)
        })
    }

    fn open_file(path: &Path) -> Result<Self> {
        create_private(path)?;
        let connection = Connection::open(path)?;
        connection.execute_batch(
            "PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = OFF; PRAGMA cache_size = -512",
        )?;
        let check: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        ensure!(check == "ok", "{check}");
        migrate(&connection, MIGRATIONS)?;
        connection
            .execute("INSERT OR IGNORE INTO uses VALUES (?, ?)", (BEGINNING, rbac_host::now().0))?;
        Ok(Self(connection))
    }

    /// One transaction, which ends by dropping what is too old to keep.
    pub fn together(&self, write: impl FnOnce() -> Result<()>) -> Result<()> {
        let transaction = self.0.unchecked_transaction()?;
        write()?;
        self.0
            .prepare_cached("DELETE FROM entries WHERE id <= (SELECT max(id) FROM entries) - ?")?
            .execute([ENTRIES])?;
        self.drop_old_lessons()?;
        Ok(transaction.commit()?)
    }

    /// Only those with a path come in floods, so the others are kept ten times as long.
    fn drop_old_lessons(&self) -> Result<()> {
        let mut statement = self.0.prepare_cached(
            r#"DELETE FROM lessons WHERE id <= (SELECT max(id) FROM lessons) - ?1
               AND (instr(lesson, '"path":"') OR id <= (SELECT max(id) FROM lessons) - 10 * ?1)
               RETURNING time"#,
        )?;
        let times = statement.query_map([LESSONS], |row| row.get(0).map(Instant))?;
        let last = times.collect::<Result<Vec<_>, _>>()?.into_iter().max();
        last.map_or(Ok(()), |time| self.note_gap(Gap::Missed, time))
    }

    pub fn note_gap(&self, gap: Gap, time: Instant) -> Result<()> {
        let sql = "INSERT INTO uses VALUES (?, ?) ON CONFLICT DO UPDATE SET time = max(time, excluded.time)";
        Ok(self.0.prepare_cached(sql)?.execute((gap.key(), time.0)).map(drop)?)
    }

    pub fn add(&self, record: &Record, now: Instant) -> Result<()> {
        let mut fields = Map::new();
        for (key, value) in &record.fields {
            let key =
                RENAMED.iter().find(|(audit, _)| audit == key).map_or(*key, |(_, plain)| plain);
            let value = match value {
                Value::Number(number) => json!(number),
                Value::Word(bytes) | Value::Quoted(bytes) => json!(from_bytes(bytes)),
            };
            fields.insert(key.into(), value);
        }
        let outcome = fields.remove("res").unwrap_or_default();
        let result = match &record.verdict {
            Some((false, _)) => "allowed",
            Some(_) if fields.remove("permissive") == Some(json!(1)) => "would-deny",
            Some(_) => "denied",
            None => outcome.as_str().unwrap_or_default(),
        };
        if let Some((_, ops)) = &record.verdict {
            fields.remove("permissive");
            fields.insert("access".into(), ops.split(' ').collect());
            fields.entry("roles").and_modify(|roles| {
                *roles = roles
                    .as_str()
                    .unwrap_or_default()
                    .split(',')
                    .filter(|it| *it != "none")
                    .collect()
            });
        }
        let (number, text) =
            (|key: &str| fields.get(key)?.as_i64(), |key: &str| fields.get(key)?.as_str());
        let row = (
            record.time.unwrap_or(now).0,
            record.kind as u16,
            result,
            number("sauid"),
            text("user"),
            number("session"),
            text("path"),
            serde_json::to_string(&fields)?,
        );
        self.0
            .prepare_cached("INSERT INTO entries VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)")?
            .execute(row)?;
        Ok(())
    }

    pub fn observe(&self, lesson: &Observation, now: Instant) -> Result<()> {
        let sql = "INSERT INTO lessons VALUES (NULL, ?, ?) ON CONFLICT DO UPDATE SET time = excluded.time";
        Ok(self
            .0
            .prepare_cached(sql)?
            .execute((serde_json::to_string(lesson)?, now.0))
            .map(drop)?)
    }

    pub fn note_use(&self, fact: &Fact, now: Instant) -> Result<()> {
        Ok(self
            .0
            .prepare_cached("INSERT OR REPLACE INTO uses VALUES (?, ?)")?
            .execute((fact.to_string(), now.0))
            .map(drop)?)
    }

    /// Oldest first.
    pub fn entries(
        &self,
        filter: &LogFilter,
        since: Instant,
        only_uid: Option<u32>,
        zone: &TimeZone,
    ) -> Result<Vec<LogEntry>> {
        let mut statement = self.0.prepare_cached(&format!(
            "SELECT id, time, kind, result, fields FROM entries
             WHERE id > :after AND time >= :since AND (:uid IS NULL OR uid = :uid) AND (:user IS NULL OR user = :user)
               AND (:session IS NULL OR session = :session) AND (NOT :denied OR result IN ('denied', 'would-deny', 'failed'))
               AND (:path IS NULL OR path = :path OR substr(path, 1, length(:path) + 1) = :path || '/')
             ORDER BY id {} LIMIT :limit",
            if filter.after.is_some() { "ASC" } else { "DESC" }
        ))?;
        let parameters = named_params! {
            ":after": filter.after.unwrap_or(0) as i64, ":since": since.0, ":uid": only_uid, ":user": filter.user,
            ":session": filter.session.map(|id| id as i64), ":denied": filter.denied,
            ":path": filter.path.as_ref().map(|path| path.trim_end_matches('/')),
            ":limit": filter.limit.unwrap_or(LOG_PAGE).min(LOG_PAGE) as i64,
        };
        let entries = statement.query_and_then(parameters, |row| {
            let time = Instant(row.get(1)?).rfc3339(zone);
            let mut fields: serde_json::Map<_, _> =
                serde_json::from_str(row.get_ref(4)?.as_str()?)?;
            // An entry's own fields stand beside these, and no client reads a key twice.
            for own in ["id", "time", "type", "result"] {
                if let Some(value) = fields.remove(own) {
                    fields.insert(format!("target_{own}"), value);
                }
            }
            Ok(LogEntry {
                id: row.get::<_, i64>(0)? as u64,
                time,
                kind: row.get(2)?,
                result: row.get(3)?,
                fields,
            })
        });
        let mut entries = entries?.collect::<Result<Vec<_>>>()?;
        entries.sort_by_key(|entry| entry.id);
        Ok(entries)
    }

    pub fn observations(&self, since: Instant) -> Result<Observations> {
        let last = |gap: Gap| {
            let sql = "SELECT time FROM uses WHERE fact = ? AND time >= ?";
            self.0.query_row(sql, (gap.key(), since.0), |row| row.get(0).map(Instant)).optional()
        };
        let (thinned, missed) = (last(Gap::Thinned)?, last(Gap::Missed)?);
        let mut all = Observations { thinned, missed, ..Observations::default() };
        let mut statement = self.0.prepare("SELECT lesson, time FROM lessons WHERE time >= ?")?;
        let mut rows = statement.query([since.0])?;
        while let Some(row) = rows.next()? {
            let time = Instant(row.get(1)?);
            match serde_json::from_str(row.get_ref(0)?.as_str()?) {
                Ok(observation) => all.seen.push((observation, time)),
                // A later release has written it.
                Err(_) => all.missed = all.missed.max(Some(time)),
            }
        }
        Ok(all)
    }

    pub fn uses(&self) -> Result<Uses> {
        let mut uses = Uses { since: Instant::MAX, last: Vec::new() };
        for row in self
            .0
            .prepare("SELECT fact, time FROM uses")?
            .query_map([], |row| Ok((row.get::<_, String>(0)?, Instant(row.get(1)?))))?
        {
            match row? {
                (fact, time) if fact == BEGINNING => uses.since = time,
                (fact, time) => uses.last.extend(fact.parse().ok().map(|fact| (fact, time))),
            }
        }
        Ok(uses)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audit::Kind;

    #[test]
    fn only_the_newest_entries_are_kept_and_a_damaged_file_is_set_aside() {
        let directory = tempfile::tempdir().unwrap();
        std::fs::write(directory.path().join("history.db"), [7; 5000]).unwrap();
        let history = History::open(directory.path()).unwrap();
        assert!(directory.path().join("history.db.damaged").exists());

        let record = Record::new(Kind::Change, "x").result(true);
        history
            .together(|| (0..ENTRIES + 7).try_for_each(|_| history.add(&record, Instant(1))))
            .unwrap();
        let first = |after| {
            history
                .entries(
                    &LogFilter { after, limit: Some(1), ..LogFilter::default() },
                    Instant::MIN,
                    None,
                    &TimeZone::UTC,
                )
                .unwrap()[0]
                .id
        };
        assert_eq!((first(Some(0)), first(None)), (8, ENTRIES as u64 + 7));
    }

    #[test]
    fn a_record_with_an_id_of_its_own_can_be_read_by_a_client() {
        let directory = tempfile::tempdir().unwrap();
        let history = History::open(directory.path()).unwrap();
        let record = Record::new(Kind::Change, "approve").number("id", 7_u64).result(true);
        history.add(&record, Instant(1)).unwrap();
        let entries = history.entries(&LogFilter::default(), Instant::MIN, None, &TimeZone::UTC);
        let sent = serde_json::to_string(&entries.unwrap()[0]).unwrap();
        let read: LogEntry = serde_json::from_str(&sent).unwrap();
        assert_eq!((read.id, &read.fields["target_id"]), (1, &7.into()));
    }

    #[test]
    fn a_flood_of_paths_displaces_no_other_lesson_and_is_owned_up_to() {
        let directory = tempfile::tempdir().unwrap();
        let history = History::open(directory.path()).unwrap();
        // As the first release wrote them.
        let lesson = |object: &str, path: &str| -> Observation {
            let rest = format!(r#""roles":[],"ops":["read"],"object":{object},"path":{path}"#);
            serde_json::from_str(&format!(r#"{{"uid":1,"in_session":true,{rest}}}"#)).unwrap()
        };
        let first = lesson(r#""books""#, "null");
        let flood = (0..=LESSONS).map(|number| lesson("null", &format!(r#""/{number}""#)));
        let mut all = std::iter::once(first.clone()).chain(flood);
        history.together(|| all.try_for_each(|it| history.observe(&it, Instant(5)))).unwrap();
        let kept = history.observations(Instant(5)).unwrap();
        assert_eq!((&kept.seen[0].0, kept.seen.len() as i64), (&first, LESSONS + 1));
        assert_eq!(kept.missed, Some(Instant(5)));
        assert_eq!(history.observations(Instant(6)).unwrap().missed, None);
    }
}
