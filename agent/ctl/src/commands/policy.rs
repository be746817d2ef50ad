//! The policy that a question is put to, and `check`.

use std::sync::Arc;

use anyhow::{Context as _, anyhow};
use rbac_analysis::{lint, testing};
use rbac_engine::{Engine, State};
use rbac_host::accounts::Account;
use rbac_host::policy_files::Writers;
use rbac_host::zones::HostZones;
use rbac_policy::Policy;
use rbac_policy::delegation::chains_in;
use rbac_policy::load::{Loaded, load_despite_cascades};
use rbac_protocol::Request;
use rbac_protocol::reports::Export;
use rbac_terms::{Diagnostic, Instant, Person};
use serde_json::json;

use super::Context;
use crate::cli::Source;
use crate::failure::{Failure, NO, Outcome, YES};
use crate::output::{Output, Tone, counted};

/// A file that cannot be read is a failure, not an invalid policy.
pub fn load(file: &str) -> Result<Loaded, Failure> {
    std::fs::metadata(file).with_context(|| format!("cannot read {file}"))?;
    Ok(rbac_policy::load::load(
        file,
        &mut Writers::Anyone,
        &HostZones::default(),
        rbac_host::now(),
    )?)
}

pub fn instant(at: Option<&str>, policy: &Policy) -> Result<Instant, Failure> {
    Ok(at
        .map_or_else(|| Ok(rbac_host::now()), |text| Instant::parse(text, &policy.zone))
        .map_err(|it| anyhow!(it))?)
}

/// The file's policy alone, or else the daemon's with its sessions and run-time events.
pub fn engine(context: &Context, source: &Source) -> Result<Engine, Failure> {
    if let Some(file) = &source.policy {
        let policy = Arc::new(load(file)?.policy);
        return Ok(Engine::new(policy.clone(), instant(source.at.as_deref(), &policy)?));
    }
    let engine = engine_of(&context.client.call(Request::Export)?)?;
    Ok(match &source.at {
        Some(at) => engine.as_of(instant(Some(at), engine.policy())?),
        None => engine,
    })
}

/// Like [`engine`], for the commands that help to mend a cascade. Its errors are printed.
pub fn engine_despite_cascades(context: &Context, source: &Source) -> Result<Engine, Failure> {
    let Some(file) = &source.policy else { return engine(context, source) };
    std::fs::metadata(file).with_context(|| format!("cannot read {file}"))?;
    let Loaded { policy, report, .. } =
        load_despite_cascades(file, &mut Writers::Anyone, &HostZones::default(), rbac_host::now())?;
    if report.has_errors() {
        context.out.diagnostics(&report.diagnostics());
    }
    let at = instant(source.at.as_deref(), &policy)?;
    Ok(Engine::new(Arc::new(policy), at))
}

pub fn engine_of(export: &Export) -> Result<Engine, Failure> {
    let mut state = State::default();
    for (table, key, value) in &export.state {
        state
            .insert_row(table, key, value)
            .map_err(|error| anyhow!("cannot understand rbacd: {error}"))?;
    }
    let mut loaded =
        rbac_policy::load::restore(&export.policy, None, &HostZones::default(), state.now())?;
    loaded.respell(&export.spellings, state.now());
    export.host.iter().for_each(|host| loaded.policy.place_on(host, &export.former_hosts));
    Ok(Engine::restore(Arc::new(loaded.policy), state))
}

/// With this host's groups, if it has such an account. `%NAME` is any member of a group, and a
/// unit is its entry in `[services]`.
pub fn person(policy: &Policy, user: &str) -> Person {
    if let Some(entry) = policy.service_of(user) {
        return Person::named(entry);
    }
    if let Some(group) = user.strip_prefix('%') {
        return Person::any_member_of(group);
    }
    let groups = Account::by_name(user).ok().flatten().map(|account| account.person.groups);
    Person { name: user.into(), groups: groups.unwrap_or_default() }
}

/// Loads the file, runs its tests, and prints the warnings.
pub fn load_checked(out: &Output, file: &str) -> Result<(Loaded, Vec<Diagnostic>), Failure> {
    let mut loaded = load(file)?;
    let (Loaded { policy, report, .. }, now) = (&mut loaded, rbac_host::now());
    lint::all(policy, now, report);
    lint::lockout(
        policy,
        &lint::Vital::usual(rbac_host::DEFAULT_POLICY, rbac_host::c_library()),
        report,
    );
    testing::run(policy, now, |user| person(policy, user), report);
    let diagnostics = report.diagnostics();
    if report.has_errors() {
        return Err(diagnostics.into());
    }
    out.diagnostics(&diagnostics);
    Ok((loaded, diagnostics))
}

pub fn check(out: &Output, file: &str, is_strict: bool) -> Outcome {
    let (Loaded { policy, .. }, diagnostics) = load_checked(out, file)?;
    let sizes = [
        (policy.objects.len(), "object"),
        (policy.roles.len(), "role"),
        (policy.users.len(), "user"),
        (policy.groups.len(), "group"),
    ];
    let [objects, roles, users, groups] = sizes.map(|(count, _)| count);
    let (services, tests) = (policy.services.len(), policy.evidence.tests.len());
    let chains = chains_in(&policy, rbac_host::now());
    let summary = json!({ "valid": true, "objects": objects, "roles": roles, "users": users, "groups": groups, "services": services, "tests": tests, "diagnostics": diagnostics, "chains": chains });
    out.report(&summary, |_| {
        for chain in &chains {
            let (tone, word) =
                if chain.is_allowed { (Tone::Wary, "allowed") } else { (Tone::Good, "refused") };
            out.marked(tone, word, &format!(" as {}: {}", chain.delegation, chain.describe()));
        }
        let sizes = sizes
            .into_iter()
            .chain([(services, "service"), (tests, "test")].into_iter().filter(|it| it.0 > 0));
        let sizes = sizes.map(|(count, noun)| counted(count, noun)).collect::<Vec<_>>().join(", ");
        out.marked(
            Tone::Good,
            "valid",
            &format!(": {sizes}; {}", counted(diagnostics.len(), "warning")),
        );
    });
    Ok(if is_strict && !diagnostics.is_empty() { NO } else { YES })
}
