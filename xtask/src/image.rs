//! The guest's root filesystem, built once from Debian packages.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;

use crate::process::{as_root, run};
use crate::{apt, cache};

const RECIPE: &str = include_str!("../guest/build-image");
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

    pub fn disk(&self) -> PathBuf {
        self.0.join("root.img")
    }

    pub fn busybox(&self) -> PathBuf {
        self.0.join("busybox")
    }
}
