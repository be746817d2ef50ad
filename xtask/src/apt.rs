//! Debian packages: installed when that removes nothing, otherwise unpacked into the cache.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::arch::Arch;
use crate::process::{as_root, output, run};

const LISTS_LAST: Duration = Duration::from_secs(24 * 60 * 60);

pub fn install(packages: &[&str]) -> Result<()> {
    let missing: Vec<&str> = packages.iter().copied().filter(|name| !installed(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("xtask: installing {} with apt-get", missing.join(", "));
    update()?;
    run(as_root("apt-get")?
        .args(["install", "-qq", "--yes", "--no-remove", "--no-install-recommends"])
        .args(missing)
        .env("DEBIAN_FRONTEND", "noninteractive"))
}

/// Debian's suites under an apt configuration of our own, so that the machine's stays as it is.
pub struct Archive(PathBuf, Arch);

impl Archive {
    pub fn bookworm() -> Result<Self> {
        Self::with("bookworm-backports", Arch::HOST)
    }

    pub fn trixie() -> Result<Self> {
        Self::with("trixie", Arch::HOST)
    }

    pub fn kernels(arch: Arch) -> Result<Self> {
        Self::with("trixie-backports", arch)
    }

    /// Debian 12 and one more suite. The lists are fetched at most once a day.
    fn with(suite: &str, arch: Arch) -> Result<Self> {
        let name = format!("apt-{suite}-{}", arch.debian());
        let archive = Self(rbac_toolchain::cache()?.join(name), arch);
        let stamp = archive.0.join("updated");
        let age = fs::metadata(&stamp).and_then(|it| it.modified()).map(|at| at.elapsed());
        if age.is_ok_and(|age| age.is_ok_and(|age| age < LISTS_LAST)) {
            return Ok(archive);
        }
        let mut sources = bookworm_sources()?;
        sources.push(source_of(suite)?);
        for directory in ["lists/partial", "archives/partial", "empty"] {
            fs::create_dir_all(archive.0.join(directory))?;
        }
        fs::write(archive.0.join("sources.list"), sources.join("\n") + "\n")?;
        run(archive.command("apt-get").args(["update", "-qq"]))?;
        fs::write(stamp, "")?;
        Ok(archive)
    }

    /// The names that match an extended regular expression.
    pub fn search(&self, pattern: &str) -> Result<Vec<String>> {
        let found = output(self.command("apt-cache").args(["search", "--names-only", pattern]))?;
        Ok(found.lines().filter_map(|line| line.split(' ').next()).map(str::to_owned).collect())
    }

    pub fn download(
        &self,
        packages: impl IntoIterator<Item = impl AsRef<OsStr>>,
        directory: &Path,
    ) -> Result<()> {
        run(self.command("apt-get").args(["download", "-qq"]).args(packages).current_dir(directory))
    }

    /// Unpacks `packages`, and whatever they need that is not installed, into a new directory in
    /// `work`. It is for packages that conflict with ones people have, as `rustc-web` with `rustup`.
    pub fn unpack(&self, packages: &[&str], work: &Path) -> Result<PathBuf> {
        let plan = output(
            self.command("apt-get")
                .args(["install", "--simulate", "--reinstall", "--no-install-recommends"])
                .args(packages),
        )?;
        // `Inst NAME [INSTALLED] (VERSION SUITE [ARCHITECTURE])`
        let needed = plan.lines().filter_map(|line| {
            let (name, rest) = line.strip_prefix("Inst ")?.split_once(' ')?;
            Some(format!("{name}={}", rest.split_once('(')?.1.split(' ').next()?))
        });
        self.unpack_only(needed, work)
    }

    /// The same without what they need. It adds to what is in `work` already.
    pub fn unpack_only(
        &self,
        packages: impl IntoIterator<Item = impl AsRef<OsStr>>,
        work: &Path,
    ) -> Result<PathBuf> {
        let (downloads, tree) = (tempfile::tempdir_in(work)?, work.join("tree"));
        self.download(packages, downloads.path())?;
        for archive in fs::read_dir(&downloads)? {
            run(Command::new("dpkg-deb").arg("--extract").arg(archive?.path()).arg(&tree))?;
        }
        Ok(tree)
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        for (option, name) in [
            ("Dir::Etc::SourceList", "sources.list"),
            ("Dir::Etc::SourceParts", "empty"),
            ("Dir::State::Lists", "lists"),
            ("Dir::Cache", ""),
        ] {
            command.arg(format!("-o{option}={}", self.0.join(name).display()));
        }
        command.arg("-oAPT::Sandbox::User=root");
        if self.1 != Arch::HOST {
            let settings = ["Architecture", "Architectures"];
            command.args(settings.map(|it| format!("-oAPT::{it}={}", self.1.debian())));
            command.arg("-oDir::State::status=/dev/null");
        }
        command
    }
}

/// Another suite of this machine's Debian archive, as a `sources.list` line.
pub fn source_of(suite: &str) -> Result<String> {
    let sources = bookworm_sources()?;
    let main = sources.iter().find_map(|line| line.strip_suffix(" bookworm main"));
    Ok(format!("{} {suite} main", main.context("apt lists no Debian 12 archive")?))
}

/// This machine's Debian 12 archives, as `sources.list` lines.
pub fn bookworm_sources() -> Result<Vec<String>> {
    update()?;
    let listed = output(Command::new("apt-get").args([
        "indextargets",
        "--format",
        "$(ORIGIN) $(REPO_URI) $(CODENAME) $(COMPONENT)",
        "Created-By: Packages",
    ]))?;
    let mut sources: Vec<String> = listed
        .lines()
        .filter_map(|line| line.strip_prefix("Debian "))
        .filter(|source| source.contains(" bookworm") && source.ends_with(" main"))
        .map(|source| format!("deb {source}"))
        .collect();
    sources.dedup();
    ensure!(!sources.is_empty(), "guests are built from Debian 12 packages, and apt lists none");
    Ok(sources)
}

fn installed(package: &str) -> bool {
    Command::new("dpkg-query")
        .args(["--show", "--showformat=${db:Status-Status}", package])
        .output()
        .is_ok_and(|shown| shown.stdout == b"installed")
}

fn update() -> Result<()> {
    static DONE: AtomicBool = AtomicBool::new(false);
    ensure!(
        rbac_toolchain::on_path("apt-get"),
        "this step installs Debian 12 packages, and there is no apt-get; see docs/development.md"
    );
    if !DONE.swap(true, Ordering::Relaxed) {
        // One unreachable third-party archive fails the update; a missing package fails later.
        as_root("apt-get")?.args(["update", "-qq"]).status()?;
    }
    Ok(())
}
