//! One verdict, by whatever name a file is reached.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;

use nix::mount::{MsFlags, mount};

use crate::support::*;
use crate::syscall;

#[test]
fn symlinks_lead_to_the_targets_verdict() {
    let test = Test::with_files();
    symlink("../secret/file", "open/in").unwrap();
    symlink("../open/file", "secret/out").unwrap();
    test.load(STANDARD);
    is_governed("open/in");
    allowed(read("secret/out"));
}

#[test]
fn a_hard_link_older_than_the_policy_is_governed() {
    let test = Test::with_files();
    fs::hard_link("secret/file", "open/link").unwrap();
    fs::hard_link("open/file", "open/twin").unwrap();
    test.load(STANDARD);
    is_governed("open/link");
    needs("writer", "reader", || open("open/link", libc::O_WRONLY));
    allowed(read("open/twin"));
    drop_caches();
    is_governed("open/link");
    in_session("root", &["writer"], || {
        fails(Errno::EXDEV, fs::hard_link("open/link", "open/third"));
        fs::remove_file("secret/file").unwrap();
    });
    is_governed("open/link");
    denied(fs::rename("open/file", "open/link"));
}

#[test]
fn a_file_linked_into_two_objects_is_in_the_deeper_one() {
    let test = Test::with_files();
    fs::hard_link("secret/file", "open/link").unwrap();
    test.load(&format!("{STANDARD}[objects.all]\npaths = ['$D']\npublic = ['read']"));
    is_governed("open/link");
    is_governed("secret/file");
    allowed(read("open/file"));
}

#[test]
fn a_new_hard_link_cannot_cross_an_objects_edge() {
    let _test = Test::standard();
    in_session("root", &["writer"], || {
        fails(Errno::EXDEV, fs::hard_link("secret/file", "open/link"));
        fails(Errno::EXDEV, fs::hard_link("open/file", "secret/link"));
    });
    needs("writer", "appender", || fs::hard_link("secret/file", "secret/link"));
    is_governed("secret/link");
    allowed(fs::hard_link("open/file", "open/link"));
}

#[test]
fn a_bind_mount_of_a_subdirectory_or_a_file_is_governed() {
    let test = Test::with_files();
    put("secret/sub/file");
    test.load(STANDARD);
    test.bind("secret/sub", "bound");
    test.afterwards("umount open/file");
    sh("mount --bind secret/file open/file").succeeds();
    is_governed("bound/file");
    is_governed("open/file");
}

#[test]
fn chroot_changes_nothing() {
    let _test = Test::standard();
    needs("reader", "runner", || {
        nix::unistd::chroot("secret").unwrap();
        read("/file")
    });
}

fn in_namespaces(role: &str, body: impl FnOnce()) {
    in_session("ann", &[role], || {
        enter_namespaces();
        body();
    });
}

#[test]
fn private_user_and_mount_namespaces_change_nothing() {
    let _test = Test::standard();
    for (role, errno) in [("runner", Some(Errno::EACCES)), ("reader", None)] {
        in_namespaces(role, || {
            mount(Some("secret"), "open", None::<&str>, MsFlags::MS_BIND, None::<&str>).unwrap();
            assert_eq!(read("open/file").errno(), errno);
        });
    }
}

fn mount_overlay(lower: &str, upper: &str, work: &str, point: &str) -> nix::Result<()> {
    let options = format!("lowerdir={lower},upperdir={upper},workdir={work}");
    mount(Some("none"), point, Some("overlay"), MsFlags::empty(), Some(options.as_str()))
}

fn with_own_overlay(role: &str, body: impl FnOnce()) {
    in_namespaces(role, || {
        let [upper, work, merged] =
            ["upper", "work", "merged"].map(|name| format!("{role}/{name}"));
        [&upper, &work, &merged].iter().for_each(|it| fs::create_dir_all(it).unwrap());
        mount_overlay("secret", &upper, &work, &merged).unwrap();
        std::env::set_current_dir(role).unwrap();
        body();
    });
}

#[test]
fn an_unprivileged_overlay_neither_reads_nor_copies_up_governed_files() {
    let test = Test::with_files();
    sh("cp /bin/true secret/program; chown -R ann:100 secret").succeeds();
    test.load(STANDARD);
    with_own_overlay("runner", || {
        denied(read("merged/file"));
        denied(fs::read_dir("merged").and_then(|mut it| it.next().unwrap()));
        denied(open("merged/file", libc::O_WRONLY));
        denied(fs::rename("merged/file", "merged/moved"));
        assert!(!Path::new("upper/file").exists());
    });
    with_own_overlay("reader", || {
        allowed(read("merged/file"));
        let file = File::open("merged/program").unwrap();
        denied(std::process::Command::new("merged/program").status());
        denied(map(&file, libc::PROT_READ | libc::PROT_EXEC, libc::MAP_PRIVATE));
        let mapped = map(&file, libc::PROT_READ, libc::MAP_PRIVATE).unwrap();
        denied(protect(mapped, libc::PROT_EXEC));
        unmap(mapped).unwrap();
        allowed(open("merged/file", libc::O_WRONLY));
        allowed(read("upper/file"));
        deactivate(&["reader"]);
        denied(peek(&file));
        denied(map(&file, libc::PROT_READ, libc::MAP_PRIVATE));
    });
    with_own_overlay("loader", || allowed(std::process::Command::new("merged/program").status()));
}

#[test]
fn an_unprivileged_overlay_cannot_write_to_a_governed_upper_layer() {
    let test = Test::with_files();
    sh("mkdir secret/upper secret/work merged; cp secret/file secret/upper; chown -R ann:100 secret open").succeeds();
    test.load(STANDARD);
    in_namespaces("writer", || {
        mount_overlay("open", "secret/upper", "secret/work", "merged").unwrap();
        allowed(fs::write("merged/first", ""));
        deactivate(&["writer"]);
        denied(fs::write("merged/second", ""));
        denied(fs::write("merged/file", ""));
        denied(fs::remove_file("merged/first"));
    });
}

#[test]
fn proc_fd_and_proc_root_give_the_callers_own_verdict() {
    let test = Test::standard();
    let mut holder = spawn_in("root", &["reader"], |parent| {
        let file = File::open("secret/file").unwrap();
        syscall!(SYS_dup3, file.as_raw_fd(), 99).unwrap();
        parent.pause();
    });
    let process = format!("/proc/{}", holder.pid);
    holder.meanwhile(|| {
        is_governed(format!("{process}/fd/99"));
        is_governed(format!("{process}/cwd/secret/file"));
        is_governed(format!("{process}/root{}/secret/file", test.directory.display()));
    });
}

#[test]
fn reopening_an_o_path_descriptor_is_an_open() {
    let _test = Test::standard();
    let handle = open("secret/file", libc::O_PATH).unwrap();
    is_governed(format!("/proc/self/fd/{}", handle.as_raw_fd()));
}

#[test]
fn open_by_handle_at_is_denied_with_cold_caches_too() {
    let test = Test::new();
    test.mount("ext4", "disk");
    put("disk/secret/sub/file");
    test.load(&STANDARD.replace("$D/secret", "$D/disk/secret"));
    let disk = File::open("disk").unwrap();
    let opener = |path: &str| {
        let (mut handle, mut mount_id, path) = ([0u32; 34], 0, c(path));
        handle[0] = 128;
        syscall!(
            SYS_name_to_handle_at,
            libc::AT_FDCWD,
            path.as_ptr(),
            handle.as_mut_ptr(),
            &raw mut mount_id,
            0
        )
        .unwrap();
        let disk = disk.as_raw_fd();
        move || syscall!(SYS_open_by_handle_at, disk, handle.as_ptr(), libc::O_RDONLY)
    };
    let (file, directory) = (opener("disk/secret/sub/file"), opener("disk/secret/sub"));
    needs("reader", "runner", file);
    needs("reader", "runner", || {
        drop_caches();
        directory()
    });
    // A cold file has no name, so it takes a role for each object on its filesystem.
    needs("reader", "runner", || {
        drop_caches();
        file()
    });
    let other = "[objects.other]\npaths = ['$D/disk/other']";
    test.load(&(STANDARD.replace("$D/secret", "$D/disk/secret") + other));
    drop_caches();
    in_session("root", &["reader"], || denied(file()));

    test.load(&STANDARD.replace("$D/secret", "$D/disk"));
    needs("reader", "runner", || {
        drop_caches();
        file()
    });
}

#[test]
fn depth_and_length_change_nothing() {
    let test = Test::with_files();
    let descend = |top: &str| {
        std::env::set_current_dir(test.directory.join(top)).unwrap();
        for name in std::iter::repeat_n("d".repeat(100), 300) {
            let _ = fs::create_dir(&name);
            std::env::set_current_dir(name).unwrap();
        }
    };
    for top in ["secret", "open"] {
        descend(top);
        fs::write("file", CONTENT).unwrap();
    }
    test.load(STANDARD);
    allowed(read("file"));
    descend("secret");
    is_governed("file");
}

#[test]
fn a_policy_path_may_itself_be_300_levels_deep() {
    let test = Test::new();
    let deep = "d/".repeat(300);
    put(format!("{deep}secret/file"));
    put(format!("{deep}file"));
    test.load(&STANDARD.replace("$D/", &format!("$D/{deep}")));
    is_governed(format!("{deep}secret/file"));
    allowed(read(format!("{deep}file")));
}

#[test]
fn names_match_exactly_whatever_their_length() {
    // The hooks have a shortcut for a file that is itself a policy path.
    ["/file", ""].into_iter().for_each(match_names);
}

fn match_names(beneath: &str) {
    let test = Test::new();
    let governed: Vec<String> =
        [1, 15, 16, 17, 32, 33, 254, 255].map(|length| "a".repeat(length)).into();
    let near = [
        "ab".into(),
        "aa".into(),
        "A".into(),
        "a".repeat(31),
        "a".repeat(253),
        "a".repeat(254) + "b",
        "b".to_owned() + &"a".repeat(254),
    ];
    governed.iter().chain(&near).for_each(|name| put(format!("{name}{beneath}")));
    let paths: Vec<String> = governed.iter().map(|name| format!("$D/{name}")).collect();
    test.load(&STANDARD.replace(r#"["$D/secret"]"#, &format!("{paths:?}")));
    governed.iter().for_each(|name| is_governed(format!("{name}{beneath}")));
    near.iter().for_each(|name| allowed(read(format!("{name}{beneath}"))));
}

#[test]
fn names_that_are_not_utf8_are_governed() {
    let test = Test::new();
    let odd = Path::new(OsStr::from_bytes(b"\xff\xfe\n\x1b"));
    put(odd.join(odd));
    put(Path::new("secret").join(odd));
    symlink(odd, "link").unwrap();
    test.load(&STANDARD.replace(r#""$D/secret""#, r#""$D/secret", "$D/link""#));
    is_governed(odd.join(odd));
    is_governed(Path::new("secret").join(odd));
}

#[test]
fn a_descriptor_on_a_removed_outside_name_is_governed() {
    let test = Test::with_files();
    fs::hard_link("secret/file", "open/link").unwrap();
    let handle = open("open/link", libc::O_PATH).unwrap();
    fs::remove_file("open/link").unwrap();
    test.load(STANDARD);
    is_governed(format!("/proc/self/fd/{}", handle.as_raw_fd()));
}
