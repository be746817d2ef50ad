use std::os::unix::fs::PermissionsExt;

use super::*;

const REQUIRED: Boot = Boot { required: true, released: false, as_of: Some(i64::MIN) };

fn write_all(state: &Path, boot: Boot, word: &str) -> io::Result<()> {
    write(
        state,
        boot,
        &format!("{word} r"),
        &format!("{word} m"),
        &format!("{word} a"),
        &format!("{word}\np"),
    )
}

fn parts(state: &Path) -> [Option<String>; 3] {
    [MEMBERSHIP, ACCOUNTS, POLICIES].map(|part| read(state, part))
}

fn all(word: &str) -> [Option<String>; 3] {
    [format!("{word} m"), format!("{word} a"), format!("{word}\np")].map(Some)
}

fn write_as_0_2(state: &Path) {
    let texts = [r#""old\np""#, r#""old a""#, r#""old m""#, "", ""];
    for (name, text) in FILES_OF_0_2.into_iter().zip(texts) {
        fs::write(state.join(name), text).unwrap();
    }
}

fn is_as_0_2_left_it(state: &Path) {
    let as_of = changed(&state.join("required"));
    assert_eq!(read_boot(state), Boot { required: true, released: true, as_of });
    assert_eq!(parts(state), all("old"));
}

/// Has the next write fail as it does on a full disk: no new file can be made.
fn obstruct(state: &Path) {
    fs::create_dir(state.join(FILE).with_added_extension("new")).unwrap();
}

#[test]
fn only_root_can_read_it_and_a_damaged_line_loses_no_other() {
    let directory = tempfile::tempdir().unwrap();
    let (state, path) = (directory.path(), directory.path().join(FILE));
    assert_eq!((read_boot(state), parts(state)), Default::default());
    write_all(state, REQUIRED, "new").unwrap();
    assert_eq!((read_boot(state), parts(state)), (REQUIRED, all("new")));
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let mut bytes = fs::read(&path).unwrap();
    let membership = bytes.windows(5).position(|it| it == b"new m").unwrap();
    bytes[membership..][..3].fill(0xff);
    bytes.truncate(bytes.len() - 3);
    fs::write(&path, bytes).unwrap();
    assert_eq!((read_boot(state), parts(state)), (REQUIRED, [None, Some("new a".into()), None]));
}

#[test]
fn revocations_that_cannot_be_brought_up_to_date_are_unknown() {
    let directory = tempfile::tempdir().unwrap();
    let state = directory.path();
    write_all(state, REQUIRED, "old").unwrap();
    fs::create_dir(state.join(FILE).with_added_extension("new")).unwrap();
    write(state, REQUIRED, &"old r", &(), &(), &()).unwrap_err();
    assert_eq!(read(state, REVOCATIONS), Some("old r".to_owned()));
    write_all(state, REQUIRED, "new").unwrap_err();
    assert_eq!((read::<String>(state, REVOCATIONS), parts(state)), (None, all("old")));
}

#[test]
fn with_no_room_for_a_new_file_the_boot_check_is_still_told() {
    let directory = tempfile::tempdir().unwrap();
    let state = directory.path();
    write_all(state, Boot::default(), "first").unwrap();
    obstruct(state);
    write_all(state, Boot::default(), "first").unwrap();
    for boot in [REQUIRED, Boot::default()] {
        assert!(write_all(state, boot, "second").is_err());
        assert_eq!((read_boot(state), parts(state)), (boot, all("first")));
    }
}

#[test]
fn neither_a_damaged_first_line_nor_a_full_disk_before_the_first_spare_hides_the_setting() {
    let directory = tempfile::tempdir().unwrap();
    let state = directory.path();
    write_all(state, Boot::default(), "new").unwrap();
    assert!(!read_boot(state).required);
    fs::write(state.join(FILE), "{\"boot\":{\"requ\0\0\0\n").unwrap();
    assert!(read_boot(state).required);

    fs::remove_file(state.join(FILE)).unwrap();
    obstruct(state);
    for boot in [Boot::default(), REQUIRED] {
        assert!(write_all(state, boot, "new").is_err());
        assert_eq!(read_boot(state).required, boot.required);
    }
}

#[test]
fn the_files_of_0_2_stay_and_count_until_the_spare_is_written() {
    let directory = tempfile::tempdir().unwrap();
    write_as_0_2(directory.path());
    obstruct(directory.path());
    assert!(write_all(directory.path(), Boot::default(), "new").is_err());
    is_as_0_2_left_it(directory.path());
}

#[test]
fn a_crash_at_any_step_of_the_migration_leaves_all_old_parts_or_all_new_ones() {
    for removed in 0..=FILES_OF_0_2.len() {
        let directory = tempfile::tempdir().unwrap();
        let state = directory.path();
        write_all(state, Boot::default(), "new").unwrap();
        write_as_0_2(state);
        for name in &FILES_OF_0_2[..removed] {
            fs::remove_file(state.join(name)).unwrap();
        }
        match removed {
            0 => is_as_0_2_left_it(state),
            _ => assert_eq!((read_boot(state), parts(state)), (Boot::default(), all("new"))),
        }
        write_all(state, Boot::default(), "new").unwrap();
        assert_eq!((fs::read_dir(state).unwrap().count(), parts(state)), (1, all("new")));
    }
}

#[test]
fn the_unit_finds_the_setting_without_rbacctl() {
    let unit = include_str!("../../../../xtask/package/rbacd-required.service");
    let command = unit.lines().find(|line| line.starts_with("ExecStart=")).unwrap();
    let script = command.split('\'').nth(1).unwrap().replace("$$", "$");
    let directory = tempfile::tempdir().unwrap();
    let state = directory.path();
    let script = script.replace("/usr/bin/rbacctl boot-check", "(exit 127)");
    let script = script.replace(crate::DEFAULT_STATE, state.to_str().unwrap());
    let boots =
        || std::process::Command::new("sh").args(["-c", &script]).status().unwrap().success();
    assert!(boots());
    write_as_0_2(state);
    assert!(!boots());
    write_all(state, Boot::default(), "\n{\"boot\":{\"required\":true").unwrap();
    assert!(boots());
    write_all(state, REQUIRED, "new").unwrap();
    assert!(!boots());
}
