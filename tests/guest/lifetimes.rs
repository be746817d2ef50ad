//! Files that are made, replaced, moved and deleted after the policy is loaded.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, symlink};

use crate::support::*;
use crate::syscall;

#[test]
fn a_path_that_is_made_later_or_made_again_is_governed() {
    let test = Test::new();
    test.load(&STANDARD.replace("$D/secret", "$D/not/yet"));
    denied(symlink("/tmp", "not"));
    allowed(fs::create_dir("not"));
    for _ in 0..2 {
        needs("writer", "reader", || fs::create_dir("not/yet"));
        in_session("root", &["writer"], || put("not/yet/sub/file"));
        is_governed("not/yet/sub/file");
        as_writer("rm -r not/yet");
    }
}

#[test]
fn a_single_file_stays_governed_when_it_is_saved_by_rename() {
    let test = Test::with_files();
    test.load(&STANDARD.replace("$D/secret", "$D/secret/file"));
    let inode = || fs::metadata("secret/file").unwrap().ino();
    let before = inode();
    as_writer("sed -i s/nothing// secret/file");
    assert_ne!(inode(), before);
    is_governed("secret/file");
    as_writer("vim -u NONE -es -c 'set backupcopy=no writebackup' -c 'w!' -c q secret/file");
    is_governed("secret/file");

    // Read first, so that a remembered answer would show.
    put("secret/draft");
    let draft = File::open("secret/draft").unwrap();
    allowed(peek(&draft));
    needs("writer", "appender", || fs::rename("secret/draft", "secret/file"));
    denied(peek(&draft));
}

#[test]
fn saving_by_rename_works_inside_another_object() {
    let test = Test::with_files();
    let policy = format!(
        "{}[objects.around]\npaths = ['$D/secret']\npublic = ['read', 'write']",
        STANDARD.replace("$D/secret", "$D/secret/file")
    );
    test.load(&policy);
    as_writer("sed -i s/nothing// secret/file");
    is_governed("secret/file");
    in_session("root", &["writer"], || {
        fails(Errno::EXDEV, fs::rename("secret/file", "secret/backup"))
    });
}

#[test]
fn a_file_with_another_name_cannot_be_renamed_into_an_object() {
    let _test = Test::standard();
    in_session("root", &["writer"], || {
        let unlinked = File::open("open/file").unwrap();
        fs::hard_link("open/file", "open/twin").unwrap();
        fails(Errno::EXDEV, fs::rename("open/twin", "secret/twin"));
        fs::remove_file("open/file").unwrap();
        fails(Errno::EXDEV, fs::rename("open/twin", "secret/twin"));
        drop(unlinked);
        allowed(fs::rename("open/twin", "secret/twin"));
    });
}

#[test]
fn mv_across_an_objects_edge_copies_and_the_copy_is_checked() {
    let _test = Test::standard();
    put("open/tree/file");
    in_session("root", &["writer"], || {
        fails(Errno::EXDEV, fs::rename("secret/file", "open/moved"));
        fails(Errno::EXDEV, fs::rename("open/tree", "secret/tree"));
    });
    sh("mv secret/file open/moved").gets_denied();
    as_writer("mv secret/file open/moved; mv open/tree secret/tree");
    allowed(read("open/moved"));
    is_governed("secret/tree/file");
}

#[test]
fn a_file_that_is_unlinked_or_replaced_while_open_stays_governed() {
    let _test = Test::standard();
    in_session("root", &["writer"], || {
        put("secret/sub/gone");
        let files = ["secret/sub/gone", "secret/file"].map(|path| File::open(path).unwrap());
        fs::remove_dir_all("secret/sub").unwrap();
        fs::rename("open/file", "secret/file").unwrap();
        files.iter().for_each(|file| allowed(peek(file)));
        deactivate(&["writer"]);
        for file in files {
            denied(peek(&file));
            denied(read(format!("/proc/self/fd/{}", file.as_raw_fd())));
        }
    });
}

#[test]
fn o_tmpfile_is_in_its_directorys_object() {
    let _test = Test::standard();
    let link = |file: &File, path: &str| {
        let (from, to) = (c(&format!("/proc/self/fd/{}", file.as_raw_fd())), c(path));
        syscall!(
            SYS_linkat,
            libc::AT_FDCWD,
            from.as_ptr(),
            libc::AT_FDCWD,
            to.as_ptr(),
            libc::AT_SYMLINK_FOLLOW
        )
    };
    needs("writer", "reader", || open("secret", libc::O_TMPFILE | libc::O_RDWR));
    in_session("root", &["writer"], || {
        let [mut inside, outside] =
            ["secret", "open"].map(|it| open(it, libc::O_TMPFILE | libc::O_RDWR).unwrap());
        std::io::Write::write_all(&mut inside, CONTENT.as_bytes()).unwrap();
        fails(Errno::EXDEV, link(&inside, "open/linked"));
        fails(Errno::EXDEV, link(&outside, "secret/linked"));
        allowed(link(&inside, "secret/linked"));
    });
    is_governed("secret/linked");
}

#[test]
fn a_reused_inode_number_carries_nothing_over() {
    let test = Test::new();
    test.mount("ext4", "disk");
    std::env::set_current_dir("disk").unwrap();
    put("./link");
    fs::create_dir("secret").unwrap();
    fs::hard_link("link", "secret/file").unwrap();
    test.load(&STANDARD.replace("$D/secret", "$D/disk/secret"));
    let number = fs::metadata("link").unwrap().ino();
    as_writer("rm link secret/file");
    // ext4 takes the lowest free number in the directory's group.
    let reused = (0..2000).map(|index| format!("./f{index}")).find(|name| {
        put(name);
        fs::metadata(name).unwrap().ino() == number
    });
    allowed(read(reused.expect("the number was never reused")));
}

#[test]
fn a_reused_directory_inode_carries_nothing_over() {
    let _test = Test::standard();
    in_session("root", &["writer"], || {
        for round in 0..40 {
            let (inside, outside) = (format!("secret/{round}"), format!("open/{round}"));
            put(format!("{inside}/file"));
            put(format!("{outside}/file"));
            deactivate(&["writer"]);
            denied(read(format!("{inside}/file")));
            allowed(read(format!("{outside}/file")));
            activate(&["writer"]);
            // In turn, so that each kind is handed the other's memory.
            let mut both = [inside, outside];
            both.rotate_left(round % 2);
            both.iter().for_each(|directory| fs::remove_dir_all(directory).unwrap());
        }
    });
}

#[test]
fn neither_an_object_nor_a_directory_above_it_can_be_renamed() {
    let test = Test::new();
    put("a/b/secret/file");
    put("a/other/file");
    put("fake/secret/file");
    test.load(&STANDARD.replace(r#""$D/secret""#, r#""$D/a/b/secret", "$D/later/secret""#));
    in_session("root", &["writer"], || {
        for (from, to) in
            [("a", "moved"), ("a/b", "a/moved"), ("a/b/secret", "a/b/moved"), ("fake", "later")]
        {
            fails(Errno::EXDEV, fs::rename(from, to));
        }
    });
    allowed(fs::rename("a/other", "a/b/other"));
    allowed(read("a/b/other/file"));
    is_governed("a/b/secret/file");
}

#[test]
fn rename_exchange_works_only_within_an_object() {
    let _test = Test::standard();
    let exchange = |first: &str, second: &str| {
        let (first, second) = (c(first), c(second));
        syscall!(
            SYS_renameat2,
            libc::AT_FDCWD,
            first.as_ptr(),
            libc::AT_FDCWD,
            second.as_ptr(),
            libc::RENAME_EXCHANGE
        )
    };
    in_session("root", &["writer"], || {
        put("secret/other");
        for (first, second) in [
            ("open/file", "secret/file"),
            ("secret/file", "open/file"),
            ("open", "secret"),
            ("secret", "open"),
        ] {
            fails(Errno::EXDEV, exchange(first, second));
        }
    });
    needs("writer", "appender", || exchange("secret/file", "secret/other"));
}

#[test]
fn renames_beside_a_policy_path_never_confuse_a_verdict() {
    let _test = Test::standard();
    put("x/secret/file");
    let free = File::open("x/secret/file").unwrap();
    let mut mover = spawn(|parent| {
        let long = "n".repeat(200);
        while !parent.has_spoken() {
            ["x", "secreu", &long, "open/secret", "x"]
                .windows(2)
                .for_each(|pair| fs::rename(pair[0], pair[1]).unwrap());
        }
    });
    for round in 0..3000 {
        if round % 300 == 0 {
            // A new image remembers no directory.
            ctl("reload").succeeds();
        }
        allowed(peek(&free));
        denied(File::open("secret/file"));
    }
    mover.resume();
    mover.finish();
}
