//! The state directories that the releases wrote open whole, before the first write and after it.
//! `tests/stored/record` has the policy and every act that led to them.

use std::path::PathBuf;

use rbac_host::confined::{self, Confined};
use rbac_protocol::LogFilter;
use rbac_terms::{HOUR, Instant, Person, Reason, SECOND};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;
use crate::accounts::Key;
use crate::audit::History;
use crate::ledger::Contents;

/// A copy of what one release left on one host.
struct Stored {
    recorded: PathBuf,
    state: TempDir,
}

/// All that a start reads from the state directory.
struct Read {
    opened: Opened,
    past: Past,
    accounts: Accounts,
    boot: spare::Boot,
}

impl Stored {
    fn of(host: &str) -> Self {
        let recorded = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/stored").join(host);
        let state = tempfile::tempdir().unwrap();
        for file in fs::read_dir(recorded.join("state")).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), state.path().join(file.file_name())).unwrap();
        }
        Self { recorded, state }
    }

    /// What that release's `rbacctl --json` printed just before its daemon stopped.
    fn answers(&self, question: &str) -> Vec<Value> {
        let text = fs::read(self.recorded.join(format!("answers/{question}.json"))).unwrap();
        let values = serde_json::Deserializer::from_slice(&text).into_iter().map(Result::unwrap);
        let rows: Vec<Value> = values
            .flat_map(|value| if let Value::Array(rows) = value { rows } else { vec![value] })
            .collect();
        assert!(!rows.is_empty(), "{question}");
        rows
    }

    /// With a `fleet.toml` that cannot be used, so that the remembered terms count.
    fn read(&self) -> Read {
        let (state, fleet) = (self.state.path(), tempfile::NamedTempFile::new().unwrap());
        let opened = ledger::open_or_stand_in(state, None, false).unwrap();
        let settings = Settings::read(fleet.path(), state, None, &"other".into()).unwrap();
        let past = Past::of(&opened, state, settings.membership).unwrap();
        Read { opened, past, accounts: Accounts::open(state).0, boot: spare::read_boot(state) }
    }

    /// Runs `check` on the files as they were, and again once this release has written its own.
    async fn migrate(&self, check: impl Fn(&Read)) {
        let (state, mut old) = (self.state.path(), self.read());
        check(&old);
        let Past { clock, policies, membership, .. } = &old.past;
        let (policies, memory) =
            (policies.clone().unwrap(), old.accounts.directory.memory().clone());
        let mut engine = engine_of(&old.past);
        engine.advance(engine.now());
        spare::write(
            state,
            old.boot,
            &engine.state().revocations(),
            membership,
            &memory,
            &policies,
        )
        .unwrap();
        let contents = Contents {
            state: engine.state().clone(),
            clock: clock.clone(),
            policies,
            outbox: Default::default(),
        };
        old.opened.ledger.checkpoint(contents).await.unwrap();

        let new = self.read();
        check(&new);
        assert_eq!((new.boot, &*new.accounts.directory.memory()), (old.boot, &memory));
        assert_eq!(spare::read(state, spare::POLICIES), old.past.policies);
        for name in ["policies.json", "accounts.json", "membership.json", "required", "released"] {
            assert!(!state.join(name).exists(), "{name}");
        }
    }

    fn has_its_policies(&self, past: &Past) {
        let Policies { current, previous, trial_ends, .. } = &**past.policies.as_ref().unwrap();
        let roles = |version: &Version| {
            let origin = Origin::stored(version, past.state.now()).ok().unwrap();
            assert_eq!(origin.condition.alarm(), None);
            ["second", "on-trial"].map(|role| origin.loaded.policy.roles.id(role).is_some())
        };
        assert_eq!(
            [roles(current), roles(previous.as_ref().unwrap())],
            [[true, true], [true, false]]
        );
        let left = past.clock.at(trial_ends.unwrap()).since(past.state.now());
        assert!((11 * HOUR..=12 * HOUR + SECOND).contains(&left), "{left}");
    }

    fn has_its_sessions_and_usage(&self, engine: &Engine) {
        let sessions = self.answers("sessions");
        assert_eq!(engine.state().sessions.len(), sessions.len());
        for shown in sessions {
            let session = engine.session(shown["id"].as_u64().unwrap()).unwrap();
            let roles = session.activations.iter().map(|active| json!(active.role));
            let shown_roles = shown["active"].as_array().unwrap().iter();
            assert!(roles.eq(shown_roles.map(|active| active["role"].clone())), "{shown}");
            let kept = json!([session.user, session.uid, session.sealed]);
            assert_eq!(kept, json!([shown["user"], shown["uid"], shown["sealed"]]));
        }
        for shown in self.answers("usage") {
            let person =
                shown["user"].as_str().map_or(Person::default(), |user| engine.person(user));
            let role = engine.policy().role_id(shown["role"].as_str().unwrap()).unwrap();
            let seconds = shown["seconds_used"].as_i64().unwrap();
            let is_kept = engine.remaining(&person, role).iter().any(|kept| {
                json!([kept.user, kept.activations, kept.running])
                    == json!([shown["user"], shown["activations"], shown["running"]])
                    // The roles that were held ran on until the daemon stopped.
                    && (seconds - 1..seconds + 300).contains(&(kept.time_used / SECOND))
            });
            assert!(is_kept, "{shown}");
        }
    }

    fn has_its_events_and_requests(&self, mut engine: Engine) {
        let requests = self.answers("requests");
        assert_eq!(engine.state().requests.len(), requests.len());
        for shown in requests {
            let kept = &engine.state().requests[&shown["id"].as_u64().unwrap()];
            assert_eq!(
                json!([kept.user, kept.role, kept.reason, kept.state, kept.approvers]),
                json!(["user", "role", "reason", "state", "approvers"].map(|field| &shown[field]))
            );
        }
        let refusal = |user, role| {
            engine.could_activate(user, None)(engine.policy().role_id(role).unwrap()).unwrap_err()
        };
        assert!(refusal("ann", "viewer").is(Reason::Activations));
        assert!(
            refusal("ann", "bank-b").is(Reason::Wall) && refusal("bob", "bank-a").is(Reason::Wall)
        );

        let facts = [
            "assign viewer to dan",
            "assign nurse to cat",
            "grant read on charts to viewer",
            "enable trainee",
            "enable payer",
        ];
        let start = engine.now();
        for (minutes, expected) in [
            (0, [true, false, true, false, true]),
            (190, [true, false, true, true, true]),
            (370, [true, false, true, false, false]),
            (490, [false, false, true, false, false]),
        ] {
            engine.advance(start.plus(minutes * 60 * SECOND));
            assert_eq!(
                facts.map(|fact| engine.is_so(&fact.parse().unwrap())),
                expected,
                "{minutes}"
            );
        }
    }

    fn has_its_history(&self, engine: &Engine) {
        let history = History::open(self.state.path(), 0).unwrap();
        let kept = history.entries(
            &LogFilter::default(),
            rbac_terms::Interval::new(Instant::MIN, Instant::MAX),
            None,
            &engine.policy().zone,
        );
        let kept: Vec<Value> = kept.unwrap().iter().map(|entry| json!(entry)).collect();
        for shown in self.answers("log") {
            assert!(kept.contains(&shown), "{shown}");
        }
        let seen = history.observations(Instant::MIN).unwrap().seen;
        assert!(seen.iter().any(|(seen, _)| seen.access.object.as_deref() == Some("drafts")));
        let used = history.uses().unwrap().last;
        assert!(used.iter().any(|(fact, _)| fact.to_string() == "assign viewer to ann"));
    }

    fn is_whole(&self, read: &Read) {
        assert_eq!(read.opened.loss, None);
        self.has_its_policies(&read.past);
        let engine = engine_of(&read.past);
        self.has_its_sessions_and_usage(&engine);
        self.has_its_history(&engine);
        self.has_its_events_and_requests(engine);

        let list = Confined::read(&self.state.path().join(confined::FILE)).unwrap();
        let jailed = Person { name: "jill".into(), groups: vec!["jail".into()] };
        let people = [Person::named("nobody"), jailed, Person::named("ann")];
        assert_eq!(people.map(|person| list.includes(&person)), [true, true, false]);
    }
}

fn engine_of(past: &Past) -> Engine {
    let origin = Origin::stored(&past.policies.as_ref().unwrap().current, past.state.now());
    let policy = Arc::new(origin.ok().unwrap().loaded.policy);
    Engine::restore_in(policy, past.state.clone(), past.membership.clone())
}

fn remembers_the_directory(read: &Read) {
    let memory = read.accounts.directory.memory();
    assert_eq!(memory.user(&Key::Name("eve".into())).unwrap().uid, 7002);
    assert_eq!(memory.directory_groups_of(&"eve".into()), ["ward".into()].into());
    assert_eq!(memory.members_of(&"jail".into()), Some(["jill".into()].into()));
}

#[tokio::test]
async fn what_0_1_stored_opens_whole() {
    let stored = Stored::of("0.1/alone");
    let check = |read: &Read| {
        stored.is_whole(read);
        assert!(read.boot == spare::Boot::default() && read.past.membership.is_none());
    };
    stored.migrate(check).await;
}

#[tokio::test]
async fn what_0_2_stored_opens_whole() {
    let stored = Stored::of("0.2/alone");
    let check = |read: &Read| {
        stored.is_whole(read);
        remembers_the_directory(read);
        assert!(read.boot.required && !read.boot.released && read.past.membership.is_none());
    };
    stored.migrate(check).await;
}

#[tokio::test]
async fn what_0_2_stored_in_a_fleet_opens_whole() {
    let stored = Stored::of("0.2/fleet");
    let check = |read: &Read| {
        stored.is_whole(read);
        remembers_the_directory(read);
        assert!(read.boot.required && read.boot.released);
        let Membership { fleet, host, lease, max_offline, .. } =
            read.past.membership.as_ref().unwrap();
        let terms = ("/rbac/production", "db1", 90 * SECOND, Some(12 * HOUR));
        assert_eq!((&**fleet, &**host, *lease, *max_offline), terms);
        assert!(read.past.policies.as_ref().unwrap().accepted.as_ref().unwrap().has_tried);
    };
    stored.migrate(check).await;
}

#[tokio::test]
async fn what_stood_in_for_a_damaged_database_of_0_2_still_does() {
    let stored = Stored::of("0.2/damaged");
    let check = |read: &Read| {
        assert!(read.opened.loss.as_ref().unwrap().contains("left as it is"));
        assert!(!engine_of(&read.past).is_so(&"assign nurse to ann".parse().unwrap()));
        remembers_the_directory(read);
    };
    stored.migrate(check).await;
}

#[tokio::test]
async fn the_policies_of_0_2_outlast_its_database_before_the_migration_and_after() {
    for is_migrated in [false, true] {
        let stored = Stored::of("0.2/alone");
        let policies = Policies::clone(&stored.read().past.policies.unwrap());
        if is_migrated {
            stored.migrate(remembers_the_directory).await;
        }
        fs::write(stored.state.path().join("state.db"), [7; 8192]).unwrap();
        let read = stored.read();
        assert!(read.past.is_stand_in && read.boot.required);
        remembers_the_directory(&read);
        assert_eq!(*read.past.policies.unwrap(), policies.with_trial_over());
    }
}
