//! The guest's root filesystem and kernels, built once from Debian packages.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;

use crate::apt;
use crate::process::{as_root, run};

const RECIPE: &str = include_str!("../guest/build-image");
const INIT: &str = include_str!("../guest/init");

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Kernel {
    #[value(name = "6.1")]
    Oldest,
    #[value(name = "6.12")]
    Newest,
}

impl Kernel {
    pub const ALL: [Self; 2] = [Self::Oldest, Self::Newest];

    pub fn version(self) -> &'static str {
        match self {
            Self::Oldest => "6.1",
            Self::Newest => "6.12",
        }
    }
}

pub struct Image(PathBuf);

impl Image {
    pub fn cached() -> Result<Self> {
        let mut recipe = DefaultHasher::new();
        (RECIPE, INIT).hash(&mut recipe);
        let cache = rbac_toolchain::cache()?;
        let directory = cache.join(format!("guest-{:016x}", recipe.finish()));
        if directory.is_dir() {
            return Ok(Self(directory));
        }

        apt::install(&["mmdebstrap", "e2fsprogs"])?;
        eprintln!("xtask: building a Debian guest in {}", directory.display());
        fs::create_dir_all(&cache)?;
        let work = tempfile::tempdir_in(&cache)?;
        fs::write(work.path().join("init"), INIT)?;
        fs::create_dir(work.path().join("image"))?;
        run(as_root("bash")?
            .args(["-c", RECIPE, "build-image"])
            .args(apt::bookworm_sources()?)
            .current_dir(&work))?;
        fs::rename(work.path().join("image"), &directory)?;
        Ok(Self(directory))
    }

    pub fn disk(&self) -> PathBuf {
        self.0.join("root.img")
    }

    pub fn kernel(&self, kernel: Kernel) -> PathBuf {
        self.0.join(format!("vmlinuz-{}", kernel.version()))
    }

    pub fn initrd(&self, kernel: Kernel) -> PathBuf {
        self.0.join(format!("initrd-{}", kernel.version()))
    }
}
