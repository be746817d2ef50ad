//! Fleets to test with. Everything here talks over loopback and Unix sockets only.

pub mod cluster;
pub mod demo;
pub mod guests;
pub mod keys;
pub mod relay;
pub mod simulated;

use std::process::Command;

use anyhow::{Result, ensure};

/// Runs a script in `directory`, and returns what it printed.
pub fn sh(directory: &std::path::Path, script: &str) -> Result<String> {
    let output = Command::new("bash").args(["-ec", script]).current_dir(directory).output()?;
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
    ensure!(output.status.success(), "`{script}` failed: {stdout}{stderr}");
    Ok(stdout)
}
