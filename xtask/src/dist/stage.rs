//! The files that every kind of package has, laid out in a scratch directory.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use tempfile::{NamedTempFile, TempDir};

use crate::arch::Arch;
use crate::build::{Built, workspace};
use crate::process::run;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
pub const PAM_SERVICE: &str = "etc/pam.d/rbacctl";
const UNITS: &str = "usr/lib/systemd/system";
const REQUIRED_UNIT: &str = "rbacd-required.service";
const DOCUMENTS: &str = "usr/share/doc/rbacd";

pub struct Stage {
    root: TempDir,
    arch: Arch,
}

impl Stage {
    pub fn of(built: &Built, native: &Built, libraries: &str, notices: &str) -> Result<Self> {
        let stage = Self { root: tempfile::tempdir()?, arch: built.arch };
        let root = stage.root();
        let module = format!("{libraries}/security/pam_rbac.so");
        for (name, mode, place) in [
            ("rbacd", "755", "usr/sbin/rbacd"),
            ("rbacctl", "755", "usr/bin/rbacctl"),
            ("pam_rbac", "644", &module),
        ] {
            stage.install(built.path(name)?, mode, place)?;
            // The tests' build still has its symbols.
            run(Command::new(format!("{}-linux-gnu-strip", built.arch.machine()))
                .arg(root.join(place)))?;
        }
        for unit in ["rbacd.service", REQUIRED_UNIT] {
            stage.write(&format!("{UNITS}/{unit}"), "644", &stage.template(unit)?)?;
        }
        // Always on, so that it also notices a daemon that has been disabled.
        let wants = root.join(UNITS).join("sysinit.target.wants");
        fs::create_dir(&wants)?;
        std::os::unix::fs::symlink(format!("../{REQUIRED_UNIT}"), wants.join(REQUIRED_UNIT))?;
        for page in ["rbacd.8", "pam_rbac.8"] {
            stage.write(&format!("usr/share/man/man8/{page}"), "644", &stage.template(page)?)?;
        }
        for file in ["README.md", "CHANGELOG.md", "SECURITY.md", "LICENSE-MIT", "LICENSE-APACHE"] {
            stage.install(&workspace().join(file), "644", &format!("{DOCUMENTS}/{file}"))?;
        }
        stage.write(&format!("{DOCUMENTS}/THIRD-PARTY-NOTICES"), "644", notices)?;
        run(Command::new(native.path("rbacctl")?).arg("generate").arg(root.join("usr/share")))?;
        for (source, target) in [("docs", DOCUMENTS), ("policies", "usr/share/rbacd/policies")] {
            run(Command::new("cp").arg("-rT").args([workspace().join(source), root.join(target)]))?;
        }
        run(Command::new("gzip").arg("-9nr").arg(root.join("usr/share/man")))?;
        Ok(stage)
    }

    pub fn root(&self) -> &Path {
        self.root.path()
    }

    /// A file of `xtask/package`, with its blanks filled in.
    pub fn template(&self, name: &str) -> Result<String> {
        let read = |name| fs::read_to_string(workspace().join("xtask/package").join(name));
        Ok(read(name)?
            .replace("@VERSION@", VERSION)
            .replace("@ARCH@", self.arch.debian())
            .replace("@RELEASE_PAM@\n", &read("release-pam")?))
    }

    /// With a copy for those who unpack the tarball.
    pub fn add_pam_service(&self, text: &str) -> Result<()> {
        [PAM_SERVICE, "usr/share/rbacd/pam.d/rbacctl"]
            .iter()
            .try_for_each(|it| self.write(it, "644", text))
    }

    pub fn write(&self, target: &str, mode: &str, text: &str) -> Result<()> {
        let source = NamedTempFile::new()?;
        fs::write(&source, text)?;
        self.install(source.path(), mode, target)
    }

    /// Undoes whatever the builder's umask has done.
    pub fn seal(&self) -> Result<()> {
        run(Command::new("chmod").args(["-R", "u+w,go+rX,go-w"]).arg(self.root()))
    }

    fn install(&self, source: &Path, mode: &str, target: &str) -> Result<()> {
        run(Command::new("install")
            .args(["-D", "-m", mode])
            .arg(source)
            .arg(self.root().join(target)))
    }
}
