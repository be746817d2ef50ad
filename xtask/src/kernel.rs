//! The guests' kernels: Debian's cloud builds, each with an initramfs and a disk of modules.

use std::fmt;
use std::path::PathBuf;
use std::process::Command;
use std::str::FromStr;
use std::sync::OnceLock;

use anyhow::{Context, Result};

use crate::apt::{self, Archive};
use crate::cache;
use crate::image::Image;
use crate::process::run;

const RECIPE: &str = include_str!("../guest/build-kernel");
const FLAVOUR: &str = "-cloud-amd64";

#[derive(Clone, Copy, PartialEq)]
pub enum Kernel {
    /// The latest release of a series such as 6.12.
    Series(u32, u32),
    /// The newest that Debian serves.
    Newest,
}

pub struct KernelFiles {
    pub release: String,
    pub directory: PathBuf,
}

impl Kernel {
    pub const OLDEST: Self = Self::Series(6, 1);
    pub const BETWEEN: [Self; 2] = [Self::Series(6, 12), Self::Series(6, 18)];

    pub fn cached(self) -> Result<KernelFiles> {
        let served = packages()?;
        let release = self
            .latest_of(served)
            .with_context(|| format!("Debian serves no cloud kernel {self}"))?;
        let directory =
            cache::entry(&cache::versioned(&format!("linux-{release}"), RECIPE), |work| {
                apt::install(&["kmod", "e2fsprogs", "xz-utils"])?;
                // Newer kernels come in several packages.
                let parts = ["image", "base", "binary", "modules"]
                    .map(|it| format!("linux-{it}-{release}"));
                Archive::kernels()?
                    .download(parts.iter().filter(|it| served.contains(it)), work)?;
                run(Command::new("bash")
                    .args(["-c", RECIPE, "build-kernel", release])
                    .arg(Image::cached()?.busybox())
                    .current_dir(work))?;
                Ok(work.join("kernel"))
            })?;
        Ok(KernelFiles { release: release.to_owned(), directory })
    }

    fn latest_of(self, packages: &[String]) -> Option<&str> {
        let releases = packages.iter().filter_map(|it| it.strip_prefix("linux-image-"));
        let numbered = releases.map(|release| {
            let numbers = release.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse);
            (numbers.collect::<Vec<u32>>(), release)
        });
        let is_meant = |numbers: &[u32]| match self {
            Self::Series(major, minor) => numbers.starts_with(&[major, minor]),
            Self::Newest => true,
        };
        numbered.filter(|(numbers, _)| is_meant(numbers)).max().map(|(_, release)| release)
    }
}

/// Those that name a whole release, which leaves out metapackages and release candidates.
fn packages() -> Result<&'static [String]> {
    static SERVED: OnceLock<Vec<String>> = OnceLock::new();
    if let Some(served) = SERVED.get() {
        return Ok(served);
    }
    let pattern = format!(r"^linux-[a-z]+-[0-9]+\.[0-9]+\.[0-9]+[-+].*{FLAVOUR}$");
    let found = Archive::kernels()?.search(&pattern)?;
    Ok(SERVED.get_or_init(|| found))
}

impl FromStr for Kernel {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let series = || {
            let (major, minor) = text.split_once('.')?;
            Some(Self::Series(major.parse().ok()?, minor.parse().ok()?))
        };
        (text == "newest")
            .then_some(Self::Newest)
            .or_else(series)
            .ok_or("write a series such as 6.12, or `newest`")
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Series(major, minor) => write!(out, "{major}.{minor}"),
            Self::Newest => write!(out, "newest"),
        }
    }
}
