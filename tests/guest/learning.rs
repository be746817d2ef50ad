//! Audit mode shows all that enforcement would refuse, and `learn` mends it or says that it cannot.

use std::fs;

use nix::sys::signal::Signal;

use crate::support::*;

const LEARNED: &str = "/etc/rbac/learned.toml";
const KEEPER: &str = "[roles.keeper]\n[users.root]\nroles = 'keeper'";

/// One policy on its way from audit mode to enforcement.
struct RollOut<'a> {
    test: &'a Test,
    policy: String,
    start: jiff::Timestamp,
}

impl<'a> RollOut<'a> {
    fn begin(test: &'a Test, policy: &str) -> Self {
        let start = daemon::start_without_history();
        test.afterwards(&format!("rm {LEARNED}"));
        sh(&format!("umask 022; : > {LEARNED}")).succeeds();
        let policy = format!("include = 'learned.toml'\n{policy}");
        test.load(&format!("mode = 'audit'\n{policy}"));
        Self { test, policy, start }
    }

    fn learn(&self) -> Ran {
        sh(&format!("rbacctl learn --since {} > {LEARNED}; cat {LEARNED}", self.start)).succeeds()
    }

    fn enforce(&self) -> Ran {
        self.test.load(&self.policy)
    }
}

fn as_keeper(script: &str) -> Ran {
    fs::write("script", script).unwrap();
    ctl("run --role keeper -- sh -e script")
}

#[test]
fn logs_are_rotated_and_a_site_is_replaced_under_the_learned_patterns() {
    let test = Test::new();
    ["log/moved.log", "log/copied.log", "site/index"].iter().for_each(put);
    let rules = "compress\nrotate 3\nextension .log\nifempty\nsu root root\n$D/log/moved.log {\ncreate\n}\n$D/log/copied.log {\ncopytruncate\n}\n";
    fs::write("rules", rules.replace("$D", test.directory.to_str().unwrap())).unwrap();
    sh("chmod 644 rules").succeeds();
    let objects =
        "[objects]\nmoved = '$D/log/moved.log'\ncopied = '$D/log/copied.log'\nsite = '$D/site'";
    let roll_out = RollOut::begin(&test, &format!("{objects}\n{KEEPER}"));
    // `rename` is asked for itself, since `mv` would copy instead.
    let work = "umask 022; logrotate -f -s state rules; rm -rf site-old; mkdir site-new; echo new > site-new/index
        perl -e 'rename \"site\", \"site-old\" and rename \"site-new\", \"site\" or die $!'";
    as_keeper(work).succeeds();
    ctl("log --denied --path site").says("new_path=").says("crosses-objects");

    let learned =
        roll_out.learn().says("/log/moved.*.log*\"").says("/log/copied.*.log*\"").says("/site*\"");
    learned.omits("NOT SOLVED").omits("No grant is missing");
    roll_out.enforce().omits("looks like a copy");
    as_keeper(work).succeeds();
    for copy in ["log/moved.2.log.gz", "log/copied.1.log.gz", "site-old/index"] {
        denied(fs::read(copy));
        as_keeper(&format!("cat {copy}")).succeeds();
    }
    roll_out.learn().says("No grant is missing").says("/site*\"");
}

#[test]
fn the_copy_that_passwd_leaves_is_governed() {
    let test = Test::new();
    add_users(["pascal"]);
    let roll_out = RollOut::begin(&test, &format!("[objects]\nhashes = '/etc/shadow'\n{KEEPER}"));
    let work = "passwd -d pascal; passwd -l pascal; printf 'a-b-c-1\\na-b-c-1\\n' | passwd pascal";
    as_keeper(work).succeeds();
    roll_out.learn().omits("/etc/shadow*");
    roll_out.enforce();
    as_keeper(work).succeeds();
    denied(fs::read("/etc/shadow-"));
}

#[test]
fn what_was_learned_is_kept_and_a_created_file_can_be_overwritten() {
    let test = Test::with_files();
    let mut roll_out = RollOut::begin(&test, "[objects]\nbooks = '$D/secret'\nnotes = '$D/open'");
    let job = || in_session("bob", &[], || drop(sh("date > secret/report").succeeds()));
    job();
    roll_out.learn();
    test.load(&format!("mode = 'audit'\n{}", roll_out.policy));

    roll_out.start = jiff::Timestamp::now();
    in_session("bob", &[], || allowed(read("open/file")));
    roll_out.learn().omits("learned-bob-2");
    roll_out.enforce();
    let before = fs::read_to_string(LEARNED).unwrap();
    sh(&format!("rbacctl learn --since never > {LEARNED}")).exits(1);
    assert_eq!(fs::read_to_string(LEARNED).unwrap(), before);
    daemon::stop(Signal::SIGTERM);
    daemon::start();
    roll_out.learn().says("No grant is missing");
    roll_out.enforce();
    job();
    in_session("bob", &[], || {
        allowed(read("open/file"));
        denied(read("secret/file"));
    });
}

#[test]
fn learn_says_what_it_cannot_allow() {
    let test = Test::with_files();
    let roll_out = RollOut::begin(&test, "[objects]\nbooks = '$D/secret'");
    allowed(read("secret/file"));
    in_session("bob", &[], || allowed(fs::rename("secret/file", "open/taken")));
    let learned = roll_out.learn().says("NOT SOLVED").says("root gets no grant for `books`");
    learned.says("/open/taken\", across an object's edge").omits("users.\"root\"");
}

#[test]
fn a_unit_is_proposed_as_a_service_after_its_processes_have_gone() {
    let test = Test::with_files();
    test.afterwards("find groups/*.slice -depth -type d -delete; umount groups");
    sh("mkdir groups; mount -t cgroup2 none groups").succeeds();
    let roll_out = RollOut::begin(&test, "[objects]\nbooks = '$D/secret'");
    let read_in = |group: &str, first: &str| {
        let enter = format!("mkdir -p groups/{group}; echo $$ > groups/{group}/cgroup.procs");
        sh(&format!("{enter}; {first}; cat secret/file")).succeeds();
    };
    read_in("learn.slice/learn-db.slice/db@main.service/worker", ":");
    read_in("learn.slice/user@0.service/app.slice/own.service", ":");
    read_in("learn.slice/door.service", "echo 0 > /proc/self/loginuid");
    let proposed = &json(&format!("learn --since {}", roll_out.start))["new_services"];
    assert_eq!(*proposed, serde_json::json!({ "db@*.service": "learned-db" }));
    roll_out.learn();
    roll_out.enforce();
    ctl("explain 'db@*.service' read secret/file").succeeds();
}

#[test]
fn a_flood_hides_no_rare_access_and_a_true_loss_is_owned_up_to() {
    let test = Test::with_files();
    add_users(["flora"]);
    let policy =
        "[objects]\nbooks = '$D/secret'\nnotes = '$D/open'\n[users.flora]\nconfined = true";
    let roll_out = RollOut::begin(&test, policy);
    let unheard = |user, work: fn()| {
        let mut child = spawn_in(user, &[], |parent| {
            parent.pause();
            work();
        });
        child.meanwhile(|| daemon::signal(Signal::SIGSTOP));
        child.finish();
        daemon::signal(Signal::SIGCONT);
    };
    unheard("bob", || {
        (0..3000).for_each(|_| allowed(fs::File::open("secret/file")));
        allowed(read("open/file"));
    });
    roll_out.learn().says("object = \"notes\"").omits("NOT SOLVED");
    unheard("flora", || (0..1500).for_each(|it| allowed(fs::File::create(format!("loose-{it}")))));
    roll_out.learn().says("Records were lost, so accesses may be missing");
}

#[test]
fn a_confined_users_programs_survive_an_upgrade() {
    let test = Test::new();
    add_users(["cora"]);
    test.afterwards("dpkg --purge learned-tool");
    let install = |version: &str| {
        sh(&format!(
            "umask 022; rm -rf pack; mkdir -p pack/DEBIAN pack/opt/tool; cd pack/opt/tool
            cp /usr/bin/true tool; ln tool tool{version}; echo x > libtool.so.{version}; ln -s libtool.so.{version} libtool.so.1
            cd ../../..; printf 'Package: learned-tool\\nVersion: {version}\\nArchitecture: all\\nMaintainer: none\\nDescription: none\\n' > pack/DEBIAN/control
            dpkg-deb -Znone -b pack tool.deb; dpkg -i tool.deb"
        ))
        .succeeds()
    };
    install("1.0");
    let roll_out = RollOut::begin(&test, "[users.cora]\nconfined = true");
    let work =
        "run --user cora -- sh -ec '/opt/tool/tool; cat /opt/tool/libtool.so.1 /proc/self/stat'";
    ctl(work).succeeds();
    roll_out.learn().omits("NOT SOLVED");
    roll_out.enforce();
    install("1.1");
    ctl(work).succeeds();
    ctl("run --user cora -- cat /etc/debian_version").gets_denied();
}

#[test]
fn a_load_warns_of_open_copies_and_of_symlinks_that_lead_out() {
    let test = Test::new();
    let files = [
        "key.pem",
        "key.pem_old",
        ".key.pem.prev",
        "key.pem.bak",
        "key.pem.pub",
        "archive/site/1.pem",
        "live/own",
    ];
    files.iter().for_each(|name| put(format!("./{name}")));
    sh("mkdir live/site; ln -s ../../archive/site/1.pem live/site/key; ln -s own live/inner; ln -s /dev/null live/none").succeeds();
    let warned = test.load("[objects]\nkeys = ['$D/key.pem', '$D/live']");
    let warned =
        warned.says("key.pem_old looks like a copy").says("/key.pem*\"").says("/.key.pem.*\"");
    let warned = warned.says("live/site/key leads to").says("/archive\" to the paths of `keys`");
    warned.omits("key.pem.pub").omits("key.pem.bak").omits("live/inner").omits("live/none");
    ctl("doctor").says("looks like a copy");
    let further =
        "[[paths]]\nobject = 'keys'\npaths = ['$D/key.pem*', '$D/.key.pem.*', '$D/archive']";
    test.load(&format!("[objects]\nkeys = '$D/live'\n{further}"))
        .omits("looks like")
        .omits("leads to");
    denied(read("live/site/key"));
}

#[test]
fn a_confined_user_logs_in_over_ssh_with_what_was_learned() {
    let test = Test::new();
    add_users(["sasha"]);
    test.afterwards("rm /etc/pam.d/sshd-learn");
    // sshd takes the name of its PAM service from its own, and talks over the client's pipes.
    sh("umask 022; mkdir -p /run/sshd; ln -s /usr/sbin/sshd sshd-learn
        sed '/^@include common-session/a session required pam_rbac.so' /etc/pam.d/sshd > /etc/pam.d/sshd-learn
        ssh-keygen -q -t ed25519 -N '' -f key
        printf 'HostKey %s/key\\nAuthorizedKeysFile %s/key.pub\\nStrictModes no\\nUsePAM yes\\n' $PWD $PWD > config")
    .succeeds();
    let log_in = |command: &str| {
        sh(&format!(
            "ssh -tt -i key -o StrictHostKeyChecking=no -o UserKnownHostsFile=known -o KexAlgorithms=curve25519-sha256 \
             -o ProxyCommand=\"$PWD/sshd-learn -i -f $PWD/config\" sasha@guest '{command}'"
        ))
    };
    let roll_out = RollOut::begin(&test, "[users.sasha]\nconfined = true");
    let work = "id -un > $(tty) && head -c 1 /proc/self/stat";
    log_in(work).succeeds().says("sasha");
    let learned = roll_out.learn();
    println!("{}", learned.stdout);
    learned.omits("NOT SOLVED");
    roll_out.enforce();
    // Takes the first number, so that the login gets another terminal than before.
    let _taken = fs::File::open("/dev/ptmx").unwrap();
    log_in(work).succeeds().says("sasha");
    log_in("head /etc/debian_version").gets_denied();
}

#[test]
fn a_load_warns_of_a_symlink_deep_in_a_whole_filesystem_or_to_a_public_object() {
    let test = Test::with_files();
    test.afterwards("umount volume");
    sh("mkdir volume; mount -t tmpfs none volume; mkdir -p volume/live/site
        ln -s $PWD/open/file volume/live/site/key")
    .succeeds();
    for (public, warns) in [("['read']", true), ("[]", false)] {
        let loaded = test.load(&format!(
            "objects.volume = '$D/volume'\nobjects.open = {{ paths = '$D/open', public = {public} }}"
        ));
        assert_eq!(loaded.stderr.contains("site/key leads to"), warns, "{loaded:?}");
        assert_eq!(loaded.stderr.contains("from `open` to `volume`"), warns, "{loaded:?}");
    }
}

#[test]
fn the_advice_names_the_public_path_that_would_still_win() {
    let test = Test::new();
    put("archive/site/chain1.pem");
    sh("mkdir -p live/site; ln -s ../../archive/site/chain1.pem live/site/chain.pem").succeeds();
    for (own, public, advice) in [
        ("archive", "archive/*/chain*", "/archive/*/chain*\" from `open` to `keys`"),
        ("other", "archive/site", "/archive/site\" from `open` to `keys`"),
        ("other", "archive", "/archive\" from `open` to `keys`"),
    ] {
        let open = format!("{{ paths = '$D/{public}', public = 'read' }}");
        test.load(&format!("[objects]\nkeys = ['$D/live', '$D/{own}']\nopen = {open}"))
            .says(advice);
    }
}

#[test]
fn a_dated_copy_that_no_pattern_can_single_out_is_reported_and_not_added() {
    let test = Test::new();
    ["./db", "./db.202701041200", "./db.conf"].iter().for_each(put);
    let roll_out = RollOut::begin(&test, "[objects]\nbooks = '$D/db'");
    let learn = format!("learn --since {}", roll_out.start);
    ctl(&learn).says("db.202701041200 looks like a copy").omits("[[paths]]");
    fs::remove_file("db.conf").unwrap();
    ctl(&learn).says("[[paths]]").says("/db*\"");
}
