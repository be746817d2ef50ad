//! The packages and the tarball.

mod notices;
pub mod record;
mod stage;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use stage::{PAM_SERVICE, Stage, VERSION};

use crate::arch::Arch;
use crate::build::{Built, cargo, workspace};
use crate::process::{output, run};
use crate::{apt, cache};

/// The version and the commit of the last release, from which this one upgrades while it enforces.
const RELEASED: (&str, &str) = ("0.2.0", "941509a");

pub struct Packages {
    pub deb: PathBuf,
    pub rpm: PathBuf,
    pub tarball: PathBuf,
}

/// `native` has the `rbacctl` that writes the manual pages, since that of `built` may not run here.
pub fn dist(built: &Built, native: &Built, directory: &Path) -> Result<Packages> {
    fs::create_dir_all(directory)?;
    let (arch, machine) = (built.arch, built.arch.machine());
    let packages = Packages {
        deb: directory.join(format!("rbacd_{VERSION}_{}.deb", arch.debian())),
        rpm: directory.join(format!("rbacd-{VERSION}-1.{machine}.rpm")),
        tarball: directory.join(format!("rbacd-{VERSION}-{machine}-linux.tar.gz")),
    };
    let notices = notices::generate()?;
    let stage = |libraries: &str| Stage::of(built, native, libraries, &notices);
    let for_debian = stage(&arch.libraries())?;
    deb(&for_debian, &packages.deb)?;
    // It has only `usr`, so that unpacking it again overwrites no administrator's PAM stack.
    run(Command::new("tar")
        .args(["--owner=0", "--group=0", "--sort=name", "-czf"])
        .arg(&packages.tarball)
        .arg("-C")
        .args([for_debian.root(), "usr".as_ref()]))?;
    rpm(&stage("usr/lib64")?, arch, &packages.rpm)?;
    Ok(packages)
}

fn deb(stage: &Stage, package: &Path) -> Result<()> {
    stage.write("usr/share/pam-configs/rbacd", "644", &stage.template("pam-config")?)?;
    stage.add_pam_service(&stage.template("pam-service")?)?;
    let changelog = "usr/share/doc/rbacd/changelog";
    stage.write(changelog, "644", &stage.template("changelog")?)?;
    run(Command::new("gzip").arg("-9n").arg(stage.root().join(changelog)))?;
    let licence = fs::read_to_string(workspace().join("LICENSE-MIT"))?;
    let licence =
        licence.lines().map(|line| format!(" {}\n", if line.is_empty() { "." } else { line }));
    let copyright = stage.template("copyright")? + &licence.collect::<String>();
    stage.write("usr/share/doc/rbacd/copyright", "644", &copyright)?;
    for script in ["preinst", "postinst", "prerm", "postrm"] {
        stage.write(&format!("DEBIAN/{script}"), "755", &stage.template(script)?)?;
    }
    stage.write("DEBIAN/conffiles", "644", &format!("/{PAM_SERVICE}\n"))?;
    stage.write("DEBIAN/control", "644", &stage.template("control")?)?;
    stage.seal()?;
    let mut build = Command::new("dpkg-deb");
    output(build.args(["--root-owner-group", "-Zgzip", "--build"]).args([stage.root(), package]))
        .map(drop)
}

fn rpm(stage: &Stage, arch: Arch, package: &Path) -> Result<()> {
    apt::install(&["rpm"])?;
    let service = stage.template("pam-service")?;
    stage.add_pam_service(&["auth", "account"].iter().fold(service, |text, kind| {
        text.replace(&format!("@include common-{kind}"), &format!("{kind} include password-auth"))
    }))?;
    let zsh = stage.root().join("usr/share/zsh");
    fs::rename(zsh.join("vendor-completions"), zsh.join("site-functions"))?;
    stage.seal()?;

    let work = tempfile::tempdir()?;
    fs::write(work.path().join("rbacd.spec"), stage.template("rbacd.spec")?)?;
    let mut build = Command::new("rpmbuild");
    build.args(["--quiet", "-bb", "--target", arch.machine()]).current_dir(&work);
    for (name, path) in
        [("stage", stage.root()), ("_topdir", work.path()), ("_dbpath", work.path())]
    {
        build.arg("--define").arg(format!("{name} {}", path.display()));
    }
    output(build.args([
        "--define",
        "_rpmfilename built.rpm",
        "--define",
        "_buildhost localhost",
        "rbacd.spec",
    ]))?;
    fs::copy(work.path().join("RPMS/built.rpm"), package)?;
    Ok(())
}

pub fn lint(package: &Path) -> Result<()> {
    apt::install(&["lintian"])?;
    run(Command::new("lintian").args(["--allow-root", "--fail-on", "error"]).arg(package))
}

/// The last release's package, built by its own code from this repository's history. Only its hooks are
/// optimised, which saves a quarter of an hour.
pub fn released() -> Result<PathBuf> {
    let (version, commit) = RELEASED;
    cache::entry(&format!("rbacd-{commit}.deb"), |work| {
        let (sources, target) = (work.join("sources.tar"), work.join("target"));
        run(Command::new("git")
            .args(["archive", commit, "-o"])
            .arg(&sources)
            .current_dir(workspace()))?;
        run(Command::new("tar").arg("-xf").arg(sources).current_dir(work))?;
        // Release mode, so that xtask shares its dependencies with the product.
        run(cargo(&["run", "--quiet", "--release", "--package", "xtask", "--", "dist"])
            .args(["--arch", "amd64"])
            .current_dir(work)
            .env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0")
            .env("CARGO_PROFILE_RELEASE_LTO", "off")
            .env("CARGO_PROFILE_EBPF_OPT_LEVEL", "3")
            .env("CARGO_TARGET_DIR", &target))?;
        Ok(target.join(format!("dist/rbacd_{version}_amd64.deb")))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Real dpkg, in a scratch root, on packages that have only a version and the real `preinst`.
    #[test]
    fn dpkg_refuses_to_replace_0_1_until_0_2_has() -> Result<()> {
        let work = tempfile::tempdir()?;
        let script = r#"
            umask 022; mkdir -p root/var/lib/dpkg
            for version in 0.1.0 0.2.0 0.3.0; do
              mkdir -p $version/DEBIAN; echo $version > $version/installed
              printf '%s\n' 'Package: rbacd' "Version: $version" 'Architecture: all' > $version/DEBIAN/control
              echo '#!/bin/sh' > $version/DEBIAN/postrm; chmod +x $version/DEBIAN/postrm
              [ $version != 0.3.0 ] || install "$0" $version/DEBIAN/preinst
              dpkg-deb --root-owner-group --build $version > /dev/null 2>&1
            done
            for step in '-i 0.1.0.deb' '-i 0.3.0.deb' '-r rbacd' '-i 0.3.0.deb' \
                '-i 0.2.0.deb' '-i 0.3.0.deb' '-P rbacd' '-i 0.3.0.deb'; do
              dpkg --root="$PWD/root" --log=log --force-script-chrootless,not-root,bad-path $step > said 2>&1 || printf 'failed '
              echo $(cat root/installed 2> /dev/null || echo none) $(grep -o 'install 0.2.0' said)
            done"#;
        let preinst = workspace().join("xtask/package/preinst");
        let steps =
            output(Command::new("sh").args(["-ec", script]).arg(preinst).current_dir(&work))?;
        let refused = ["0.1.0", "failed 0.1.0 install 0.2.0", "none", "failed none install 0.2.0"];
        let allowed = ["0.2.0", "0.3.0", "none", "0.3.0"];
        assert_eq!(steps.lines().collect::<Vec<_>>(), [refused, allowed].concat());
        Ok(())
    }
}
