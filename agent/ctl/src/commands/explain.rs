//! `explain`.

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context as _, anyhow};
use rbac_model::engine::Engine;
use rbac_model::explain::{Explanation, Question};
use rbac_model::policy::Person;
use rbac_model::time::Instant;
use rbac_protocol::Request;

use super::{Context, names, policy};
use crate::cli::Explain;
use crate::failure::{Failure, NO, Outcome, YES};
use crate::output::{Output, Tone};

pub fn explain(context: &Context, asked: Explain) -> Outcome {
    let path = std::path::absolute(&asked.path).context("cannot use the path")?;
    let answer = match asked.policy.clone() {
        Some(file) => offline(&file, asked, &path)?,
        None => {
            // With the caller's own rights, so that the answer tells of no symlink they cannot see.
            let real = rbac_host::paths::resolve(&path).unwrap_or_else(|_| without_dots(&path));
            let Explain { user, op, roles, at, .. } = asked;
            let question = rbac_protocol::Explain {
                user,
                op,
                path: real.to_string_lossy().into(),
                roles: names(roles),
                at,
            };
            context.client.call(Request::Explain(question))?
        }
    };
    context.out.report(&answer, |answer| show(&context.out, answer));
    Ok(if answer.allowed { YES } else { NO })
}

fn offline(file: &str, asked: Explain, path: &Path) -> Result<Explanation, Failure> {
    let policy = Arc::new(policy::load(file)?.policy);
    let at = asked
        .at
        .map_or_else(|| Ok(rbac_host::now()), |text| Instant::parse(&text, &policy.zone))
        .map_err(|it| anyhow!(it))?;
    let person = if asked.groups.is_empty() {
        policy::person(&asked.user)
    } else {
        Person { name: asked.user.into(), groups: names(asked.groups) }
    };
    let object = policy.object_at(&without_dots(path).to_string_lossy()).map(|(object, _)| object);
    let question = Question { person: &person, op: asked.op, object, roles: &names(asked.roles) };
    Ok(rbac_model::explain::explain(&Engine::new(policy, at), &question)?)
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
    let (tone, word) = if answer.allowed { (Tone::Good, "allowed") } else { (Tone::Bad, "denied") };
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
