//! The command line.

mod options;

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Parser, Subcommand};
pub use options::*;
use rbac_terms::Duration;

/// Activate roles, administer rbacd, and check and review policies.
#[derive(Parser)]
#[command(
    name = "rbacctl",
    version,
    after_help = "\
Examples:
  rbacctl whoami                                   your session and the roles on offer
  rbacctl run --role nurse -- less /srv/charts/1   one command in a role
  rbacctl explain nurse1 read /srv/charts/1        the verdict and why

Exit codes: 0 yes or done; 1 denied, refused or invalid policy; 2 bad usage or a failure."
)]
pub struct Arguments {
    /// Print JSON
    #[arg(long, global = true, display_order = 900)]
    pub json: bool,

    /// The daemon's socket
    #[arg(long, global = true, display_order = 901, value_name = "PATH", env = "RBAC_SOCKET", default_value = rbac_protocol::DEFAULT_SOCKET)]
    pub socket: PathBuf,

    /// Where `fleet` finds etcd and the signers
    #[arg(long, global = true, display_order = 902, value_name = "FILE", default_value = rbac_fleet::config::DEFAULT_FILE)]
    pub fleet: PathBuf,

    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum FleetCommand {
    /// Check, sign and publish a policy, and report what each host made of it
    #[command(after_help = "\
Example:
  rbacctl fleet push policy.toml --hosts 'canary*' --try 10m && rbacctl fleet confirm

Exits 1 if a host refused it, or if no host has it on trial.")]
    Push {
        file: String,
        /// Try it only on the hosts that match
        #[arg(long, value_name = "PATTERN")]
        hosts: Option<String>,
        /// Go back after this long unless confirmed
        #[arg(long = "try", value_name = "DURATION")]
        trial: Option<Duration>,
        #[command(flatten)]
        signing: Signing,
    },
    /// Give every host the policy that is on trial, for good
    Confirm(Signing),
    /// End the trial, or else go back to the policy before this one
    Rollback(Signing),
    /// Each host's policy, release, alarms and last contact
    Status,
}

// Only the command that is given has its arguments built, which `run` would otherwise wait for.
#[derive(Subcommand)]
#[command(defer = true)]
pub enum Command {
    /// Open a session and become a command in it
    #[command(after_help = "\
Examples:
  rbacctl run --role nurse -- less /srv/charts/1
  rbacctl run --role auditor --for 2h --sealed -- ./report.sh

Exits 125 if the session is refused, 126 if the command cannot run, 127 if it is not found,
and otherwise as the command does.")]
    Run {
        #[command(flatten)]
        session: NewSession,
        #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
        command: Vec<OsString>,
    },
    /// Open a session and become your shell in it
    #[command(after_help = "Example:\n  rbacctl shell --role day-doctor --keep")]
    Shell(NewSession),
    /// Activate roles in this session
    #[command(after_help = "Example:\n  rbacctl activate nurse --for 30m")]
    Activate {
        #[arg(required_unless_present = "level", value_name = "ROLE")]
        roles: Vec<String>,
        #[command(flatten)]
        terms: Terms,
        /// Another of your sessions
        #[arg(long, value_name = "ID")]
        session: Option<u64>,
    },
    /// Deactivate roles in this session
    #[command(after_help = "Example:\n  rbacctl deactivate nurse")]
    Deactivate {
        #[arg(required = true, value_name = "ROLE")]
        roles: Vec<String>,
        /// Another of your sessions
        #[arg(long, value_name = "ID")]
        session: Option<u64>,
    },
    /// Show this session, its roles and those on offer
    Whoami,

    /// Ask for approval to activate a role
    #[command(after_help = "\
Examples:
  rbacctl request payer --reason 'invoice 4711' --wait        for one activation
  rbacctl request prod --for 2h --reason OPS-101              for all your sessions, for two hours
  rbacctl request prod --for 4h --at '2027-01-09 22:00' --reason OPS-102
  rbacctl request prod --emergency --reason 'OPS-103 site down'")]
    Request {
        #[command(flatten)]
        asking: Asking,
        /// Ask for a span of this length, in which any of your sessions may have the role
        #[arg(long = "for", value_name = "DURATION")]
        lasting: Option<Duration>,
        /// Begin the span at this time, instead of with its approval
        #[arg(long, value_name = "TIME", requires = "lasting", conflicts_with = "emergency")]
        at: Option<String>,
        /// Take the role now, for a short time; an approver reviews it later
        #[arg(long, requires = "reason")]
        emergency: bool,
    },
    /// Ask for the span that follows the one you have
    #[command(after_help = "Example:\n  rbacctl extend prod --for 1h --wait")]
    Extend {
        #[command(flatten)]
        asking: Asking,
        /// Its length
        #[arg(long = "for", value_name = "DURATION")]
        lasting: Duration,
    },
    /// List your requests and those that you may decide
    Requests,
    /// Approve someone else's request, or their emergency
    Approve {
        id: u64,
        #[command(flatten)]
        why: Why,
        #[command(flatten)]
        signing: Signing,
    },
    /// Reject a request or an emergency, or withdraw your own; a span that has begun ends
    Reject {
        id: u64,
        #[command(flatten)]
        order: Ordering,
    },

    /// Assign a role to a user
    #[command(after_help = "\
Examples:
  rbacctl assign doc1 auditor --for '3 months'
  rbacctl assign agnes claim-agent --until-event claim-settled")]
    Assign(Assignment),
    /// Take a role from a user
    Deassign(Assignment),
    /// Enable a role
    #[command(after_help = "Example:\n  rbacctl enable trainee --after 1h --for 5h")]
    Enable(Enabling),
    /// Disable a role, ending its activations
    Disable(Enabling),
    /// Grant a role an operation on an object
    #[command(after_help = "Example:\n  rbacctl grant nurse write charts --for 1h")]
    Grant(Granting),
    /// Revoke a role's grant
    Revoke(Granting),
    /// Raise an event that a trigger or an --until-event waits for
    #[command(after_help = "Example:\n  rbacctl event claim-settled")]
    Event {
        name: String,
        /// Wait this long first
        #[arg(long, value_name = "DURATION")]
        after: Option<Duration>,
        #[command(flatten)]
        order: Ordering,
    },
    /// Take all roles, requests and pending gains from a user at once
    #[command(after_help = "Example:\n  rbacctl suspend dave --reason 'HR-17'")]
    Suspend(Suspension),
    /// End a suspension
    Resume(Suspension),
    /// List the run-time events that stand or are pending
    Overrides,
    /// Drop a run-time event
    Reset {
        id: u64,
        #[command(flatten)]
        order: Ordering,
    },

    /// Show the agent; exits 0 if it is enforcing, and 1 if its hooks do not run
    Status {
        /// Print Prometheus text
        #[arg(long, conflicts_with = "json")]
        metrics: bool,
    },
    /// List sessions: all for an administrator, else your own
    Sessions {
        /// Those of every host in the fleet
        #[arg(long)]
        all_hosts: bool,
    },
    /// Take all roles from a session for good
    EndSession {
        id: u64,
        /// Also kill its processes
        #[arg(long)]
        kill: bool,
    },
    /// Show what is left of each limit
    Usage {
        /// Another user's, for an administrator
        #[arg(long)]
        user: Option<String>,
    },
    /// Load the policy file again
    #[command(after_help = "Example:\n  rbacctl reload --try 2m && rbacctl confirm")]
    Reload {
        /// Go back after this long unless confirmed
        #[arg(long = "try", value_name = "DURATION")]
        trial: Option<Duration>,
    },
    /// Keep the policy that is on trial
    Confirm(Signing),
    /// Go back to the policy before this one
    Rollback,
    /// Give many hosts one policy, and see how they are
    #[command(subcommand)]
    Fleet(FleetCommand),

    /// Validate, lint and test a policy; needs no daemon, root, accounts or files
    #[command(after_help = "Example:\n  rbacctl check /etc/rbac/policy.toml")]
    Check {
        file: String,
        /// Exit 1 on a warning too
        #[arg(long)]
        strict: bool,
    },
    /// Show what a policy changes, and sign it for a lock; needs no daemon
    #[command(after_help = "\
Example:
  rbacctl sign policy.toml --against /etc/rbac/policy.toml      adds to policy.toml.sig")]
    Sign {
        file: String,
        /// The policy that it replaces. Default: the one in force on this host, if that can be had
        #[arg(long, value_name = "FILE")]
        against: Option<String>,
        #[command(flatten)]
        signing: Signing,
    },
    /// Give the verdict on an access, and why
    #[command(after_help = "\
Examples:
  rbacctl explain nurse1 read /srv/charts/1
  rbacctl explain doc1 write /srv/charts/1 --at '2027-01-04 21:00' --policy clinic.toml")]
    Explain(Explain),
    /// Answer who can do what, and when
    #[command(after_help = "\
Examples:
  rbacctl review who write /srv/charts/1
  rbacctl review user-permissions doc1 --policy clinic.toml")]
    Review {
        #[command(subcommand)]
        question: Review,
        #[command(flatten)]
        source: Source,
    },
    /// Show who gains and loses which access between two policies, and the safeguards that go
    #[command(after_help = "Example:\n  rbacctl diff /etc/rbac/policy.toml draft.toml")]
    Diff {
        old: String,
        new: String,
        /// From this time on, instead of now
        #[arg(long, value_name = "TIME")]
        at: Option<String>,
        /// Exit 1 if anyone gains access, or a safeguard goes
        #[arg(long)]
        exit_code: bool,
    },
    /// Draw the hierarchy, constraints, mappings and cascades
    #[command(
        after_help = "Example:\n  rbacctl graph --policy clinic.toml | dot -Tsvg > roles.svg"
    )]
    Graph {
        #[arg(long, value_enum, default_value = "dot")]
        format: GraphFormat,
        #[command(flatten)]
        source: Source,
    },
    /// Draw a week of a user's or a role's access
    #[command(after_help = "\
Examples:
  rbacctl timeline --user doc2 --policy clinic.toml
  rbacctl timeline --role nurse --at 2027-03-22 --format svg > nurse.svg")]
    Timeline {
        #[arg(long, short, required_unless_present = "role", conflicts_with = "role")]
        user: Option<String>,
        #[arg(long, short)]
        role: Option<String>,
        #[arg(long, value_enum, default_value = "text")]
        format: TimelineFormat,
        #[command(flatten)]
        source: Source,
    },
    /// Show decisions and role changes: all for an administrator, else your own
    #[command(after_help = "\
Examples:
  rbacctl log --denied --since 1h
  rbacctl log --follow --path /srv/charts --json")]
    Log(Log),
    /// Tell who held which role when and why, who approved it, and what they touched
    #[command(after_help = "\
Examples:
  rbacctl report --since 7d --role prod
  rbacctl report --since 2027-01-01 --until 2027-01-31 --format html > january.html")]
    Report(Report),
    /// Turn what audit mode let through into the least grants, services and paths, as TOML to review
    #[command(
        after_help = "Example:\n  rbacctl learn --since 7d > /etc/rbac/policy.d/learned.toml"
    )]
    Learn {
        /// From this time, or for this long back
        #[arg(long, value_name = "WHEN")]
        since: Option<String>,
    },
    /// Write a commented starter policy, which governs nothing
    Init {
        /// Where to; `-` prints it
        #[arg(default_value = rbac_host::DEFAULT_POLICY)]
        file: PathBuf,
        /// Replace a policy that is there
        #[arg(long)]
        force: bool,
    },
    /// Print the JSON Schema of a policy file, for editors
    #[command(after_help = "\
Example:
  rbacctl schema > policy.schema.json

Then make `#:schema ./policy.schema.json` the first line of the policy.")]
    Schema,
    /// Write the manual pages, shell completions and the schema beneath a directory
    #[command(hide = true)]
    Generate { directory: PathBuf },
    /// Exit 1 if the policy is required and not enforced; rbacd-required.service runs this
    #[command(hide = true)]
    BootCheck {
        #[arg(long, value_name = "FILE", default_value = rbac_host::DEFAULT_POLICY)]
        policy: String,
        #[arg(long, value_name = "DIR", default_value = rbac_host::DEFAULT_STATE)]
        state: PathBuf,
    },
    /// Check whether this host can enforce and, if not, give the fix
    Doctor,
}
