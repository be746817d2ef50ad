//! The report as one page that has no script and fetches nothing.

use std::fmt::Write;

use rbac_protocol::evidence::{Activation, COLUMNS, Lane, Overview, Touched};
use rbac_protocol::reports::LogEntry;

use super::rows::Row;
use super::{Format, Summary};
use crate::output::{clock, length, markup};

const OF_ACTIVATIONS: &[&str] = &[
    "Start",
    "End",
    "User",
    "Role",
    "Basis",
    "Request",
    "Approved by",
    "Reason",
    "Proof",
    "Why it ended",
];
const OF_EVENTS: &[&str] =
    &["Time", "What", "User", "Role", "Request", "By", "Text", "Key", "Details"];
/// Of a column in which the role was held, and of one in an emergency.
const COLOURS: [&str; 2] = ["#1a56c4", "#b3261e"];

#[derive(Default)]
pub struct Html {
    has_table: bool,
}

impl Html {
    fn row(
        &mut self,
        out: &mut String,
        headings: &[&str],
        is_emergency: bool,
        times: &[&str],
        cells: &[&str],
    ) {
        if !std::mem::replace(&mut self.has_table, true) {
            let _ = writeln!(out, "<table><thead><tr><th>{}</thead>", headings.join("<th>"));
        }
        *out += if is_emergency { "<tr class=emergency>" } else { "<tr>" };
        times.iter().for_each(|it| out.extend(["<td class=time>", &markup(&clock(it))]));
        cells.iter().for_each(|it| out.extend(["<td>", &markup(it)]));
        out.push('\n');
    }
}

/// Who held what when.
fn picture(out: &mut String, Overview { from, until, lanes, .. }: &Overview) {
    let [start, end] = [from, until].map(|it| markup(&clock(it)));
    let _ = writeln!(
        out,
        "<h2>Who held what when</h2><table><thead><tr><th>User<th>Role<th>Activations<th>Time held\
         <th class=lane><div class=scale><span>{start}</span><span>red: in an emergency</span><span>{end}</span></div></thead>"
    );
    for Lane { user, role, activations, seconds, held } in lanes {
        let (user, role, time) = (markup(user), markup(role), length(*seconds));
        let _ = write!(out, "<tr><td>{user}<td>{role}<td>{activations}<td>{time}<td class=lane>");
        if held.is_empty() {
            *out += "<span class=none>not drawn: narrow the report with --user or --role</span>\n";
            continue;
        }
        let _ = write!(
            out,
            "<svg viewBox='0 0 {COLUMNS} 1' preserveAspectRatio=none><rect width={COLUMNS} height=1 fill=#f0f0f0 />"
        );
        let mut x = 0;
        for run in held.chunk_by(u8::eq) {
            if let Some(colour) = usize::from(run[0]).checked_sub(1).and_then(|it| COLOURS.get(it))
            {
                let _ = write!(out, "<rect x={x} width={} height=1 fill={colour} />", run.len());
            }
            x += run.len();
        }
        *out += "</svg>\n";
    }
    *out += "</table>\n";
}

impl Format for Html {
    fn begin(&mut self, out: &mut String, summary: &Summary) {
        let title = markup(&summary.title());
        let _ = writeln!(
            out,
            "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\n\
             <meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>{title}</title>\n<style>\n{}</style>\n<h1>{title}</h1>",
            include_str!("report.css")
        );
        summary.sentences().iter().for_each(|it| out.extend(["<p>", &markup(it), "</p>\n"]));
        if !summary.overview.lanes.is_empty() {
            picture(out, &summary.overview);
        }
    }

    fn section(&mut self, out: &mut String, name: &str, heading: &str) {
        let _ = writeln!(out, "<h2 id={name}>{heading}</h2>");
    }

    fn activation(&mut self, out: &mut String, activation: &Activation) {
        let Row { time, end, user, role, what, request, by, reason, proof, details, .. } =
            &Row::of_activation(activation);
        let cells: [&str; _] =
            [user, role, what, request, by, reason, proof, details].map(String::as_str);
        self.row(out, OF_ACTIVATIONS, what.contains("emergency"), &[time, end], &cells);
    }

    fn file(&mut self, out: &mut String, file: &Touched) {
        let (access, path) = (markup(&file.access.join(" ")), markup(&file.path));
        let _ = writeln!(
            out,
            "<tr class=file><td>{access}<td colspan={}>{path}",
            OF_ACTIVATIONS.len() - 1
        );
    }

    fn event(&mut self, out: &mut String, event: &LogEntry) {
        let Row { time, user, role, what, request, by, reason, proof, details, .. } =
            &Row::of_event(event);
        let cells: [&str; _] =
            [what, user, role, request, by, reason, proof, details].map(String::as_str);
        self.row(out, OF_EVENTS, what == "emergency", &[time], &cells);
    }

    fn end_section(&mut self, out: &mut String, is_empty: bool) {
        *out += if is_empty { "<p class=none>None.</p>\n" } else { "</table>\n" };
        self.has_table = false;
    }

    fn end(&mut self, out: &mut String) {
        *out += "<p class=none><br>End of the report.</p></html>\n";
    }
}
