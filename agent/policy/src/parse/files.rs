//! The names and the bytes of a policy's files.

/// With its final slash, or empty.
pub(super) fn directory_of(path: &str) -> &str {
    &path[..path.rfind('/').map_or(0, |slash| slash + 1)]
}

/// Takes UTF-8, and UTF-16 that is marked as such. On failure, gives the text up to the fault.
pub(super) fn decode(bytes: &[u8]) -> Result<String, (String, &'static str)> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        let text = String::from_utf16(&units).ok().filter(|_| odd.is_empty());
        text.ok_or((String::new(), "the file is marked as UTF-16 but is not valid UTF-16"))
    };
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            Err((String::new(), "the file is UTF-32"))
        }
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0, _, ..] | [_, 0, ..] => {
            Err((String::new(), "the file looks like UTF-16 without a byte-order mark"))
        }
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => match std::str::from_utf8(rest) {
            Ok(text) => Ok(text.to_owned()),
            Err(error) => Err((
                String::from_utf8_lossy(&rest[..error.valid_up_to()]).into_owned(),
                "the file is not UTF-8; it may be in a legacy code page such as Windows-1252",
            )),
        },
    }
}
