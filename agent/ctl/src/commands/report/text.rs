//! The report for a terminal.

use rbac_host::text::printable;
use rbac_protocol::evidence::{Activation, Touched};
use rbac_protocol::reports::LogEntry;

use super::rows::Row;
use super::{Format, Summary};
use crate::output::clock;

pub struct Text;

fn line(out: &mut String, text: &str) {
    *out += &printable(text.trim_end());
    out.push('\n');
}

/// Each part that has a value, with the words around it.
fn phrase(parts: &[(&str, &str, &str)]) -> String {
    parts.iter().filter(|it| !it.1.is_empty()).flat_map(|it| [it.0, it.1, it.2]).collect()
}

/// In quotes, so that it cannot pass for the rest of a line.
fn quoted(text: &str) -> String {
    if text.is_empty() { String::new() } else { format!("{text:?}") }
}

impl Format for Text {
    fn begin(&mut self, out: &mut String, summary: &Summary) {
        line(out, &summary.title());
        summary.sentences().iter().for_each(|it| line(out, it));
    }

    fn section(&mut self, out: &mut String, _: &str, heading: &str) {
        out.push('\n');
        line(out, heading);
    }

    fn activation(&mut self, out: &mut String, activation: &Activation) {
        let it = Row::of_activation(activation);
        let (start, end) = (clock(&it.time), clock(&it.end));
        line(
            out,
            &phrase(&[
                ("  ", &start, ""),
                (" to ", &end, ""),
                ("  ", &it.user, ""),
                (" as ", &it.role, ""),
                (" (", &it.details, ")"),
            ]),
        );
        let grounds = phrase(&[
            (" ", &it.what, ";"),
            (" request ", &it.request, ";"),
            (" approved by ", &it.by, ";"),
            (" reason ", &quoted(&it.reason), ";"),
            (" proof ", &it.proof, ";"),
        ]);
        if let Some(grounds) = grounds.strip_suffix(';') {
            line(out, &format!("     {grounds}"));
        }
    }

    fn file(&mut self, out: &mut String, file: &Touched) {
        line(out, &format!("        {} {}", file.access.join(","), file.path));
    }

    fn event(&mut self, out: &mut String, event: &LogEntry) {
        let it = Row::of_event(event);
        line(
            out,
            &phrase(&[
                ("  ", &clock(&it.time), ""),
                ("  ", &it.what, ""),
                (" ", &it.request, ""),
                (" ", &it.role, ""),
                (" for ", &it.user, ""),
                (" by ", &it.by, ""),
                (" with key ", &it.proof, ""),
                (": ", &quoted(&it.reason), ""),
                ("  ", &it.details, ""),
            ]),
        );
    }

    fn end_section(&mut self, out: &mut String, is_empty: bool) {
        if is_empty {
            line(out, "  none");
        }
    }
}
