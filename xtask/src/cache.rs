//! Things that are made once, and kept outside any checkout.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use anyhow::Result;

/// A name that changes with the recipe.
pub fn versioned(name: &str, recipe: impl Hash) -> String {
    let mut hasher = DefaultHasher::new();
    recipe.hash(&mut hasher);
    format!("{name}-{:016x}", hasher.finish())
}

/// `make` gets a scratch directory and returns the part of it to keep, so that an interrupted
/// run leaves no entry that is half made.
pub fn entry(name: &str, make: impl FnOnce(&Path) -> Result<PathBuf>) -> Result<PathBuf> {
    let cache = rbac_toolchain::cache()?;
    let entry = cache.join(name);
    if !entry.exists() {
        eprintln!("xtask: making {}", entry.display());
        fs::create_dir_all(&cache)?;
        let work = tempfile::tempdir_in(&cache)?;
        fs::rename(make(work.path())?, &entry)?;
    }
    Ok(entry)
}
