use rbac_protocol::evidence::{COLUMNS, Grounds, Lane};
use serde_json::{Value, json};

use super::*;

const HOSTILE: &str = "=cmd|' /C x'!A0 \"<script>&\n\u{1b}[2J";

/// One activation whose files are on two pages, another, and one event.
fn printed(format: ReportFormat) -> String {
    let time = || "2027-01-04T02:00:00+01:00".to_owned();
    let lane = Lane {
        user: HOSTILE.into(),
        role: "prod".into(),
        activations: 2,
        seconds: 60,
        held: vec![1; COLUMNS],
    };
    let overview = Overview {
        host: HOSTILE.into(),
        from: time(),
        until: time(),
        begins: time(),
        zone: None,
        activations: 2,
        lanes: vec![lane],
    };
    let grounds = Grounds {
        reason: Some(HOSTILE.into()),
        approvers: vec!["bob".into()],
        ..Grounds::default()
    };
    let activation = |id, path: &str| Activation {
        id,
        user: "ann".into(),
        start: time(),
        grounds: vec![grounds.clone()],
        files: vec![Touched { path: path.into(), access: vec!["read".into()] }],
        ..Activation::default()
    };
    let event = json!({ "id": 9, "time": time(), "type": 2302, "result": "success", "op": "suspend", "text": HOSTILE, "note": HOSTILE });
    let read = |section, take: &mut dyn FnMut(Page)| {
        if section == Section::Activations {
            take(Page { activations: vec![activation(1, HOSTILE)], ..Page::default() });
            take(Page {
                activations: vec![activation(1, "/b"), activation(2, "/c")],
                ..Page::default()
            });
        } else if section == Section::Administration {
            take(Page {
                events: vec![serde_json::from_value(event.clone()).unwrap()],
                ..Page::default()
            });
        }
        Ok(())
    };
    let (summary, mut all) =
        (Summary { overview, filter: ReportFilter::default(), emergencies: 0 }, String::new());
    print(&mut *formatter(format), &summary, read, |text| all += text).unwrap();
    assert!(!all.contains('\u{1b}'), "{all}");
    all
}

#[test]
fn json_joins_the_pages_of_one_activation() {
    let report: Value = serde_json::from_str(&printed(ReportFormat::Json)).unwrap();
    let paths =
        |it: &Value| it["files"].as_array().unwrap().iter().map(|it| it["path"].clone()).collect();
    let files: Vec<Value> = report["activations"].as_array().unwrap().iter().map(paths).collect();
    assert_eq!(json!(files), json!([[HOSTILE, "/b"], ["/c"]]));
    assert_eq!(
        (&report["administration"][0]["text"], &report["gaps"]),
        (&json!(HOSTILE), &json!([]))
    );
}

#[test]
fn no_cell_of_the_csv_is_a_formula() {
    let text = printed(ReportFormat::Csv);
    let rows: Vec<_> =
        csv::Reader::from_reader(text.as_bytes()).records().map(Result::unwrap).collect();
    let sections: Vec<&str> = rows.iter().map(|it| &it[0]).collect();
    assert_eq!(
        sections,
        ["activations", "files", "files", "activations", "files", "administration"]
    );
    let shown = r#"'=cmd|' /C x'!A0 "<script>&\n\u{1b}[2J"#;
    assert_eq!([&rows[0][9], &rows[1][12], &rows[5][9]], [shown; 3]);
}

#[test]
fn what_people_typed_is_no_markup_and_no_line() {
    let html = printed(ReportFormat::Html);
    assert!(
        !html.contains("<script") && html.matches("&lt;script&gt;&amp;").count() == 8,
        "{html}"
    );
    let text = printed(ReportFormat::Text);
    assert!(
        text.lines().all(|it| !it.starts_with("\\u")) && text.contains("approved by bob"),
        "{text}"
    );
}
