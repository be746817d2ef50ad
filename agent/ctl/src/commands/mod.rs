//! One module for each family of commands.

mod agent;
mod approvals;
mod authority;
mod diff;
mod doctor;
mod events;
mod expiring;
mod explain;
mod fleet;
mod fleet_status;
mod learn;
mod log;
pub mod policy;
mod report;
mod required;
mod review;
mod root;
mod run;
mod separations;
mod sessions;
mod setup;
mod sign;
mod sudo;
mod unused;

use rbac_protocol::{Client, Error, Request};
use rbac_terms::{Asked, Event, Fact, Name, Wanted};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cli::{Assignment, Command, Enabling, Granting, Ordering, Signing, Suspension, Terms};
use crate::failure::{Outcome, YES};
use crate::output::Output;
use crate::{pictures, proving};

pub struct Context {
    pub client: Client,
    pub out: Output,
    pub fleet: std::path::PathBuf,
}

impl Context {
    /// Sends a request and prints its report.
    fn ask<T: Serialize + DeserializeOwned>(
        &self,
        request: Request,
        show: impl FnOnce(&Output, &T),
    ) -> Outcome {
        let report: T = self.client.call(request)?;
        self.out.report(&report, |report| show(&self.out, report));
        Ok(YES)
    }

    /// The same for one that may want a signature.
    fn order<T: Serialize + DeserializeOwned>(
        &self,
        request: Request,
        signing: &Signing,
        show: impl FnOnce(&Output, &T),
    ) -> Outcome {
        let report: T = self.call_proving(request, signing)?;
        self.out.report(&report, |report| show(&self.out, report));
        Ok(YES)
    }

    fn call_proving<T: DeserializeOwned>(
        &self,
        request: Request,
        signing: &Signing,
    ) -> Result<T, Error> {
        proving::call(&self.client, &self.out, request, signing.key.as_deref())
    }
}

pub fn run(context: &Context, command: Command) -> Outcome {
    let assign = |it: Assignment, value| {
        events::set(
            context,
            Fact::Assigned { user: it.user.into(), role: it.role.into() },
            value,
            it.timing,
        )
    };
    let enable = |it: Enabling, value| {
        events::set(context, Fact::Enabled { role: it.role.into() }, value, it.timing)
    };
    let grant = |it: Granting, value| {
        events::set(
            context,
            Fact::Granted { role: it.role.into(), object: it.object.into(), op: it.op },
            value,
            it.timing,
        )
    };
    let suspend = |Suspension { user, order }, value: bool| {
        events::raise(context, Event::Set(Fact::in_good_standing(user.into()), !value), None, order)
    };
    match command {
        Command::Run { session, command } => run::run(context, session, command),
        Command::Shell(session) => run::run(context, session, Vec::new()),
        Command::Activate { roles, terms, session } => {
            let roles = wanted(roles, &terms);
            let activated = context
                .call_proving(Request::Activate { roles: roles.clone(), session }, &terms.signing);
            let session = activated.map_err(|error| sudo::advise(context, error, &roles, &[]))?;
            sessions::warn_of_less(&context.out, &session, &roles);
            context.out.report(&session, |session| sessions::show(&context.out, session));
            Ok(YES)
        }
        Command::Deactivate { roles, session } => {
            context.ask(Request::Deactivate { roles: names(roles), session }, sessions::show)
        }
        Command::Whoami => context.ask(Request::Whoami, sessions::show_whoami),
        Command::Sessions { all_hosts } => {
            let request = if all_hosts { Request::AllSessions } else { Request::Sessions };
            context.ask(request, |out, all: &Vec<_>| sessions::show_all(out, all))
        }
        Command::EndSession { id, kill } => {
            context.ask(Request::EndSession { session: id, kill }, sessions::show)
        }
        Command::Usage { user } => {
            context.ask(Request::Usage { user }, |out, all: &Vec<_>| sessions::show_usage(out, all))
        }

        Command::Request { asking, lasting, at, emergency } => approvals::request(
            context,
            asking,
            Asked { lasting, at, emergency, ..Asked::default() },
        ),
        Command::Extend { asking, lasting } => approvals::request(
            context,
            asking,
            Asked { lasting: Some(lasting), extend: true, ..Asked::default() },
        ),
        Command::Requests => {
            context.ask(Request::Requests, |out, all: &Vec<_>| approvals::show_all(out, all))
        }
        Command::Approve { id, why, signing } => {
            context.order(Request::Approve { id, reason: why.reason }, &signing, approvals::show)
        }
        Command::Reject { id, order: Ordering { why, signing } } => {
            context.order(Request::Reject { id, reason: why.reason }, &signing, approvals::show)
        }

        Command::Assign(it) => assign(it, true),
        Command::Deassign(it) => assign(it, false),
        Command::Enable(it) => enable(it, true),
        Command::Disable(it) => enable(it, false),
        Command::Grant(it) => grant(it, true),
        Command::Revoke(it) => grant(it, false),
        Command::Event { name, after, order } => {
            events::raise(context, Event::Named(name.into()), after, order)
        }
        Command::Suspend(it) => suspend(it, true),
        Command::Resume(it) => suspend(it, false),
        Command::Overrides => {
            context.ask(Request::Overrides, |out, all: &Vec<_>| events::show_all(out, all))
        }
        Command::Reset { id, order } => events::reset(context, id, order),

        Command::Status { metrics } => agent::status(context, metrics),
        Command::BootCheck { policy, state } => agent::boot_check(context, &policy, &state),
        Command::Reload { trial } => agent::reload(context, trial),
        Command::Confirm(signing) => context
            .order(Request::Confirm, &signing, |out, it| agent::show_loaded(out, "confirmed", it)),
        Command::Rollback => {
            context.ask(Request::Rollback, |out, it| agent::show_loaded(out, "rolled back", it))
        }

        Command::Fleet(command) => fleet::run(context, command),

        Command::Check { file, strict } => policy::check(&context.out, &file, strict),
        Command::Sign { file, against, signing } => {
            sign::sign(context, &file, against.as_deref(), &signing)
        }
        Command::Explain(question) => explain::explain(context, question),
        Command::Review { question, source } => review::review(context, &source, question),
        Command::Diff { old, new, at, exit_code } => {
            diff::diff(&context.out, &old, &new, at.as_deref(), exit_code)
        }
        Command::Graph { format, source } => pictures::graph(
            &context.out,
            &policy::engine_despite_cascades(context, &source)?,
            format,
        ),
        Command::Timeline { user, role, format, source } => {
            let engine = policy::engine(context, &source)?;
            let person = user.map(|user| policy::person(engine.policy(), &user));
            pictures::timeline(&context.out, &engine, &person.unwrap_or_default(), role, format)
        }
        Command::Log(filter) => log::log(context, filter),
        Command::Report(it) => report::report(context, it),
        Command::Learn { since } => learn::learn(context, since),
        Command::Init { file, force } => setup::init(&context.out, &file, force),
        Command::Schema => setup::schema(&context.out),
        Command::Generate { directory } => setup::generate(&directory),
        Command::Doctor => doctor::doctor(context),
    }
}

fn names(words: Vec<String>) -> Vec<Name> {
    words.into_iter().map(Name::from).collect()
}

fn wanted(roles: Vec<String>, terms: &Terms) -> Wanted {
    Wanted {
        roles: names(roles),
        level: terms.level.as_deref().map(Name::from),
        lasting: terms.lasting,
        keep: terms.keep,
        reason: terms.why.reason.clone(),
    }
}
