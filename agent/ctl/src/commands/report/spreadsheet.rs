//! The report as one CSV table. A file has a row of its own, with its activation's id, user and role.

use std::cell::RefCell;
use std::io::{self, Write};

use csv::{QuoteStyle, Writer, WriterBuilder};
use rbac_host::text::printable;
use rbac_protocol::evidence::{Activation, Touched};
use rbac_protocol::reports::LogEntry;

use super::rows::Row;
use super::{Format, Summary};

const HEADINGS: [&str; 13] = [
    "section", "id", "time", "end", "user", "role", "what", "request", "by", "reason", "proof",
    "details", "path",
];

pub struct Csv {
    section: &'static str,
    activation: Row,
    writer: Writer<Line>,
}

/// Can be emptied while the writer has it.
#[derive(Default)]
struct Line(RefCell<Vec<u8>>);

impl Write for Line {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.get_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Default for Csv {
    fn default() -> Self {
        // Quotes also keep a cell whole where a spreadsheet splits at semicolons.
        let writer =
            WriterBuilder::new().quote_style(QuoteStyle::Always).from_writer(Line::default());
        Self { section: "", activation: Row::default(), writer }
    }
}

fn write(writer: &mut Writer<Line>, out: &mut String, cells: [&str; HEADINGS.len()]) {
    // Neither fails in memory.
    let _ = (writer.write_record(cells.map(inert)), writer.flush());
    let mut line = writer.get_ref().0.borrow_mut();
    *out += &String::from_utf8_lossy(&line);
    line.clear();
}

/// A spreadsheet would run a cell that begins like a formula.
fn inert(cell: &str) -> String {
    let mut text = printable(cell);
    if text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) {
        text.insert(0, '\'');
    }
    text
}

impl Csv {
    fn row(&mut self, out: &mut String, row: &Row) {
        let Row { id, time, end, user, role, what, request, by, reason, proof, details } = row;
        let cells = [
            self.section,
            &id.to_string(),
            time,
            end,
            user,
            role,
            what,
            request,
            by,
            reason,
            proof,
            details,
            "",
        ];
        write(&mut self.writer, out, cells);
    }
}

impl Format for Csv {
    fn begin(&mut self, out: &mut String, _: &Summary) {
        write(&mut self.writer, out, HEADINGS);
    }

    fn section(&mut self, _: &mut String, name: &'static str, _: &str) {
        self.section = name;
    }

    fn activation(&mut self, out: &mut String, activation: &Activation) {
        let row = Row::of_activation(activation);
        self.row(out, &row);
        self.activation = row;
    }

    fn file(&mut self, out: &mut String, file: &Touched) {
        let (Row { id, user, role, .. }, access) = (&self.activation, file.access.join(" "));
        let cells =
            ["files", &id.to_string(), "", "", user, role, &access, "", "", "", "", "", &file.path];
        write(&mut self.writer, out, cells);
    }

    fn event(&mut self, out: &mut String, event: &LogEntry) {
        self.row(out, &Row::of_event(event));
    }
}
