//! The Debian package and the tarball.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::build::{Built, workspace};
use crate::process::run;

const VERSION: &str = env!("CARGO_PKG_VERSION");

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
    install(&sources.join("rbacd.service"), "644", "usr/lib/systemd/system/rbacd.service")?;
    install(&sources.join("pam-config"), "644", "usr/share/pam-configs/rbacd")?;
    for page in ["rbacd.8", "pam_rbac.8"] {
        install(&sources.join(page), "644", &format!("usr/share/man/man8/{page}"))?;
    }
    for file in ["README.md", "LICENSE-MIT", "LICENSE-APACHE"] {
        install(&workspace().join(file), "644", &format!("usr/share/doc/rbacd/{file}"))?;
    }
    copy_tree("docs", "usr/share/doc/rbacd")?;
    fs::create_dir_all(root.join("usr/share/rbacd"))?;
    copy_tree("policies", "usr/share/rbacd/policies")?;
    run(Command::new(built.path("rbacctl")?).arg("generate").arg(root.join("usr/share")))?;
    run(Command::new("gzip").args(["-9nr"]).arg(root.join("usr/share/man")))?;

    for script in ["postinst", "prerm", "postrm"] {
        install(&sources.join(script), "755", &format!("DEBIAN/{script}"))?;
    }
    fs::write(
        root.join("DEBIAN/control"),
        fs::read_to_string(sources.join("control"))?.replace("@VERSION@", VERSION),
    )?;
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
