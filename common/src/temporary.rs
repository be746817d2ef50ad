//! The names that tools put beside a file or a directory: a package manager's temporary ones, and
//! copies and journals.

use crate::glob::Text;
use crate::table::CHUNK_BYTES;

/// Besides these, rpm adds a semicolon and eight hexadecimal digits.
const OF_PACKAGES: &str = ".dpkg-new .dpkg-tmp .dpkg-old .dpkg-dist .dpkg-bak .dpkg-backup .dpkg-remove \
    .ucf-new .ucf-old .ucf-dist .rpmnew .rpmsave .rpmorig -RPMDELETE";
/// These go with a dot or a `#` before the name.
const OF_EDITORS: &str = ".swp .swo .swn .swx .un~ #";
/// A zero stands for any digit. Where one suffix ends in another, it comes first.
const OF_COPIES: &str = "-wal -shm -journal .wal - + .lock .edit .~0~ .~00~ ~ .save .orig .rej .bak .old .new .tmp \
    .gz .xz .bz0 .zst .backup .0 .00 .000 .0000 .00000 .000000 .0000000 .00000000 -00000000 -0000000000 \
    -0000-00-00 .0000-00-00 @00:00:00 .puppet-bak .cfsaved .cfnew .cf-before-edit .augsave .augnew";
const RPM_SUFFIX_BYTES: u32 = 9;

/// Where a name's last suffix begins, and whose it is. Zero if the name cannot be read.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Cut(pub u32);

impl Cut {
    const PACKAGE: u32 = 1 << 16;
    const EDITOR: u32 = 1 << 17;
    const COPY: u32 = 1 << 18;
    /// The first byte is to be left out too.
    const HIDDEN: u32 = 1 << 19;
    const FIRST_BYTE_HIDES: u32 = 1 << 20;

    /// Of the first `length` bytes of the name.
    pub fn of(name: impl Text, length: u32) -> Self {
        let (mut chunk, count) = ([0; 2], length.min(CHUNK_BYTES as u32));
        if count == 0 || !name.read(length - count, count, &mut chunk) {
            return Self(0);
        }
        // Moves the last byte to the end. In two halves, since a whole word is too far for one shift.
        let half = (CHUNK_BYTES as u32 - count) * 4;
        let [before, last] = match half.checked_sub(32) {
            Some(half) => [0, chunk[0] << half << half],
            None => {
                let carried = chunk[0] >> (32 - half) >> (32 - half);
                [chunk[0] << half << half, chunk[1] << half << half | carried]
            }
        };
        let suffix = suffix_of(before, last);
        let Some(stem @ 1..) = length.checked_sub(suffix & 0xffff) else { return Self(length) };
        if suffix & Self::EDITOR == 0 {
            return Self(suffix & !0xffff | stem);
        }
        if !name.read(0, 1, &mut chunk) {
            return Self(0);
        }
        let hides = matches!(chunk[0] as u8, b'.' | b'#') && stem > 1;
        Self(Self::EDITOR | (Self::FIRST_BYTE_HIDES * u32::from(hides)) | stem)
    }

    pub const fn start(self) -> u32 {
        (self.0 & Self::HIDDEN) / Self::HIDDEN
    }

    pub const fn end(self) -> u32 {
        self.0 & 0xffff
    }

    pub const fn has_suffix(self) -> bool {
        self.0 > 0xffff
    }

    pub const fn is_temporary(self) -> bool {
        self.0 & Self::PACKAGE != 0
    }

    /// The next name that the whole may be a copy of. `cut` gives [`Self::of`] for a length.
    #[must_use]
    pub fn next(self, cut: impl FnOnce(u32) -> Self) -> Self {
        let hides = self.0 & Self::FIRST_BYTE_HIDES;
        if hides != 0 && self.0 & Self::HIDDEN == 0 {
            return Self(self.0 | Self::HIDDEN);
        }
        let next = cut(self.end());
        if next.has_suffix() && next.end() > 1 { Self(next.0 | hides) } else { next }
    }
}

/// The name that a package manager's temporary one stands for, or else `name` itself.
pub fn stem(name: &[u8]) -> &[u8] {
    let cut = Cut::of(name, name.len() as u32);
    if cut.is_temporary() { &name[..cut.end() as usize] } else { name }
}

/// The names that `name` may be a copy or a journal of, the closest first.
pub fn originals(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    let cut = move |length| Cut::of(name, length);
    let cuts = core::iter::successors(Some(cut(name.len() as u32)), move |it| Some(it.next(cut)));
    cuts.take_while(|it| it.has_suffix()).map(|it| &name[it.start() as usize..it.end() as usize])
}

/// At the end of two words.
#[derive(Clone, Copy)]
struct Suffix {
    bytes: [u64; 2],
    mask: [u64; 2],
    /// Its length, and one of [`Cut`]'s kinds.
    meaning: u32,
    /// The position of the next with the same last byte, or zero.
    next: u32,
}

const SUFFIXES: usize = 64;
/// The most that have one last byte.
const ALIKE: u64 = 14;

/// A table, since each instruction of the hooks makes a start longer.
struct Table {
    /// By last byte.
    first: [u8; 256],
    suffixes: [Suffix; SUFFIXES],
}

static TABLE: Table = {
    let none = Suffix { bytes: [0; 2], mask: [0; 2], meaning: 0, next: 0 };
    let mut table = Table { first: [0; 256], suffixes: [none; SUFFIXES] };
    let lists = [(OF_COPIES, Cut::COPY), (OF_EDITORS, Cut::EDITOR), (OF_PACKAGES, Cut::PACKAGE)];
    let (mut list, mut position, mut alike) = (0, 0, [0; 256]);
    // From the last to the first, and each from its end.
    while list < lists.len() {
        let (text, kind) = (lists[list].0.as_bytes(), lists[list].1);
        let mut at = text.len();
        while at > 0 {
            let (mut suffix, last) = (none, text[at - 1] as usize);
            while at > 0 && text[at - 1] != b' ' {
                let place = CHUNK_BYTES - 1 - suffix.meaning as usize;
                suffix.bytes[place / 8] |= (text[at - 1] as u64) << (place % 8 * 8);
                suffix.mask[place / 8] |= 0xff << (place % 8 * 8);
                (suffix.meaning, at) = (suffix.meaning + 1, at - 1);
            }
            (position, at, alike[last]) = (position + 1, at.saturating_sub(1), alike[last] + 1);
            assert!(alike[last] <= ALIKE);
            (suffix.meaning, suffix.next) = (suffix.meaning | kind, table.first[last] as u32);
            (table.suffixes[position], table.first[last]) = (suffix, position as u8);
        }
        list += 1;
    }
    table
};

/// A [`Suffix::meaning`], or zero.
fn suffix_of(before: u64, last: u64) -> u32 {
    if before >> 56 == u64::from(b';')
        && between(last, b'0', b'9') | between(last, b'a', b'f') == TOPS
    {
        return Cut::PACKAGE | RPM_SUFFIX_BYTES;
    }
    let zeroed = |bytes| bytes & !((between(bytes, b'0', b'9') >> 7) * 0xf);
    let (before, last) = (zeroed(before), zeroed(last));
    let mut position = u32::from(TABLE.first[(last >> 56) as usize]);
    // Hidden, or the compiler would write out each round.
    for _ in 0..core::hint::black_box(ALIKE) {
        if position == 0 {
            break;
        }
        let Suffix { bytes, mask, meaning, next } = &TABLE.suffixes[position as usize % SUFFIXES];
        if (last & mask[1] ^ bytes[1]) | (before & mask[0] ^ bytes[0]) == 0 {
            return *meaning;
        }
        position = *next;
    }
    0
}

const EACH: u64 = u64::MAX / 0xff;
const TOPS: u64 = EACH * 0x80;

/// The top bit of each byte in that range. Adding `0x80 - bound` sets it in those at or above the bound.
fn between(bytes: u64, least: u8, most: u8) -> u64 {
    let from = |bound: u8| (bytes & !TOPS).wrapping_add(EACH * u64::from(0x80 - bound));
    from(least) & !from(most + 1) & !bytes & TOPS
}

#[cfg(test)]
mod tests {
    use super::{originals, stem};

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
        for name in others.into_iter().chain(["a;09af65b:", "a;09af65é", ";09af65bc", "a~", ""]) {
            assert_eq!(stem(name.as_bytes()), name.as_bytes());
        }
    }

    #[test]
    fn a_copy_leads_to_each_name_that_it_may_be_of() {
        for (name, expected) in [
            ("app.db-wal", &["app.db"][..]),
            ("a-", &["a"]),
            ("é.log.12.bz2", &["é.log.12", "é.log"]),
            ("a.log-20270102.zst", &["a.log-20270102", "a.log"]),
            ("key.~3~", &["key"]),
            (".key.swp", &[".key", "key"]),
            (".key.un~", &[".key", "key"]),
            (".shadow.edit.swp", &[".shadow.edit", "shadow.edit", ".shadow", "shadow"]),
            ("#key#", &["#key", "key"]),
            (
                "k.95.2027-01-02@10:30:59~",
                &["k.95.2027-01-02@10:30:59", "k.95.2027-01-02", "k.95", "k"],
            ),
        ] {
            assert!(
                originals(name.as_bytes()).eq(expected.iter().map(|it| it.as_bytes())),
                "{name}"
            );
        }
        for name in ["key.pub", "cron.d", "site2", "site-2", "site-2027", ".bak", "~", "a.1x", ""] {
            assert_eq!(originals(name.as_bytes()).next(), None, "{name}");
        }
    }
}
