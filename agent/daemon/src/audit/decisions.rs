//! From what a hook reported to an audit record.

use std::collections::HashMap;
use std::ffi::OsString;
use std::net::{Ipv6Addr, SocketAddr};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use rbac_analysis::explain::denying_rule;
use rbac_common::{Action, Cause, Endpoint, Event, Names, Ops, Report, Verdict};
use rbac_compile::ops_in;
use rbac_engine::Engine;
use rbac_host::mounts::Mount;
use rbac_policy::only;
use rbac_terms::{Instant, ObjectId, Op, Reason};

use super::Record;

/// What turns the kernel's names into the administrator's.
pub struct Legend<'a> {
    /// The objects by their labels.
    pub labels: &'a HashMap<u64, ObjectId>,
    pub mounts: &'a [Mount],
    pub object_at: &'a dyn Fn(&Path) -> Option<ObjectId>,
    /// Whether a policy path goes on beneath this one.
    pub leads_on: &'a dyn Fn(&Path) -> bool,
}

/// The active roles that have allowed an access, with commas.
pub struct Via {
    pub roles: String,
    /// They were being ended just then.
    pub is_late: bool,
}

pub fn roles_behind(event: &Event, engine: &Engine, labels: &HashMap<u64, ObjectId>) -> String {
    let (session, view) = (engine.state().sessions.get(&event.session), engine.view());
    let Some((session, object)) = session.zip(labels.get(&event.label)) else {
        return String::new();
    };
    let (holder, mut ops, now) = (engine.entitlement(&session.user), ops_of(event), engine.now());
    ops.extend(ops.iter().any(|op| matches!(op, Op::Write | Op::Append)).then_some(Op::Create));
    let active = session.activations.iter().filter_map(|it| view.policy.roles.id(&it.role));
    view.policy
        .role_names(active.filter(|role| {
            let mut inherited =
                holder.in_force(only(*role)).into_iter().filter(|it| it.1.contains(now));
            inherited
                .any(|(role, _)| ops.iter().any(|op| view.allows(role, *op, *object).contains(now)))
        }))
        .replace(", ", ",")
}

/// `engine` stands at the time of the event.
pub fn record(
    Report { event, .. }: &Report,
    new_name: Option<&Names>,
    via: Option<&Via>,
    engine: &Engine,
    labels: &HashMap<u64, ObjectId>,
    mounts: &[Mount],
) -> Record {
    let session = engine.state().sessions.get(&event.session);
    let is_trace = event.cause == Cause::OtherSession as u32;
    let object = labels.get(&event.label).copied().filter(|_| !is_trace);
    let ops = ops_of(event);
    let is_denial = event.verdict != Verdict::AllowAndLog as u32;
    let reason = match (object, session) {
        _ if !is_denial => "allowed".into(),
        _ if event.cause == Cause::CrossesObjects as u32 => "crosses-objects".into(),
        _ if event.cause == Cause::OtherSession as u32 => "other-session".into(),
        _ if event.cause == Cause::OtherProgram as u32 => "other-program".into(),
        _ if event.cause == Cause::Unmediated as u32 => "unmediated".into(),
        _ if event.cause == Cause::Traced as u32 => "traced".into(),
        _ if event.cause == Cause::HasRead as u32 => "has-read".into(),
        _ if event.cause == Cause::Unfollowed as u32 => "unfollowed".into(),
        _ if event.cause == Cause::Unrecorded as u32 => "unrecorded".into(),
        (Some(object), Some(session)) => denying_rule(engine, session, &ops, object).name().into(),
        (Some(_), None) => "no-session".into(),
        (None, _) if event.label == 0 => Reason::Confined.name().into(),
        (None, _) => Reason::UnknownObject.name().to_owned(),
    };
    let object_name = object
        .map_or(if event.label == 0 || is_trace { "none" } else { "unknown" }, |id| {
            engine.policy().objects.name(id)
        });
    let roles: Vec<&str> =
        session.iter().flat_map(|it| it.activations.iter()).map(|it| &*it.role).collect();
    let names: Vec<&str> = ops.iter().map(|op| op.name()).collect();
    let (action, file) = (action_of(event), file_of(event, mounts));
    let new_path = new_name.map(|it| path(it, mounts));
    let via = via.filter(|it| !it.roles.is_empty());

    let record = Record::decision(
        is_denial,
        &if names.is_empty() { action.into() } else { names.join(" ") },
        action,
    )
    .word("scontext", if roles.is_empty() { "none".into() } else { roles.join(",") })
    .word("tcontext", object_name)
    .word("tclass", class(event))
    .number("permissive", event.verdict == Verdict::WouldDeny as u32)
    .number("uid", event.uid)
    .number("sauid", session.map_or(event.uid, |it| it.uid))
    .number("spid", event.pid)
    .number("rbac_sid", event.session)
    .quoted("comm", until_nul(&event.comm))
    .quoted("acct", session.map_or("", |it| &it.user))
    .quoted("path", file.as_os_str().as_bytes())
    .quoted("exe", path(&event.exe, mounts).as_os_str().as_bytes())
    .word("terminal", until_nul(&event.terminal))
    .quoted_if_any("new_path", new_path.as_ref().map(|it| it.as_os_str().as_bytes()))
    .text("via", via.map_or("", |it| &it.roles))
    .text("late", if via.is_some_and(|it| it.is_late) { "yes" } else { "" });
    with_other_process(record, event, engine)
        .word("reason", reason)
        .result(event.verdict != Verdict::Deny as u32)
        .at(Instant(event.wall))
}

/// The target of a trace, or the debugger that keeps a role from being used.
fn with_other_process(record: Record, event: &Event, engine: &Engine) -> Record {
    if event.cause == Cause::Traced as u32 {
        record.number("tracer_pid", event.other_pid)
    } else if event.cause == Cause::OtherProgram as u32 {
        record.number("opid", event.other_pid)
    } else if event.cause == Cause::OtherSession as u32 {
        let user = engine.state().sessions.get(&event.label).map_or("", |it| &it.user);
        record
            .number("opid", event.other_pid)
            .number("rbac_osid", event.label)
            .quoted("oacct", user)
    } else {
        record
    }
}

pub(super) fn action_of(event: &Event) -> &'static str {
    Action::NAMES.get(event.action as usize).copied().unwrap_or("unknown")
}

pub(super) fn file_of(event: &Event, mounts: &[Mount]) -> PathBuf {
    if event.action == Action::Sysctl as u32 {
        rbac_host::readiness::FTRACE_SWITCH.into()
    } else if is_tcp(event) {
        let Endpoint { address: [high, low], port } =
            bytemuck::pod_read_unaligned(&event.file.bytes[..size_of::<Endpoint>()]);
        let address = Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low));
        SocketAddr::new(address.to_canonical(), port as u16).to_string().into()
    } else {
        path(&event.file, mounts)
    }
}

fn is_tcp(event: &Event) -> bool {
    [Action::ConnectTcp, Action::SendTcp, Action::ReceiveTcp]
        .iter()
        .any(|it| *it as u32 == event.action)
}

pub(super) fn ops_of(event: &Event) -> Vec<Op> {
    ops_in(Ops(event.ops)).collect()
}

fn class(event: &Event) -> &'static str {
    match event.mode & libc::S_IFMT {
        _ if [Action::Trace as u32, Action::Dump as u32].contains(&event.action) => "process",
        _ if is_tcp(event) => "tcp_socket",
        0 if event.action >= Action::Bpf as u32 => "system",
        libc::S_IFDIR => "dir",
        libc::S_IFLNK => "lnk_file",
        libc::S_IFCHR => "chr_file",
        libc::S_IFBLK => "blk_file",
        libc::S_IFIFO => "fifo_file",
        libc::S_IFSOCK => "sock_file",
        _ if event.action == Action::Mkdir as u32 => "dir",
        _ => "file",
    }
}

/// Starts with `...` where its beginning is not known. In bytes, since a `Path` would be parsed at each
/// step, and that was half the cost of a record.
pub(super) fn path(names: &Names, mounts: &[Mount]) -> PathBuf {
    let bytes = names.bytes.get(..names.length as usize).unwrap_or_default();
    let mut from_root = Vec::with_capacity(bytes.len());
    for name in bytes.rsplit(|byte| *byte == 0).filter(|it| !it.is_empty()) {
        from_root.push(b'/');
        from_root.extend_from_slice(name);
    }
    let mut mounts =
        mounts.iter().filter(|mount| names.complete != 0 && mount.device == names.device);
    let shown = mounts.find_map(|mount| {
        let [root, point] = [&mount.root, &mount.point].map(|it| it.as_os_str().as_bytes());
        let rest = from_root.strip_prefix(root.strip_suffix(b"/").unwrap_or(root))?;
        match rest {
            [] => Some(point.to_vec()),
            [b'/', ..] => Some([point.strip_suffix(b"/").unwrap_or(point), rest].concat()),
            _ => None,
        }
    });
    let unplaced = || if bytes.is_empty() { b"?".into() } else { [b"...", &*from_root].concat() };
    OsString::from_vec(shown.unwrap_or_else(unplaced)).into()
}

pub(super) fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|byte| *byte == 0).next().unwrap_or_default()
}
