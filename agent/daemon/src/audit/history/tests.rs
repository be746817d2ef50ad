use jiff::tz::TimeZone;
use rbac_protocol::LogFilter;
use rbac_protocol::evidence::{Activation, Cursor, ReportFilter, Section};
use rbac_protocol::observations::Observation;
use rbac_terms::{DAY, Instant, Interval, SECOND};

use super::History;
use super::lessons::LESSONS;
use super::retention::REFUSALS;
use crate::audit::{Kind, Record};

const EVER: Interval = Interval::new(Instant::MIN, Instant::MAX);

fn kept(records: impl IntoIterator<Item = Record>) -> (History, tempfile::TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let (history, records) = (History::open(directory.path(), 0).unwrap(), Vec::from_iter(records));
    history.together(|| history.add(&records)).unwrap();
    (history, directory)
}

fn by(user: u32, second: i64, record: Record) -> Record {
    let record =
        record.quoted("acct", format!("u{user}")).number("sauid", user).number("rbac_sid", user);
    record.at(Instant(second * SECOND))
}

fn change(op: &str, role: &str, second: i64) -> Record {
    by(1, second, Record::new(Kind::Activation, op).quoted("role", role)).result(true)
}

fn read(path: &str, role: &str, second: i64) -> Record {
    by(1, second, Record::decision(false, "read", "open").word("via", role).quoted("path", path))
        .result(true)
}

fn count(history: &History, user: &str) -> usize {
    let filter = LogFilter { user: Some(user.into()), ..LogFilter::default() };
    history.entries(&filter, EVER, None, &TimeZone::UTC).unwrap().len()
}

fn activations(history: &History, during: Interval) -> Vec<Activation> {
    let (filter, mut next, mut all) =
        (ReportFilter::default(), Some(Cursor::default()), Vec::new());
    while let Some(cursor) = next {
        let page = history
            .report(&filter, during, &TimeZone::UTC)
            .page(Section::Activations, cursor)
            .unwrap();
        next = page.next;
        all.extend(page.activations);
    }
    all
}

#[test]
fn a_flood_of_denials_pushes_out_only_its_own() {
    let denial = |user| by(user, 1, Record::decision(true, "read", "open")).result(false);
    let flood = (0..REFUSALS + 5000).map(|_| denial(3));
    let (history, _directory) =
        kept([change("activate", "r", 1), denial(2)].into_iter().chain(flood));
    assert_eq!((count(&history, "u1"), count(&history, "u2")), (1, 1));
    let total: i64 =
        history.connection.query_row("SELECT sum(count) FROM runs", [], |row| row.get(0)).unwrap();
    assert!((REFUSALS - 1000..=REFUSALS + 1).contains(&total), "{total}");
}

#[test]
fn a_file_goes_with_the_activation_that_allowed_it() {
    let (history, _directory) = kept([
        change("activate", "a", 10),
        change("activate", "b", 10),
        read("/first", "a", 11),
        read("/other", "b", 11),
        change("deactivate", "a", 12),
        change("activate", "a", 12),
        read("/second", "a", 13),
    ]);
    let told = |from, until| -> Vec<String> {
        let all =
            activations(&history, Interval::new(Instant(from * SECOND), Instant(until * SECOND)));
        let paths = |it: &Activation| it.files.iter().map(|it| &*it.path).collect::<String>();
        all.iter().map(|it| format!("{}{}", it.role, paths(it))).collect()
    };
    assert_eq!(told(0, 20), ["a/first", "b/other", "a/second"]);
    assert_eq!(told(13, 20), ["b", "a/second"]);
    assert_eq!(told(0, 10), [""; 0]);
}

#[test]
fn pages_leave_out_no_file_and_no_activation() {
    let files = (0..25_000).map(|it| read(&format!("/{it}"), "a", 1));
    let later =
        (0..11_000).flat_map(|_| [change("activate", "b", 2), change("deactivate", "b", 2)]);
    let (history, _directory) =
        kept([change("activate", "a", 1)].into_iter().chain(files).chain(later));
    let mut all = activations(&history, EVER);
    assert_eq!(all.iter().map(|it| it.files.len()).sum::<usize>(), 25_000);
    all.dedup_by_key(|it| it.id);
    assert_eq!(all.len(), 11_001);
}

#[test]
fn a_record_goes_once_it_is_old_by_the_calendar_and_by_the_time_of_running() {
    let (mut history, _directory) = kept([
        change("activate", "a", 1),
        read("/f", "a", 2),
        change("deactivate", "a", 3),
        read("/g", "b", 4),
    ]);
    let later = Instant(500 * DAY);
    history.expire(400 * DAY, later).unwrap();
    assert_eq!(count(&history, "u1"), 4);
    history.uptime_at_boot += 401 * DAY;
    history.expire(400 * DAY, Instant(300 * DAY)).unwrap();
    assert_eq!(count(&history, "u1"), 4);
    history.expire(400 * DAY, later).unwrap();
    assert_eq!((count(&history, "u1"), activations(&history, EVER).len()), (1, 0));
}

#[test]
fn what_it_took_before_a_crash_it_does_not_take_again() {
    let (history, _directory) = kept([change("activate", "a", 1)]);
    let lacking = history.lacking(vec![change("activate", "a", 1), change("deactivate", "a", 2)]);
    assert_eq!(lacking.unwrap(), [change("deactivate", "a", 2)]);
}

#[test]
fn a_flood_of_paths_displaces_no_other_lesson_and_is_owned_up_to() {
    let directory = tempfile::tempdir().unwrap();
    let history = History::open(directory.path(), 0).unwrap();
    // As the first release wrote them.
    let lesson = |object: &str, path: &str| -> Observation {
        let rest = format!(r#""roles":[],"ops":["read"],"object":{object},"path":{path}"#);
        serde_json::from_str(&format!(r#"{{"uid":1,"in_session":true,{rest}}}"#)).unwrap()
    };
    let first = lesson(r#""books""#, "null");
    let flood = (0..=LESSONS).map(|number| lesson("null", &format!(r#""/{number}""#)));
    let mut all = std::iter::once(first.clone()).chain(flood);
    history.together(|| all.try_for_each(|it| history.observe(&it, Instant(5)))).unwrap();
    let kept = history.observations(Instant(5)).unwrap();
    assert_eq!((&kept.seen[0].0, kept.seen.len() as i64), (&first, LESSONS + 1));
    assert_eq!(kept.missed, Some(Instant(5)));
    assert_eq!(history.observations(Instant(6)).unwrap().missed, None);
}
