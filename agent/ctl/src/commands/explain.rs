//! `explain`.

use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use anyhow::Context as _;
use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};
use rbac_analysis::explain::{AccessQuery, Explanation, Link, circumstances_of};
use rbac_host::accounts::Account;
use rbac_policy::{BuiltIn, Object, Policy, port_asked};
use rbac_protocol::Request;
use rbac_terms::{ObjectId, Op, Person, Reason};

use super::{Context, names, policy};
use crate::cli::{Explain, Source};
use crate::failure::{Failure, NO, Outcome, YES};
use crate::output::{Output, Tone};

pub fn explain(context: &Context, asked: Explain) -> Outcome {
    let path = match port_asked(asked.op, &asked.path.to_string_lossy()) {
        Some(_) => asked.path.clone(),
        None => std::path::absolute(&asked.path).context("cannot use the path")?,
    };
    let answer = if asked.policy.is_some() {
        offline(context, asked, &path)?
    } else {
        live(context, asked, &path)?
    };
    context.out.report(&answer, |answer| show(&context.out, answer));
    Ok(if answer.allowed { YES } else { NO })
}

fn live(
    context: &Context,
    Explain { user, op, roles, level, at, using, owner, .. }: Explain,
    path: &Path,
) -> Result<Explanation, Failure> {
    // With the caller's own rights, so that the answer tells of no symlink they cannot see.
    let resolve = |path: &Path| match path.is_absolute() {
        true => rbac_host::paths::resolve(path).unwrap_or_else(|_| without_dots(path)),
        false => path.to_owned(),
    };
    let real = resolve(path);
    let file =
        real.ancestors().take(2).find_map(|it| it.metadata().ok()).filter(|_| real.is_absolute());
    let is_owner = file
        .zip(Account::by_name(&user).ok().flatten())
        .is_some_and(|(file, user)| file.uid() == user.uid());
    let question = rbac_protocol::Explain {
        user: user.clone(),
        op,
        path: real.to_string_lossy().into(),
        using: using.map(|it| resolve(it.as_ref()).to_string_lossy().into()),
        owner: owner || is_owner,
        roles: names(roles),
        level,
        at,
    };
    let mut answer: Explanation = context.client.call(Request::Explain(question))?;
    if real.is_absolute()
        && let Some(obstacle) = unix_obstacle(&user, op, &real)?
    {
        if answer.allowed {
            answer.allowed = false;
            answer.reason = Reason::UnixPermissions.name().into();
            answer.summary = "the policy allows it, but Unix permissions do not".into();
            answer.remedy = Some(
                "change the mode, the owner or the ACL; rbacd only ever takes access away".into(),
            );
        }
        answer.chain.push(Link { holds: false, text: obstacle });
    }
    Ok(answer)
}

/// Asks the kernel as that user, so ACLs count too; `access` passes none of the hooks. For
/// another user it takes on their ids for good, so it comes last.
fn unix_obstacle(user: &str, op: Op, path: &Path) -> anyhow::Result<Option<String>> {
    let Some(account) = Account::by_name(user)? else { return Ok(None) };
    if nix::unistd::getuid().as_raw() != account.uid() {
        if !nix::unistd::geteuid().is_root() {
            return Ok(None);
        }
        account.assume().context("cannot take on the user's ids")?;
    }
    let is_refused = |path: &Path, mode| {
        matches!(access(path, mode), Err(Errno::EACCES | Errno::EROFS | Errno::EPERM))
    };
    let mut directories: Vec<&Path> = path.ancestors().skip(1).collect();
    directories.reverse();
    if let Some(closed) =
        directories.into_iter().find(|directory| is_refused(directory, AccessFlags::X_OK))
    {
        return Ok(Some(format!("Unix permissions do not let {user} enter {}", closed.display())));
    }
    let (target, mode) = match op {
        Op::Read => (path, AccessFlags::R_OK),
        Op::Execute => (path, AccessFlags::X_OK),
        Op::Connect => (path, AccessFlags::W_OK),
        Op::Write | Op::Append | Op::Create => {
            (path.ancestors().find(|it| it.exists()).unwrap_or(path), AccessFlags::W_OK)
        }
    };
    Ok(is_refused(target, mode)
        .then(|| format!("Unix permissions do not let {user} {op} {}", target.display())))
}

fn offline(context: &Context, asked: Explain, path: &Path) -> Result<Explanation, Failure> {
    let engine = policy::engine(context, &Source { policy: asked.policy, at: asked.at })?;
    let person = if asked.groups.is_empty() {
        policy::person(engine.policy(), &asked.user)
    } else {
        Person { name: asked.user.into(), groups: names(asked.groups) }
    };
    let object = object_asked(engine.policy(), asked.op, path)?;
    let at_path = |path: &Path| engine.policy().object_at(&without_dots(path).to_string_lossy());
    let question = AccessQuery {
        person: &person,
        op: asked.op,
        object,
        circumstances: circumstances_of(
            engine.policy(),
            asked.using.as_deref(),
            asked.owner,
            at_path,
        )?,
        roles: &names(asked.roles),
        level: asked.level.as_deref(),
    };
    Ok(rbac_analysis::explain::explain(&engine, &question)?)
}

/// By the policy alone.
pub fn object_asked(policy: &Policy, op: Op, target: &Path) -> anyhow::Result<Option<ObjectId>> {
    if let Some(port) = port_asked(op, &target.to_string_lossy()) {
        return Ok(policy.object_with(port.map_err(|it| anyhow::anyhow!("{}", it.message))?));
    }
    if let Some(built_in) =
        BuiltIn::ALL.into_iter().find(|it| target == it.name()).and_then(|it| policy.built_in(it))
    {
        return Ok(Some(built_in));
    }
    let path = without_dots(&std::path::absolute(target).context("cannot use the path")?);
    let has_only_ports = |it: &Object| op == Op::Connect && !it.sockets && it.governs(op);
    Ok(policy.object_at(&path.to_string_lossy()).filter(|it| !has_only_ports(&policy.objects[*it])))
}

pub fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for component in path.components() {
        match component {
            Component::ParentDir => drop(plain.pop()),
            other => plain.push(other),
        }
    }
    plain
}

fn show(out: &Output, answer: &Explanation) {
    let (tone, word) = match (answer.allowed, answer.needs_approval) {
        (true, true) => (Tone::Wary, "only with approval"),
        (true, false) => (Tone::Good, "allowed"),
        (false, _) => (Tone::Bad, "denied"),
    };
    out.marked(tone, word, &format!(": {} [{}]", answer.summary, answer.reason));
    for link in &answer.chain {
        let (tone, mark) =
            if link.holds { (Tone::Good, "  yes  ") } else { (Tone::Bad, "  NO   ") };
        out.marked(tone, mark, &link.text);
    }
    if let Some(remedy) = &answer.remedy {
        out.line(&format!("  next: {remedy}"));
    }
}
