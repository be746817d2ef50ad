//! The names that tools give to copies and earlier versions of a file, and patterns that cover them.

const SEPARATORS: [char; 3] = ['.', '-', '_'];
/// What is added to a name by editors, package managers, compressors and people.
const ADDITIONS: [&str; 34] = [
    "bak", "bk", "bkp", "backup", "old", "orig", "original", "prev", "previous", "save", "saved",
    "sav", "copy", "new", "tmp", "temp", "swp", "swo", "un", "dpkg", "ucf", "dist", "rpmsave",
    "rpmnew", "rpmorig", "gz", "xz", "bz", "zst", "lz", "zip", "tar", "tgz", "z",
];

/// The names that `name` may be a copy of, the closest first.
pub fn originals(name: &str) -> Vec<String> {
    let mut found: Vec<String> = shortened(name).map(str::to_owned).collect();
    // `.key.swp` and `#key#`.
    let unhidden = found.iter().filter_map(|it| it.strip_prefix(['.', '#']));
    found.extend(unhidden.map(str::to_owned).collect::<Vec<_>>());
    // `app.1.log`, and the same compressed.
    for whole in std::iter::once(name).chain(shortened(name)) {
        if let Some((stem, extension)) = whole.rsplit_once('.') {
            found.extend(shortened(stem).map(|stem| format!("{stem}.{extension}")));
        }
    }
    found.retain(|it| !["", ".", ".."].contains(&&**it));
    found
}

/// `name` without its last addition, then without the one before that, and so on.
fn shortened(name: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(without_addition(name), |it| without_addition(it))
}

fn without_addition(name: &str) -> Option<&str> {
    if let Some(rest) = name.strip_suffix(['~', '-', '+', '#', '.']) {
        return Some(rest);
    }
    let (rest, last) = name.rsplit_once(SEPARATORS)?;
    let word = last.trim_end_matches(|it: char| it.is_ascii_digit());
    let is_addition = if word.is_empty() || word == "~" {
        // `app-2` is more often another thing than a copy. A date has four digits or three parts.
        let is_in_date = rest.ends_with(|it: char| it.is_ascii_digit());
        name[rest.len()..].starts_with('.') || last.len() >= 4 || is_in_date
    } else {
        ADDITIONS.iter().any(|it| it.eq_ignore_ascii_case(word))
    };
    (is_addition && !last.is_empty()).then_some(rest)
}

/// A pattern for the name `copy` and others like it, if it is made from `original`. There is none
/// for a name with a `*` of its own.
pub fn pattern_for(original: &str, copy: &str) -> Option<String> {
    if original.is_empty() || original == copy || copy.contains('*') {
        return None;
    }
    let (before, after) = copy.split_once(original).unwrap_or((copy, ""));
    if copy.starts_with(original) {
        Some(format!("{original}*"))
    } else if [".", "#", ".#", "~", "_"].contains(&before) && copy.contains(original) {
        let separator = after.get(..1).filter(|it| it.starts_with(SEPARATORS)).unwrap_or_default();
        Some(format!("{before}{original}{separator}*"))
    } else {
        let (stem, extension) = original.rsplit_once('.')?;
        let rest = copy.strip_prefix(stem).filter(|it| it.starts_with(SEPARATORS))?;
        rest[1..]
            .contains(&format!(".{extension}"))
            .then(|| format!("{stem}{}*.{extension}*", &rest[..1]))
    }
}

/// A pattern for a name that ends in a number or in random letters, as those of `mktemp` do.
pub fn pattern_for_temporary(name: &str) -> Option<String> {
    let stem = name.trim_end_matches(|it: char| it.is_ascii_alphanumeric());
    let tail = &name[stem.len()..];
    let has = |text: &str, test: fn(&u8) -> bool| text.bytes().any(|it| test(&it));
    let is_random = |text: &str| {
        text.len() >= 6
            && (has(text, u8::is_ascii_digit) || has(&text[1..], u8::is_ascii_uppercase))
    };
    let is_number = !tail.is_empty() && !has(tail, u8::is_ascii_alphabetic);
    if name.contains('*') {
        None
    } else if !["", "."].contains(&stem) {
        (is_number || is_random(tail)).then(|| format!("{stem}*"))
    } else {
        // With nothing between the fixed part and the rest, as in `sedA1b2C3`.
        let (fixed, rest) = name.split_at(name.len().checked_sub(6).filter(|it| *it >= 3)?);
        is_random(rest)
            .then(|| format!("{}*", fixed.trim_end_matches(|it: char| it.is_ascii_digit())))
            .filter(|it| it.len() > 3)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_is_traced_to_its_original_and_gets_a_pattern() {
        for (copy, original, pattern) in [
            ("shadow-", "shadow", "shadow*"),
            ("app.log.1", "app.log", "app.log*"),
            ("app.log.2.gz", "app.log", "app.log*"),
            ("app.log-20260101", "app.log", "app.log*"),
            ("app.log-2026-01-01.bz2", "app.log", "app.log*"),
            ("app.1.log.gz", "app.log", "app.*.log*"),
            ("app-20260101.log", "app.log", "app-*.log*"),
            ("key.pem.BAK2", "key.pem", "key.pem*"),
            ("key.dpkg-old", "key", "key*"),
            ("key~", "key", "key*"),
            ("key.~3~", "key", "key*"),
            (".key.swp", "key", ".key.*"),
            ("#key#", "key", "#key*"),
            ("site_old.tar.gz", "site", "site*"),
        ] {
            assert!(originals(copy).iter().any(|it| it == original), "{copy}");
            assert_eq!(pattern_for(original, copy).as_deref(), Some(pattern));
        }
    }

    #[test]
    fn a_neighbour_is_not_taken_for_a_copy() {
        for name in ["key.pub", "cron.d", "site2", "site-2", "data-public", "gshadow", ".bak", "~"]
        {
            assert!(originals(name).is_empty(), "{name}: {:?}", originals(name));
        }
        assert_eq!(pattern_for("a*", "a*.1"), None);
        assert_eq!(pattern_for("site", "website"), None);
    }

    #[test]
    fn only_a_name_with_a_changing_end_is_temporary() {
        let of = |name| pattern_for_temporary(name).unwrap_or_default();
        assert_eq!(
            ["tmp.Xa81bQzzPk", "sedA1b2C3", "build-17", "#4242"].map(of),
            ["tmp.*", "sed*", "build-*", "#*"]
        );
        for name in [".bash_history", "motd.dynamic.new", "Makefile", "123456789", "a*.17", "é"] {
            assert_eq!(of(name), "", "{name}");
        }
    }
}
