//! Operations on paths as text, which never touch the disk.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

/// Removes `.` and `..`, as Nix does.
pub(crate) fn normalise(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir {
            normal.pop();
        } else {
            normal.push(part);
        }
    }
    normal
}

/// Undoes the `%XX` escapes of a URL.
pub(crate) fn percent_decode(text: &str) -> OsString {
    OsString::from_vec(percent_encoding::percent_decode_str(text).collect())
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
