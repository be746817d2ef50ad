//! From observations to a file, and to the policy that includes it.

use rbac_policy::load::load_snapshot;
use rbac_protocol::observations::{Change, Obstacle, Spot};
use serde_json::{Value, json};

use super::*;

/// A Monday, at noon.
const NOW: Instant = Instant(1_799_064_000_000_000_000);
const FILE: &str = "learned.toml";

/// A policy that includes what has been learned.
struct Host {
    files: Snapshot,
    text: String,
}

impl Host {
    fn new(policy: &str) -> Self {
        let main =
            format!("version = 1\ntimezone = 'UTC'\nmode = 'audit'\ninclude = '{FILE}'\n{policy}");
        Self {
            files: Snapshot::of_text("main", &main).with_file(FILE, earlier::HEADING),
            text: String::new(),
        }
    }

    fn policy(&self) -> Policy {
        load_snapshot(&self.files, &TimeZone::UTC, NOW)
            .unwrap_or_else(|it| panic!("{}\n{}", it[0], self.text))
            .policy
    }

    /// Writes the file anew, and returns what is new in it.
    fn learn(&mut self, seen: &[Observation]) -> Value {
        let engine = Engine::new(Arc::new(self.policy()), NOW);
        let earlier = Earlier::find(&self.files, None);
        let seen = seen.iter().map(|it| (it.clone(), NOW)).collect();
        let person = |uid: u32| Some(Person::named(["root", "ann", "bob"].get(uid as usize)?));
        let observations = Observations { seen, ..Observations::default() };
        let proposal = Learner::propose(&engine, &earlier, &observations, &[], &person);
        let proposal = vetting::keep_what_loads(proposal, &self.files, &earlier, NOW);
        self.text = proposal.toml(&earlier);
        self.files = self.files.clone().with_file(FILE, &self.text);
        self.policy();
        json!(proposal)
    }

    #[track_caller]
    fn gives_up(&self, words: &str) {
        let unsolved = self.text.split_once("NOT SOLVED").map_or("", |(_, rest)| rest);
        assert!(
            unsolved.contains(words) && !self.text.contains("No grant is missing"),
            "{}",
            self.text
        );
    }

    /// What `user`'s default roles are granted on the object of `path`.
    fn granted(&self, user: &str, path: &str) -> String {
        let policy = self.policy();
        let Some(object) = policy.object_at(path) else { return String::new() };
        let roles = policy.defaults(&Person::named(user));
        let grants = roles.iter().flat_map(|role| policy.roles[*role].grants_on(object));
        proposal::listed(&grants.map(|it| it.op).collect())
    }
}

/// `what` is a path or an object.
fn access(uid: u32, roles: &[&str], op: Op, what: &str) -> Observation {
    let is_path = what.starts_with('/');
    let access = ObservedAccess {
        uid,
        in_session: true,
        roles: roles.iter().map(|it| (*it).into()).collect(),
        ops: vec![op],
        object: (!is_path).then(|| what.into()),
        path: is_path.then(|| what.into()),
    };
    Observation { access, program: None, service: None, change: None, obstacle: None }
}

fn by_service(unit: &str, op: Op, object: &str) -> Observation {
    let mut seen = Observation { service: Some(unit.into()), ..access(0, &[], op, object) };
    seen.access.in_session = false;
    seen
}

fn rename(from: &str, to: &str) -> Observation {
    let [from, to] =
        [from, to].map(|it| Spot { path: it.into(), object: None, is_top: false, leads_on: false });
    let obstacle = Some(Obstacle::Crossing { action: "rename".into(), from, to });
    Observation { obstacle, ..access(1, &["keeper"], Op::Write, "it") }
}

#[test]
fn a_service_gets_a_role_once_and_a_second_run_keeps_it() {
    let mut host = Host::new(
        "objects = { db = '/db', site = '/site' }\nroles.web = {}\nservices.nginx.roles = 'web'",
    );
    let first = [
        by_service("postgresql@*.service", Op::Read, "db"),
        by_service("nginx.service", Op::Read, "site"),
        by_service("init", Op::Read, "site"),
    ];
    let new = host.learn(&first);
    assert_eq!(
        new["new_services"],
        json!({ "init": "learned-init", "postgresql@*.service": "learned-postgresql" })
    );
    assert_eq!(new["grants"]["web"], json!({ "site": ["read"] }));

    let new = host.learn(&[by_service("postgresql@*.service", Op::Write, "db")]);
    assert_eq!(new["grants"], json!({ "learned-postgresql": { "db": ["write"] } }));
    assert_eq!(host.granted("postgresql@*.service", "/db"), "read, write");
    host.learn(&first);
    let settled = host.text.clone();
    host.learn(&[]);
    assert!(host.text == settled && settled.contains("No grant is missing"), "{settled}");
}

#[test]
fn what_only_a_role_with_proof_may_do_is_granted_to_no_other() {
    let mut host = Host::new(
        "objects.db = '/db'\nroles.payer = { allow.db = ['write'], authenticate = 'pam' }",
    );
    host.learn(&[access(1, &[], Op::Append, "db"), access(1, &[], Op::Read, "db")]);
    assert_eq!(host.granted("ann", "/db"), "read");
    host.gives_up("only roles that need proof");
}

#[test]
fn a_service_gets_what_people_need_proof_for_and_no_person_gets_it_so() {
    let policy = "objects.db = '/db'\nroles.payer = { allow.db = 'read', authenticate = 'pam' }
        roles.staff = {}\nusers.ann = { roles = 'staff', default = 'staff' }\n";
    let by_service =
        Observation { service: Some("shop.service".into()), ..access(0, &[], Op::Read, "db") };
    for entry in
        ["", "services.shop.roles = 'staff'", "roles.own = {}\nservices.shop.roles = 'own'"]
    {
        let mut host = Host::new(&format!("{policy}{entry}"));
        host.learn(std::slice::from_ref(&by_service));
        assert!(!host.text.contains("NOT SOLVED"), "{}", host.text);
        assert_eq!(host.granted("shop.service", "/db"), "read", "{entry}");
        host.learn(&[access(1, &[], Op::Read, "db")]);
        assert_eq!(host.granted("ann", "/db"), "", "{entry}");
        host.gives_up("only roles that need proof");
    }
}

#[test]
fn root_gets_no_default_role() {
    let mut host = Host::new("objects.db = '/db'");
    assert_eq!(host.learn(&[access(0, &[], Op::Read, "db")])["grants"], json!({}));
    host.gives_up("root gets no grant for `db`");
}

#[test]
fn a_closed_window_is_not_taken_for_a_grant_that_is_there() {
    for (when, is_closed) in [("22:00-06:00", true), ("08:00-18:00", false)] {
        let role = format!("roles.shift = {{ when = '{when}', allow.db = 'read' }}");
        let mut host = Host::new(&format!(
            "objects.db = '/db'\n{role}\nusers.ann = {{ roles = 'shift', default = 'shift' }}"
        ));
        assert_eq!(host.learn(&[access(1, &[], Op::Read, "db")])["grants"], json!({}));
        assert_eq!(host.text.contains("No grant is missing"), !is_closed);
    }
}

#[test]
fn a_rename_out_of_an_object_gets_the_pattern_that_keeps_it_in() {
    let rest = "objects.other = '/srv/shop2'\nroles.keeper = {}\nusers.ann.roles = 'keeper'";
    for (path, from, to, pattern) in [
        ("/var/log/app.log", "/var/log/app.log", "/var/log/app.log_1", "/var/log/app.log*"),
        ("/var/log/app.log", "/var/log/app.log", "/var/log/app.1.log", "/var/log/app.*.log*"),
        ("/var/log/app.log", "/var/log/app.log", "/var/log/old/app.log.1", "/var/log/old/app.log*"),
        ("/srv/site", "/srv/site-new", "/srv/site", "/srv/site*"),
        ("/srv/site", "/srv/build-1742", "/srv/site", "/srv/build-*"),
        ("/srv/site", "/srv/staging", "/srv/site", "/srv/staging"),
        ("/srv/shop", "/srv/shop", "/srv/shop.prev", "/srv/shop.*"),
    ] {
        let mut host = Host::new(&format!("objects.it = '{path}'\n{rest}"));
        let new = host.learn(&[rename(from, to)]);
        assert_eq!(new["new_paths"], json!({ "it": [pattern] }));
        assert_eq!(new["grants"], json!({ "keeper": { "it": ["read", "write"] } }));
        host.learn(&[rename(from, to)]);
        assert!(host.text.contains("No grant is missing"), "{}", host.text);
    }
}

#[test]
fn a_rename_that_no_added_path_allows_is_named() {
    for (paths, from, to, words) in [
        ("it = '/srv/it'", "/srv/it/a", "/home/a", "EXDEV"),
        ("it = '/srv/it'", "/srv/it", "/srv/it.*", "EXDEV"),
        ("it = '/tmp/it'", "/tmp/tmp.A1b2C3", "/tmp/it", "EXDEV"),
        ("it = '/srv/a', other = '/srv/a.1'", "/srv/a", "/srv/a.1", "EXDEV"),
        ("it = '/srv/site/key'", "/srv/site", "/srv/site.old", "Write \"/srv/site*/key\""),
        ("it = '/srv/a', other = '/srv/*.pem'", "/srv/a", "/srv/a.prev", "would not load"),
    ] {
        let mut host = Host::new(&format!("objects = {{ {paths} }}\nroles.keeper = {{}}"));
        assert_eq!(host.learn(&[rename(from, to)])["new_paths"], json!({}));
        host.gives_up(words);
    }
}

#[test]
fn nothing_is_granted_in_another_domain() {
    let mut host = Host::new("domains.lab = 'lab'\nobjects.db = '/db'");
    host.files =
        host.files.with_file("lab", "version = 1\nobjects.data = '/data'\nroles.analyst = {}");
    let new = host.learn(&["lab/data", "db"].map(|it| access(1, &["lab/analyst"], Op::Read, it)));
    assert_eq!(new["grants"], json!({ "learned-ann": { "db": ["read"] } }));
    host.gives_up("`lab/analyst` lacks read on `lab/data`");
}

#[test]
fn a_confined_sessions_files_are_named_as_they_will_be_next_time() {
    let mut host = Host::new("users.ann.confined = true");
    let changed =
        |change, path| Observation { change: Some(change), ..access(1, &[], Op::Write, path) };
    host.learn(&[
        access(1, &[], Op::Read, "/proc/71/task/72/stat"),
        access(1, &[], Op::Write, "/dev/pts/3"),
        access(1, &[], Op::Execute, "/usr/lib/libnone.so.6.4"),
        access(1, &[], Op::Append, "/var/log/none"),
        changed(Change::Created, "/tmp/tmp.A1b2C3d4"),
        access(1, &[], Op::Read, "/tmp/tmp.A1b2C3d4/inner"),
        changed(Change::Moved, "/run/none.new"),
        changed(Change::Moved, "/run/none"),
        access(1, &[], Op::Read, "/run/none"),
    ]);
    for (path, ops) in [
        ("/proc/9/task/9/stat", "read"),
        ("/proc/9/environ", ""),
        ("/dev/pts/8", "write"),
        ("/usr/lib/libnone.so.6.5", "execute"),
        ("/usr/lib/libnone.so.7.0", ""),
        ("/var/log/none.1", "append"),
        ("/tmp/tmp.Zz9Yy8Xx/other", "read, write"),
        ("/tmp/other", ""),
    ] {
        assert_eq!(host.granted("ann", path), ops, "{path}");
    }
    assert_eq!(host.policy().object_at("/run/none"), host.policy().object_at("/run/none.new"));
}

#[test]
fn a_later_need_of_one_learned_file_does_not_open_the_others() {
    let mut host = Host::new("users = { ann.confined = true, bob.confined = true }");
    host.learn(&["/none/a", "/none/b"].map(|path| access(1, &[], Op::Read, path)));
    let mut again = access(2, &[], Op::Write, "/none/a");
    again.access.object = Some("learned-files".into());
    host.learn(&[again]);
    let granted = |user| ["/none/a", "/none/b"].map(|path| host.granted(user, path));
    assert_eq!([granted("ann"), granted("bob")], [["read", "read"], ["write", ""]]);
}

#[test]
fn a_role_that_was_not_active_is_not_made_up_for_with_another() {
    let mut host = Host::new(
        "objects = { db = '/db', logs = '/logs' }
        roles = { dba.allow.db = 'read', staff = {}, backup = {} }
        users.ann.roles = ['staff', { role = 'dba', when = '18:00-08:00' }]
        services.backup.roles = [{ role = 'backup', when = '01:00-05:00' }]",
    );
    for active in [&[][..], &["staff"]] {
        assert_eq!(host.learn(&[access(1, active, Op::Read, "db")])["grants"], json!({}));
        host.gives_up("ann used `db` outside a window");
    }
    let new = host.learn(&[access(1, &["staff"], Op::Read, "logs")]);
    assert_eq!(new["grants"], json!({ "staff": { "logs": ["read"] } }));
    host.learn(&[by_service("backup.service", Op::Read, "db")]);
    host.gives_up("backup.service used `db` outside a window");
}

#[test]
fn a_rename_on_the_way_of_a_symlinked_path_is_named_until_a_pattern_allows_it() {
    let mut seen = rename("/srv/releases/1", "/srv/releases/1.old");
    let Some(Obstacle::Crossing { from, .. }) = &mut seen.obstacle else { panic!() };
    from.leads_on = true;
    for (path, is_mended) in [("/srv/current/key", false), ("/srv/releases/*/key", true)] {
        let mut host = Host::new(&format!("objects.it = '{path}'"));
        host.learn(std::slice::from_ref(&seen));
        assert_eq!(host.text.contains("No grant is missing"), is_mended, "{}", host.text);
        assert_eq!(host.text.contains("EXDEV"), !is_mended);
    }
}

#[test]
fn a_pattern_leaves_out_neighbours_that_are_no_copies() {
    let directory = tempfile::tempdir().unwrap();
    let home = directory.path().to_str().unwrap();
    for (neighbour, pattern) in [("ann.1", "ann*"), ("anna", "ann.*"), ("ann.lee", "ann.prev")] {
        std::fs::write(directory.path().join(neighbour), "").unwrap();
        let mut host = Host::new(&format!("objects.it = '{home}/ann'\nroles.keeper = {{}}"));
        let new = host.learn(&[rename(&format!("{home}/ann"), &format!("{home}/ann.prev"))]);
        assert_eq!(new["new_paths"], json!({ "it": [format!("{home}/{pattern}")] }));
    }
    let mut host = Host::new(&format!("objects.it = '{home}/ann'\nroles.keeper = {{}}"));
    let dated = rename(&format!("{home}/ann"), &format!("{home}/ann.202701041200"));
    assert_eq!(host.learn(&[dated])["new_paths"], json!({}));
    host.gives_up("EXDEV");
}

#[test]
fn a_rename_gets_no_grant_that_an_inactive_role_has() {
    let mut host = Host::new(
        "objects.it = '/db'\nroles = { keeper = {}, dba.allow.it = ['read', 'write'] }
        users.ann.roles = ['keeper', { role = 'dba', when = '18:00-08:00' }]",
    );
    let new = host.learn(&[rename("/db", "/db.prev")]);
    assert_eq!((&new["grants"], &new["new_paths"]), (&json!({}), &json!({ "it": ["/db*"] })));
    host.gives_up("ann used `it` outside a window");
}

#[test]
fn a_grant_is_held_to_a_program_only_if_many_people_used_that_one_and_no_shell() {
    let learned = |programs: &[&str]| {
        let mut host = Host::new(
            "objects = { hashes = '/hashes', db.tcp = 'localhost:5432' }\nroles.person = {}
            users = { root.roles = 'person', ann.roles = 'person', bob.roles = 'person' }",
        );
        let by = |(uid, program): (u32, &&str)| Observation {
            program: Some((*program).into()),
            ..access(uid, &["person"], Op::Read, "hashes")
        };
        let seen = (0..).zip(programs).map(by).chain([access(1, &["person"], Op::Connect, "db")]);
        let new = host.learn(&Vec::from_iter(seen));
        assert_eq!(new["grants"], json!({ "person": { "hashes": ["read"], "db": ["connect"] } }));
        host.learn(&[]);
        let policy = host.policy();
        Vec::from_iter(
            policy
                .narrow_grants()
                .map(|it| policy.objects[it.1.program.unwrap()].paths[0].0.clone()),
        )
    };
    assert_eq!(learned(&["/usr/bin/passwd"; 3]), ["/usr/bin/passwd"]);
    for programs in [
        &["/usr/bin/passwd"; 2][..],
        &["/usr/bin/perl"; 3],
        &["/usr/bin/a", "/usr/bin/a", "/usr/bin/b"],
    ] {
        assert_eq!(learned(programs), [""; 0]);
    }
}
