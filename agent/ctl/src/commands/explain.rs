//! `explain`.

use std::path::{Component, Path, PathBuf};

use anyhow::Context as _;
use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};
use rbac_analysis::explain::{AccessQuery, Explanation, Link};
use rbac_host::accounts::Account;
use rbac_protocol::Request;
use rbac_terms::{Op, Person, Reason};

use super::{Context, names, policy};
use crate::cli::{Explain, Source};
use crate::failure::{Failure, NO, Outcome, YES};
use crate::output::{Output, Tone};

pub fn explain(context: &Context, asked: Explain) -> Outcome {
    let path = std::path::absolute(&asked.path).context("cannot use the path")?;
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
    Explain { user, op, roles, level, at, .. }: Explain,
    path: &Path,
) -> Result<Explanation, Failure> {
    // With the caller's own rights, so that the answer tells of no symlink they cannot see.
    let real = rbac_host::paths::resolve(path).unwrap_or_else(|_| without_dots(path));
    let question = rbac_protocol::Explain {
        user: user.clone(),
        op,
        path: real.to_string_lossy().into(),
        roles: names(roles),
        level,
        at,
    };
    let mut answer: Explanation = context.client.call(Request::Explain(question))?;
    if let Some(obstacle) = unix_obstacle(&user, op, &real)? {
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
        Op::Write | Op::Append => {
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
    let object = engine.policy().object_at(&without_dots(path).to_string_lossy());
    let question = AccessQuery {
        person: &person,
        op: asked.op,
        object,
        roles: &names(asked.roles),
        level: asked.level.as_deref(),
    };
    Ok(rbac_analysis::explain::explain(&engine, &question)?)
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
