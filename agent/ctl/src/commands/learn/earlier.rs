//! What `learn` wrote the last time. The shell empties that file before `learn` starts, so its text
//! comes from the policy in force, with whatever has been edited in it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rbac_terms::Snapshot;

pub const HEADING: &str =
    "# What audit mode let through. Review it, then include it from the policy.";

#[derive(Default)]
pub struct Earlier {
    /// The policy's file that the output is to replace.
    pub path: Option<String>,
    text: String,
    is_overwritten: bool,
}

/// The file that the output goes to.
pub struct Destination {
    path: PathBuf,
    found: fs::Metadata,
}

impl Destination {
    /// `None` for a terminal or a pipe.
    pub fn of_output() -> Option<Self> {
        let link = "/proc/self/fd/1";
        let found = fs::metadata(link).ok().filter(fs::Metadata::is_file)?;
        Some(Self { path: fs::read_link(link).ok()?, found })
    }

    fn is(&self, path: &str) -> bool {
        fs::metadata(path)
            .is_ok_and(|it| (it.dev(), it.ino()) == (self.found.dev(), self.found.ino()))
    }

    /// Then it is most likely included too, and must not define anything a second time.
    fn is_beside(&self, path: &str) -> bool {
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        (path.parent(), path.extension()) == (self.path.parent(), self.path.extension())
    }
}

impl Earlier {
    pub fn find(policy: &Snapshot, output: Option<&Destination>) -> Self {
        let included = || policy.paths().filter(|path| *path != policy.main);
        let overwritten = included().find(|path| output.is_some_and(|it| it.is(path)));
        let learned = included()
            .filter(|path| policy.text(path).is_some_and(|text| text.starts_with(HEADING)))
            .min_by_key(|path| Path::new(path).file_name() != Some("learned.toml".as_ref()))
            .filter(|path| !output.is_some_and(|it| it.is_beside(path)));
        // With `>>`, the file still has all that it had.
        let path = overwritten.or(learned).filter(|_| output.is_none_or(|it| it.found.len() == 0));
        Self {
            text: path.and_then(|path| policy.text(path)).unwrap_or_default().to_owned(),
            is_overwritten: path.is_some() && overwritten.is_some(),
            path: path.map(str::to_owned),
        }
    }

    pub fn overwritten_text(&self) -> Option<&str> {
        self.is_overwritten.then_some(self.text.trim_end())
    }

    /// Without the notes at its top, which are written anew each time.
    pub fn lines(&self) -> impl Iterator<Item = &str> {
        let has_notes = self.text.starts_with(HEADING);
        let lines =
            self.text.trim_end().lines().skip_while(move |it| has_notes && it.starts_with('#'));
        lines.skip_while(|line| line.is_empty())
    }
}
