//! Reading the records back.

use anyhow::Result;
use jiff::tz::TimeZone;
use rbac_protocol::reports::LogEntry;
use rbac_protocol::{LOG_PAGE, LogFilter};
use rbac_terms::Interval;
use rusqlite::{Row, named_params};

use super::History;
use crate::audit::Record;
use crate::audit::record::Class;

/// For a row that begins with `id, records`. Gives the id of its last record.
pub fn unpack(row: &Row) -> Result<(u64, Vec<u8>)> {
    let packed = row.get_ref(1)?.as_blob()?;
    Ok((row.get::<_, i64>(0)? as u64, lz4_flex::decompress_size_prepended(packed)?))
}

/// The same row's records, each with its id.
pub fn records_in(row: &Row) -> Result<Vec<(u64, Record)>> {
    let (last, bytes) = unpack(row)?;
    let records: Vec<Record> = postcard::from_bytes(&bytes)?;
    Ok((last + 1 - records.len() as u64..).zip(records).collect())
}

impl History {
    /// The next run's records.
    pub fn after(&self, id: u64) -> Result<Vec<(u64, Record)>> {
        let sql = "SELECT id, records FROM runs WHERE id > ? ORDER BY id LIMIT 1";
        let mut statement = self.connection.prepare_cached(sql)?;
        let mut records =
            statement.query([id as i64])?.next()?.map(records_in).transpose()?.unwrap_or_default();
        records.retain(|it| it.0 > id);
        Ok(records)
    }

    /// Those of `records` that it does not have. It may have taken them just before a crash.
    pub fn lacking(&self, mut records: Vec<Record>) -> Result<Vec<Record>> {
        let times = || records.iter().map(|it| it.time.0);
        let sql = "SELECT id, records FROM runs WHERE class > 1 AND latest >= ? AND earliest <= ? ORDER BY id DESC";
        let mut statement = self.connection.prepare(sql)?;
        let mut rows = statement.query((times().min(), times().max()))?;
        while !records.is_empty()
            && let Some(row) = rows.next()?
        {
            for (_, known) in records_in(row)?.iter().rev() {
                if let Some(index) = records.iter().rposition(|it| it.is_same_as(known)) {
                    records.remove(index);
                }
            }
        }
        Ok(records)
    }

    /// Oldest first.
    pub fn entries(
        &self,
        filter: &LogFilter,
        during: Interval,
        only_uid: Option<u32>,
        zone: &TimeZone,
    ) -> Result<Vec<LogEntry>> {
        let mut statement = self.connection.prepare_cached(&format!(
            "SELECT id, records FROM runs
             WHERE id > :after AND latest >= :since AND earliest < :until AND (:uid IS NULL OR uid = :uid)
               AND (:session IS NULL OR session IN (:session, 0)) AND NOT (:denied AND class IN ({}, {}))
             ORDER BY id {}",
            Class::Access as u8,
            Class::Role as u8,
            if filter.after.is_some() { "ASC" } else { "DESC" }
        ))?;
        let after = filter.after.unwrap_or(0);
        let mut rows = statement.query(named_params! {
            ":after": after as i64, ":since": during.from.0, ":until": during.until.0, ":uid": only_uid,
            ":session": filter.session.map(|id| id as i64), ":denied": filter.denied,
        })?;
        let (limit, mut entries) = (filter.limit.unwrap_or(LOG_PAGE).min(LOG_PAGE), Vec::new());
        while entries.len() < limit
            && let Some(row) = rows.next()?
        {
            let mut records = records_in(row)?;
            if filter.after.is_none() {
                records.reverse();
            }
            let wanted = records.iter().filter(|(id, it)| {
                *id > after && during.contains(it.time) && is_wanted(filter, it)
            });
            entries.extend(wanted.take(limit - entries.len()).map(|(id, it)| it.entry(*id, zone)));
        }
        entries.sort_by_key(|entry| entry.id);
        Ok(entries)
    }
}

fn is_wanted(filter: &LogFilter, record: &Record) -> bool {
    let is_beneath = |top: &String| {
        let path = record.text_of("path");
        let rest = path.strip_prefix(top.trim_end_matches('/')).filter(|_| !path.is_empty());
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    record.concerns(filter.user.as_deref(), filter.role.as_deref())
        && filter.session.is_none_or(|id| record.number_of("rbac_sid") == Some(id))
        && filter.path.as_ref().is_none_or(is_beneath)
        && (!filter.denied || record.is_refusal())
}
