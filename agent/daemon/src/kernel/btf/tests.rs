use proptest::prelude::*;

use super::*;

const STRINGS: &[u8] = b"\0int\0file\0f_path\0dentry\0path\0bpf_lsm_file_open\0bits\0";

fn name(text: &str) -> u32 {
    STRINGS.windows(text.len() + 2).position(|it| it == format!("\0{text}\0").as_bytes()).unwrap()
        as u32
        + 1
}

/// `struct file { int bits: 3; union { const struct path f_path; }; }`, and a hook that takes one.
fn sample() -> Vec<u8> {
    let info = |kind: u32, count: u32| kind << 24 | count;
    let types = [
        &[name("int"), info(1, 0), 4, 32][..],
        &[name("path"), info(STRUCT, 1), 16, name("dentry"), 1, 64],
        &[0, info(10, 0), 2],
        &[0, info(UNION, 1), 16, name("f_path"), 3, 0],
        &[name("file"), 1 << 31 | info(STRUCT, 2), 80, name("bits"), 1, 3 << 24 | 1, 0, 4, 512],
        &[0, info(POINTER, 0), 5],
        &[0, info(PROTOTYPE, 2), 1, 0, 6, 0, 1],
        &[name("bpf_lsm_file_open"), info(FUNCTION, 0), 7],
    ]
    .concat();
    let length = types.len() as u32 * 4;
    let words =
        [&[MAGIC_AND_VERSION, 24, 0, length, length, STRINGS.len() as u32][..], &types].concat();
    [bytemuck::cast_slice(&words), STRINGS].concat()
}

#[test]
fn finds_members_inside_anonymous_unions_and_the_arguments_of_hooks() {
    let data = sample();
    let btf = Btf::parse(&data).unwrap();
    assert_eq!(btf.offset("file", "f_path.dentry"), Some(72));
    assert_eq!(
        [btf.offset("file", "dentry"), btf.offset("file", "bits"), btf.offset("inode", "x")],
        [None; 3]
    );
    assert_eq!(btf.hook_arguments("file_open"), Some(vec!["file", ""]));
    assert_eq!(btf.hook_arguments("file_close"), None);
}

#[test]
fn every_truncation_is_an_error() {
    let data = sample();
    assert!((0..data.len()).all(|length| Btf::parse(&data[..length]).is_err()));
}

proptest! {
    /// Small values make types refer to each other, and to themselves.
    #[test]
    fn damage_neither_panics_nor_hangs(edits in prop::collection::vec((0..sample().len(), prop_oneof![0..10u8, any::<u8>()]), 1..6)) {
        let mut data = sample();
        edits.into_iter().for_each(|(at, byte)| data[at] = byte);
        if let Ok(btf) = Btf::parse(&data) {
            prop_assert_eq!(btf.offset("file", "no_such_member"), None);
            prop_assert!(btf.hook_arguments("file_open").is_none_or(|it| it.len() < data.len()));
        }
    }
}
