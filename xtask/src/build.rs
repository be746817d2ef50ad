//! Building the workspace, and finding what was built.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::arch::Arch;
use crate::guest::Guest;
use crate::process::{output, run};
use crate::setup;

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap_or(Path::new("."))
}

pub fn target_dir() -> PathBuf {
    workspace().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// Without the variables that `cargo run` set for this program; they would cause rebuilds.
pub fn cargo(arguments: &[&str]) -> Command {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    for (name, _) in std::env::vars_os() {
        if name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            cargo.env_remove(name);
        }
    }
    cargo.current_dir(workspace()).args(arguments);
    cargo
}

/// Executables by the name of their target.
pub struct Built {
    pub arch: Arch,
    files: BTreeMap<String, PathBuf>,
}

impl Built {
    pub fn product(arch: Arch, release: bool) -> Result<Self> {
        Self::from_cargo(arch, release, &[])
    }

    /// The programs and the tests that a guest runs. Unless they are for a `release`, they share one
    /// build with the host's tests.
    pub fn with_guest_tests(arch: Arch, release: bool) -> Result<Self> {
        Self::from_cargo(arch, release, &guest_targets(arch))
    }

    pub fn for_benchmarks() -> Result<Self> {
        Self::from_cargo(
            Arch::HOST,
            true,
            &["--lib", "--bin", "rbacd", "--bin", "rbacctl", "--bin", "rbac-bench"],
        )
    }

    pub fn example(name: &str) -> Result<Self> {
        Self::from_cargo(Arch::HOST, true, &["--example", name])
    }

    /// The whole workspace each time, so that cargo picks one set of features for every command.
    fn from_cargo(arch: Arch, release: bool, targets: &[&str]) -> Result<Self> {
        setup::toolchain()?;
        let mut build = cargo(&[
            "build",
            "--workspace",
            "--exclude",
            "xtask",
            "--message-format=json-render-diagnostics",
        ]);
        if arch != Arch::HOST {
            setup::cross_compile(&mut build)?;
            build.args(["--exclude", "rbac-bench", "--exclude", "rbac-rig"]);
            // Another compiler's build scripts would displace this one's.
            build.arg("--target-dir").arg(target_dir().join(arch.debian()));
        }
        let messages = output(build.args(release.then_some("--release")).args(targets))?;
        let artifact = |line: &str| {
            let message: Value = serde_json::from_str(line).ok()?;
            let file = message["executable"]
                .as_str()
                .or(message["filenames"][0].as_str().filter(|it| it.ends_with(".so")))?;
            Some((message["target"]["name"].as_str()?.to_owned(), PathBuf::from(file)))
        };
        Ok(Self { arch, files: messages.lines().filter_map(artifact).collect() })
    }

    pub fn path(&self, name: &str) -> Result<&Path> {
        self.files
            .get(name)
            .map(PathBuf::as_path)
            .with_context(|| format!("cargo did not build {name}"))
    }

    /// Where the package would put them.
    pub fn install(&self, guest: &Guest) -> Result<()> {
        guest.add(self.path("rbacd")?, "/usr/sbin/rbacd")?;
        guest.add(self.path("rbacctl")?, "/usr/bin/rbacctl")?;
        guest.add(
            self.path("pam_rbac")?,
            &format!("/{}/security/pam_rbac.so", self.arch.libraries()),
        )?;
        guest.add(&workspace().join("xtask/package/pam-service"), "/etc/pam.d/rbacctl")?;
        guest.add(&workspace().join("policies"), "/usr/share/rbacd/policies")
    }
}

fn guest_targets(arch: Arch) -> Vec<&'static str> {
    let mut targets = vec!["--lib", "--bin", "rbacd", "--bin", "rbacctl", "--test", "guest"];
    if arch == Arch::HOST {
        targets.extend(["--bin", "rbac-rig", "--test", "guests"]);
    }
    targets
}

/// rustfmt, clippy (on the eBPF crate too), rustdoc, xtask's own tests, and the
/// dependencies' licences.
pub fn lint() -> Result<()> {
    let toolchain = setup::toolchain()?;
    run(&mut cargo(&["fmt", "--all", "--check"]))?;
    // Beside `--all-targets`, cargo passes over the names of the tests that only run in a guest.
    for targets in [&["--all-targets"][..], &["--test", "guest", "--test", "guests"]] {
        run(cargo(&["clippy", "--workspace", "--locked"])
            .args(targets)
            .args(["--", "-Dwarnings"]))?;
    }
    run(&mut toolchain.clippy(workspace(), &target_dir().join("bpf-clippy")))?;
    // The eBPF crate is empty for this target. Links to private items work, as those are included.
    run(cargo(&["doc", "--workspace", "--exclude", "rbac-ebpf", "--locked"])
        .args(["--no-deps", "--document-private-items"])
        .env("RUSTDOCFLAGS", "-Dwarnings -Arustdoc::private_intra_doc_links"))?;
    // Among them, that the package's notices can be made.
    run(&mut cargo(&["test", "--quiet", "--package", "xtask"]))?;
    // Its other checks are left out; the one for advisories needs a database from the network.
    run(Command::new(setup::cargo_deny()?)
        .args(["--workspace", "--locked", "check", "licenses"])
        .current_dir(workspace()))
}
