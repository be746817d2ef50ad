//! What each schedule means.

use jiff::tz::TimeZone;
use rbac_terms::{Duration, Instant, Interval};

use crate::support::{load, refused};

/// The windows of `when` between two UTC dates, in UTC.
#[track_caller]
fn windows(zone: &str, when: &str, from: &str, until: &str) -> Vec<String> {
    let policy = load(&format!("timezone = '{zone}'\n[schedules]\nit = {when}"));
    let [from, until] = [from, until].map(|day| Instant::parse(day, &TimeZone::UTC).unwrap());
    let range = Interval::new(from, until);
    let timeline = policy
        .schedules
        .iter()
        .find(|it| it.label == "it")
        .unwrap()
        .rule
        .expand(range)
        .intersection(&range.into());
    let show = |instant: Instant| instant.timestamp().strftime("%m-%d %H:%M").to_string();
    timeline.intervals().iter().map(|it| format!("{}..{}", show(it.from), show(it.until))).collect()
}

/// In the week of Monday 2027-01-04.
#[track_caller]
fn week(when: &str) -> Vec<String> {
    windows("UTC", when, "2027-01-04", "2027-01-11")
}

#[test]
fn a_night_belongs_to_the_day_it_starts_on() {
    assert_eq!(week("'Fri 22:00-06:00'"), ["01-08 22:00..01-09 06:00"]);
    assert_eq!(
        week("{ every = 'Tue..Thu 22:00-06:00', except = [2027-01-06] }"),
        ["01-05 22:00..01-06 06:00", "01-07 22:00..01-08 06:00"]
    );
}

#[test]
fn lists_are_unions_and_ranges_of_days_wrap() {
    assert_eq!(
        week("['Mon,Wed', 'Sat 08:00-12:00']"),
        ["01-04 00:00..01-05 00:00", "01-06 00:00..01-07 00:00", "01-09 08:00..01-09 12:00"]
    );
    assert_eq!(week("'Sat..Mon'"), ["01-04 00:00..01-05 00:00", "01-09 00:00..01-11 00:00"]);
}

#[test]
fn people_may_write_a_window_their_own_way() {
    let forms = [
        "mon..fri 09:00-14:00",
        "MONDAY..FRIDAY 9:00-14:00",
        "Mon-Fri 9am-2pm",
        "Mon–Fri 09:00 – 14:00",
        " Mon .. Fri , 9 AM to 2 p.m. ",
        "Mon, Tues, Wed, Thurs, Fri 09:00:00-14:00:00",
        "weekdays 9:00am-2:00PM",
        "Mon..Fri 09:00-12:00, 12:00-14:00",
        "Mon-Fri 9-14",
        "Mon-Fri 0900-1400",
        "Mon-Fri 9.00-14.00",
        "09:00-14:00 Mon-Fri",
        "09:00-14:00, Mon, Tue, Wed-Fri",
        "Mon,Tue 09:00-14:00, Wed-Fri 09:00-11:00, 11:00-14:00",
        "Mon 09:00-14:00; Tue-Fri 09:00-14:00",
        "Mon-Fri 10:00-15:00 Europe/Berlin",
        "Mon-Fri 09:00-14:00 (UTC)",
        "2027-01-04..2027-01-08 09:00-14:00",
        "2027-01-04, 2027-01-05 to 2027-01-07 9-14, Fri 9-14",
        "all.Weeks + {2..6}.Days + 10.Hours > 5.Hours",
        "all.Weeks + {2, ..., 6}.Days + 10.Hours ▷ 5.hours",
        "all.weeks+{2,3,4..6}.days+{10..14}.hours",
    ];
    let clean = week("'Mon..Fri 09:00-14:00'");
    assert_eq!((clean.len(), &*clean[0]), (5, "01-04 09:00..01-04 14:00"));
    for form in forms {
        assert_eq!(week(&format!("'{form}'")), clean, "{form}");
    }
    assert_eq!(week("'Mon 12am-12pm'"), ["01-04 00:00..01-04 12:00"]);
}

#[test]
fn a_bare_until_includes_its_day_and_an_instant_does_not() {
    assert_eq!(week("{ from = '2027-01-05', until = 2027-01-06 }"), ["01-05 00:00..01-07 00:00"]);
    assert_eq!(week("'2027-01-05..2027-01-06'"), ["01-05 00:00..01-07 00:00"]);
    assert_eq!(
        week("{ from = 2027-01-05T10:00:00+02:00, until = '2027-01-06 9:30' }"),
        ["01-05 08:00..01-06 09:30"]
    );
    assert_eq!(
        week("{ every = 'Tue 09:00-10:00', timezone = 'Asia/Kolkata', until = 9999-12-31 }"),
        ["01-05 03:30..01-05 04:30"]
    );
    assert_eq!(
        week("{ every = 'Tue 09:00-17:00', except = '12:00-13:00' }"),
        ["01-05 09:00..01-05 12:00", "01-05 13:00..01-05 17:00"]
    );
}

#[test]
fn windows_follow_the_wall_clock_through_daylight_saving() {
    let spring = |when| windows("Europe/Berlin", when, "2027-03-27 12:00", "2027-03-28 12:00");
    let autumn = |when| windows("Europe/Berlin", when, "2027-10-30 12:00", "2027-10-31 12:00");
    assert_eq!(spring("'02:00-03:00'"), [""; 0]);
    assert_eq!(spring("'02:30-04:00'"), ["03-28 01:00..03-28 02:00"]);
    assert_eq!(spring("'22:00-06:00'"), ["03-27 21:00..03-28 04:00"]);
    assert_eq!(autumn("'02:00-02:30'"), ["10-31 00:00..10-31 00:30", "10-31 01:00..10-31 01:30"]);
    assert_eq!(autumn("'22:00-06:00'"), ["10-30 20:00..10-31 05:00"]);
}

#[test]
fn a_day_that_a_month_lacks_is_skipped() {
    let days = |when, from, until| {
        windows("UTC", when, from, until).iter().map(|it| it[..5].to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(
        days("'all.Months + 31.Days'", "2027-01-01", "2027-07-01"),
        ["01-31", "03-31", "05-31"]
    );
    assert_eq!(days("'all.Years + 2.Months + 29.Days'", "2027-01-01", "2032-01-01"), ["02-29"]);
    assert_eq!(days("'all.Years + 60.Days'", "2027-01-01", "2029-01-01"), ["03-01", "02-29"]);
    assert_eq!(
        days("'all.Months + 1.Weeks + 2.Days'", "2027-01-01", "2027-04-01"),
        ["01-04", "02-01", "03-01"]
    );
}

#[test]
fn a_long_window_is_found_from_within() {
    assert_eq!(
        windows("UTC", "'all.Years + {3,11}.Months > 3.Months'", "2027-01-15", "2027-07-01"),
        ["01-15 00:00..02-01 00:00", "03-01 00:00..06-01 00:00"]
    );
    assert_eq!(
        windows("UTC", "'2028.Years + 1.Months'", "2027-01-01", "2030-01-01"),
        ["01-01 00:00..02-01 00:00"]
    );
}

#[test]
fn a_wrong_schedule_says_what_is_wrong() {
    let cases = [
        ("'Mon..Fry'", "`fry` is not a day", "Mon..Fri 09:00-14:00"),
        ("'9-5'", "runs overnight", "write 09:00-17:00 for the day, or 09:00-05:00"),
        ("'12-24'", "could be times or dates", "2027-12-24"),
        ("'2025-2030'", "could be times or dates", "2027-12-24"),
        ("'Mon 09:00-12:00, Wed'", "`wed` has no times", "wed 00:00-24:00"),
        ("'09:00-17:00 Europe/Berln'", "unknown time zone", "Europe/Berlin"),
        ("'09:00-17:00 EST'", "not a time", "Mon..Fri"),
        ("'2027-01-05 08:00 - 2027-01-04 12:00'", "ends before it starts", "Mon..Fri"),
        ("'25:00-26:00'", "not a time", "Mon..Fri"),
        ("'09:00-09:00'", "is empty", "00:00-24:00"),
        ("''", "is empty", "Mon..Fri"),
        ("'all.Weeks + 8.Days'", "numbered from 1 to 7", "Mon..Fri"),
        ("'all.Days + 1.Weeks'", "cannot be counted within", "Mon..Fri"),
        ("'all.Days > 99999.Years'", "ten years at most", "Mon..Fri"),
        ("{ from = '03/04/2027' }", "could be day first or month first", "YYYY-MM-DD"),
        ("'03/04/2027'", "could be day first or month first", "YYYY-MM-DD"),
        ("{ until = '2027-02-30' }", "not a valid date", "2027-03-31"),
        ("{ from = 2027-02-02, until = 2027-02-01 }", "is not after", "swap"),
        ("{ timezone = 'Europe/Berln' }", "unknown time zone", "Europe/Berlin"),
        ("['it']", "cycle", "write the days"),
    ];
    for (when, message, suggestion) in cases {
        refused(&format!("[schedules]\nit = {when}"), 3, message, suggestion);
    }
}

#[test]
fn durations_read_as_people_write_them() {
    let start = Instant::parse("2027-01-31", &TimeZone::UTC).unwrap();
    let end = |text: &str| {
        text.parse::<Duration>().map(|it| it.after(start, &TimeZone::UTC).timestamp().to_string())
    };
    assert_eq!(end("90s").unwrap(), "2027-01-31T00:01:30Z");
    assert_eq!(end("1h30m").unwrap(), end(" 1 Hour 30 minutes ").unwrap());
    assert_eq!(end("3 months").unwrap(), "2027-04-30T00:00:00Z");
    assert!(["", "5", "0s", "-1h", "soon"].iter().all(|text| end(text).is_err()));
}

#[test]
fn a_zone_applies_to_the_schedules_that_it_names() {
    let in_kolkata = |every: &str| {
        let when = format!(
            "{{ every = {every}, timezone = 'Asia/Kolkata' }}\noffice = '08:00-18:00'\nday = ['office']"
        );
        windows("UTC", &when, "2027-01-04", "2027-01-05")
    };
    for every in ["'office'", "['day']", "{ every = 'office' }", "'08:00-18:00'"] {
        assert_eq!(in_kolkata(every), ["01-04 02:30..01-04 12:30"], "{every}");
    }
    assert_eq!(
        in_kolkata("[{ every = 'office', timezone = 'UTC' }, 'Sat']"),
        ["01-04 08:00..01-04 18:00"]
    );
}

#[test]
fn an_ellipsis_goes_on_in_the_steps_before_it() {
    assert_eq!(
        windows("UTC", "'all.Years + {1,4,...,52}.Weeks'", "2027-01-01", "2027-02-20"),
        ["01-01 00:00..01-08 00:00", "01-22 00:00..01-29 00:00", "02-12 00:00..02-19 00:00"]
    );
    assert_eq!(week("'all.Weeks + {2,...,6}.Days'"), ["01-04 00:00..01-09 00:00"]);
    assert_eq!(week("'all.Weeks + {2,3,...,6}.Days'"), ["01-04 00:00..01-09 00:00"]);
}

#[test]
fn one_am_or_pm_speaks_for_both_ends() {
    for (times, expected) in [
        ("1:00-5:00pm", "01-04 13:00..01-04 17:00"),
        ("9-5pm", "01-04 09:00..01-04 17:00"),
        ("1pm-5:00", "01-04 13:00..01-04 17:00"),
        ("11:00-1:00pm", "01-04 11:00..01-04 13:00"),
        ("10pm-2:00", "01-04 22:00..01-05 02:00"),
        ("01:00-5:00pm", "01-04 01:00..01-04 17:00"),
        ("09:00-05:00", "01-04 09:00..01-05 05:00"),
        ("12:00pm-10:00am", "01-04 12:00..01-05 10:00"),
        ("22:00-6:00", "01-04 22:00..01-05 06:00"),
    ] {
        assert_eq!(week(&format!("'Mon {times}'")), [expected], "{times}");
    }
}

#[test]
fn a_window_beyond_the_clocks_range_is_valid_and_never_open() {
    for (from, until) in [("1600-01-01", "1650-01-01"), ("2300-01-01", "2400-01-01")] {
        assert_eq!(week(&format!("{{ from = '{from}', until = '{until}' }}")), [""; 0]);
        refused(
            &format!("[schedules]\nit = {{ from = '{until}', until = '{from}' }}"),
            3,
            "not after",
            "swap",
        );
    }
}

#[test]
fn a_span_runs_over_days_and_a_rotation_keeps_the_first_of_each_few() {
    assert_eq!(
        week("'Fri 17:00 - Mon 09:00'"),
        ["01-04 00:00..01-04 09:00", "01-08 17:00..01-11 00:00"]
    );
    let on_call = "{ every = 'Mon 09:00 - Mon 09:00', from = '2027-03-01', repeat = '3 weeks' }";
    assert_eq!(
        windows("Europe/Berlin", on_call, "2027-02-01", "2027-04-13"),
        ["03-01 08:00..03-08 08:00", "03-22 08:00..03-29 07:00", "04-12 07:00..04-13 00:00"]
    );
    assert_eq!(
        week("{ every = '22:00-06:00', from = '2027-01-01', repeat = '4 days' }"),
        ["01-05 22:00..01-06 06:00", "01-09 22:00..01-10 06:00"]
    );
    refused(
        "[schedules]\nit = { from = '2027-01-04', repeat = '36h' }",
        3,
        "cannot be",
        "days, weeks",
    );
    refused("[schedules]\nit = { every = 'Mon', repeat = '2 weeks' }", 3, "from", "2027");
    refused("[schedules]\nit = 'Fri 17:00 - Mon'", 3, "lacks a day or a time", "");
}

#[test]
fn a_negative_number_counts_from_the_end() {
    let of = |when| windows("UTC", when, "2028-01-15", "2028-03-15");
    assert_eq!(
        of("'all.Months + -1.Days'"),
        ["01-31 00:00..02-01 00:00", "02-29 00:00..03-01 00:00"]
    );
    assert_eq!(
        of("'all.Months + {-3..-2}.Days'"),
        ["01-29 00:00..01-31 00:00", "02-27 00:00..02-29 00:00"]
    );
    assert_eq!(
        of("'all.Months + -1.Weeks + 6.Days'"),
        ["01-28 00:00..01-29 00:00", "02-25 00:00..02-26 00:00"]
    );
}

#[test]
fn a_named_list_of_dates_drops_the_nights_that_dates_in_place_drop() {
    assert_eq!(
        week("{ every = 'Tue..Thu 22:00-06:00', except = 'holidays' }\nholidays = [2027-01-06]"),
        ["01-05 22:00..01-06 06:00", "01-07 22:00..01-08 06:00"]
    );
}

#[test]
fn a_holiday_cuts_one_day_from_a_span_and_drops_a_night_beside_it_whole() {
    assert_eq!(
        week(
            "{ every = ['Tue 22:00-06:00', 'Thu 17:00 - Sun 09:00'], except = [2027-01-05, 2027-01-08] }"
        ),
        ["01-07 17:00..01-08 00:00", "01-09 00:00..01-10 09:00"]
    );
}

#[test]
fn a_span_with_two_readings_is_refused() {
    for span in ["Mon 9:00 - Fri 5:00", "Mon 1:00 - Mon 5:00pm", "Mon 9am - Fri 5"] {
        refused(&format!("[schedules]\nit = '{span}'"), 3, "two readings", "");
    }
    for span in ["Mon 9:00 - Fri 17:00", "Mon 9am - Fri 5pm"] {
        assert_eq!(week(&format!("'{span}'")), ["01-04 09:00..01-08 17:00"]);
    }
}

#[test]
fn dates_take_times_and_round_the_clock_has_names() {
    for (when, expected) in [
        ("2027-01-05 12:00-24:00", &["01-05 12:00..01-06 00:00"][..]),
        ("2027-01-05T22:00-06:00", &["01-05 22:00..01-06 06:00"]),
        ("2027-01-05 12:00 - 2027-01-07 08:00", &["01-05 12:00..01-07 08:00"]),
        ("2027-01-05, 2027-01-07", &["01-05 00:00..01-06 00:00", "01-07 00:00..01-08 00:00"]),
        ("Tue 2200-0700", &["01-05 22:00..01-06 07:00"]),
    ] {
        assert_eq!(week(&format!("'{when}'")), expected, "{when}");
    }
    assert_eq!(week("'2200-0700'"), week("'22:00-07:00'"));
    assert_eq!(week("'24/7'"), week("'always'"));
    let eve = week("{ every = 'Tue 09:00-17:00', except = '2027-01-05 12:00-24:00' }");
    assert_eq!(eve, ["01-05 09:00..01-05 12:00"]);
}

#[test]
fn a_line_of_cron_or_of_a_timer_is_answered_with_a_schedule_that_loads() {
    for (line, ours, first) in [
        ("* 9-16 * * 1-5", "\"Mon..Fri 09:00-17:00\"", "01-04 09:00..01-04 17:00"),
        ("30 2 * * sun", "\"Sun 02:30-03:00\"", "01-10 02:30..01-10 03:00"),
        ("@daily", "\"00:00-01:00\"", "01-04 00:00..01-04 01:00"),
        ("0 3 5 * *", "\"all.Months + {5}.Days + {4}.Hours\"", "01-05 03:00..01-05 04:00"),
        ("Mon..Fri *-*-* 09:00:00", "\"Mon..Fri 09:00-10:00\"", "01-04 09:00..01-04 10:00"),
        (
            "0 3 * jan wed",
            "\"all.Years + {1}.Months + all.Weeks + {4}.Days + {4}.Hours\"",
            "01-06 03:00..01-06 04:00",
        ),
    ] {
        refused(&format!("[schedules]\nit = '{line}'"), 3, "names instants", ours);
        assert_eq!(week(ours)[0], first, "{line}");
    }
}
