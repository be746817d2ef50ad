//! The pages of a report.

use std::collections::BTreeMap;

use anyhow::Result;
use jiff::tz::TimeZone;
use rbac_host::text::from_bytes;
use rbac_protocol::evidence::{
    Activation, COLUMNS, Cursor, Lane, Overview, Page, ReportFilter, Section, Touched,
};
use rbac_terms::{Instant, Interval, SECOND};
use rusqlite::{Row, Statement, named_params};

use super::History;
use super::activations::STRAGGLE;
use super::reading::{records_in, unpack};
use crate::audit::record::{Class, Glimpse};

/// Rows and files together. A page may have one run's more.
const PAGE: usize = 10_000;
const LANES: usize = 200;

pub struct Report<'a> {
    history: &'a History,
    filter: &'a ReportFilter,
    during: Interval,
    zone: &'a TimeZone,
}

/// By path, the operations.
type Files = BTreeMap<Vec<u8>, Vec<String>>;

impl History {
    pub fn report<'a>(
        &'a self,
        filter: &'a ReportFilter,
        during: Interval,
        zone: &'a TimeZone,
    ) -> Report<'a> {
        Report { history: self, filter, during, zone }
    }
}

impl Report<'_> {
    /// The activations that overlap the period, from the id `first` on.
    fn activations(&self, columns: &str, first: u64) -> Result<Statement<'_>> {
        let connection = &self.history.connection;
        let sql = "SELECT coalesce(min(id), 1 << 62) FROM activations INDEXED BY activations_by_end WHERE until >= ?";
        let first = match first {
            0 => connection.query_row(sql, [self.during.from.0], |row| row.get(0))?,
            first => first as i64,
        };
        let mut statement = connection.prepare(&format!(
            "SELECT {columns} FROM activations NOT INDEXED WHERE id >= :first AND until >= :since AND since < :until
             AND (:user IS NULL OR user = :user) AND (:role IS NULL OR role = :role) ORDER BY id"
        ))?;
        let parameters = named_params! {
            ":first": first, ":since": self.during.from.0, ":until": self.during.until.0,
            ":user": self.filter.user, ":role": self.filter.role,
        };
        for (name, value) in parameters {
            statement.raw_bind_parameter(*name, value)?;
        }
        Ok(statement)
    }

    pub fn overview(&self, host: String, now: Instant) -> Result<Overview> {
        // The clock may have been set back.
        let sql = "SELECT coalesce(min(earliest), ?1), coalesce(max(latest), ?1) FROM runs";
        let (begins, ends): (i64, i64) =
            self.history.connection.query_row(sql, [now.0], |row| row.try_into())?;
        let (begins, until) =
            (Instant(begins), self.during.until.min(now.max(Instant(ends)).plus(SECOND)));
        let from = self.during.from.finite().unwrap_or(begins).min(until);
        let length = i128::from(until.since(from).max(1));
        let column = |at: i64| {
            (i128::from(at.clamp(from.0, until.0) - from.0) * COLUMNS as i128 / length) as usize
        };

        let mut lanes: BTreeMap<String, BTreeMap<String, Lane>> = BTreeMap::new();
        let mut statement = self.activations(
            "user, role, since, until, grounds LIKE '%{\"basis\":\"emergency\"%'",
            0,
        )?;
        let (mut rows, mut total, mut count) = (statement.raw_query(), 0, 0);
        while let Some(row) = rows.next()? {
            let (user, role) = (row.get_ref(0)?.as_str()?, row.get_ref(1)?.as_str()?);
            total += 1;
            if lanes.get(user).is_none_or(|roles| !roles.contains_key(role)) {
                count += 1;
                let lane = Lane { user: user.into(), role: role.into(), ..Lane::default() };
                lanes.entry(user.into()).or_default().insert(role.into(), lane);
            }
            let Some(lane) = lanes.get_mut(user).and_then(|it| it.get_mut(role)) else { continue };
            let (start, end): (i64, i64) = (row.get(2)?, row.get(3)?);
            lane.activations += 1;
            lane.seconds += (end.min(until.0) - start.max(from.0)).max(0) as u64 / SECOND as u64;
            if count <= LANES || !lane.held.is_empty() {
                lane.held.resize(COLUMNS, 0);
                let first = column(start).min(COLUMNS - 1);
                let mark = 1 + u8::from(row.get::<_, bool>(4)?);
                lane.held[first..column(end).max(first + 1)]
                    .iter_mut()
                    .for_each(|it| *it = mark.max(*it));
            }
        }
        let [from, until, begins] = [from, until, begins].map(|it| it.rfc3339(self.zone));
        let lanes = lanes.into_values().flat_map(BTreeMap::into_values).collect();
        Ok(Overview {
            host,
            from,
            until,
            begins,
            zone: self.zone.iana_name().map(Into::into),
            activations: total,
            lanes,
        })
    }

    pub fn page(&self, section: Section, cursor: Cursor) -> Result<Page> {
        match section {
            Section::Activations => self.page_of_activations(cursor),
            Section::WithoutRole => self.page_without_role(cursor),
            Section::Emergencies => self.page_of_events(Class::Emergency, cursor),
            Section::Approvals => self.page_of_events(Class::Approval, cursor),
            Section::Administration => self.page_of_events(Class::Administration, cursor),
            Section::Policy => self.page_of_events(Class::Policy, cursor),
            Section::Gaps => self.page_of_events(Class::Gap, cursor),
        }
    }

    fn page_of_activations(&self, cursor: Cursor) -> Result<Page> {
        let columns = "id, session, user, role, since, until, end_id, why, has_files, grounds";
        let mut statement = self.activations(columns, cursor.row)?;
        let (mut rows, mut page, mut room) = (statement.raw_query(), Page::default(), PAGE);
        while let Some(row) = rows.next()? {
            let id = row.get::<_, i64>(0)? as u64;
            if room == 0 {
                page.next = Some(Cursor { row: id, run: 0 });
                break;
            }
            let (mut files, after) =
                (Files::new(), if id == cursor.row { cursor.run.max(id) } else { id });
            let rest =
                if row.get(8)? { self.files_of(row, after, room, &mut files)? } else { None };
            room = room.saturating_sub(1 + files.len());
            page.activations.push(Activation {
                id,
                session: row.get::<_, i64>(1)? as u64,
                user: row.get(2)?,
                role: row.get(3)?,
                start: Instant(row.get(4)?).rfc3339(self.zone),
                end: Instant(row.get(5)?).finite().map(|it| it.rfc3339(self.zone)),
                why: row.get(7)?,
                grounds: serde_json::from_str(row.get_ref(9)?.as_str()?)?,
                files: touched(files),
            });
            if let Some(run) = rest {
                page.next = Some(Cursor { row: id, run });
                break;
            }
        }
        Ok(page)
    }

    /// Adds what the activation's role has allowed in the runs above `after`. If it runs out of `room`,
    /// returns the last run that it has read.
    fn files_of(
        &self,
        activation: &Row,
        mut after: u64,
        room: usize,
        files: &mut Files,
    ) -> Result<Option<u64>> {
        let (role, session) = (activation.get_ref(3)?.as_str()?, activation.get::<_, i64>(1)?);
        let end_id = activation.get::<_, Option<i64>>(6)?.map_or(u64::MAX, |it| it as u64);
        let latest = Instant(activation.get(5)?).plus(STRAGGLE);
        let sql = "SELECT id, records, earliest FROM runs WHERE class = 1 AND session = ? AND id > ? ORDER BY id";
        let mut statement = self.history.connection.prepare_cached(sql)?;
        let mut rows = statement.query((session, after as i64))?;
        while let Some(row) = rows.next()? {
            if files.len() >= room {
                return Ok(Some(after));
            }
            let is_late = row.get::<_, i64>(0)? as u64 > end_id;
            if is_late && Instant(row.get(2)?) > latest {
                break;
            }
            let (id, bytes) = unpack(row)?;
            for record in postcard::from_bytes::<Vec<Glimpse>>(&bytes)? {
                let mut via = record.bytes_of("via").split(|it| *it == b',');
                let is_own = !is_late || !record.bytes_of("late").is_empty();
                if is_own && via.any(|it| it == role.as_bytes()) {
                    self.add_file(files, &record);
                }
            }
            after = id;
        }
        Ok(None)
    }

    /// A row for each run that has an access which no role has allowed, as that of a public file.
    fn page_without_role(&self, cursor: Cursor) -> Result<Page> {
        let sql = "SELECT id, records FROM runs WHERE class = 1 AND session = 0 AND id > ?
                   AND latest >= ? AND earliest < ? ORDER BY id";
        let mut statement = self.history.connection.prepare(sql)?;
        let mut rows =
            statement.query((cursor.run as i64, self.during.from.0, self.during.until.0))?;
        let (mut page, mut listed) = (Page::default(), 0);
        while self.filter.role.is_none()
            && let Some(row) = rows.next()?
        {
            let ((id, bytes), mut files) = (unpack(row)?, Files::new());
            let records: Vec<Glimpse> = postcard::from_bytes(&bytes)?;
            let (Some(first), Some(last)) = (records.first(), records.last()) else { continue };
            let user = from_bytes(first.bytes_of("acct"));
            if self.filter.user.as_ref().is_some_and(|it| *it != user) {
                continue;
            }
            records.iter().for_each(|it| self.add_file(&mut files, it));
            listed += 1 + files.len();
            let [start, end] = [first, last].map(|it| it.time.rfc3339(self.zone));
            let files = touched(files);
            page.activations.push(Activation {
                id,
                user,
                start,
                end: Some(end),
                files,
                ..Activation::default()
            });
            if listed >= PAGE {
                page.next = Some(Cursor { row: 0, run: id });
                break;
            }
        }
        Ok(page)
    }

    fn add_file(&self, files: &mut Files, record: &Glimpse) {
        if self.during.contains(record.time) {
            let known = files.entry(record.bytes_of("path").into()).or_default();
            for op in record.verdict.iter().flat_map(|(_, ops)| ops.split(' ')) {
                if !known.iter().any(|it| it == op) {
                    known.push(op.into());
                }
            }
        }
    }

    /// A change of the policy or a gap concerns every user and role.
    fn page_of_events(&self, class: Class, cursor: Cursor) -> Result<Page> {
        let sql = "SELECT id, records FROM runs WHERE class > 2 AND class = ? AND id > ?
                   AND latest >= ? AND earliest < ? ORDER BY id";
        let mut statement = self.history.connection.prepare(sql)?;
        let mut rows = statement.query((
            class as u8,
            cursor.run as i64,
            self.during.from.0,
            self.during.until.0,
        ))?;
        let (ReportFilter { user, role, .. }, mut page) = (self.filter, Page::default());
        while let Some(row) = rows.next()? {
            for (id, record) in records_in(row)? {
                let is_for_all = matches!(class, Class::Policy | Class::Gap);
                if self.during.contains(record.time)
                    && (is_for_all || record.concerns(user.as_deref(), role.as_deref()))
                {
                    page.events.push(record.entry(id, self.zone));
                }
            }
            if page.events.len() >= PAGE {
                page.next = Some(Cursor { row: 0, run: row.get::<_, i64>(0)? as u64 });
                break;
            }
        }
        Ok(page)
    }
}

fn touched(files: Files) -> Vec<Touched> {
    files.into_iter().map(|(path, access)| Touched { path: from_bytes(&path), access }).collect()
}
