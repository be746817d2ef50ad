//! `run` and `shell`.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Context as _;
use nix::unistd::{Uid, User};
use rbac_host::accounts::Account;
use rbac_protocol::{Open, Request, reports};

use super::{Context, sessions, sudo, wanted};
use crate::cli::NewSession;
use crate::failure::Outcome;

const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

/// With no `words`, the user's shell. Returns only if the command does not start.
pub fn run(context: &Context, session: NewSession, mut words: Vec<OsString>) -> Outcome {
    // All lookups come first: a confined session may be unable to make them.
    let account = session
        .user
        .as_deref()
        .map(Account::by_name)
        .transpose()
        .context("cannot look up the account")?
        .flatten();
    let mut rest: Vec<OsString> = session.sealed.then(|| "--sealed".into()).into_iter().collect();
    if !words.is_empty() {
        rest.extend(std::iter::once("--".into()).chain(words.clone()));
    } else {
        words.push(shell(account.as_ref()));
    }
    let takes_ids = session.user.is_some();
    let open = Open {
        roles: wanted(session.roles, &session.terms),
        bare: false,
        sealed: session.sealed,
        user: session.user,
    };
    let roles = open.roles.clone();
    let advise =
        |error| if takes_ids { error } else { sudo::advise(context, error, &roles, &rest) };
    let opened: reports::Session =
        context.call_proving(Request::Open(open), &session.terms.signing).map_err(advise)?;
    sessions::warn_of_less(&context.out, &opened, &roles);

    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).env("RBAC_SESSION", opened.id.to_string());
    if takes_ids {
        let account =
            account.filter(|it| it.uid() == opened.uid).context("the account changed meanwhile")?;
        account.assume().context("cannot take on the user's ids")?;
        let user = account.user;
        command
            .env("USER", &user.name)
            .env("LOGNAME", &user.name)
            .env("HOME", &user.dir)
            .env("SHELL", &user.shell);
    }
    let error = command.exec();
    context.out.complain(&format!("cannot run {}: {error}", words[0].display()));
    Ok(if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN })
}

fn shell(account: Option<&Account>) -> OsString {
    let own = || User::from_uid(Uid::current()).ok().flatten().map(|user| user.shell.into());
    let chosen = account
        .map(|it| it.user.shell.clone().into())
        .or_else(|| std::env::var_os("SHELL"))
        .or_else(own);
    chosen.filter(|shell: &OsString| !shell.is_empty()).unwrap_or_else(|| "/bin/sh".into())
}
