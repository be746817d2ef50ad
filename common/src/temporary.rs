//! The names that package managers put beside a file or a directory while they replace it.

use crate::glob::Text;
use crate::table::CHUNK_BYTES;

/// Besides these, rpm adds a semicolon and eight hexadecimal digits.
const SUFFIXES: [Suffix; 14] = [
    Suffix::new(b".dpkg-new"),
    Suffix::new(b".dpkg-tmp"),
    Suffix::new(b".dpkg-old"),
    Suffix::new(b".dpkg-dist"),
    Suffix::new(b".dpkg-bak"),
    Suffix::new(b".dpkg-backup"),
    Suffix::new(b".dpkg-remove"),
    Suffix::new(b".ucf-new"),
    Suffix::new(b".ucf-old"),
    Suffix::new(b".ucf-dist"),
    Suffix::new(b".rpmnew"),
    Suffix::new(b".rpmsave"),
    Suffix::new(b".rpmorig"),
    Suffix::new(b"-RPMDELETE"),
];
const SHORTEST_NAME: u32 = 8;
const RPM_SUFFIX_BYTES: u32 = 9;

/// At the end of two words.
#[derive(Clone, Copy)]
struct Suffix {
    bytes: [u64; 2],
    mask: [u64; 2],
    length: u32,
}

impl Suffix {
    const fn new(text: &[u8]) -> Self {
        let (mut bytes, mut mask, mut index) = ([0; 2], [0; 2], 0);
        while index < text.len() {
            let at = CHUNK_BYTES - text.len() + index;
            bytes[at / 8] |= (text[index] as u64) << (at % 8 * 8);
            mask[at / 8] |= 0xff << (at % 8 * 8);
            index += 1;
        }
        Self { bytes, mask, length: text.len() as u32 }
    }
}

/// The name that a temporary one stands for, or else `name` itself.
pub fn stem(name: &[u8]) -> &[u8] {
    &name[..stem_length(name, name.len() as u32) as usize]
}

/// Zero if the name cannot be read.
pub fn stem_length(name: impl Text, length: u32) -> u32 {
    if length < SHORTEST_NAME {
        return length;
    }
    let (mut chunk, count) = ([0; 2], length.min(CHUNK_BYTES as u32));
    if !name.read(length - count, count, &mut chunk) {
        return 0;
    }
    // Moves the last byte to the end. In two halves, since a whole word is too far for one shift.
    let half = (CHUNK_BYTES as u32 - count) * 4;
    let before = chunk[0] << half << half;
    let last = chunk[1] << half << half | chunk[0] >> (32 - half) >> (32 - half);
    let suffix = suffix_length(before, last);
    if suffix < length { length - suffix } else { length }
}

fn suffix_length(before: u64, last: u64) -> u32 {
    // Spelled out, so that each suffix becomes constants in the code rather than a table.
    macro_rules! try_each {
        ($($index:literal)*) => {
            const { assert!([$($index),*].len() == SUFFIXES.len()) };
            $(let Suffix { bytes, mask, length } = const { SUFFIXES[$index] };
            if last & mask[1] == bytes[1] && before & mask[0] == bytes[0] {
                return length;
            })*
        };
    }
    try_each!(0 1 2 3 4 5 6 7 8 9 10 11 12 13);
    if before >> 56 == u64::from(b';') && is_hexadecimal(last) { RPM_SUFFIX_BYTES } else { 0 }
}

/// All eight bytes at once: adding `0x80 - bound` sets the top bit of those at or above the bound.
fn is_hexadecimal(bytes: u64) -> bool {
    const EACH: u64 = u64::MAX / 0xff;
    let from = |bound: u8| bytes.wrapping_add(EACH * u64::from(0x80 - bound));
    let digits = from(b'0') & !from(b'9' + 1) | from(b'a') & !from(b'f' + 1);
    digits & !bytes & (EACH * 0x80) == EACH * 0x80
}

#[cfg(test)]
mod tests {
    use super::stem;

    #[test]
    fn only_a_whole_suffix_after_a_name_is_taken_off() {
        for (name, expected) in [
            ("a.dpkg-new", "a"),
            ("a.rpmnew", "a"),
            ("tool.dpkg-remove", "tool"),
            ("a-name-of-more-than-one-chunk-RPMDELETE", "a-name-of-more-than-one-chunk"),
            ("tool;09af65bc", "tool"),
            ("a.dpkg-old.dpkg-new", "a.dpkg-old"),
        ] {
            assert_eq!(stem(name.as_bytes()), expected.as_bytes());
        }
        let others =
            [".dpkg-new", "a_dpkg-new", "a.dpkg-newer", "a;09af65bg", "a;09af65b", "a:09af65bc"];
        for name in others.into_iter().chain(["a;09af65b:", "a;09af65é", ";09af65bc", "a", ""]) {
            assert_eq!(stem(name.as_bytes()), name.as_bytes());
        }
    }
}
