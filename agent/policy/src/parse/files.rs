//! The names and the bytes of a policy's files.

use std::borrow::Cow;

use encoding_rs::UTF_8;

/// With its final slash, or empty.
pub(crate) fn directory_of(path: &str) -> &str {
    &path[..path.rfind('/').map_or(0, |slash| slash + 1)]
}

/// Takes UTF-8, and UTF-16 that is marked as such. On failure, gives the text up to the fault.
pub(super) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, (String, &'static str)> {
    let (text, encoding, is_malformed) = UTF_8.decode(bytes);
    let (fault, cause) = if text.contains('\0') {
        ('\0', "the file has zero bytes; it may be UTF-32, or UTF-16 without a byte-order mark")
    } else if !is_malformed {
        return Ok(text);
    } else if encoding == UTF_8 {
        ('\u{fffd}', "the file is not UTF-8; it may be in a legacy code page such as Windows-1252")
    } else {
        ('\u{fffd}', "the file is marked as UTF-16 but is not valid UTF-16")
    };
    Err((text.split(fault).next().unwrap_or_default().to_owned(), cause))
}

/// Whatever can be made out. Without its zero bytes, UTF-16 or UTF-32 is mostly ASCII.
pub(crate) fn decode_loosely(bytes: &[u8]) -> String {
    let (text, _, is_malformed) = UTF_8.decode(bytes);
    if is_malformed { String::from_utf8_lossy(bytes) } else { text }.replace('\0', "")
}
