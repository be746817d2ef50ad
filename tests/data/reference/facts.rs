//! What holds at one instant.

use jiff::civil::DateTime;
use jiff::{Span, Timestamp};

use super::World;
use crate::scenario::*;

impl World<'_> {
    pub(super) fn holds(&self, fact: Fact, at: i64) -> bool {
        self.holds_given(fact, at, None)
    }

    /// With `None`, in any circumstances.
    fn holds_given(&self, fact: Fact, at: i64, given: Option<Given>) -> bool {
        if let Fact::Assigned { user, .. } = fact
            && !self.is_between(self.scenario.terms[user], at)
        {
            return false;
        }
        let is_met = |only: &Given| {
            given.is_none_or(|it| {
                (it.is_owner || !only.is_owner) && [None, it.program].contains(&only.program)
            })
        };
        let whens: Vec<(&When, bool)> = match fact {
            Fact::Enabled { role } => {
                vec![(&self.scenario.roles[role].when, self.scenario.roles[role].enabled)]
            }
            _ => (self.scenario.facts.iter().filter(|it| it.0 == fact))
                .map(|(_, when, only)| (when, is_met(only)))
                .collect(),
        };
        if matches!(fact, Fact::Granted { .. }) && whens.iter().map(|it| it.1).max() == Some(false)
        {
            return false;
        }
        let written = whens.iter().any(|(when, counts)| *counts && self.is_within(when, at));
        let rank =
            whens.iter().filter_map(|(when, _)| when.as_ref()?.priority).max().unwrap_or(i64::MIN);
        let events = self
            .overrides
            .iter()
            .filter(|it| it.fact == fact && at < it.until)
            .map(|it| (it.priority, it.value));
        // The highest priority wins, and on a tie the negative one.
        events
            .chain([(rank, written)])
            .max_by_key(|(priority, value)| (*priority, !value))
            .is_some_and(|(_, value)| value)
    }

    /// By the role's own grants.
    pub(super) fn allows(
        &self,
        role: usize,
        op: usize,
        object: usize,
        at: i64,
        given: Option<Given>,
    ) -> bool {
        let is_granted = |op| self.holds_given(Fact::Granted { role, object, op }, at, given);
        is_granted(op) || (matches!(OPS[op], "append" | "create") && is_granted(1))
    }

    pub(super) fn is_open(&self, edge: &Edge) -> bool {
        !edge.strong
            || [edge.senior, edge.junior]
                .iter()
                .all(|role| self.holds(Fact::Enabled { role: *role }, self.now))
    }

    pub(super) fn reaches(
        &self,
        role: usize,
        is_goal: &dyn Fn(usize) -> bool,
        is_usable: &dyn Fn(&Edge) -> bool,
    ) -> bool {
        is_goal(role)
            || self.scenario.edges.iter().any(|edge| {
                edge.senior == role
                    && is_usable(edge)
                    && self.reaches(edge.junior, is_goal, is_usable)
            })
    }

    pub(super) fn is_within(&self, when: &When, at: i64) -> bool {
        let Some(schedule) = when else { return true };
        let clock = self.wall_clock(at);
        let recurs = |recurrence: &Recurrence| {
            (0..3).any(|days_ago| {
                let (day, hour) =
                    (clock.date() - Span::new().days(days_ago), clock.hour() + 24 * days_ago);
                match recurrence {
                    Recurrence::Weekly { days, from, until } => {
                        days[day.weekday().to_monday_zero_offset() as usize]
                            && (*from..*until).contains(&hour)
                    }
                    Recurrence::Span { from, until } => {
                        let hour = i16::from(clock.weekday().to_monday_zero_offset()) * 24
                            + i16::from(clock.hour());
                        [hour, hour + 7 * 24].iter().any(|hour| (from..until).contains(&hour))
                    }
                    Recurrence::Monthly { days, hour: nth, length } => {
                        [day.day(), day.day() - day.days_in_month() - 1]
                            .iter()
                            .any(|it| days.contains(it))
                            && (nth - 1..nth - 1 + length).contains(&hour)
                    }
                }
            })
        };
        self.is_between([schedule.from, schedule.until], at) && schedule.every.iter().any(recurs)
    }

    fn is_between(&self, [first, last]: Term, at: i64) -> bool {
        let day = || self.wall_clock(at).date();
        first.is_none_or(|first| day() >= first) && last.is_none_or(|last| day() <= last)
    }

    pub(super) fn wall_clock(&self, at: i64) -> DateTime {
        self.zone.to_datetime(Timestamp::from_nanosecond(at.into()).expect("any i64 is in range"))
    }
}
