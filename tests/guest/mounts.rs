//! Mounts that are of no concern, that come on demand, or whose server is dead.

use std::collections::BTreeSet;
use std::fs;

use nix::sys::signal::Signal;

use crate::support::*;
use crate::syscall;

/// A new image is a new map.
fn maps() -> BTreeSet<String> {
    let listed = sh(&format!("grep -hs ^map_id /proc/{}/fdinfo/* || true", daemon::pid()));
    listed.stdout.lines().map(str::to_owned).collect()
}

fn is_mounted(kind: &str, point: &str) -> bool {
    let point = std::path::absolute(point).unwrap();
    rbac_host::mounts::read().unwrap().iter().any(|it| it.point == point && it.kind == kind)
}

#[test]
fn a_mount_that_concerns_no_policy_path_compiles_nothing() {
    let test = Test::standard();
    let before = maps();
    test.mount("tmpfs", "elsewhere");
    test.mount("overlay", "layers");
    test.bind("open", "bound");
    put("elsewhere/file");
    sh("cp /bin/cat layers/cat").succeeds();
    // Only a daemon that has read the mounts again can name this program.
    wait_until("the daemon has seen the mounts", || {
        sh("layers/cat secret/file").gets_denied();
        ctl("--json log --denied")
            .stdout
            .contains(&format!("{}/layers/cat", test.directory.display()))
    });
    assert_eq!(maps(), before);
    allowed(read("elsewhere/file"));

    test.afterwards("umount secret");
    sh("mount --move elsewhere secret").succeeds();
    wait_until("the moved mount is governed", || maps() != before && read("secret/file").is_err());
    is_governed("secret/file");
}

#[test]
fn an_automount_may_idle_holds_nobody_up_and_is_governed_when_mounted() {
    let test = Test::with_files();
    test.afterwards("kill -CONT $(cat pid); kill $(cat pid); while grep -q $PWD/auto /proc/mounts; do sleep 0.1; done");
    put("content/secret/file");
    put("content/beside");
    sh("modprobe autofs4; mkfs.ext4 -q -d content image 8M
        echo \"disk -fstype=ext4,loop :$PWD/image\" > map; chmod 644 map; echo \"$PWD/auto file:$PWD/map\" > master
        setsid automount -f -C $PWD/master > automount.log 2>&1 & echo $! > pid")
    .succeeds();
    wait_until("the automounter is ready", || is_mounted("autofs", "auto"));
    let policy = STANDARD.replace("$D/secret", "$D/auto/disk/secret");
    test.load(&policy);
    assert!(!is_mounted("ext4", "auto/disk"));

    let unmounted = maps();
    is_governed("auto/disk/secret/file");
    allowed(read("auto/disk/beside"));
    wait_until("the daemon has seen the mount", || maps() != unmounted);
    daemon::wait_for_searches();
    wait_until("it has expired", || {
        sh("kill -USR1 $(cat pid)").succeeds();
        !is_mounted("ext4", "auto/disk")
    });

    // Any lookup there would now hang.
    sh("kill -STOP $(cat pid)").succeeds();
    test.load(&format!("{policy}[roles.new]")).omits("does not answer");
    daemon::stop(Signal::SIGTERM);
    daemon::start();
    ctl("status").succeeds().omits("ALARM");
    sh("kill -CONT $(cat pid)").succeeds();
    assert!(!is_mounted("ext4", "auto/disk"));
    is_governed("auto/disk/secret/file");
}

#[test]
fn a_dead_nfs_server_delays_only_the_paths_that_lead_through_it() {
    let test = Test::with_files();
    test.mount("ext4", "served");
    put("target/file");
    std::os::unix::fs::symlink(test.directory.join("target"), "served/link").unwrap();
    test.serve_nfs();
    test.afterwards("umount -lfc $PWD/secret/remote");
    sh("mkdir secret/remote; mount -t nfs4 -o noac,lookupcache=none,timeo=10 127.0.0.1:/ secret/remote").succeeds();
    let through = |name: &str| {
        STANDARD.replace(r#""$D/secret""#, &format!("'$D/secret', '$D/secret/remote/{name}'"))
    };
    test.load(&through("link"));
    is_governed("target/file");
    sh("rpc.nfsd 0").succeeds();

    test.write_policy(&through("new"));
    let reload = spawn(|_| drop(ctl("reload").exits(1).says("remote does not answer")));
    wait_until("the worker waits for the server", || sh("pgrep -r D rbacd-survey").code == 0);
    is_governed("secret/file");
    reload.finish();

    fs::write(POLICY, "").unwrap();
    daemon::unload();
    daemon::start();
    ctl("status").succeeds().says("ALARM").says("remote does not answer");
    is_governed("target/file");
    test.load("");
    test.load(STANDARD).omits("does not answer");
    ctl("status").succeeds().omits("ALARM");
    is_governed("secret/file");
    sh("rpc.nfsd -N 3 -G 10 -L 10 2").succeeds();
}

#[test]
fn with_no_daemon_no_mount_brings_placed_files_into_an_object() {
    let test = Test::with_files();
    sh("mkdir secret/point open/point").succeeds();
    test.load(STANDARD);
    daemon::kill_9();
    test.mount("ext4", "disk");
    put("disk/file");
    let by_new_calls = |point: &str| {
        let (source, point, here) = (c("disk"), c(point), libc::AT_FDCWD);
        let tree = syscall!(SYS_open_tree, here, source.as_ptr(), libc::OPEN_TREE_CLONE).unwrap();
        let (nothing, flags) = (c(""), libc::MOVE_MOUNT_F_EMPTY_PATH);
        let _tree = adopt(tree);
        syscall!(SYS_move_mount, tree, nothing.as_ptr(), here, point.as_ptr(), flags)
    };
    for point in ["secret/point", "secret", "."] {
        for source in ["--bind disk", "--move disk", "$(findmnt -no SOURCE disk)"] {
            assert_ne!(sh(&format!("mount {source} {point}")).code, 0, "{source} {point}");
        }
        denied(by_new_calls(point));
    }
    let shared = "unshare -m --propagation shared mount --bind disk secret/point";
    assert_ne!(sh(shared).code, 0);
    allowed(by_new_calls("open/point"));
    sh("umount open/point; mount --bind disk open/point; umount open/point
        mount $(findmnt -no SOURCE disk) open/point; umount open/point
        unshare -m mount --bind disk secret/point; mount -t tmpfs new secret/point; umount secret/point")
    .succeeds();
    daemon::start();
    logged(serde_json::json!({ "op": "mount", "reason": "unfollowed" }));
    test.bind("disk", "secret/point");
    wait_until("the bind is governed", || read("secret/point/file").is_err());
}
