//! The report as one JSON object, with a list for each section.

use rbac_protocol::evidence::{Activation, Lane, Overview, Touched};
use rbac_protocol::reports::LogEntry;
use serde::Serialize;

use super::{Format, Summary};
use crate::output::escape_in_json;

#[derive(Default)]
pub struct Json {
    /// The list that is being written has an item.
    needs_comma: bool,
    is_in_files: bool,
}

impl Json {
    fn item(&mut self, out: &mut String, value: &impl Serialize) {
        *out += if std::mem::replace(&mut self.needs_comma, true) { "," } else { "" };
        // It fails only for a key that is not text.
        *out += &escape_in_json(&serde_json::to_string(value).unwrap_or_default());
    }

    /// Leaves the object open for more members.
    fn unfinished(&mut self, out: &mut String, value: &impl Serialize) {
        self.item(out, value);
        out.pop();
    }

    fn open_list(&mut self, out: &mut String, name: &str) {
        out.extend([",\"", name, "\":["]);
        self.needs_comma = false;
    }

    fn close_files(&mut self, out: &mut String) {
        if std::mem::take(&mut self.is_in_files) {
            *out += "]}";
            self.needs_comma = true;
        }
    }
}

impl Format for Json {
    fn begin(&mut self, out: &mut String, Summary { overview, .. }: &Summary) {
        let lanes =
            overview.lanes.iter().map(|it| Lane { held: Vec::new(), ..it.clone() }).collect();
        let summary = Overview { lanes, ..overview.clone() };
        self.unfinished(out, &serde_json::json!({ "summary": summary }));
    }

    fn section(&mut self, out: &mut String, name: &str, _: &str) {
        self.open_list(out, name);
    }

    fn activation(&mut self, out: &mut String, activation: &Activation) {
        self.close_files(out);
        self.unfinished(out, activation);
        self.open_list(out, "files");
        self.is_in_files = true;
    }

    fn file(&mut self, out: &mut String, file: &Touched) {
        self.item(out, file);
    }

    fn event(&mut self, out: &mut String, event: &LogEntry) {
        self.item(out, event);
    }

    fn end_section(&mut self, out: &mut String, _: bool) {
        self.close_files(out);
        out.push(']');
    }

    fn end(&mut self, out: &mut String) {
        *out += "}\n";
    }
}
