//! Every key of a policy. The parser, the JSON Schema and [`remains`](super::remains()) all take
//! them from here, and a key's comment is what an editor shows for it.

use rbac_terms::{Authentication, Mode, limits};

use super::declaration::Form::*;
use super::declaration::Presence::{Main, Required, Short};
use super::declaration::*;
use crate::{Expectation, Period};

const MODES: &[(&str, Mode)] = &[("enforce", Mode::Enforce), ("audit", Mode::Audit)];
const PERIODS: Choice<Period> = Choice(&Period::NAMED);
/// An example of what a separation keeps apart.
pub const MEMBERS: &str = r#"["payer", "controller"]"#;

tables! {
    // At the top of the main file only.
    setting {
        /// The IANA zone of the schedules, such as "Europe/Berlin". Default: the host's.
        TIMEZONE = "timezone": Text;
        /// "enforce" (default), or "audit" to log what would be denied and deny nothing.
        MODE = "mode": Choice<Mode>(MODES);
        /// Besides root, sessions with one of these roles active may administer.
        ADMINS = "admins": List(&Text);
        /// Sessions with one of these roles active may read every log, report and review.
        AUDITORS = "auditors": List(&Text);
        /// How long role changes, approvals and administration are kept. Default: "400 days".
        HISTORY = "history": Text;
        /// A program and its arguments, run for each request, decision, emergency and alarm.
        NOTIFY = "notify": List(&Text);
        /// false: check at open only, not at each read and write.
        REVALIDATE = "revalidate": Flag(true);
        /// true: stop the boot if this policy is not enforced.
        REQUIRED = "required": Flag(false);
        /// Binds root too. Only a policy that the signers have signed is loaded.
        LOCK = "lock": Nested(&lock::TABLE);
        /// Whole policies to compose, by name. Their roles and objects are called DOMAIN/NAME.
        DOMAINS = "domains": ByName(&domain::TABLE);
        /// Lists of names that are one level, such as [["ops/secret", "research/geheim"]].
        SAME_LEVELS = "same_levels": StrictList(0, &StrictList(2, &Text));
        /// The assurance that it takes to keep data from going from one label to another.
        RISKS = "risks": Nested(&risk::TABLE);
        /// How hard this file's own domain is to break. Other domains' ratings go in `domains`.
        ASSURANCE = "assurance": Count(0);
    }

    // At the top of any file.
    section {
        /// Adds a grant to a role that another file defines.
        GRANTS = "grants": Nested(&further_grant::TABLE);
        /// Adds paths to an object that another file defines.
        PATHS = "paths": Nested(&further_paths::TABLE);
        /// The version of the policy language. The main file must have it.
        VERSION = "version": Exactly(1);
        /// Files that add to this policy, relative to this one, such as "policy.d/*.toml".
        INCLUDE = "include": List(&Text);
        /// Schedules by name, for any `when`.
        SCHEDULES = "schedules": ByName(&schedule::TABLE);
        /// Sets of files by name. On them, everything is denied unless a role allows it.
        OBJECTS = "objects": ByName(&object::TABLE);
        /// Roles by name.
        ROLES = "roles": ByName(&role::TABLE);
        /// Users by account name.
        USERS = "users": ByName(&user::TABLE);
        /// Unix groups by name.
        GROUPS = "groups": ByName(&group::TABLE);
        /// System services and slices by name, or `init` for systemd itself. `*` matches any part, and
        /// `.service` may be left out.
        SERVICES = "services": ByName(&service::TABLE);
        /// Static separation of duty: nobody is authorized for n or more of these.
        SSD = "ssd": Nested(&ssd::TABLE);
        /// Dynamic separation of duty: nobody has n or more of these in force.
        DSD = "dsd": Nested(&dsd::TABLE);
        /// Events that follow from other events.
        TRIGGERS = "triggers": Nested(&trigger::TABLE);
        /// Activating one of these roles bars its user from the others.
        WALLS = "walls": Nested(&wall::TABLE);
        /// Levels and categories.
        MAC = "mac": Nested(&mac::TABLE);
        /// A hierarchy edge between roles of two domains.
        MAPPINGS = "mappings": Nested(&mapping::TABLE);
        /// What must hold, or `check` fails and a reload is refused.
        TESTS = "tests": Nested(&test::TABLE);
    }

    /// A schedule's name, days and times such as "Mon..Fri 09:00-14:00", a list of schedules, or
    /// a table.
    schedule [OrText, OrList] {
        /// The recurring part: any schedule. Default: always.
        EVERY = "every": Nested(&TABLE);
        /// When the schedule starts: a date, a time in its zone, or an RFC 3339 instant.
        FROM = "from": Text;
        /// When the schedule ends. A bare date includes that day.
        UNTIL = "until": Text;
        /// Keeps the first of each few days, weeks, months or years, such as "3 weeks". It needs
        /// `from`.
        REPEAT = "repeat": Text;
        /// Dates or schedules to leave out.
        EXCEPT = "except": Nested(&TABLE);
        /// An IANA zone to use instead of the policy's.
        TIMEZONE = "timezone": Text;
        /// Ranks the whole schedule among run-time events. Without it, it is below them all.
        PRIORITY = "priority": Priority;
    }

    /// A set of files: its paths, or a table.
    object [NeedsEither([&PATHS, &TCP])] {
        /// Absolute files and directory trees. `*` matches any part of one name.
        PATHS = "paths": NonEmptyList(&Text), Short;
        /// Ports that this host's processes reach only with `connect`, such as "localhost:5432" or
        /// "192.0.2.0/24:5432".
        TCP = "tcp": NonEmptyList(&Text);
        /// Operations that need no role, except in a confined session.
        PUBLIC = "public": Nested(&public::TABLE);
        /// Instead of the policy's mode.
        MODE = "mode": Choice<Mode>(MODES);
        /// "denied" (default) logs denials; "all" logs allowed accesses too.
        AUDIT = "audit": Choice<bool>(&[("denied", false), ("all", true)]);
        /// true: connecting or sending to a Unix socket here needs `connect`.
        SOCKETS = "sockets": Flag(false);
        /// true: having read this does not stop a process's core dump.
        CORE_DUMPS = "core_dumps": Flag(false);
        /// A line that `whoami` shows to those who have a grant on the object.
        DESCRIPTION = "description": Text;
        /// The hosts on which these paths are governed. `*` stands for anything.
        HOSTS = "hosts": NonEmptyList(&Text);
    }

    lock {
        /// The public SSH keys of those who may sign a policy.
        SIGNERS = "signers": NonEmptyList(&Text), Required(r#"["ssh-ed25519 AAAA..."]"#);
        /// How many of them must sign. Default: 1.
        QUORUM = "quorum": Count(1);
        /// Instead of the policy's mode.
        MODE = "mode": Choice<Mode>(MODES);
    }

    further_paths [OrList] {
        /// The object to add to.
        OBJECT = "object": Text, Required(r#""logs""#);
        /// Absolute files and directory trees. `*` matches any part of one name.
        PATHS = "paths": List(&Text), Required(r#"["/srv/data"]"#);
    }

    /// A role: what it allows, and when and how it may be activated.
    role {
        /// A line that `whoami` shows.
        DESCRIPTION = "description": Text;
        /// For each object, the operations that the role allows.
        ALLOW = "allow": ByName(&grant::TABLE);
        /// When the role is enabled. Default: always.
        WHEN = "when": Nested(&schedule::TABLE);
        /// The roles beneath this one: names, or tables with `role`.
        JUNIORS = "juniors": Nested(&junior::TABLE);
        /// false: the role is enabled only after an event.
        ENABLED = "enabled": Flag(true);
        /// The longest that an enabling lasts, such as "5h".
        ENABLED_FOR = "enabled_for": Text;
        /// The longest that a run-time assignment lasts, such as "3 months".
        ASSIGNED_FOR = "assigned_for": Text;
        /// The longest that a run-time grant lasts, such as "1h".
        GRANTED_FOR = "granted_for": Text;
        /// The most users that the role may have: a number, `count` with `when`, or a list of
        /// those.
        MAX_USERS = "max_users": Nested(&max_users::TABLE);
        /// Limits in one pool for all the role's users.
        LIMITS = "limits": Nested(&limit::TABLE);
        /// Each user's default limits.
        USER_LIMITS = "user_limits": Nested(&limit::TABLE);
        /// Other people must approve each activation.
        APPROVAL = "approval": Nested(&approval::TABLE);
        /// Each activation needs a reason with a match for this regular expression in it. true takes
        /// any.
        REASON = "reason": Either(&Flag(false), &Text);
        /// Each activation needs proof of who is asking: an SSH signature, or what PAM asks for.
        AUTHENTICATE = "authenticate":
            Choice<Authentication>(&[("key", Authentication::Key), ("pam", Authentication::Pam)]);
        /// The run-time events that the role's holders may raise: a table, or a list of them.
        ADMINISTERS = "administers": Nested(&delegation::TABLE);
        /// "deny" (default), or "kill" to end the session's processes too.
        ON_EXPIRY = "on_expiry": Choice<bool>(&[("deny", false), ("kill", true)]);
        /// The hosts on which the role can be activated or inherited. `*` stands for anything.
        HOSTS = "hosts": NonEmptyList(&Text);
    }

    /// An operation, a table of `ops` and what they are for, or a list of those.
    public [OrList] {
        OPS as in grant;
        USING as in grant;
        OWNER as in grant;
    }

    /// An operation, a table of `ops` and what they are for, or a list of those.
    grant [OrList] {
        /// The operations to allow. A script needs `read` as well as `execute`.
        OPS = "ops": List(&Operation), Main(r#"["read"]"#);
        /// When the grant holds. Default: always.
        WHEN = "when": Nested(&schedule::TABLE);
        /// Only while the process runs a binary from one of these objects.
        USING = "using": NonEmptyList(&Text);
        /// true: only on files that the session's user owns.
        OWNER = "owner": Flag(false);
    }

    further_grant [OrList] {
        /// The role to add to.
        ROLE = "role": Text, Required(r#""nurse""#);
        /// The object that the grant is on.
        OBJECT = "object": Text, Required(r#""charts""#);
        /// The operations to allow. A script needs `read` as well as `execute`.
        OPS = "ops": List(&Operation), Required(r#"["read"]"#);
        WHEN as in grant;
        USING as in grant;
        OWNER as in grant;
    }

    junior [OrList] {
        /// The junior role.
        ROLE = "role": Text, Main(r#""nurse""#);
        /// Whether the senior inherits the junior's permissions, may activate it, or both
        /// (default).
        KIND = "kind": Choice<(bool, bool)>(
            &[("both", (true, true)), ("inherit", (true, false)), ("activate", (false, true))]
        );
        /// "strong" (default): the senior loses the junior's permissions outside the junior's
        /// window. "weak": it keeps them.
        RESTRICTION = "restriction": Choice<bool>(&[("strong", true), ("weak", false)]);
        /// When the edge holds. Default: always.
        WHEN = "when": Nested(&schedule::TABLE);
    }

    max_users [OrList] {
        /// The most users.
        COUNT = "count": Count(0), Main("5");
        /// When the bound holds. Default: always.
        WHEN = "when": Nested(&schedule::TABLE);
    }

    /// A table of limits, or a list that all apply. A role's `limits` are one pool for all its
    /// users, `user_limits` are each user's default, and an assignment's `limits` replace those
    /// key by key.
    limit [OrList, AtMost(limits::LIMITS)] {
        /// The active time in all, such as "8h". Not in months or years.
        TOTAL_TIME = "total_time": Text;
        /// The longest that one activation lasts, such as "3h".
        PER_ACTIVATION = "per_activation": Text;
        /// The most activations.
        ACTIVATIONS = "activations": Count(0);
        /// The most activations at one time.
        CONCURRENT = "concurrent": Count(0);
        /// The period after which the counts start again: hour, day, week (from Monday), month,
        /// year, or a schedule that has gaps.
        PER = "per": Either(&PERIODS, &schedule::TABLE);
        /// The table counts and binds only in this window.
        WHEN = "when": Nested(&schedule::TABLE);
    }

    approval {
        /// An approver must have one of these roles in force.
        BY = "by": NonEmptyList(&Text), Required(r#"["controller"]"#);
        /// How many people must approve. Default: 1.
        COUNT = "count": Count(1);
        /// How long a request may wait, and again how long its approval is good. Default: "1h".
        EXPIRES = "expires": Text;
        /// Whoever is assigned one of these roles needs no approval, for as long as that lasts.
        UNLESS = "unless": List(&Text);
        /// The longest that a user may take the role with no approval, to be reviewed afterwards.
        EMERGENCY = "emergency": Text;
    }

    test [OrList] {
        /// A user, a %group or a service.
        USER = "user": Text, Required(r#""ann""#);
        /// The user's groups. Default: those that this host gives the account.
        GROUPS = "groups": List(&Text);
        /// An operation and a path, or `connect` and a port.
        ACCESS = "access": Text, Required(r#""read /srv/uploads/x""#);
        /// The object of the program that makes the access. Default: none that a grant names.
        USING = "using": Text;
        /// true: the user owns the file.
        OWNER = "owner": Flag(false);
        /// The time to test at. Default: every time from now on.
        AT = "at": Text;
        /// "allow", "approval" if it takes one, or "deny".
        EXPECT = "expect": Choice<Expectation>(&[
            ("allow", Expectation::Allow),
            ("approval", Expectation::Approval),
            ("deny", Expectation::Deny),
        ]), Required(r#""deny""#);
    }

    delegation [OrList] {
        /// Roles to assign and deassign.
        ASSIGN = "assign": List(&Text);
        /// Roles to enable and disable.
        ENABLE = "enable": List(&Text);
        /// Names for `rbacctl event`. `*` matches any part.
        EVENTS = "events": List(&Text);
        /// To whom `assign` applies: users, %groups and services. Default: every user, and no
        /// service.
        USERS = "users": NonEmptyList(&Text);
        /// An event must be over this long after it is raised, such as "12h". Default: no bound.
        FOR = "for": Text;
        /// Roles that a delegate may gain through this delegation.
        GAIN = "gain": List(&Text);
    }

    /// A user's roles.
    user [Dotted] {
        /// The roles that are assigned: names, or tables with `role`.
        ROLES = "roles": Nested(&assignment::TABLE);
        /// Roles that are active from login, and in `rbacctl run` without --role.
        DEFAULT = "default": List(&Text);
        /// true: no file but those that the roles allow.
        CONFINED = "confined": Flag(false);
        /// The date or instant before which the user has no role, even from a group or an event.
        FROM = "from": Text;
        /// When all the user's roles end, also those from groups and events. A bare date includes
        /// that day.
        UNTIL = "until": Text;
        /// The user's SSH public keys, as in authorized_keys.
        KEYS = "keys": List(&Text);
    }

    /// The roles of a Unix group's members.
    group [Dotted] {
        ROLES as in user;
        DEFAULT as in user;
        CONFINED as in user;
        /// The date or instant at which these roles start.
        FROM = "from": Text;
        /// When these roles end. A bare date includes that day.
        UNTIL = "until": Text;
        /// A key is one person's.
        KEYS = "keys": Misplaced;
    }

    /// The roles of every process of a systemd unit.
    service [Dotted] {
        ROLES as in user;
        CONFINED as in user;
    }

    assignment [OrList] {
        /// The role to assign.
        ROLE = "role": Text, Main(r#""nurse""#);
        /// When the assignment holds. Default: always.
        WHEN = "when": Nested(&schedule::TABLE);
        /// Limits for this assignment, which replace the role's `user_limits` key by key.
        LIMITS = "limits": Nested(&limit::TABLE);
        /// The hosts on which the assignment holds. It does not go with `limits`. `*` stands for
        /// anything.
        HOSTS = "hosts": NonEmptyList(&Text);
    }

    ssd [OrList, NeedsEither([&ROLES, &PERMISSIONS])] {
        /// The roles to keep apart.
        ROLES = "roles": StrictList(2, &Text);
        /// Instead of `roles`: permissions to keep apart, such as "write on orders".
        PERMISSIONS = "permissions": StrictList(2, &Text);
        /// How many of them are too many. Default: 2.
        N = "n": Count(2);
        /// A name for messages and `rbacctl review`.
        NAME = "name": Text;
        /// When the constraint holds. Default: always.
        WHEN = "when": Nested(&schedule::TABLE);
        /// "assign" (default), or "enable": the roles are never enabled together, whoever has them.
        ON = "on": Choice<bool>(&[("assign", false), ("enable", true)]);
        /// Users who count as one person. Everyone else is bound as usual.
        USERS = "users": StrictList(2, &Text);
    }

    dsd [OrList] {
        /// The roles to keep apart.
        ROLES = "roles": StrictList(2, &Text), Required(MEMBERS);
        N as in ssd;
        NAME as in ssd;
        WHEN as in ssd;
        /// Over all of a user's sessions (default), or within one session.
        SCOPE = "scope": Choice<bool>(&[("user", false), ("session", true)]);
        /// Keeps the roles apart for a whole period: hour, day, week (from Monday), month, year,
        /// or a schedule that has gaps.
        PER = "per": Either(&PERIODS, &schedule::TABLE);
    }

    wall [OrList] {
        /// The sides of the wall.
        ROLES = "roles": StrictList(2, &Text), Required(MEMBERS);
        NAME as in ssd;
        /// The bar ends this long after the last activation ends, such as "2 years". Default:
        /// never.
        LAPSES = "lapses": Text;
    }

    trigger [OrList] {
        /// The event to wait for, such as "activate doctor for doc1" or "event NAME".
        ON = "on": Text, Required(r#""enable nurse""#);
        /// Conditions that must hold, such as "enabled nurse". `not` negates one.
        IF = "if": List(&Text);
        /// The events to raise, such as "enable trainee". None can be an activation.
        DO = "do": List(&Text), Required(r#""enable trainee""#);
        /// How long to wait first, such as "1h".
        AFTER = "after": Text;
        /// How long the events last, such as "5h".
        FOR = "for": Text;
        /// Ranks the events among others. Default: 0.
        PRIORITY = "priority": Priority;
    }

    mac {
        /// Levels by name, each with those that it dominates.
        LEVELS = "levels": ByName(&List(&Text));
        /// The categories that a label may have.
        CATEGORIES = "categories": List(&Text);
        /// Each object's label: a level, alone or with categories, such as "secret:finance".
        OBJECTS = "objects": ByName(&Text);
        /// Each user's clearance.
        CLEARANCES = "clearances": ByName(&clearance::TABLE);
        /// "liberal" (default): write at or above the session's level. "strict": only at it.
        STAR = "star": Choice<bool>(&[("liberal", false), ("strict", true)]);
    }

    /// A level, alone or with categories, such as "secret:hr,finance".
    clearance [OrText, Dotted] {}

    /// The domain's policy file, or a table.
    domain {
        /// The domain's policy file, relative to this one.
        POLICY = "policy": Text, Main(r#""lab.toml""#);
        /// How hard the domain is to break. Once one domain states it, the others count as 0.
        ASSURANCE = "assurance": Count(0);
    }

    mapping [OrList] {
        /// The senior role, such as "research/scientist".
        FROM = "from": Text, Required(r#""clinic/doctor""#);
        /// The junior role, such as "ops/reader".
        TO = "to": Text, Required(r#""lab/analyst""#);
        KIND as in junior;
        RESTRICTION as in junior;
        WHEN as in junior;
        /// false: not for those who reach `from` through another mapping.
        TRANSITIVE = "transitive": Flag(true);
    }

    risk [OrList] {
        /// The label that data must not leave.
        FROM = "from": Text, Required(r#""secret""#);
        /// The label that it must not reach.
        TO = "to": Text, Required(r#""public""#);
        /// The assurance that this takes. Without an entry: the most steps between the two.
        NEEDS = "needs": Count(0), Required("2");
    }
}
