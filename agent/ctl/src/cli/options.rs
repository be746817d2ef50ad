//! The arguments of commands that have many, or share them.

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueEnum};
use rbac_terms::{Duration, Op};

#[derive(Args)]
pub struct Terms {
    /// A level, such as secret or secret:hr,finance; a session keeps it for life
    #[arg(long, short)]
    pub level: Option<String>,
    /// End after this long, such as 90s or 1h30m
    #[arg(long = "for", value_name = "DURATION")]
    pub lasting: Option<Duration>,
    /// Activate again whenever it can be
    #[arg(long)]
    pub keep: bool,
    #[command(flatten)]
    pub why: Why,
    #[command(flatten)]
    pub signing: Signing,
}

#[derive(Args)]
pub struct Why {
    /// A ticket or a few words, for the record
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    pub reason: String,
}

#[derive(Args)]
pub struct Asking {
    pub role: String,
    #[command(flatten)]
    pub why: Why,
    /// Wait for the decision; in a session, then activate the role
    #[arg(long)]
    pub wait: bool,
    #[command(flatten)]
    pub signing: Signing,
}

#[derive(Args)]
pub struct Suspension {
    pub user: String,
    #[command(flatten)]
    pub order: Ordering,
}

// What each command takes that a fleet may want signed.
#[derive(Args)]
pub struct Ordering {
    #[command(flatten)]
    pub why: Why,
    #[command(flatten)]
    pub signing: Signing,
}

#[derive(Args)]
pub struct Signing {
    /// If a signature is needed, make it with this SSH key instead of ssh-agent
    #[arg(long, value_name = "FILE")]
    pub key: Option<PathBuf>,
}

#[derive(Args)]
pub struct NewSession {
    /// A role to activate; with none, your default roles
    #[arg(long = "role", short, value_name = "ROLE", value_delimiter = ',')]
    pub roles: Vec<String>,
    #[command(flatten)]
    pub terms: Terms,
    /// From inside, no role can be added and no session opened
    #[arg(long)]
    pub sealed: bool,
    /// For root: this user's session, with their ids
    #[arg(long, short)]
    pub user: Option<String>,
}

#[derive(Args)]
pub struct Timing {
    /// End after this long
    #[arg(long = "for", value_name = "DURATION")]
    pub lasting: Option<Duration>,
    /// End when `rbacctl event NAME` or a trigger raises this event
    #[arg(long, value_name = "NAME")]
    pub until_event: Option<String>,
    /// Wait this long first
    #[arg(long, value_name = "DURATION")]
    pub after: Option<Duration>,
    /// Rank among triggers and schedules, instead of above them all
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    pub priority: Option<i64>,
    #[command(flatten)]
    pub order: Ordering,
}

#[derive(Args)]
pub struct Assignment {
    pub user: String,
    pub role: String,
    #[command(flatten)]
    pub timing: Timing,
}

#[derive(Args)]
pub struct Enabling {
    pub role: String,
    #[command(flatten)]
    pub timing: Timing,
}

#[derive(Args)]
pub struct Granting {
    pub role: String,
    /// read, write, append, execute or connect
    pub op: Op,
    pub object: String,
    #[command(flatten)]
    pub timing: Timing,
}

#[derive(Args)]
pub struct Explain {
    pub user: String,
    /// read, write, append, create, execute or connect
    pub op: Op,
    /// Or for connect, a port such as localhost:5432
    pub path: PathBuf,
    /// With this program: its absolute path, or its object
    #[arg(long, value_name = "PROGRAM")]
    pub using: Option<String>,
    /// As the file's owner; the default where it exists and the user is
    #[arg(long)]
    pub owner: bool,
    /// With these roles active; with none, any role that the user may activate
    #[arg(long = "role", short, value_name = "ROLE", value_delimiter = ',')]
    pub roles: Vec<String>,
    /// At this level; with none, any level that the user is cleared for
    #[arg(long, short)]
    pub level: Option<String>,
    /// At this time, in the policy's zone unless it has an offset
    #[arg(long, value_name = "TIME")]
    pub at: Option<String>,
    /// Ask this file instead of the daemon
    #[arg(long, value_name = "FILE")]
    pub policy: Option<String>,
    /// With --policy: the user's groups, instead of this host's
    #[arg(long = "group", value_name = "GROUP", value_delimiter = ',', requires = "policy")]
    pub groups: Vec<String>,
}

#[derive(Args)]
pub struct Source {
    /// Ask this file instead of the daemon
    #[arg(long, value_name = "FILE", global = true)]
    pub policy: Option<String>,
    /// At this time, instead of now
    #[arg(long, value_name = "TIME", global = true)]
    pub at: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum GraphFormat {
    Dot,
    Mermaid,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum TimelineFormat {
    Text,
    Svg,
}

/// Where a user is asked for, `%NAME` is any member of that group.
#[derive(Subcommand)]
pub enum Review {
    /// Who can do an operation on a path, and when
    Who { op: Op, path: PathBuf },
    /// Everything that everyone can do
    Access,
    /// The users and groups that a role is assigned to
    AssignedUsers { role: String },
    /// Those, and the ones who have it through a senior role
    AuthorizedUsers { role: String },
    /// The roles that are assigned to a user
    AssignedRoles { user: String },
    /// Those, and their juniors
    AuthorizedRoles { user: String },
    /// A role's permissions, inherited ones included
    RolePermissions { role: String },
    /// What a user can do through any of their roles
    UserPermissions { user: String },
    /// The roles that are active in a session
    SessionRoles { session: u64 },
    /// What a session can do
    SessionPermissions { session: u64 },
    /// A role's operations on one object
    RoleOperations { role: String, object: String },
    /// A user's operations on one object
    UserOperations { user: String, object: String },
    /// Grants and assignments that have not been used in a period
    Unused {
        /// From this time, or for this long back
        #[arg(long, value_name = "WHEN", default_value = "30 days")]
        since: String,
    },
    /// Users, assignments, roles and grants that will soon end for good
    Expiring {
        /// How far to look ahead
        #[arg(long, value_name = "DURATION", default_value = "30 days")]
        within: Duration,
    },
    /// What someone who controls a domain can reach in the others
    Breach { domain: String },
    /// The SSD sets, with their roles and cardinality
    Ssd { name: Option<String> },
    /// The DSD sets, with their roles and cardinality
    Dsd { name: Option<String> },
    /// The walls, and which side each user has taken
    Walls { name: Option<String> },
    /// What each role lets its holders administer
    Delegations,
    /// Each user's SSH keys
    Keys,
    /// Every route by which root could reach an object on this host; exits 1 if there is one
    Root,
}

#[derive(Args)]
pub struct Log {
    /// Keep printing what comes
    #[arg(long, short, conflicts_with = "until")]
    pub follow: bool,
    #[command(flatten)]
    pub selection: Selection,
    #[arg(long, value_name = "ID")]
    pub session: Option<u64>,
    /// This file, or anything beneath it
    #[arg(long)]
    pub path: Option<PathBuf>,
    /// Only what was refused, or would have been
    #[arg(long)]
    pub denied: bool,
    /// Only the last N
    #[arg(long, short = 'n', value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub lines: Option<u16>,
}

#[derive(Args)]
pub struct Selection {
    /// From this time, or for this long back
    #[arg(long, value_name = "WHEN")]
    pub since: Option<String>,
    /// Up to this time; a date includes its day
    #[arg(long, value_name = "WHEN")]
    pub until: Option<String>,
    /// Only what is about this user, or done by them
    #[arg(long, short)]
    pub user: Option<String>,
    #[arg(long, short)]
    pub role: Option<String>,
}

#[derive(Args)]
pub struct Report {
    #[command(flatten)]
    pub selection: Selection,
    #[arg(long, value_enum, default_value = "text")]
    pub format: ReportFormat,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ReportFormat {
    Text,
    Csv,
    Json,
    Html,
}
