//! A row for each activation, kept up from the records, so that a report need not pair them.

use anyhow::Result;
use rbac_protocol::evidence::Grounds;
use rbac_terms::{Instant, SECOND, SessionId};

use super::History;
use crate::audit::Record;

/// An access that was allowed while its role was being ended is dated after the end, by at most this.
pub const STRAGGLE: i64 = 2 * SECOND;

impl History {
    pub(super) fn follow(&self, id: u64, record: &Record) -> Result<()> {
        let (session, role) = (record.session() as i64, record.text_of("role"));
        let run = |sql| self.connection.prepare_cached(sql);
        match &*record.text_of("op") {
            "activate" => {
                run("INSERT INTO activations VALUES (?, ?, ?, ?, ?, ?, NULL, NULL, 0, ?)")?
                    .execute((
                        id as i64,
                        session,
                        record.text_of("acct"),
                        role,
                        record.time.0,
                        i64::MAX,
                        serde_json::to_string(&[grounds_of(record)])?,
                    ))?
            }
            "extend" => run(
                "UPDATE activations SET grounds = json_insert(grounds, '$[#]', json(?))
                 WHERE session = ? AND until = ? AND role = ? AND json_array_length(grounds) < 100",
            )?
            .execute((
                serde_json::to_string(&grounds_of(record))?,
                session,
                i64::MAX,
                role,
            ))?,
            "deactivate" => {
                run("UPDATE activations SET until = max(since, ?), end_id = ?, why = ?
                 WHERE session = ? AND until = ? AND role = ?")?
                .execute((
                    record.time.0,
                    id as i64,
                    record.text_of("reason"),
                    session,
                    i64::MAX,
                    role,
                ))?
            }
            _ => 0,
        };
        Ok(())
    }

    pub(super) fn note_files(&self, session: SessionId, from: Instant) -> Result<()> {
        let sql = "UPDATE activations SET has_files = 1 WHERE session = ? AND until >= ? AND NOT has_files";
        self.connection.prepare_cached(sql)?.execute((session as i64, from.plus(-STRAGGLE).0))?;
        Ok(())
    }

    /// Ends the activations of sessions that went with a lost state, and so have no record of an end.
    pub fn end_all_but(&self, sessions: &[SessionId], now: Instant) -> Result<()> {
        let sql = "UPDATE activations SET until = max(since, ?), end_id = ?, why = 'state-lost'
                   WHERE until = ? AND session NOT IN (SELECT value FROM json_each(?))";
        let kept = serde_json::to_string(sessions)?;
        self.connection.execute(sql, (now.0, self.last_id() as i64, i64::MAX, kept))?;
        Ok(())
    }
}

fn grounds_of(record: &Record) -> Grounds {
    let text = |key| Some(record.text_of(key).into_owned()).filter(|it| !it.is_empty());
    Grounds {
        basis: text("basis"),
        request: record.number_of("rbac_id"),
        approvers: text("approvers").iter().flat_map(|it| it.split(',')).map(Into::into).collect(),
        reason: text("text"),
        note: text("note"),
        proof: text("method"),
        key: text("fp"),
        deadline: text("deadline"),
    }
}
