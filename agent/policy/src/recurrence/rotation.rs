//! `repeat`: the first day, week, month or year of each few.

use jiff::civil::Date;
use jiff::{Span, Unit};
use rbac_terms::{Duration, Mistake};

#[derive(Clone, Copy, Debug)]
pub struct Rotation {
    first_day: Date,
    unit: Unit,
    count: i64,
}

impl Rotation {
    pub(crate) fn new(first_day: Date, length: Duration) -> Result<Self, Mistake> {
        let span = length.span();
        let parts = [
            (Unit::Day, i64::from(span.get_days()), Span::new().days(span.get_days())),
            (Unit::Week, span.get_weeks().into(), Span::new().weeks(span.get_weeks())),
            (Unit::Month, span.get_months().into(), Span::new().months(span.get_months())),
            (Unit::Year, span.get_years().into(), Span::new().years(span.get_years())),
        ];
        match parts.into_iter().find(|(_, _, alone)| span.fieldwise() == *alone) {
            Some((unit, count @ 2.., _)) => Ok(Self { first_day, unit, count }),
            Some(_) => Err(Mistake::new(
                format!("`repeat` keeps the first of each {length}, which leaves nothing out"),
                "remove it, or write a number above 1, such as \"3 weeks\"",
            )),
            None => Err(Mistake::new(
                format!("`repeat` cannot be {length}"),
                "write a number of days, weeks, months or years, such as \"3 weeks\"",
            )),
        }
    }

    pub(super) fn is_on(&self, day: Date) -> bool {
        let first = self.first_day;
        let days = || day.duration_since(first).as_hours() / 24;
        let months = || {
            let begun = (i64::from(day.year()) - i64::from(first.year())) * 12
                + i64::from(day.month() - first.month());
            begun - i64::from(day.day() < first.day().min(day.days_in_month()))
        };
        let turn = match self.unit {
            Unit::Day => days(),
            Unit::Week => days().div_euclid(7),
            Unit::Month => months(),
            _ => months().div_euclid(12),
        };
        turn >= 0 && turn % self.count == 0
    }
}
