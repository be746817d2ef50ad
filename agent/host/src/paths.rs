//! Resolving symlinks in a path that need not exist.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

/// The kernel's own limit.
const SYMLINKS: usize = 40;

/// `path` is absolute. What does not exist yet is kept as it is written.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    resolve_with(path, target_of)
}

/// `None` for anything but a symlink.
fn target_of(link: &Path) -> io::Result<Option<PathBuf>> {
    match fs::read_link(link) {
        Err(error) if is_no_symlink(&error) => Ok(None),
        target => target.map(Some),
    }
}

/// Refuses a symlink that someone else made, who would otherwise choose where the path leads.
pub fn target_chosen_by_root(link: &Path) -> io::Result<Option<PathBuf>> {
    let target = target_of(link)?;
    if target.is_some() && fs::symlink_metadata(link)?.uid() != 0 {
        return Err(io::Error::other(format!("root does not own the symlink {}", link.display())));
    }
    Ok(target)
}

/// Only `target_of` touches a filesystem.
pub fn resolve_with(
    path: &Path,
    mut target_of: impl FnMut(&Path) -> io::Result<Option<PathBuf>>,
) -> io::Result<PathBuf> {
    let reversed = |path: &Path| -> Vec<OsString> {
        path.components().rev().map(|name| name.as_os_str().to_owned()).collect()
    };
    let mut resolved = PathBuf::from("/");
    let mut left = reversed(path);
    let mut followed = 0;
    while let Some(name) = left.pop() {
        match Path::new(&name).components().next() {
            Some(Component::ParentDir) => drop(resolved.pop()),
            Some(Component::CurDir) | None => {}
            Some(_) => {
                resolved.push(&name);
                let Some(target) = target_of(&resolved)? else { continue };
                if followed == SYMLINKS {
                    return Err(nix::errno::Errno::ELOOP.into());
                }
                followed += 1;
                resolved.pop();
                left.extend(reversed(&target));
            }
        }
    }
    Ok(resolved)
}

fn is_no_symlink(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidFilename, InvalidInput, NotADirectory, NotFound};
    matches!(error.kind(), InvalidInput | NotFound | NotADirectory | InvalidFilename)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn follows_relative_absolute_and_dangling_links_and_refuses_a_loop() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().canonicalize().unwrap();
        fs::create_dir_all(root.join("a/b")).unwrap();
        symlink("../../c", root.join("a/b/up")).unwrap();
        symlink(root.join("a/b"), root.join("absolute")).unwrap();
        symlink("loop", root.join("loop")).unwrap();

        assert_eq!(resolve(&root.join("absolute/up/new")).unwrap(), root.join("c/new"));
        assert_eq!(resolve(&root.join("a/missing/x")).unwrap(), root.join("a/missing/x"));
        assert!(resolve(&root.join("loop/x")).is_err());
    }
}
