//! Paths as text, without a look at the disk.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

/// Removes `.` and `..`, as Nix does.
pub(crate) fn normalise(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for part in path.components() {
        match part {
            Component::ParentDir => _ = normal.pop(),
            other => normal.push(other),
        }
    }
    normal
}

/// Undoes the `%XX` escapes of a URL.
pub(crate) fn percent_decode(text: &str) -> OsString {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    while let Some(&byte) = rest.split_off_first() {
        let digits = rest.get(..2).filter(|_| byte == b'%');
        match digits.and_then(|digits| data_encoding::HEXLOWER_PERMISSIVE.decode(digits).ok()) {
            Some(decoded) => {
                bytes.extend(decoded);
                rest = &rest[2..];
            }
            None => bytes.push(byte),
        }
    }
    OsString::from_vec(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_escapes_are_decoded() {
        crate::fuzz::fuzz(&["a%20b%2Fc%", "%c3%A9%+1%é"], |text| {
            assert_eq!(percent_decode(&text.replace('%', "%25")), *text);
            percent_decode(text) == *text
        });
    }
}
