//! The guest's root filesystem, built once from Debian packages.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;

use crate::process::{as_root, run};
use crate::{apt, cache};

const RECIPE: &str = include_str!("../guest/build-image");
const TRIXIE: &str = include_str!("../guest/build-trixie");
const INIT: &str = include_str!("../guest/init");

pub struct Image(PathBuf);

impl Image {
    pub fn cached() -> Result<Self> {
        let built = cache::entry(&cache::versioned("guest", (RECIPE, INIT)), |work| {
            apt::install(&["mmdebstrap", "e2fsprogs"])?;
            fs::write(work.join("init"), INIT)?;
            fs::create_dir(work.join("image"))?;
            run(as_root("bash")?
                .args(["-c", RECIPE, "build-image"])
                .args(apt::bookworm_sources()?)
                .current_dir(work))?;
            Ok(work.join("image"))
        });
        built.map(Self)
    }

    /// The disk of a small Debian 13.
    pub fn trixie() -> Result<PathBuf> {
        let built = cache::entry(&cache::versioned("trixie", (TRIXIE, INIT)), |work| {
            apt::install(&["mmdebstrap", "e2fsprogs"])?;
            fs::write(work.join("init"), INIT)?;
            fs::create_dir(work.join("image"))?;
            let source = apt::source_of("trixie")?;
            run(as_root("bash")?.args(["-c", TRIXIE, "build-trixie", &source]).current_dir(work))?;
            Ok(work.join("image"))
        });
        built.map(|directory| Self(directory).disk())
    }

    pub fn disk(&self) -> PathBuf {
        self.0.join("root.img")
    }

    pub fn busybox(&self) -> PathBuf {
        self.0.join("busybox")
    }
}
