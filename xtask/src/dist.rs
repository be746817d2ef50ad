//! The Debian package and the tarball.

mod notices;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::build::{Built, cargo, workspace};
use crate::process::run;
use crate::{apt, cache};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const UNITS: &str = "usr/lib/systemd/system";
const REQUIRED_UNIT: &str = "rbacd-required.service";
const PAM_SERVICE: &str = "etc/pam.d/rbacctl";
/// The commit of the first release, from which every later one must upgrade.
const RELEASED: &str = "e73523e";

/// Empties `directory` first. Returns the package and the tarball.
pub fn dist(built: &Built, directory: &Path) -> Result<[PathBuf; 2]> {
    let stage = tempfile::tempdir()?;
    let (root, sources) = (stage.path(), workspace().join("xtask/package"));
    let install = |source: &Path, mode: &str, target: &str| {
        run(Command::new("install").args(["-D", "-m", mode]).arg(source).arg(root.join(target)))
    };
    let copy_tree = |source: &str, target: &str| {
        run(Command::new("cp").arg("-rT").arg(workspace().join(source)).arg(root.join(target)))
    };

    install(built.path("rbacd")?, "755", "usr/sbin/rbacd")?;
    install(built.path("rbacctl")?, "755", "usr/bin/rbacctl")?;
    install(built.path("pam_rbac")?, "644", "usr/lib/x86_64-linux-gnu/security/pam_rbac.so")?;
    for unit in ["rbacd.service", REQUIRED_UNIT] {
        install(&sources.join(unit), "644", &format!("{UNITS}/{unit}"))?;
    }
    // Always on, so that it also notices a daemon that has been disabled.
    let wants = root.join(UNITS).join("sysinit.target.wants");
    fs::create_dir(&wants)?;
    std::os::unix::fs::symlink(format!("../{REQUIRED_UNIT}"), wants.join(REQUIRED_UNIT))?;
    install(&sources.join("pam-config"), "644", "usr/share/pam-configs/rbacd")?;
    install(&sources.join("pam-service"), "644", PAM_SERVICE)?;
    // The tarball has only `usr`, so that unpacking it again overwrites no administrator's stack.
    install(&sources.join("pam-service"), "644", "usr/share/rbacd/pam.d/rbacctl")?;
    for page in ["rbacd.8", "pam_rbac.8"] {
        install(&sources.join(page), "644", &format!("usr/share/man/man8/{page}"))?;
    }
    for file in ["README.md", "SECURITY.md", "LICENSE-MIT", "LICENSE-APACHE"] {
        install(&workspace().join(file), "644", &format!("usr/share/doc/rbacd/{file}"))?;
    }
    copy_tree("docs", "usr/share/doc/rbacd")?;
    fs::create_dir_all(root.join("usr/share/rbacd"))?;
    copy_tree("policies", "usr/share/rbacd/policies")?;
    run(Command::new(built.path("rbacctl")?).arg("generate").arg(root.join("usr/share")))?;
    let (documents, template) =
        (root.join("usr/share/doc/rbacd"), |name: &str| -> Result<String> {
            Ok(fs::read_to_string(sources.join(name))?.replace("@VERSION@", VERSION))
        });
    fs::write(documents.join("changelog"), template("changelog")?)?;
    fs::write(documents.join("THIRD-PARTY-NOTICES"), notices::generate()?)?;
    let licence = fs::read_to_string(workspace().join("LICENSE-MIT"))?;
    let licence =
        licence.lines().map(|line| format!(" {}\n", if line.is_empty() { "." } else { line }));
    fs::write(documents.join("copyright"), template("copyright")? + &licence.collect::<String>())?;
    run(Command::new("gzip")
        .arg("-9nr")
        .args([root.join("usr/share/man"), documents.join("changelog")]))?;

    for script in ["postinst", "prerm", "postrm"] {
        install(&sources.join(script), "755", &format!("DEBIAN/{script}"))?;
    }
    fs::write(root.join("DEBIAN/conffiles"), format!("/{PAM_SERVICE}\n"))?;
    fs::write(root.join("DEBIAN/control"), template("control")?)?;
    run(Command::new("chmod").args(["-R", "u+w,go+rX,go-w"]).arg(root))?;

    if directory.exists() {
        fs::remove_dir_all(directory)?;
    }
    fs::create_dir_all(directory)?;
    let [package, tarball] =
        [format!("rbacd_{VERSION}_amd64.deb"), format!("rbacd-{VERSION}-x86_64-linux.tar.gz")]
            .map(|name| directory.join(name));
    crate::process::output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "--build"])
            .arg(root)
            .arg(&package),
    )?;
    run(Command::new("tar")
        .args(["--owner=0", "--group=0", "--sort=name", "-czf"])
        .arg(&tarball)
        .arg("-C")
        .arg(root)
        .arg("usr"))?;
    Ok([package, tarball])
}

pub fn lint(package: &Path) -> Result<()> {
    apt::install(&["lintian"])?;
    run(Command::new("lintian").args(["--allow-root", "--fail-on", "error"]).arg(package))
}

/// The first release's package, built by its own code from this repository's history.
pub fn released() -> Result<PathBuf> {
    cache::entry(&format!("rbacd-{RELEASED}.deb"), |work| {
        let (sources, target) = (work.join("sources.tar"), work.join("target"));
        run(Command::new("git")
            .args(["archive", RELEASED, "-o"])
            .arg(&sources)
            .current_dir(workspace()))?;
        run(Command::new("tar").arg("-xf").arg(sources).current_dir(work))?;
        // Release mode, so that xtask shares its dependencies with the product.
        run(cargo(&["run", "--quiet", "--release", "--package", "xtask", "--", "dist"])
            .current_dir(work)
            .env("CARGO_TARGET_DIR", &target))?;
        Ok(target.join("dist/rbacd_0.1.0_amd64.deb"))
    })
}
