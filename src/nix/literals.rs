//! Finds the files that Nix code names, through all its imports.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use rnix::SyntaxKind::{
    TOKEN_ADD, TOKEN_COMMENT, TOKEN_INTERPOL_END, TOKEN_INTERPOL_START, TOKEN_PATH_ABS,
    TOKEN_PATH_REL, TOKEN_STRING_CONTENT, TOKEN_STRING_END, TOKEN_STRING_START, TOKEN_WHITESPACE,
};

/// Larger files are generated data. They are watched, but not searched for imports.
const MAX_CODE_BYTES: u64 = 32 << 20;

/// Absolute paths, which need not exist.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub(crate) struct Literals {
    /// Nix files.
    pub(crate) code: BTreeSet<PathBuf>,
    /// Other files, and directories.
    pub(crate) data: BTreeSet<PathBuf>,
}

/// A path as the code spells it.
#[derive(Debug, PartialEq, Eq)]
struct Named {
    text: String,
    /// The rest is computed, so this is the directory in which it lies.
    partial: bool,
}

/// What `entry`, a Nix file or a directory with a `default.nix`, names by path literals. The
/// repository's root is left out, and so is whatever lies in `skip`.
pub(crate) fn literals(repo: &Path, entry: &Path, skip: &[PathBuf]) -> Literals {
    let mut found = Literals::default();
    let mut queue = vec![if entry.is_dir() {
        entry.join("default.nix")
    } else {
        entry.to_owned()
    }];
    while let Some(file) = queue.pop() {
        if !found.code.insert(file.clone()) {
            continue;
        }
        // Paths are relative to where a linked file really is.
        match file.canonicalize() {
            Ok(real) if real != file => {
                queue.push(real);
                continue;
            }
            _ => {}
        }
        for Named { text, partial } in named_in(&read(&file)) {
            let path = crate::sys::lexical::normalise(&file.with_file_name("").join(&text));
            let is_code = path.extension().is_some_and(|extension| extension == "nix");
            let of_the_system = text.starts_with('/') && !path.starts_with(repo) && !is_code;
            if of_the_system || skip.iter().any(|skipped| path.starts_with(skipped)) {
                continue;
            }
            if is_code && !path.is_dir() {
                queue.push(path);
                continue;
            }
            let is_root = repo.starts_with(&path);
            let indirect = ["default.nix", "flake.nix"].map(|name| path.join(name));
            queue.extend(
                indirect
                    .into_iter()
                    .filter(|file| file.is_file() && (!is_root || file.ends_with("default.nix"))),
            );
            if !path.exists() {
                queue.push(path.join("default.nix"));
            }
            if !is_root {
                if partial {
                    code_below(&path, skip, &mut queue);
                }
                found.data.insert(path);
            }
        }
    }
    found
}

fn read(file: &Path) -> String {
    let readable =
        fs::metadata(file).is_ok_and(|found| found.is_file() && found.len() <= MAX_CODE_BYTES);
    let bytes = readable
        .then(|| fs::read(file).ok())
        .flatten()
        .unwrap_or_default();
    String::from_utf8_lossy(&bytes).into_owned()
}

fn code_below(directory: &Path, skip: &[PathBuf], files: &mut Vec<PathBuf>) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        let path = entry.path();
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) && !skip.contains(&path) {
            code_below(&path, skip, files);
        } else if path.extension().is_some_and(|extension| extension == "nix") {
            files.push(path);
        }
    }
}

/// Tokens are enough here, and unlike a syntax tree they survive a file that is half written.
fn named_in(code: &str) -> Vec<Named> {
    let tokens: Vec<_> = rnix::tokenize(code)
        .filter(|(kind, _)| ![TOKEN_WHITESPACE, TOKEN_COMMENT].contains(kind))
        .collect();
    let whole = |text: String| Named {
        text,
        partial: false,
    };
    let up_to_slash = |text: String| Named {
        text: text[..text.rfind('/').map_or(0, |at| at + 1)].to_owned(),
        partial: true,
    };
    let name = |at: usize| match tokens[at..] {
        // What follows an interpolation continues a path.
        [(TOKEN_PATH_REL | TOKEN_PATH_ABS, _), ..]
            if at > 0 && tokens[at - 1].0 == TOKEN_INTERPOL_END =>
        {
            None
        }
        [(TOKEN_PATH_REL | TOKEN_PATH_ABS, path), ref rest @ ..] => Some(match *rest {
            [(TOKEN_INTERPOL_START, _), ..] => up_to_slash(path.to_owned()),
            [
                (TOKEN_ADD, _),
                (TOKEN_STRING_START, _),
                (TOKEN_STRING_CONTENT, more),
                (next, _),
                ref after @ ..,
            ] => {
                let joined = format!("{}{more}", path.strip_suffix("/.").unwrap_or(path));
                match next == TOKEN_STRING_END
                    && after.first().is_none_or(|(kind, _)| *kind != TOKEN_ADD)
                {
                    true => whole(joined),
                    false => up_to_slash(joined),
                }
            }
            _ => whole(path.to_owned()),
        }),
        // A flake's input from the same repository.
        [(TOKEN_STRING_CONTENT, url), ..] if url.starts_with("path:.") => {
            Some(whole(url["path:".len()..].to_owned()))
        }
        _ => None,
    };
    (0..tokens.len()).filter_map(name).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ENTRY: &str = r#"{ a = import ./nix; root = ./.; shell = /bin/sh; # ./comment
        text = "./string ${./data.json}"; pkg = ./pkgs/${name}/x.nix; sum = ./. + "/sum.txt"; }"#;

    #[test]
    fn literals_are_followed_through_imports() {
        let dir = tempfile::tempdir().unwrap();
        let repo = dir.path().canonicalize().unwrap();
        for (path, text) in [
            ("flake.nix", ENTRY),
            ("nix/default.nix", "import ../loop.nix"),
            ("loop.nix", "[ ./nix ./missing.nix"),
            ("pkgs/a/x.nix", "../../deep.txt"),
            ("data.json", "./not-code"),
            ("sum.txt", ""),
            ("deep.txt", ""),
        ] {
            fs::create_dir_all(repo.join(path).parent().unwrap()).unwrap();
            fs::write(repo.join(path), text).unwrap();
        }
        let all = |paths: &[&str]| paths.iter().map(|path| repo.join(path)).collect();
        let expected = Literals {
            code: all(&[
                "flake.nix",
                "loop.nix",
                "missing.nix",
                "nix/default.nix",
                "pkgs/a/x.nix",
            ]),
            data: all(&["data.json", "deep.txt", "nix", "pkgs", "sum.txt"]),
        };
        assert_eq!(literals(&repo, &repo.join("flake.nix"), &[]), expected);
    }

    #[test]
    fn mangled_or_deeply_nested_code_is_still_read() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..3000 {
            let mut bytes = ENTRY.as_bytes().to_vec();
            for _ in 0..3 {
                let at = random.usize(20..bytes.len());
                bytes[at] = random.choice(*b"\"'${}/.+\\ \xff").unwrap();
            }
            assert_eq!(named_in(&String::from_utf8_lossy(&bytes))[0].text, "./nix");
        }
        assert_eq!(
            named_in(&format!("{}./a", "([\"${".repeat(50_000))).len(),
            1
        );
    }
}
