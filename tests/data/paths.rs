//! Random policy paths with patterns, and the object of a file, worked out in the plainest way.

use fastrand::Rng;

pub const OBJECTS: usize = 3;
/// The names of files. They lie on both sides of each length at which the hooks read in pieces.
pub const NAMES: [&str; 17] = [
    "a",
    "b",
    "ab",
    ".ab",
    "a.log",
    "abababab",
    "a-sixteen-byte.b",
    "a-name-that-takes-three-chunks.log",
    "a.dpkg-new",
    "b;0123abcd",
    "a.log.rpmsave",
    "a-name-that-takes-three-chunks.log.dpkg-tmp",
    "a*",
    "é",
    "a.log.1",
    "a.log.1.gz",
    ".ab.swp",
];
const PATTERNS: [&str; 9] = ["*", "a*", "*b", "*.log", "a*b", "*ab*", "a.log*", "*a*.*", "*-new"];
const SUFFIXES: [&str; 4] = [".dpkg-new", ".dpkg-tmp", ".rpmsave", ";0123abcd"];
/// What each of the names may be a copy of, the closest first.
const ORIGINALS: [(&str, &[&str]); 3] =
    [("a.log.1", &["a.log"]), ("a.log.1.gz", &["a.log.1", "a.log"]), (".ab.swp", &[".ab", "ab"])];

/// Paths from one directory, each with its object.
#[derive(Debug)]
pub struct Claims(pub Vec<(Vec<&'static str>, usize)>);

/// Two objects claim the name equally.
#[derive(Debug, PartialEq)]
pub struct Tie;

impl Claims {
    pub fn random(rng: &mut Rng) -> Self {
        let name = |rng: &mut Rng| match rng.u8(..5) {
            0 | 1 => PATTERNS[rng.usize(..PATTERNS.len())],
            2 | 3 => NAMES[rng.usize(..3)],
            _ => NAMES[rng.usize(..NAMES.len())],
        };
        let claim = |index| ((0..rng.usize(1..=3)).map(|_| name(rng)).collect(), index % OBJECTS);
        Self((0..6).map(claim).collect())
    }

    /// The objects are called `o0` and so on.
    pub fn policy(&self, directory: &str) -> String {
        let line = |object| {
            let own = self.0.iter().filter(|(_, owner)| *owner == object);
            let paths: Vec<_> =
                own.map(|(names, _)| format!("{directory}/{}", names.join("/"))).collect();
            format!("o{object} = {paths:?}\n")
        };
        "[objects]\n".to_owned() + &(0..OBJECTS).map(line).collect::<String>()
    }

    pub fn object_of(&self, path: &[&str]) -> Result<Option<usize>, Tie> {
        let (mut left, mut found) = (self.0.iter().collect::<Vec<_>>(), None);
        for (depth, name) in path.iter().copied().enumerate() {
            left.retain(|(names, _)| names.len() > depth);
            let is_spelled_out = left.iter().any(|it| it.0[depth] == name && !name.contains('*'));
            let stem = SUFFIXES.iter().find_map(|suffix| name.strip_suffix(suffix));
            let stem = stem.filter(|stem| left.iter().any(|it| matches(it.0[depth], stem)));
            let name = stem.filter(|_| !is_spelled_out).unwrap_or(name);
            let ends_at = |name: &&str| {
                left.iter()
                    .any(|(names, _)| names.len() == depth + 1 && matches(names[depth], name))
            };
            let is_free = !is_spelled_out && !ends_at(&name);
            let originals = ORIGINALS.iter().filter(|it| it.0 == name && is_free);
            let name = originals.flat_map(|it| it.1).copied().find(ends_at).unwrap_or(name);
            left.retain(|(names, _)| matches(names[depth], name));

            let stars = |names: &[&str]| names.iter().filter(|it| it.contains('*')).count();
            let ending = || left.iter().filter(|(names, _)| names.len() == depth + 1);
            let Some((best, object)) = ending().min_by_key(|it| stars(&it.0)) else { continue };
            if ending().any(|(names, other)| stars(names) == stars(best) && other != object) {
                return Err(Tie);
            }
            found = Some(*object);
        }
        Ok(found)
    }
}

/// Every path of this many [`NAMES`].
pub fn all(depth: u32) -> impl Iterator<Item = Vec<&'static str>> {
    let name = |number: usize, level| NAMES[number / NAMES.len().pow(level) % NAMES.len()];
    (0..NAMES.len().pow(depth)).map(move |number| (0..depth).map(|it| name(number, it)).collect())
}

fn matches(pattern: &str, name: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == name };
    name.strip_prefix(head).is_some_and(|name| {
        (0..=name.len()).filter_map(|at| name.get(at..)).any(|it| matches(rest, it))
    })
}
