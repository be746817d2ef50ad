//! Lines of cron and of systemd's `OnCalendar=`. They name instants and not windows, so they are
//! refused with the window that they come closest to.

use rbac_terms::Mistake;

const DAYS: [&str; 7] = ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"];
const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

pub(super) fn refuse(text: &str) -> Result<(), Mistake> {
    let text = text.strip_prefix("OnCalendar=").unwrap_or(text);
    let words: Vec<&str> = text.split(' ').collect();
    let found = cron(&words).map(|it| ("cron", it));
    let Some((kind, ours)) = found.or_else(|| Some(("OnCalendar", on_calendar(&words)?))) else {
        return Ok(());
    };
    let message = format!("`{text}` is a line of {kind}, which names instants and not windows");
    Err(Mistake::new(message, format!("write {ours}, and make it as long as the work takes")))
}

fn cron(words: &[&str]) -> Option<String> {
    match *words {
        ["@hourly"] => window(["*", "*", "*", "*", "*"]),
        ["@daily" | "@midnight"] => window(["0", "0", "*", "*", "*"]),
        ["@weekly"] => window(["0", "0", "*", "*", "0"]),
        ["@monthly"] => window(["0", "0", "1", "*", "*"]),
        ["@yearly" | "@annually"] => window(["0", "0", "1", "1", "*"]),
        [minute, hour, day, month, weekday] => window([minute, hour, day, month, weekday]),
        _ => None,
    }
}

fn on_calendar(words: &[&str]) -> Option<String> {
    let at = words.iter().position(|word| word.starts_with("*-"))?;
    let weekday = words[..at].first().unwrap_or(&"*");
    let mut date = words[at].rsplit('-');
    let mut time = words.get(at + 1).unwrap_or(&"0:0").split(':');
    let (day, month, hour, minute) = (date.next()?, date.next()?, time.next()?, time.next()?);
    window([minute, hour, day, month, weekday])
}

/// From cron's five fields. An instant becomes the rest of its hour.
fn window([minute, hour, day, month, weekday]: [&str; 5]) -> Option<String> {
    let (minutes, hours) = (numbers(minute, 0, 59, &[])?, numbers(hour, 0, 23, &[])?);
    let (days, months) = (numbers(day, 1, 31, &[])?, numbers(month, 1, 12, &MONTHS)?);
    let mut weekdays = numbers(&weekday.to_lowercase().replace("-sun", "-7"), 0, 7, &DAYS)?;
    weekdays.iter_mut().for_each(|day| *day = (*day + 6) % 7 + 1);
    weekdays.sort();
    weekdays.dedup();
    let (is_daily, is_yearlong) = (weekdays.len() == 7, months.len() == 12);
    if days.len() == 31 && is_yearlong {
        let name = |day: usize| DAYS[day % 7].to_owned();
        let days = if is_daily { String::new() } else { listed(&weekdays, name) + " " };
        let first = if hours.len() < 24 { *minutes.first()? } else { 0 };
        let times =
            runs(&hours).map(|(from, last)| format!("{from:02}:{first:02}-{:02}:00", last + 1));
        return Some(format!("\"{days}{}\"", times.collect::<Vec<_>>().join(", ")));
    }
    // A periodic expression counts hours from 1, and the days of a week from Sunday.
    let set = |numbers: &[usize]| format!("{{{}}}", listed(numbers, |it| it.to_string()));
    let months = match is_yearlong {
        true => "all.Months".into(),
        false => format!("all.Years + {}.Months", set(&months)),
    };
    let hours = set(&hours.iter().map(|hour| hour + 1).collect::<Vec<_>>());
    let mut weekdays: Vec<usize> = weekdays.iter().map(|day| day % 7 + 1).collect();
    weekdays.sort();
    let by_date = format!("\"{months} + {}.Days + {hours}.Hours\"", set(&days));
    let by_weekday = format!("\"{months} + all.Weeks + {}.Days + {hours}.Hours\"", set(&weekdays));
    Some(match (is_daily, days.len() == 31) {
        (true, _) => by_date,
        (false, true) => by_weekday,
        (false, false) => format!("[{by_date}, {by_weekday}]"),
    })
}

/// What one field selects, in order. `names` stand for the numbers from `least` on.
fn numbers(field: &str, least: usize, most: usize, names: &[&str]) -> Option<Vec<usize>> {
    let number = |word: &str| {
        let is_named = |name: &&str| word.get(..3).is_some_and(|it| it.eq_ignore_ascii_case(name));
        let named = names.iter().position(is_named).map(|index| index + least);
        named.or(word.parse().ok()).filter(|it| (least..=most).contains(it))
    };
    let mut all = Vec::new();
    for item in field.replace("..", "-").split(',') {
        let (range, step) = item.split_once('/').unwrap_or((item, "1"));
        let (first, last) = match range.split_once('-') {
            _ if range == "*" => (least, most),
            Some((first, last)) => (number(first)?, number(last)?),
            None => (number(range)?, if item == range { number(range)? } else { most }),
        };
        all.extend((first..=last).step_by(step.parse().ok().filter(|step| *step > 0)?));
    }
    all.sort();
    all.dedup();
    Some(all).filter(|all| !all.is_empty())
}

/// The first and the last of each unbroken run.
fn runs(numbers: &[usize]) -> impl Iterator<Item = (usize, usize)> {
    numbers.chunk_by(|one, next| one + 1 == *next).map(|run| (run[0], run[run.len() - 1]))
}

fn listed(numbers: &[usize], name: impl Fn(usize) -> String) -> String {
    let spell = |(first, last)| match first == last {
        true => name(first),
        false => format!("{}..{}", name(first), name(last)),
    };
    runs(numbers).map(spell).collect::<Vec<_>>().join(",")
}
