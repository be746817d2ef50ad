//! An engine that is driven in words.

use std::sync::Arc;

use jiff::tz::TimeZone;
use rbac_analysis::explain::{AccessQuery, Explanation, explain};
use rbac_analysis::lint;
use rbac_engine::{ADMINISTRATOR_PRIORITY, Effect, Engine, Opening, Proof, State};
use rbac_policy::Policy;
use rbac_policy::load::{Loaded, load_signed, load_snapshot, restore};
use rbac_terms::{Diagnostic, Instant, Name, Op, Refusal, SessionId, Severity, Snapshot, Wanted};

/// A Monday.
pub const START: &str = "2027-01-04 00:00";

pub fn try_load(text: &str) -> Result<Loaded, Vec<Diagnostic>> {
    let text =
        if text.contains("version =") { text.to_owned() } else { format!("version = 1\n{text}") };
    load_snapshot(
        &Snapshot::of_text("policy.toml", &text),
        &TimeZone::UTC,
        Instant::parse(START, &TimeZone::UTC).unwrap(),
    )
}

#[track_caller]
pub fn load(text: &str) -> Policy {
    try_load(text).unwrap_or_else(|errors| panic!("{errors:#?}")).policy
}

#[track_caller]
pub fn errors(text: &str) -> Vec<Diagnostic> {
    try_load(text).err().unwrap_or_else(|| panic!("this should be invalid:\n{text}"))
}

/// The policy has exactly one error: on this line, counting `version` as the first.
#[track_caller]
pub fn refused(text: &str, line: usize, message: &str, suggestion: &str) {
    let errors = errors(text);
    assert!(
        matches!(&errors[..], [it] if it.line == line && it.message.contains(message) && it.suggestion.contains(suggestion)),
        "{errors:#?}"
    );
}

/// All that `rbacctl check` warns of, each as its message and its advice.
pub fn warnings_of(mut loaded: Loaded) -> Vec<String> {
    lint::all(&loaded.policy, Instant::parse(START, &TimeZone::UTC).unwrap(), &mut loaded.report);
    lint::lockout(
        &loaded.policy,
        &lint::Vital::usual("/etc/rbac/policy.toml", rbac_common::arch::ARCH.libc),
        &mut loaded.report,
    );
    loaded
        .report
        .diagnostics()
        .iter()
        .map(|it| format!("{}; {}", it.message, it.suggestion))
        .collect()
}

#[track_caller]
pub fn warnings(text: &str) -> Vec<String> {
    warnings_of(try_load(text).unwrap_or_else(|errors| panic!("{errors:#?}")))
}

#[track_caller]
pub fn warns(text: &str, expected: &str) {
    let found = warnings(text);
    assert!(
        matches!(&found[..], [only] if only.contains(expected)),
        "{expected}: {found:#?}\n{text}"
    );
}

/// The policy is refused for one reason. A host that has accepted it before keeps it.
#[track_caller]
pub fn misleads(text: &str, expected: &str) {
    let mut found = errors(text);
    found.retain(|it| it.severity == Severity::Error);
    let says = |it: &Diagnostic| format!("{}; {}", it.message, it.suggestion).contains(expected);
    assert!(matches!(&found[..], [only] if says(only)), "{expected}: {found:#?}\n{text}");
    let (stored, now) = (Snapshot::of_text("p", &format!("version = 1\n{text}")), Instant(0));
    assert!(restore(&stored, None, &TimeZone::UTC, now).unwrap().report.has_errors());
    assert!(load_signed(&stored, &TimeZone::UTC, now).unwrap().report.has_errors());
}

pub struct Host(pub Engine);

impl Host {
    pub fn with(policy: &str) -> Self {
        let policy = load(policy);
        let start = Instant::parse(START, &policy.zone).unwrap();
        Self(Engine::new(Arc::new(policy), start))
    }

    pub fn example(name: &str) -> Self {
        Self::with(
            &std::fs::read_to_string(format!(
                "{}/../policies/{name}.toml",
                env!("CARGO_MANIFEST_DIR")
            ))
            .unwrap(),
        )
    }

    pub fn instant(&self, time: &str) -> Instant {
        Instant::parse(time, &self.0.policy().zone).unwrap()
    }

    /// Lets time pass as a running daemon would.
    pub fn at(&mut self, time: &str) -> &mut Self {
        let end = self.instant(time);
        assert!(end >= self.0.now());
        while self.0.now() < end {
            self.0.advance(self.0.next_wakeup().min(end));
        }
        self
    }

    pub fn try_open(&mut self, user: &str, roles: &[&str]) -> Result<SessionId, Refusal> {
        let wanted = Wanted {
            roles: roles.iter().map(|role| (*role).into()).collect(),
            ..Wanted::default()
        };
        self.0.open_session(
            Opening { user: user.into(), wanted, ..Opening::default() },
            &Proof::default(),
        )
    }

    #[track_caller]
    pub fn open(&mut self, user: &str, roles: &[&str]) -> SessionId {
        self.try_open(user, roles).unwrap()
    }

    #[track_caller]
    pub fn refuses(&mut self, user: &str, role: &str, reason: &str) -> Refusal {
        let before = self.0.state().clone();
        let refusal = self.try_open(user, &[role]).unwrap_err();
        assert_eq!(refusal.reason, reason, "{refusal}");
        assert_eq!(*self.0.state(), before, "a refusal changed something");
        refusal
    }

    /// `enable nurse | for 1h | after 2h | priority 3 | until settled`
    pub fn try_command(&mut self, text: &str) -> Result<Option<u64>, Refusal> {
        let option =
            |name: &str| text.split(" | ").skip(1).find_map(|part| part.strip_prefix(name));
        let effect = Effect {
            event: text.split(" | ").next().unwrap().parse().unwrap(),
            lasting: option("for ").map(|it| it.parse().unwrap()),
            priority: option("priority ").map_or(ADMINISTRATOR_PRIORITY, |it| it.parse().unwrap()),
            by: "test".into(),
        };
        let after = option("after ").map(|it| it.parse().unwrap());
        self.0.command(effect, after, option("until ").map(Into::into))
    }

    #[track_caller]
    pub fn command(&mut self, text: &str) -> u64 {
        self.try_command(text).unwrap().unwrap_or_default()
    }

    /// As a new daemon finds it, through the stored rows.
    pub fn restart(&mut self) -> &mut Self {
        let (stored, mut state) = (self.0.state(), State::default());
        let rows = stored.changes_since(&state).unwrap().into_iter().chain(stored.progress_row());
        rows.for_each(|it| state.insert_row(it.table, &it.key, &it.value.unwrap()).unwrap());
        self.0 = Engine::restore(self.0.policy().clone(), state);
        self
    }

    /// Has the role from now until `time`.
    #[track_caller]
    pub fn work(&mut self, user: &str, role: &str, time: &str) -> &mut Self {
        let session = self.open(user, &[role]);
        self.at(time).0.close_session(session);
        self
    }

    pub fn reload(&mut self, policy: &str) -> &mut Self {
        self.0.reload(Arc::new(load(policy)), true).unwrap();
        self
    }

    #[track_caller]
    pub fn explain(&self, user: &str, op: Op, object: &str, roles: &[&str]) -> Explanation {
        let roles: Vec<Name> = roles.iter().map(|role| (*role).into()).collect();
        let (person, object) = (&self.0.person(user), self.0.policy().objects.id(object));
        explain(
            &self.0,
            &AccessQuery {
                circumstances: Default::default(),
                person,
                op,
                object,
                roles: &roles,
                level: None,
            },
        )
        .unwrap()
    }

    pub fn is(&self, fact: &str) -> bool {
        self.0.is_so(&fact.parse().unwrap())
    }

    pub fn may(&self, session: SessionId, op: Op, object: &str) -> bool {
        self.would_allow(session, op, object, self.0.now())
    }

    /// What the kernel would decide at `at`, from what it has been given now.
    pub fn would_allow(&self, session: SessionId, op: Op, object: &str, at: Instant) -> bool {
        let object = self.0.policy().objects.id(object).unwrap();
        let holds = self.0.holds(self.0.session(session).unwrap());
        holds.iter().any(|it| {
            at < it.expires
                && it.during.timeline.contains(at)
                && self.0.allows(it.role, op, object, Default::default()).timeline.contains(at)
        })
    }

    /// When the session's first role ends, to the minute.
    pub fn end(&self, session: SessionId) -> String {
        let session = self.0.session(session).unwrap();
        let end = self.0.ends_in(session).first().map(|(_, end)| *end);
        end.map_or("over".into(), |end| {
            end.map_or("never".into(), |end| {
                end.rfc3339(&self.0.policy().zone)[..16].replace('T', " ")
            })
        })
    }
}
