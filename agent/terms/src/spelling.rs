//! Suggestions for names that are not known.

/// Lists are shown in full up to this length.
const LISTED: usize = 12;

pub fn closest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.trim().to_lowercase();
    let scored =
        known.into_iter().map(|name| (strsim::jaro_winkler(&word, &name.to_lowercase()), name));
    scored
        .filter(|(score, _)| *score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name)
}

/// ``did you mean `nurse`?``, or else what there is to choose from.
pub fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    match closest(word, known.iter().copied()) {
        Some(name) => format!("did you mean `{name}`?"),
        None if known.is_empty() => "none is defined; define it first".into(),
        None if known.len() > LISTED => format!("choose from {}, ...", known[..LISTED].join(", ")),
        None => format!("choose from {}", known.join(", ")),
    }
}
