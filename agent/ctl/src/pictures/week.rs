//! One week of access, from Monday to Sunday on the policy's wall clock.

use std::fmt::Write;

use jiff::civil::Date;
use jiff::tz::TimeZone;
use rbac_analysis::review;
use rbac_analysis::review::Access;
use rbac_engine::Engine;
use rbac_host::text::printable;
use rbac_policy::{Circumstances, Roles};
use rbac_terms::{Instant, Interval, Person, RoleId, Timeline};
use serde_json::{Value, json};

use crate::output::markup;

/// In the terminal, a character is two hours.
const CELLS_PER_DAY: i64 = 12;
const DAY_WIDTH: f64 = 120.0;
const ROW_HEIGHT: usize = 26;
const TOP: usize = 64;

pub struct Week {
    pub title: String,
    zone: TimeZone,
    monday: Date,
    rows: Vec<Row>,
}

struct Row {
    label: String,
    is_role: bool,
    /// The windows, in days from Monday's midnight.
    bars: Vec<(f64, f64)>,
    windows: Vec<Interval>,
}

impl Week {
    pub fn of_user(engine: &Engine, person: &Person) -> Self {
        let outlook = || review::Outlook::of(engine);
        let access = |given| outlook().given(given).access_of(person);
        Self::of(engine, &person.label(), outlook().open_to(person), access)
    }

    pub fn of_role(engine: &Engine, role: RoleId) -> Self {
        let view = engine.view();
        let enabled = Roles::from([(role, view.enabled(role))]);
        let access = |given| review::granted_through(&view.given(given), role);
        Self::of(engine, &format!("role {}", engine.policy().roles.name(role)), enabled, access)
    }

    fn of(
        engine: &Engine,
        who: &str,
        roles: Roles,
        access_in: impl Fn(Circumstances) -> Access,
    ) -> Self {
        let policy = engine.policy();
        let today = policy.zone.to_datetime(engine.now().timestamp()).date();
        let monday =
            today.saturating_sub(jiff::Span::new().days(today.weekday().to_monday_zero_offset()));
        let title = format!(
            "{who}, week of {monday} ({})",
            policy.zone.iana_name().unwrap_or("local time")
        );
        let mut week = Self { title, zone: policy.zone.clone(), monday, rows: Vec::new() };
        for (role, during) in &roles {
            week.add(format!("role {}", policy.roles.name(*role)), true, during);
        }
        let all = Vec::from_iter(policy.circumstances().into_iter().map(|it| (it, access_in(it))));
        for (index, (given, access)) in all.iter().enumerate() {
            for (object, op, during) in review::without_implied(access) {
                let mut wider = all[..index].iter().filter(|it| given.meet(it.0));
                if !wider.any(|it| it.1.get(&(object, op)) == Some(during)) {
                    let label =
                        format!("{op} {} {}", policy.objects.name(object), given.describe(policy));
                    week.add(label.trim_end().into(), false, during);
                }
            }
        }
        week
    }

    fn add(&mut self, label: String, is_role: bool, during: &Timeline) {
        let midnight = |days| {
            self.zone.to_timestamp(self.day(days).into()).map_or(Instant::MAX, Instant::from)
        };
        let windows = during
            .intersection(&Interval::new(midnight(0), midnight(7)).into())
            .intervals()
            .to_vec();
        let position = |instant: Instant| {
            self.zone
                .to_datetime(instant.timestamp())
                .duration_since(self.monday.into())
                .as_secs_f64()
                / 86_400.0
        };
        let bars =
            windows.iter().map(|window| (position(window.from), position(window.until))).collect();
        self.rows.push(Row { label: printable(&label), is_role, bars, windows });
    }

    fn day(&self, index: i64) -> Date {
        self.monday.saturating_add(jiff::Span::new().days(index))
    }

    pub fn windows(&self) -> Vec<Value> {
        let window = |it: &Interval| json!({ "from": it.from.rfc3339(&self.zone), "until": it.until.rfc3339(&self.zone) });
        self.rows.iter().map(|row| json!({ "label": row.label, "windows": row.windows.iter().map(window).collect::<Vec<_>>() })).collect()
    }

    fn label_width(&self) -> usize {
        self.rows.iter().map(|row| row.label.chars().count()).max().unwrap_or(0)
    }

    pub fn text(&self) -> String {
        let width = self.label_width();
        let line = |label: &str, cells: &dyn Fn(i64) -> String| {
            format!("\n{label:width$} {}", (0..7).map(cells).collect::<Vec<_>>().join("│"))
        };
        let mut text = printable(&self.title);
        text += &line("", &|day| format!("{:12}", self.day(day).strftime("%a %m-%d").to_string()));
        text += &line("", &|_| "0  6  12 18 ".into());
        for row in &self.rows {
            let is_open = |from: f64| {
                row.bars.iter().any(|bar| bar.0 < from + 0.9 / 24.0 && bar.1 > from + 0.1 / 24.0)
            };
            let cell = |day: i64, index: i64| {
                let start = day as f64 + index as f64 / CELLS_PER_DAY as f64;
                ['·', '▌', '▐', '█']
                    [usize::from(is_open(start)) + 2 * usize::from(is_open(start + 1.0 / 24.0))]
            };
            text += &line(&row.label, &|day| {
                (0..CELLS_PER_DAY).map(|index| cell(day, index)).collect()
            });
        }
        if self.rows.is_empty() { text + "\nno roles" } else { text }
    }

    pub fn svg(&self) -> String {
        let left = 24.0 + 8.0 * self.label_width() as f64;
        let x = |days: f64| left + days * DAY_WIDTH;
        let bottom = TOP + ROW_HEIGHT * self.rows.len();
        let (width, height) = (x(7.0) + 12.0, bottom + 12);
        let mut svg = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" font-family=\"sans-serif\" font-size=\"13\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n<text x=\"12\" y=\"20\" font-weight=\"bold\">{}</text>\n",
            markup(&self.title)
        );
        for quarter in 0..=28 {
            let (at, colour) =
                (x(f64::from(quarter) / 4.0), if quarter % 4 == 0 { "#888" } else { "#e2e2e2" });
            let _ = writeln!(
                svg,
                "<path d=\"M{at} {}V{bottom}\" stroke=\"{colour}\"/>",
                TOP - if quarter % 4 == 0 { 34 } else { 2 }
            );
            if quarter % 4 != 0 {
                let _ = writeln!(
                    svg,
                    "<text x=\"{at}\" y=\"{}\" font-size=\"10\" fill=\"#666\" text-anchor=\"middle\">{}</text>",
                    TOP - 6,
                    quarter % 4 * 6
                );
            } else if quarter < 28 {
                let _ = writeln!(
                    svg,
                    "<text x=\"{}\" y=\"{}\">{}</text>",
                    at + 5.0,
                    TOP - 22,
                    self.day((quarter / 4).into()).strftime("%a %m-%d")
                );
            }
        }
        for (index, row) in self.rows.iter().enumerate() {
            let (y, colour) =
                (TOP + index * ROW_HEIGHT, if row.is_role { "#1a56c4" } else { "#2e8b57" });
            let _ = writeln!(svg, "<text x=\"12\" y=\"{}\">{}</text>", y + 18, markup(&row.label));
            for ((from, until), window) in row.bars.iter().zip(&row.windows) {
                let (length, times) = (
                    (x(*until) - x(*from)).max(1.0),
                    [window.from, window.until].map(|it| markup(&it.display(&self.zone))),
                );
                let _ = writeln!(
                    svg,
                    "<rect x=\"{:.1}\" y=\"{}\" width=\"{length:.1}\" height=\"16\" rx=\"2\" fill=\"{colour}\"><title>{}</title></rect>",
                    x(*from),
                    y + 5,
                    times.join(" to ")
                );
            }
        }
        svg + "</svg>"
    }
}
