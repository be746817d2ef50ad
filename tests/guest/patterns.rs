//! Policy paths with a `*` in them.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use rbac_tests::paths::{Claims, OBJECTS, all};

use crate::support::*;

#[test]
fn names_that_are_made_later_match_at_once_with_the_daemon_dead() {
    let test = Test::new();
    sh("mkdir home app").succeeds();
    test.load(&governing(&["home/*/.ssh", "app/*.pem"]));
    in_session("root", &["writer"], || {
        daemon::kill_9();
        ["home/ann/.ssh/key", "app/.hidden.pem", "app/.pem"].into_iter().for_each(put);
    });
    denied(fs::write("app/new.pem", ""));
    ["home/ann/notes", "home/ann/sub/.ssh/key", "app/a.pem.txt", "app/sub/a.pem"]
        .into_iter()
        .for_each(put);
    let governed = ["home/ann/.ssh/key", "app/.hidden.pem", "app/.pem"];
    governed.into_iter().for_each(|path| denied(read(path)));
    daemon::start();
    governed.into_iter().for_each(is_governed);
    ctl("explain ann read $PWD/app/next.pem --role reader").succeeds().says("secret");
}

#[test]
fn logrotate_rotates_compresses_and_copies_within_the_object() {
    let test = Test::new();
    put("log/app.log");
    sh("chmod 755 log").succeeds();
    test.load(&governing(&["log/app.log*"]));
    for how in ["create", "compress", "copytruncate", "dateext"] {
        let rules = format!("{}/log/app.log {{\nrotate 9\n{how}\n}}\n", test.directory.display());
        fs::write("rules", rules).unwrap();
        as_writer("chmod 644 rules; echo line >> log/app.log; logrotate -f -s state rules");
    }
    let names: Vec<_> = fs::read_dir("log").unwrap().map(|it| it.unwrap().path()).collect();
    assert!(
        names.len() >= 3 && names.iter().any(|it| it.extension().unwrap() == "gz"),
        "{names:?}"
    );
    names.iter().for_each(|path| needs("reader", "runner", || File::open(path)));
}

#[test]
fn a_deploy_is_two_renames() {
    let test = Test::new();
    ["site/file", "site.new/file"].into_iter().for_each(put);
    test.load(&governing(&["site*"]));
    let inode = fs::metadata("site.new").unwrap().ino();
    needs("writer", "appender", || fs::rename("site", "site.old"));
    as_writer("mv site.new site; ln -s site.old site.last; ln -sfn site site.last");
    assert_eq!(fs::metadata("site").unwrap().ino(), inode);
    ["site/file", "site.old/file"].into_iter().for_each(is_governed);
}

#[test]
fn homes_are_made_renamed_linked_and_mounted_as_ever() {
    let test = Test::new();
    ["home/old/.ssh/key", "home/old/notes", "elsewhere/.ssh/key"].into_iter().for_each(put);
    sh("mkdir home/disk; chmod 755 home elsewhere").succeeds();
    test.afterwards("userdel newcomer");
    test.load(&governing(&["home/*/.ssh"]));
    sh("useradd -m -b $PWD/home newcomer; usermod -m -d $PWD/home/moved newcomer").succeeds();
    allowed(fs::rename("home/old", "home/new"));
    is_governed("home/new/.ssh/key");
    allowed(fs::hard_link("home/new/notes", "home/notes"));
    fails(Errno::EXDEV, fs::rename("home/new", "away"));
    fails(Errno::EXDEV, fs::rename("elsewhere", "home/arrived"));

    sh("ln -s ../elsewhere home/linked").succeeds();
    wait_until("the symlink is followed", || read("elsewhere/.ssh/key").is_err());
    is_governed("home/linked/.ssh/key");

    test.mount("tmpfs", "home/disk");
    denied(fs::create_dir("home/disk/.ssh"));
    in_session("root", &["writer"], || put("home/disk/.ssh/key"));
    put("home/disk/notes");
    test.load(&governing(&["home/*/.ssh"]));
    is_governed("home/disk/.ssh/key");
    allowed(read("home/disk/notes"));
}

#[test]
fn a_pattern_is_no_way_out_of_an_object() {
    let test = Test::with_files();
    ["secret/sub/file", "secret/old.pub", "keys/a.pem"].into_iter().for_each(put);
    let weaker =
        "[objects.weak]\npaths = ['$D/secret/*.pub', '$D/keys/*.pub']\npublic = ['read', 'write']";
    test.load(&(governing(&["secret", "keys/*.pem"]) + weaker));
    in_session("root", &["writer"], || {
        for (from, to) in [
            ("secret/file", "secret/file.pub"),
            ("secret/sub", "secret/sub.pub"),
            ("keys/a.pem", "keys/a.pub"),
            ("keys/a.pem", "keys/a.txt"),
            ("secret/file", "secret/old.pub"),
            ("keys", "keys.old"),
        ] {
            fails(Errno::EXDEV, fs::rename(from, to));
        }
        fails(Errno::EXDEV, fs::hard_link("secret/file", "secret/file.pub"));
        let flags = RenameFlags::RENAME_EXCHANGE;
        fails(Errno::EXDEV, renameat2(AT_FDCWD, "secret/file", AT_FDCWD, "secret/old.pub", flags));
        allowed(fs::rename("keys/a.pem", "keys/b.pem"));
        sh("sed -i s/nothing// secret/old.pub keys/b.pem").succeeds();
    });
    ["secret/file", "keys/b.pem"].into_iter().for_each(is_governed);
    allowed(read("secret/old.pub"));
}

#[test]
fn older_hard_links_to_matched_files_are_governed() {
    let test = Test::new();
    ["home/ann/.ssh/key", "home/bob/.ssh/key", "home/ann/notes"].into_iter().for_each(put);
    sh("ln home/ann/.ssh/key ann; ln home/bob/.ssh/key bob; ln home/ann/notes notes").succeeds();
    test.load(
        &(governing(&["home/*/.ssh"])
            + "[objects.bobs]\npaths = ['$D/home/bob/.ssh']\npublic = ['read']"),
    );
    is_governed("ann");
    ["bob", "notes"].into_iter().for_each(|path| allowed(read(path)));
    test.load(&governing(&["home/*/.ssh"]));
    is_governed("bob");
}

#[test]
fn real_opens_and_renames_agree_with_the_reference() {
    let test = Test::new();
    let files: Vec<_> = all(3).step_by(11).collect();
    files.iter().for_each(|path| put(path.join("/")));
    let role = |it| format!("[roles.r{it}]\nallow = {{ o{it} = ['read', 'write'] }}\n");
    let roles =
        (0..OBJECTS).map(role).collect::<String>() + "[users.ann]\nroles = ['r0', 'r1', 'r2']";
    let policies = (0..).map(|seed| Claims::random(&mut fastrand::Rng::with_seed(seed)));
    let loaded = policies.filter(|claims| {
        test.write_policy(&(claims.policy("$D") + &roles));
        ctl("reload").code == 0
    });
    let mut seen = [0; 2];
    for claims in loaded.take(4) {
        let object = |path: &[&str]| claims.object_of(path).unwrap();
        files.iter().for_each(|path| seen[usize::from(object(path).is_some())] += 1);
        for own in 0..OBJECTS {
            in_session("ann", &[&format!("r{own}")], || {
                for path in &files {
                    let expected =
                        object(path).is_some_and(|it| it != own).then_some(Errno::EACCES);
                    assert_eq!(read(path.join("/")).errno(), expected, "{claims:?} {path:?}");
                }
            });
        }
        in_session("ann", &["r0", "r1", "r2"], || {
            for (from, other) in files.iter().zip(files.iter().rev()) {
                let to = [from[0], from[1], other[2]];
                let (old, new) = (from.join("/"), to.join("/"));
                if fs::exists(&new).unwrap() || object(from).is_none() {
                    continue;
                }
                let moved = fs::rename(&old, &new).and_then(|()| fs::rename(&new, &old));
                assert_eq!(moved.is_ok(), object(from) == object(&to), "{claims:?} {old} {new}");
            }
        });
    }
    assert!(seen.iter().all(|count| *count > 50), "{seen:?}");
}

#[test]
fn without_the_role_nobody_leads_the_rest_of_a_pattern_elsewhere() {
    let test = Test::new();
    ["home/ann/.ssh/keys", "home/ann/mine/keys", "home/bob/notes"].into_iter().for_each(put);
    test.load(&governing(&["home/*/.ssh/keys"]));
    let link = || std::os::unix::fs::symlink("../ann/mine", "home/bob/.ssh");
    in_session("ann", &[], || denied(link()));
    in_session("ann", &["writer"], || allowed(link()));
    needs("writer", "reader", || fs::rename("home/ann/.ssh", "home/ann/.ssh.dpkg-tmp"));
    is_governed("home/ann/.ssh.dpkg-tmp/keys");
}

#[test]
fn a_policy_path_owns_the_copies_and_journals_that_tools_put_beside_it() {
    let test = Test::new();
    ["app/app.log", "app/conf", "app/conf.pub", "app/conf.old"].into_iter().for_each(put);
    sh("ln app/conf.old alias; sqlite3 app/app.db 'pragma journal_mode=wal; create table t(x)'")
        .succeeds();
    let policy = governing(&["app/app.db", "app/app.log", "app/conf", "app/*/key"]);
    test.load(&format!("{policy}[objects.archive]\npaths = ['$D/app/*.xz']\npublic = ['read']"))
        .omits("warning");
    in_session("root", &["writer"], || {
        // Killed, so that its journal stays.
        sh("sqlite3 app/app.db \"insert into t values('salary')\" '.shell kill -9 $PPID'");
        sh("grep -q salary app/app.db-wal; sed -i.bak s/x/y/ app/conf; cp --backup=numbered app/conf.pub app/conf
            cp app/conf app/.conf.swp
            printf '%s {\nrotate 3\ncompress\ndelaycompress\ncopy\nsu root root\n}\n' $PWD/app/app.log > rotate
            chmod 644 rotate; logrotate -fs state rotate; logrotate -fs state rotate")
        .succeeds();
    });
    let copies =
        "app.db-wal app.db-shm conf.bak conf.~1~ .conf.swp app.log.1 app.log.2.gz ../alias";
    for copy in copies.split(' ') {
        println!("{copy}");
        needs("reader", "runner", || std::fs::read(format!("app/{copy}")));
    }
    allowed(read("app/conf.pub"));
    ctl("explain ann write $PWD/app/app.log.2.gz").says("secret");
    ctl("explain ann write $PWD/app/app.log.2.xz").says("archive");
}
