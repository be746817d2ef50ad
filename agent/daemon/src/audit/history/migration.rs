//! Turns the entries that release 0.2 has stored into runs, with their ids.

use std::borrow::Cow;

use anyhow::Result;
use rbac_terms::Instant;
use rusqlite::Row;
use serde_json::{Map, Value};

use super::History;
use crate::audit::Record;
use crate::audit::record::RENAMED;

impl History {
    pub(super) fn take_in_old_entries(&self) -> Result<()> {
        if !self.connection.table_exists(None, "entries")? {
            return Ok(());
        }
        self.together(|| {
            let sql = "SELECT id, time, kind, result, fields FROM entries ORDER BY id";
            let mut statement = self.connection.prepare(sql)?;
            let mut rows = statement.query([])?;
            while let Some(row) = rows.next()? {
                self.last_id.set(row.get::<_, i64>(0)? as u64 - 1);
                self.add(&[record_in(row)?])?;
            }
            drop(rows);
            Ok(self.connection.execute_batch("DROP TABLE entries")?)
        })
    }
}

fn record_in(row: &Row) -> Result<Record> {
    let (result, mut fields): (String, Map<_, _>) =
        (row.get(3)?, serde_json::from_str(row.get_ref(4)?.as_str()?)?);
    let joined =
        |list: &[Value], by| list.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(by);
    let is_decision = !["success", "failed"].contains(&&*result);
    let access = is_decision.then(|| fields.remove("access")).flatten();
    let mut record = Record {
        kind: row.get(2)?,
        time: Instant(row.get(1)?),
        verdict: access
            .as_ref()
            .and_then(Value::as_array)
            .map(|it| (result != "allowed", joined(it, " "))),
        // That release has sent it.
        is_sent: true,
        fields: Vec::new(),
    };
    for (plain, value) in fields {
        let key = RENAMED.iter().find(|it| it.1 == plain).map(|it| it.0);
        let key =
            key.or((plain == "id").then_some("rbac_id")).map_or_else(|| plain.into(), Cow::from);
        record = match value {
            Value::Number(number) => record.number(key, number.as_u64().unwrap_or(0)),
            Value::Array(roles) if roles.is_empty() => record.word(key, "none"),
            Value::Array(roles) => record.word(key, joined(&roles, ",")),
            other => record.quoted(key, other.as_str().unwrap_or_default()),
        };
    }
    if is_decision {
        record = record.number("permissive", result == "would-deny");
    }
    Ok(record.result(!["failed", "denied"].contains(&&*result)))
}
