//! Policy files on disk.

use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::fcntl::OFlag;
use rbac_terms::{Files, Mistake};

const STICKY: u32 = 0o1000;

#[derive(Clone, Copy, PartialEq)]
pub enum Writers {
    Anyone,
    /// Refuses a file that anyone else could write or replace.
    OnlyRoot,
}

/// Whoever may write them. That is safe only for taking access away.
pub struct RegularFiles;

impl Files for RegularFiles {
    fn read(&mut self, path: &str, limit: usize) -> Result<Vec<u8>, Mistake> {
        read_up_to(open_regular(path)?.0, limit)
    }

    fn matching(&mut self, directory: &str, pattern: &str) -> Result<Vec<String>, String> {
        Writers::Anyone.matching(directory, pattern)
    }
}

/// A FIFO must not hold the daemon up.
fn open_regular(path: &str) -> Result<(File, Metadata), String> {
    let opened = File::options().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path);
    let file = opened.map_err(|it| it.to_string())?;
    let metadata = file.metadata().map_err(|it| it.to_string())?;
    if metadata.is_file() { Ok((file, metadata)) } else { Err("it is not a regular file".into()) }
}

fn read_up_to(file: File, limit: usize) -> Result<Vec<u8>, Mistake> {
    let mut bytes = Vec::new();
    file.take(limit as u64).read_to_end(&mut bytes).map_err(|it| it.to_string())?;
    Ok(bytes)
}

impl Files for Writers {
    fn read(&mut self, path: &str, limit: usize) -> Result<Vec<u8>, Mistake> {
        if *self == Self::Anyone {
            return read_up_to(File::open(path).map_err(|it| it.to_string())?, limit);
        }
        let (file, metadata) = open_regular(path)?;
        only_root_writes(Path::new(path), &metadata)?;
        only_root_replaces(Path::new(path))?;
        read_up_to(file, limit)
    }

    fn matching(&mut self, directory: &str, pattern: &str) -> Result<Vec<String>, String> {
        let directory =
            if pattern.starts_with('/') { String::new() } else { glob::Pattern::escape(directory) };
        // Editors keep their lock and swap files under names with a leading dot.
        let options =
            glob::MatchOptions { require_literal_leading_dot: true, ..Default::default() };
        let paths = glob::glob_with(&format!("{directory}{pattern}"), options)
            .map_err(|it| it.to_string())?;
        let name = |path: glob::GlobResult| {
            let path = path.map_err(|it| it.to_string())?;
            path.to_str()
                .map(str::to_owned)
                .ok_or_else(|| format!("{} is not a UTF-8 name", path.display()))
        };
        paths.take(rbac_terms::limits::FILES + 1).map(name).collect()
    }
}

fn only_root_writes(path: &Path, metadata: &Metadata) -> Result<(), Mistake> {
    let is_shared =
        metadata.mode() & 0o022 != 0 && !(metadata.is_dir() && metadata.mode() & STICKY != 0);
    if metadata.uid() == 0 && !is_shared {
        return Ok(());
    }
    let path = path.display();
    Err(Mistake::new(
        format!("someone other than root can write {path}"),
        format!("run `chown root {path} && chmod go-w {path}`"),
    ))
}

fn only_root_replaces(path: &Path) -> Result<(), Mistake> {
    let real = path.canonicalize().map_err(|it| it.to_string())?;
    for directory in
        path.ancestors().skip(1).chain(real.ancestors().skip(1)).filter(|it| it.is_absolute())
    {
        only_root_writes(directory, &directory.metadata().map_err(|it| it.to_string())?)?;
    }
    Ok(())
}
