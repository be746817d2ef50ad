//! Governed files under the names that snapshots and overlays give them.

use std::fs;

use nix::sys::signal::Signal;

use crate::support::*;

fn with_files_on(test: &Test, point: &str) {
    put(format!("{point}/hr/pay"));
    put(format!("{point}/open/file"));
    fs::hard_link(format!("{point}/hr/pay"), format!("{point}/open/link")).unwrap();
    test.write_policy(&governing(&[&format!("{point}/hr")]));
}

#[track_caller]
fn is_like_its_source(top: &str) {
    for _ in ["cold", "warm"] {
        allowed(fs::read_dir(top));
        allowed(read(format!("{top}/open/file")));
        is_governed(format!("{top}/hr/pay"));
        is_governed(format!("{top}/open/link"));
    }
}

#[test]
fn snappers_snapshots_have_the_objects_of_their_source_and_roll_back() {
    let test = Test::new();
    test.mount("btrfs", "disk");
    test.afterwards("rm /etc/snapper/configs/pool; sed -i 's/\"pool\"/\"\"/' /etc/default/snapper");
    let snapper = |words: &str| sh(&format!("snapper --no-dbus -c pool {words}"));
    sh("btrfs subvolume create disk/pool; btrfs subvolume create disk/other").succeeds();
    with_files_on(&test, "disk/pool");
    ["disk/other/hr/pay", "disk/pool/hr/bonus"].into_iter().for_each(put);
    snapper("create-config $PWD/disk/pool").succeeds();
    snapper("create").succeeds();
    ctl("reload").succeeds().omits("warning");
    daemon::kill_9();
    snapper("create").succeeds();
    sh("btrfs subvolume snapshot disk/pool/.snapshots/2/snapshot disk/again
        btrfs subvolume snapshot disk/other disk/others")
    .succeeds();
    for top in ["pool/.snapshots/1/snapshot", "pool/.snapshots/2/snapshot", "again"] {
        denied(read(format!("disk/{top}/hr/pay")));
    }
    daemon::start();
    for top in ["pool/.snapshots/1/snapshot", "pool/.snapshots/2/snapshot", "again"] {
        is_like_its_source(&format!("disk/{top}"));
    }
    allowed(read("disk/others/hr/pay"));

    let send = "btrfs send -f /dev/null disk/pool/.snapshots/1/snapshot";
    sh(send).gets_denied();
    in_session("root", &["reader"], || drop(sh(send).succeeds()));
    as_writer(
        "echo raised > disk/pool/hr/bonus; snapper --no-dbus -c pool undochange 2..0 $PWD/disk/pool/hr/bonus",
    );
    is_governed("disk/pool/hr/bonus");
    snapper("delete 1").succeeds();
    sh("btrfs subvolume delete disk/others").gets_denied();
    as_writer("btrfs subvolume delete disk/others");

    allowed(fs::rename("disk/pool", "disk/broken"));
    daemon::unload();
    daemon::start();
    is_governed("disk/broken/hr/pay");
    allowed(fs::rename("disk/again", "disk/pool"));
    daemon::unload();
    daemon::start();
    ["disk/pool", "disk/broken"].into_iter().for_each(is_like_its_source);
    ctl("status").succeeds().omits("ALARM");
}

#[test]
fn a_snapshot_of_a_whole_object_is_in_it_unless_the_policy_puts_it_elsewhere() {
    let test = Test::new();
    test.mount("btrfs", "disk");
    sh("btrfs subvolume create disk/secret; btrfs subvolume create disk/secret/inner; mkdir disk/shelf disk/board").succeeds();
    put("disk/secret/file");
    put("disk/secret/inner/file");
    fs::hard_link("disk/secret/file", "disk/secret/twin").unwrap();
    let policy = governing(&["disk/secret"])
        .replace("runner   = { allow = {", "runner = { allow = { shelf = ['read'],");
    let others = "[objects]\nshelf = ['$D/disk/shelf']\nboard = { paths = ['$D/disk/board'], public = ['read'] }";
    sh("btrfs subvolume snapshot disk/secret disk/shelf/copy; btrfs subvolume snapshot disk/secret disk/board/copy").succeeds();
    test.load(&format!("{others}{policy}"));
    sh("btrfs subvolume snapshot disk/secret disk/copy").gets_denied();
    as_writer(
        "btrfs subvolume snapshot disk/secret disk/copy; btrfs subvolume snapshot disk/secret/inner disk/inner",
    );
    is_governed("disk/copy/file");
    is_governed("disk/inner/file");
    is_governed("disk/board/copy/file");
    needs("reader", "runner", || fs::read_dir("disk/copy"));
    needs("runner", "reader", || read("disk/shelf/copy/twin"));
    is_governed("disk/secret/twin");

    // A governed snapshot does not take in its source.
    test.load("");
    sh("btrfs subvolume create disk/free; cp disk/secret/file disk/free; btrfs subvolume snapshot disk/free disk/clone").succeeds();
    test.load(&governing(&["disk/clone"]));
    is_governed("disk/clone/file");
    allowed(read("disk/free/file"));
}

/// As at a boot, the daemon has started with neither the filesystem nor its module.
fn mount_again_with_no_daemon(point: &str) {
    daemon::unload();
    let is_described = fs::metadata("/sys/kernel/btf/btrfs").unwrap().is_file();
    sh(&format!("umount {point}")).succeeds();
    wait_until("the module has gone", || !is_described || sh("rmmod btrfs").code == 0);
    daemon::start();
    daemon::kill_9();
    sh(&format!("mount -o loop {point}.img {point}")).succeeds();
}

#[test]
fn snapshots_have_their_objects_on_a_filesystem_that_is_mounted_after_the_start() {
    let test = Test::new();
    test.mount("btrfs", "disk");
    sh("btrfs subvolume create disk/pool").succeeds();
    with_files_on(&test, "disk/pool");
    sh("btrfs subvolume snapshot disk/pool disk/copy").succeeds();
    ctl("reload").succeeds();
    mount_again_with_no_daemon("disk");
    denied(read("disk/copy/hr/pay"));
    allowed(read("disk/copy/open/file"));
    daemon::start();
    is_like_its_source("disk/copy");
}

#[test]
fn no_snapshot_takes_an_object_out_of_a_new_subvolume_above_it() {
    let test = Test::new();
    test.mount("btrfs", "disk");
    sh("mkdir disk/homes disk/copies").succeeds();
    test.load(&governing(&["disk/homes/*/hr", "disk/pool/hr"]));
    let fill = |top: &str| {
        as_writer(&format!(
            "btrfs subvolume create disk/{top}; cd disk/{top}; mkdir hr; echo the content | tee hr/pay open"
        ))
    };
    let snapshot = |top: &str| sh(&format!("btrfs subvolume snapshot disk/{top} disk/copies"));
    for (top, name) in [("homes/ann", "ann"), ("pool", "pool")] {
        fill(top);
        wait_until("the daemon knows it", || snapshot(top).code == 0);
        is_governed(format!("disk/copies/{name}/hr/pay"));
        allowed(read(format!("disk/copies/{name}/open")));
    }
    in_session("root", &["writer"], || {
        daemon::kill_9();
        sh("btrfs subvolume create disk/homes/bob; btrfs subvolume create disk/other").succeeds();
        put("disk/homes/bob/hr/pay");
        snapshot("homes/bob").gets_denied();
        snapshot("other").succeeds();
    });
    daemon::start();
    snapshot("homes/bob").succeeds();
    is_governed("disk/copies/bob/hr/pay");
}

#[test]
fn where_the_kernel_does_not_describe_btrfs_what_might_be_a_snapshot_is_shut() {
    let test = Test::new();
    test.mount("btrfs", "disk");
    sh("btrfs subvolume create disk/pool").succeeds();
    with_files_on(&test, "disk/pool");
    put("disk/file");
    sh("btrfs subvolume snapshot disk/pool disk/copy").succeeds();
    ctl("reload").succeeds();
    daemon::unload();
    test.afterwards("umount /sys/kernel/btf/btrfs || true");
    sh("mount --bind /dev/null /sys/kernel/btf/btrfs").succeeds();
    daemon::start();
    is_governed("disk/pool/hr/pay");
    denied(read("disk/copy/hr/pay"));
    for file in ["disk/file", "disk/pool/open/file"] {
        allowed(read(file));
    }
    ctl("status").says("whose snapshots this kernel cannot tell");
    ctl("reload").exits(1).says("CONFIG_DEBUG_INFO_BTF_MODULES");
    mount_again_with_no_daemon("disk");
    denied(read("disk/copy/hr/pay"));
    allowed(read("disk/file"));
    daemon::unload();
    sh("umount /sys/kernel/btf/btrfs").succeeds();
    daemon::start();
    is_like_its_source("disk/copy");
}

#[test]
fn a_logical_volumes_snapshot_has_its_objects_from_the_moment_it_is_mounted() {
    for (kind, options) in [("ext4", "ro"), ("xfs", "nouuid")] {
        let test = Test::new();
        let lvm =
            "export DM_DISABLE_UDEV=1; modprobe dm-snapshot; loop=$(losetup -nO NAME -j pv.img)";
        test.afterwards(&format!("{lvm}; umount copy disk; vgremove -qf pool; losetup -d $loop"));
        sh(&format!(
            "truncate -s 480M pv.img; losetup -f pv.img; {lvm}; vgcreate -q pool $loop; lvcreate -qy -Zn -L 320M -n data pool
            mkfs.{kind} -q /dev/mapper/pool-data; mkdir disk copy; mount /dev/mapper/pool-data disk"
        ))
        .succeeds();
        with_files_on(&test, "disk");
        test.mount(kind, "unrelated");
        put("unrelated/hr/pay");
        ctl("reload").succeeds();
        daemon::signal(Signal::SIGSTOP);
        sh(&format!(
            "{lvm}; lvcreate -qy -s -L 100M -n nightly pool/data; mount -o {options} /dev/mapper/pool-nightly copy"
        ))
        .succeeds();
        denied(read("copy/hr/pay"));
        daemon::signal(Signal::SIGCONT);
        is_like_its_source("copy");
        ctl("reload").succeeds();
        is_like_its_source("copy");
        allowed(read("unrelated/hr/pay"));

        test.load(&governing(&["copy"]));
        is_governed("copy/hr/pay");
        allowed(read("disk/hr/pay"));
    }
}

/// The guest has no ZFS. As it would, these are filesystems of their own that are mounted when used.
#[test]
fn what_is_mounted_where_zfs_has_its_snapshots_has_the_objects_of_the_dataset() {
    let test = Test::new();
    test.mount("tmpfs", "tank");
    put("tank/hr/pay");
    let snapshot = |name: &str| {
        test.mount("tmpfs", name);
        ["hr/pay", "open/file"].iter().for_each(|it| put(format!("{name}/{it}")));
        format!("mkdir -p tank/.zfs/snapshot/{name}; mount --move {name} tank/.zfs/snapshot/{name}")
    };
    sh(&snapshot("monday")).succeeds();
    test.load(&governing(&["tank/hr"])).omits("warning");
    is_governed("tank/.zfs/snapshot/monday/hr/pay");
    allowed(read("tank/.zfs/snapshot/monday/open/file"));

    daemon::kill_9();
    test.mount("tmpfs", "tank/.zfs/snapshot/tuesday");
    allowed(fs::create_dir("tank/.zfs/snapshot/tuesday/open"));
    denied(fs::create_dir("tank/.zfs/snapshot/tuesday/hr"));
}

#[test]
fn the_layers_of_a_governed_overlay_are_in_its_object_and_stay_there() {
    let test = Test::new();
    put("lower/old");
    test.afterwards("umount secret");
    let mount =
        "mount -t overlay none -o lowerdir=$PWD/lower,upperdir=$PWD/upper,workdir=$PWD/work secret";
    sh(&format!("mkdir upper work secret; {mount}; cp lower/old secret/new")).succeeds();
    test.load(STANDARD).omits("warning");
    ["lower/old", "upper/new", "secret/old"].into_iter().for_each(is_governed);
    as_writer(
        "touch secret/old; mkdir secret/sub; mv secret/old secret/sub; rm secret/sub/old; rmdir secret/sub",
    );

    sh("umount secret").succeeds();
    daemon::unload();
    daemon::start();
    is_governed("upper/new");
    as_writer("rm -r upper");
    ctl("reload").succeeds();
    allowed(fs::create_dir("upper"));
}

#[test]
fn of_an_overlay_that_is_partly_governed_only_that_part_of_each_layer_is() {
    let test = Test::new();
    ["disk.l/a/secret/sub/file", "disk.l/a/open"].into_iter().for_each(put);
    test.mount("overlay", "disk");
    test.load(&governing(&["disk/a/secret"]));
    allowed(fs::write("disk/a/open", CONTENT));
    ctl("reload").succeeds();
    needs("writer", "reader", || fs::write("disk/a/secret/sub/file", CONTENT));
    for layer in ["disk.l", "disk.u"] {
        is_governed(format!("{layer}/a/secret/sub/file"));
        allowed(read(format!("{layer}/a/open")));
    }
    ctl("status").succeeds().omits("ALARM");
}

#[test]
fn no_snapshot_takes_a_new_subvolume_out_of_its_object() {
    let test = Test::new();
    test.mount("btrfs", "disk");
    put("disk/secret/file");
    test.load(&governing(&["disk/secret"]));
    let fill = |name: &str| {
        let top = format!("disk/secret/{name}");
        sh(&format!("btrfs subvolume create {top}; echo the content > {top}/file")).succeeds();
    };
    let snapshot =
        |name: &str| sh(&format!("btrfs subvolume snapshot disk/secret/{name} disk/{name}"));
    in_session("root", &["writer"], || {
        fill("early");
        wait_until("the daemon knows it", || snapshot("early").code == 0);
        sh("btrfs subvolume snapshot disk/early disk/again").succeeds();
        fill("early/nested");
        let nested = "btrfs subvolume snapshot disk/secret/early/nested disk/nested";
        wait_until("the daemon knows that too", || sh(nested).code == 0);
        sh("btrfs subvolume delete disk/secret/early/nested disk/secret/early").succeeds();
        fill("early");
        daemon::kill_9();
        fill("late");
        snapshot("late").gets_denied();
        sh("btrfs subvolume snapshot disk/secret/late disk/secret/within").succeeds();
    });
    denied(read("disk/early/file"));
    daemon::start();
    in_session("root", &["writer"], || drop(snapshot("late").succeeds()));

    daemon::unload();
    fs::remove_file(format!("{}/links.cache", daemon::STATE)).unwrap();
    let gate = crate::searches::start_with_search_held_at("disk/secret");
    for copy in ["early", "again", "nested", "late"] {
        is_governed(format!("disk/{copy}/file"));
    }
    drop(gate);
}
