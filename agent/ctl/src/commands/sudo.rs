//! sudo and su change a process's ids, and leave it in its session. That surprises whoever expects
//! the roles of the account that they have become.

use std::ffi::OsString;

use nix::unistd::{Uid, User};
use rbac_protocol::reports::Whoami;
use rbac_protocol::{Error, Request};
use rbac_terms::{Reason, Refusal, Wanted};

use super::Context;

/// Adds to a refusal of `roles` whose roles were meant, and the command that gets them. `rest` is the end
/// of that command.
pub fn advise(context: &Context, error: Error, roles: &Wanted, rest: &[OsString]) -> Error {
    let Error::Refused(refusal) = error else { return error };
    let session = || context.client.call::<Whoami>(Request::Whoami).ok()?.session;
    let session = (!refusal.is(Reason::Sealed)).then(session).flatten();
    let account = User::from_uid(Uid::effective()).ok().flatten();
    let Some((session, account)) =
        session.zip(account).filter(|(session, account)| session.uid != account.uid.as_raw())
    else {
        return Error::Refused(refusal);
    };
    let mut words = vec!["--user".to_owned(), account.name.clone()];
    words.extend(roles.roles.iter().flat_map(|role| ["--role".into(), role.to_string()]));
    words.extend(roles.level.iter().flat_map(|level| ["--level".into(), level.to_string()]));
    words.extend(roles.lasting.iter().flat_map(|lasting| ["--for".into(), lasting.to_string()]));
    words.extend(roles.keep.then(|| "--keep".into()));
    words.extend((!roles.reason.is_empty()).then(|| format!("--reason={}", roles.reason)));
    words.extend(rest.iter().map(|word| word.to_string_lossy().into_owned()));
    let verb = if rest.contains(&"--".into()) { "run" } else { "shell" };
    let advice = format!(
        "{}. This process runs as {}, but is still in {}'s session, which sudo and su keep; to act as \
         {1}, run `sudo rbacctl {verb} {}`",
        refusal.advice,
        account.name,
        session.user,
        words.iter().map(|word| quoted(word)).collect::<Vec<_>>().join(" "),
    );
    Error::Refused(Refusal { advice, ..refusal })
}

fn quoted(word: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "-_./:@+=,".contains(c);
    if !word.is_empty() && word.chars().all(is_plain) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
