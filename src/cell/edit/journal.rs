//! The paths of a cell that its edits cover, and what each held when it was first changed.
//!
//! After the line `turnkey-edits VERSION`, each line is a digest in hex, a space and a path. In
//! the path, `%` and the bytes outside printable ASCII are written as `%XX`. Lines are only ever
//! appended, and one that a crash cut short is ignored.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use parking_lot::RwLock;

use crate::cell::tree::Digest;
use crate::error::{Context, Error, Result};
use crate::sys::versioned;

const HEADER: &str = "turnkey-edits ";
const VERSION: u32 = 1;

pub(super) struct Journal {
    path: PathBuf,
    covered: RwLock<BTreeMap<PathBuf, Digest>>,
}

impl Journal {
    pub(super) fn open(path: PathBuf) -> Result<Self> {
        if path.is_symlink() {
            let cause = format!("{} is a symbolic link", path.display());
            return Err(Error::failure(cause).hint("remove it"));
        }
        if path.try_exists().is_ok_and(|exists| !exists) {
            versioned::write_atomically(&path, format!("{HEADER}{VERSION}\n").as_bytes())?;
        }
        let bytes = fs::read(&path).context(|| format!("cannot read {}", path.display()))?;
        let damaged = |line: usize| {
            Error::failure(format!("line {line} of {} is damaged", path.display())).hint(
                "remove that line; the edited files are kept, but a deleted one may come back",
            )
        };
        let whole = bytes
            .iter()
            .rposition(|&byte| byte == b'\n')
            .map_or(0, |end| end + 1);
        let text = crate::sys::text::decode(&bytes[..whole])
            .map_err(|error| error.about(path.display()))?;
        let mut lines = text.lines();
        let version = lines
            .next()
            .and_then(|line| line.strip_prefix(HEADER)?.parse().ok());
        versioned::check_version(&path, version.ok_or_else(|| damaged(1))?, VERSION)?;
        let parsed = lines
            .zip(2..)
            .map(|(line, number)| parse(line).ok_or_else(|| damaged(number)));
        let covered = RwLock::new(parsed.collect::<Result<_>>()?);
        Ok(Self { path, covered })
    }

    pub(super) fn contains(&self, path: &Path) -> bool {
        self.covered.read().contains_key(path)
    }

    pub(super) fn entries(&self) -> BTreeMap<PathBuf, Digest> {
        self.covered.read().clone()
    }

    pub(super) fn add(&self, path: &Path, digest: Digest) -> io::Result<()> {
        let mut covered = self.covered.write();
        let mut file = File::options()
            .read(true)
            .append(true)
            .custom_flags(libc::O_NOFOLLOW)
            .open(&self.path)?;
        drop_partial_line(&file)?;
        file.write_all(format(path, digest).as_bytes())?;
        covered.insert(path.to_owned(), digest);
        Ok(())
    }

    pub(super) fn is_gone(&self) -> bool {
        self.path.try_exists().is_ok_and(|exists| !exists)
    }
}

fn drop_partial_line(file: &File) -> io::Result<()> {
    let length = file.metadata()?.len();
    let mut whole = length;
    let mut last = [0];
    while whole > 0 {
        std::os::unix::fs::FileExt::read_exact_at(file, &mut last, whole - 1)?;
        if last == [b'\n'] {
            break;
        }
        whole -= 1;
    }
    if whole < length {
        file.set_len(whole)
    } else {
        Ok(())
    }
}

fn format(path: &Path, digest: Digest) -> String {
    let escape = |&byte: &u8| match byte {
        b'%' | ..b' ' | 0x7f.. => format!("%{byte:02x}"),
        _ => char::from(byte).to_string(),
    };
    let path: String = path.as_os_str().as_bytes().iter().map(escape).collect();
    format!("{} {path}\n", HEXLOWER.encode(&digest))
}

fn parse(line: &str) -> Option<(PathBuf, Digest)> {
    let hex = |text: &[u8]| HEXLOWER_PERMISSIVE.decode(text).ok();
    let (digest, escaped) = line.split_once(' ')?;
    let mut pieces = escaped.as_bytes().split(|&byte| byte == b'%');
    let mut path = pieces.next()?.to_vec();
    for piece in pieces {
        let (code, rest) = piece.split_at_checked(2)?;
        path.extend(hex(code)?.iter().chain(rest));
    }
    let path = PathBuf::from(OsString::from_vec(path));
    let plain = path
        .components()
        .all(|part| matches!(part, std::path::Component::Normal(_)));
    (plain && !escaped.is_empty()).then_some((path, hex(digest.as_bytes())?.try_into().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST_RELEASE: &str = "turnkey-edits 1\n0101010101010101010101010101010f a b/%0a%25%ff\n";

    fn open(bytes: &[u8]) -> (tempfile::TempDir, Result<Journal>) {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("j"), bytes).unwrap();
        let journal = Journal::open(dir.path().join("j"));
        (dir, journal)
    }

    #[test]
    fn a_journal_of_version_one_opens_even_with_a_line_cut_short() {
        let (dir, journal) = open(format!("{FIRST_RELEASE}0202").as_bytes());
        journal.unwrap().add(Path::new("c"), [3; 16]).unwrap();
        let entries = Journal::open(dir.path().join("j")).unwrap().entries();
        let paths: Vec<_> = entries
            .keys()
            .map(|path| path.as_os_str().as_bytes())
            .collect();
        assert_eq!(paths, [&b"a b/\n%\xff"[..], b"c"]);
        assert_eq!(entries[Path::new("c")], [3; 16]);
    }

    #[test]
    fn a_newer_journal_is_refused_and_left_untouched() {
        let newer = b"turnkey-edits 2\nno final newline";
        let (dir, journal) = open(newer);
        assert_eq!(fs::read(dir.path().join("j")).unwrap(), newer);
        let error = journal.err().unwrap();
        assert!(error.to_string().contains("format version 2"), "{error}");
    }

    #[test]
    fn whatever_a_mutated_line_parses_to_is_written_back_the_same() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut parsed = 0;
        for _ in 0..20_000 {
            let mut line = FIRST_RELEASE.lines().nth(1).unwrap().as_bytes().to_vec();
            let at = random.usize(..line.len());
            line[at] = *random.choice(b"%/. 0fg\xc3").unwrap();
            line.truncate(random.usize(30..60));
            if let Some((path, digest)) = parse(&String::from_utf8_lossy(&line)) {
                let again = format(&path, digest);
                assert_eq!(parse(again.trim_end_matches('\n')), Some((path, digest)));
                parsed += 1;
            }
        }
        assert!(parsed > 1000);
    }
}
