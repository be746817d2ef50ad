//! `sign`.

use std::sync::Arc;

use anyhow::{Context as _, anyhow};
use rbac_host::policy_files::RegularFiles;
use rbac_policy::load::Loaded;
use rbac_policy::signatures::{self, NAMESPACE};
use rbac_policy::{Policy, keys};
use rbac_protocol::Request;
use rbac_terms::{Name, Signature};
use serde_json::json;

use super::{Context, diff, policy};
use crate::cli::Signing;
use crate::failure::{Failure, Outcome, YES};
use crate::proving::signing::Signer;

pub fn sign(context: &Context, file: &str, against: Option<&str>, signing: &Signing) -> Outcome {
    let (out, now) = (&context.out, rbac_host::now());
    let path = std::path::absolute(file).context("cannot find the policy")?.display().to_string();
    let (Loaded { policy, mut snapshot, .. }, _) = policy::load_checked(out, &path)?;
    let old = earlier(context, against)?;
    if !out.is_json {
        if old.is_none() {
            out.line("compared with no policy at all; --against names the one that it replaces");
        }
        let empty = Policy::empty(policy.zone.clone());
        diff::compare(out, old.as_deref().unwrap_or(&empty), &policy, now);
    }

    let locks = Vec::from_iter(old.iter().flat_map(|it| &it.lock).chain(&policy.lock));
    let signers = locks.iter().flat_map(|lock| &lock.signers).map(|key| key.fingerprint.clone());
    // The lock that counts may be one that is not known here.
    let accepted: Vec<Name> = signers.filter(|_| signing.key.is_none()).collect();
    if accepted.is_empty() && signing.key.is_none() {
        return Err(anyhow!("no lock here says who signs; name your key with --key").into());
    }
    let (digest, time) = (signatures::digest_of(&snapshot), now.timestamp().to_string());
    let signer = Signer { out, namespace: NAMESPACE, text: &signatures::statement(&digest, &time) };
    let armored = signer.sign("the lock", &accepted, signing.key.as_deref())?.trim().to_owned();

    let key = keys::claimed_by(&armored).context("the signature is malformed")?;
    snapshot.signatures = signatures::read(&snapshot, &mut RegularFiles);
    snapshot.signatures.retain(|it| keys::claimed_by(&it.armored).as_ref() != Some(&key));
    snapshot.signatures.push(Signature { time, armored });
    let target = signatures::file_of(&path);
    rbac_host::files::replace(target.as_ref(), signatures::written(&snapshot).as_bytes(), 0o644)
        .with_context(|| format!("cannot write {target}"))?;

    if !locks.is_empty() && !locks.iter().flat_map(|it| &it.signers).any(|it| it.fingerprint == key)
    {
        out.complain(&format!("warning: {key} is not among the signers"));
    }
    let standing = locks.first().map(|lock| (lock.signers_of(&snapshot).len(), lock.quorum));
    let (signed, quorum) = standing.unzip();
    let report =
        json!({ "policy": digest, "file": target, "key": key, "signed": signed, "quorum": quorum });
    out.report(&report, |_| {
        let count = standing
            .map(|(signed, quorum)| format!("; {target} has {signed} of the {quorum} needed"));
        out.line(&format!("signed policy {digest} with {key}{}", count.unwrap_or_default()));
    });
    Ok(YES)
}

fn earlier(context: &Context, against: Option<&str>) -> Result<Option<Arc<Policy>>, Failure> {
    if let Some(file) = against {
        return Ok(Some(Arc::new(policy::load(file)?.policy)));
    }
    let export = context.client.call(Request::Export).ok();
    Ok(export.and_then(|it| policy::engine_of(&it).ok()).map(|engine| engine.policy().clone()))
}
