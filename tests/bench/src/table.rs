//! Markdown tables.

pub fn heading<'a>(names: impl IntoIterator<Item = &'a str>) {
    let names: Vec<&str> = names.into_iter().collect();
    println!("\n| {} |\n|---|{}", names.join(" | "), "--:|".repeat(names.len() - 1));
}

pub fn row(cells: impl IntoIterator<Item = String>) {
    println!("| {} |", cells.into_iter().collect::<Vec<_>>().join(" | "));
}

/// With a comma between thousands.
pub fn count(number: impl Into<i128>) -> String {
    match number.into() {
        number @ -999..=999 => number.to_string(),
        number => format!("{},{:03}", count(number / 1000), number.abs() % 1000),
    }
}

pub fn megabytes(bytes: u64) -> String {
    format!("{:.1} MB", bytes as f64 / 1e6)
}
