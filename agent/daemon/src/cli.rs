//! The command line.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

/// Enforce a role-based access policy in the kernel.
///
/// Runs in the foreground. Enforcement outlives the process: only `rbacd unload` removes it.
/// SIGHUP loads the policy file again.
#[derive(Parser)]
#[command(name = "rbacd", version)]
pub struct Arguments {
    /// The policy, which only root may be able to write
    #[arg(long, value_name = "FILE", default_value = rbac_host::DEFAULT_POLICY, global = true)]
    pub policy: String,

    /// Where sessions, usage, overrides and the last good policy are kept
    #[arg(long, value_name = "DIR", default_value = rbac_host::DEFAULT_STATE, global = true)]
    pub state: PathBuf,

    /// If this file exists, the host is in the fleet that it names
    #[arg(long, value_name = "FILE", default_value = rbac_fleet::config::DEFAULT_FILE, global = true)]
    pub fleet: PathBuf,

    /// Where clients connect
    #[arg(long, value_name = "PATH", default_value = rbac_protocol::DEFAULT_SOCKET, global = true)]
    pub socket: PathBuf,

    /// How many sessions a user other than root may have
    #[arg(long, value_name = "N", default_value_t = 256)]
    pub max_user_sessions: usize,

    /// Print debug messages, the hooks' included
    #[arg(long)]
    pub trace: bool,

    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Remove enforcement from the kernel; stop the daemon first
    Unload,
    /// Check that this kernel accepts the programs, without attaching them
    Probe,
    /// Copy the state database to FILE, whether or not the daemon is running
    Backup { file: PathBuf },
    /// Attach what only a host without a daemon needs
    #[command(hide = true)]
    StandBy,
    /// Look at filesystems for the daemon that started this process
    #[command(hide = true)]
    Worker,
    /// Hold one PAM conversation for the daemon that started this process
    #[command(hide = true)]
    Authenticate { user: String },
}
