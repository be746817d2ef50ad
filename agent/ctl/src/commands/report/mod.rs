//! `report`. It is printed page by page, so its size does not matter.

mod html;
mod json;
mod rows;
mod spreadsheet;
#[cfg(test)]
mod tests;
mod text;

use rbac_protocol::evidence::{Activation, Cursor, Overview, Page, ReportFilter, Section, Touched};
use rbac_protocol::reports::LogEntry;
use rbac_protocol::{Client, Error, Request};

use super::{Context, log};
use crate::cli::{Report, ReportFormat, Selection};
use crate::failure::{Outcome, YES};

/// Each with its name for programs, and its heading.
const SECTIONS: [(Section, &str, &str); 7] = [
    (Section::Activations, "activations", "Activations"),
    (Section::WithoutRole, "without_role", "Recorded access without a role"),
    (Section::Emergencies, "emergencies", "Emergencies"),
    (Section::Approvals, "approvals", "Requests and decisions"),
    (Section::Administration, "administration", "Administration"),
    (Section::Policy, "policy", "Policy changes"),
    (Section::Gaps, "gaps", "Starts, stops and gaps"),
];

/// What comes before the rows.
struct Summary {
    overview: Overview,
    /// As the caller gave it.
    filter: ReportFilter,
    emergencies: usize,
}

/// Each method adds to `out`.
trait Format {
    fn begin(&mut self, out: &mut String, summary: &Summary);
    fn section(&mut self, out: &mut String, name: &'static str, heading: &str);
    /// Its files follow.
    fn activation(&mut self, out: &mut String, activation: &Activation);
    fn file(&mut self, out: &mut String, file: &Touched);
    fn event(&mut self, out: &mut String, event: &LogEntry);
    fn end_section(&mut self, _out: &mut String, _is_empty: bool) {}
    fn end(&mut self, _out: &mut String) {}
}

pub fn report(context: &Context, Report { selection, format }: Report) -> Outcome {
    let Selection { since, until, user, role } = selection;
    let filter = ReportFilter { since, until, user, role };
    let request =
        Request::Report { filter: filter.clone(), section: None, cursor: Cursor::default() };
    let overview: Overview = context.client.call(request)?;
    // A period such as `30 days` would move between two pages.
    let (since, until) = (Some(overview.from.clone()), Some(overview.until.clone()));
    let fixed = ReportFilter { since, until, ..filter.clone() };
    let mut emergencies = 0;
    read(&context.client, &fixed, Section::Emergencies, &mut |page| {
        emergencies +=
            page.events.iter().filter(|it| log::text_of(it, "op") == "emergency").count();
    })?;
    print(
        &mut *formatter(if context.out.is_json { ReportFormat::Json } else { format }),
        &Summary { overview, filter, emergencies },
        |section, take| read(&context.client, &fixed, section, take),
        |text| context.out.prepared(text),
    )?;
    Ok(YES)
}

fn formatter(format: ReportFormat) -> Box<dyn Format> {
    match format {
        ReportFormat::Text => Box::new(text::Text),
        ReportFormat::Csv => Box::new(spreadsheet::Csv::default()),
        ReportFormat::Json => Box::new(json::Json::default()),
        ReportFormat::Html => Box::new(html::Html::default()),
    }
}

fn read(
    client: &Client,
    filter: &ReportFilter,
    section: Section,
    take: &mut dyn FnMut(Page),
) -> Result<(), Error> {
    // The daemon makes the next page while this one is printed.
    let (sender, pages) = std::sync::mpsc::sync_channel(0);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let mut next = Some(Cursor::default());
            while let Some(cursor) = next {
                let page = client.call::<Page>(Request::Report {
                    filter: filter.clone(),
                    section: Some(section),
                    cursor,
                });
                next = page.as_ref().ok().and_then(|it| it.next);
                next = sender.send(page).ok().and(next);
            }
        });
        pages.into_iter().try_for_each(|page| page.map(&mut *take))
    })
}

fn print(
    format: &mut dyn Format,
    summary: &Summary,
    mut read: impl FnMut(Section, &mut dyn FnMut(Page)) -> Result<(), Error>,
    mut write: impl FnMut(&str),
) -> Result<(), Error> {
    let mut out = String::new();
    format.begin(&mut out, summary);
    for (section, name, heading) in SECTIONS {
        format.section(&mut out, name, heading);
        let mut last = None;
        read(section, &mut |page| {
            for mut activation in page.activations {
                let files = std::mem::take(&mut activation.files);
                if last.replace(activation.id) != Some(activation.id) {
                    format.activation(&mut out, &activation);
                }
                files.iter().for_each(|file| format.file(&mut out, file));
            }
            for event in &page.events {
                last = Some(event.id);
                format.event(&mut out, event);
            }
            write(&out);
            out.clear();
        })?;
        format.end_section(&mut out, last.is_none());
    }
    format.end(&mut out);
    write(&out);
    Ok(())
}
