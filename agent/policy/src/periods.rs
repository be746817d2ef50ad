//! The periods in which limits add up and a DSD remembers.

use jiff::Span;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use rbac_terms::{HOUR, Instant, Interval, Timeline};

use crate::Period;
use crate::view::View;

impl View<'_> {
    /// The period that holds `at`. A schedule's runs from one window's start to the next one's.
    pub fn period(&self, per: Option<Period>, zone: &TimeZone, at: Instant) -> Interval {
        let local = at.timestamp().to_zoned_datetime(zone.clone());
        let day = local.date();
        let (first, length) = match per {
            None => return Interval::ALL,
            Some(Period::Window(schedule)) => {
                let timeline = self.open(Some(schedule));
                let (begun, coming) = timeline
                    .intervals()
                    .split_at(timeline.intervals().partition_point(|it| it.from <= at));
                return Interval::new(
                    begun.last().map_or(Instant::MIN, |it| it.from),
                    coming.first().map_or(Instant::MAX, |it| it.from),
                );
            }
            Some(Period::Hour) => {
                let from = at.plus(
                    -at.0
                        .wrapping_add(i64::from(local.offset().seconds()) * rbac_terms::SECOND)
                        .rem_euclid(HOUR),
                );
                return Interval::new(from, from.plus(HOUR));
            }
            Some(Period::Day) => (day, Span::new().days(1)),
            Some(Period::Week) => (
                day.saturating_sub(Span::new().days(day.weekday().to_monday_zero_offset())),
                Span::new().weeks(1),
            ),
            Some(Period::Month) => (day.first_of_month(), Span::new().months(1)),
            Some(Period::Year) => (day.first_of_year(), Span::new().years(1)),
        };
        let [from, until] = [first, first.saturating_add(length)]
            .map(|day| Instant::on_wall_clock(DateTime::from(day), zone));
        // Where the clock is put back over midnight, the day's end may already lie behind.
        Interval::new(from, if until > at { until } else { at.plus(HOUR) })
    }

    /// The periods that `timeline` touches within the calendar's range.
    pub(crate) fn periods_of(&self, timeline: &Timeline, per: Period, zone: &TimeZone) -> Timeline {
        let period = |at| self.period(Some(per), zone, at);
        let widen =
            |it: &Interval| Interval::new(period(it.from).from, period(it.until.plus(-1)).until);
        timeline.intersection(&self.calendar.range().into()).intervals().iter().map(widen).collect()
    }
}
