//! A flake whose cells come from manifests, and whose updates a test can hold open.

use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Mode, mkfifoat};

use super::process::readable;
use super::{PATIENCE, Sandbox, require, which};

/// Shell code that reports its arrival at `$hold` and waits there, if a test has asked for that.
const PAUSE: &str =
    r#"if [ -p "$hold" ]; then { echo >&8; read -r _; } <"$hold" 8<>"$hold.reached" || :; fi"#;

impl Sandbox {
    /// Writes a flake with a package `NAME-cell` for each name, built from `NAME-deps.toml`.
    /// At first each cell has one file, `version`, that holds `1`. The name `toolchain-profile`
    /// gives the package of that name.
    pub fn flake(&self, cells: &[&str]) {
        require("nix");
        let package = |name: &&str| {
            let suffix = if *name == "toolchain-profile" {
                ""
            } else {
                "-cell"
            };
            format!(r#""{name}{suffix}" = cell "{name}" ./{name}-deps.toml; "#)
        };
        let flake = include_str!("flake.nix")
            .replace("@system@", &format!("{}-linux", std::env::consts::ARCH))
            .replace("@holds@", self.path("holds").to_str().unwrap())
            .replace("@pause@", PAUSE)
            .replace("@packages@", &cells.iter().map(package).collect::<String>());
        for cell in cells {
            if !self.repo().join(format!("{cell}-deps.toml")).exists() {
                self.set_version(cell, "1");
            }
        }
        self.write("flake.nix", flake);
    }

    /// The text of a manifest: a cell with these files, in which `script` then runs. It has the
    /// shell's built-ins, `cat`, `chmod`, `cp`, `ln`, `mkdir` and `seq`; `exit 1` fails the build.
    pub fn manifest(files: &[(&str, &str)], script: &str) -> String {
        let files: std::collections::BTreeMap<_, _> = files.iter().copied().collect();
        toml::to_string(&serde_json::json!({ "script": script, "files": files })).unwrap()
    }

    /// Saves the [manifest](Self::manifest) of `cell`, in the repository itself.
    pub fn set_cell(&self, cell: &str, files: &[(&str, &str)], script: &str) {
        self.write(format!("{cell}-deps.toml"), Self::manifest(files, script));
    }

    /// Makes `cell` one file, `version`, with this content.
    pub fn set_version(&self, cell: &str, version: &str) {
        self.set_cell(cell, &[("version", version)], "");
    }

    /// Keeps builds of `cell` from finishing. Nix does not build a manifest that it built before.
    pub fn hold_build(&self, cell: &str) -> Hold {
        Hold::new(self.path("holds").join(cell))
    }

    /// Keeps evaluations from finishing, after Nix has read the files.
    pub fn hold_evaluation(&self) -> Hold {
        Hold::new(self.path("holds/.evaluation"))
    }

    /// Puts a script in front of the real Nix that pauses after an evaluation.
    pub(super) fn wrap_nix(&self) {
        let chosen =
            std::env::var_os("TURNKEY_TEST_NIX_BIN").map(|dir| Path::new(&dir).join("nix"));
        let Some(nix) = chosen.or_else(|| which("nix")) else {
            return;
        };
        let body = format!(
            r#"hold='{holds}/.evaluation' real='{bin}'/"${{0##*/}}"
case " ${{0##*/}} $* " in
*" eval "* | " nix-instantiate "*)
    if [ -p "$hold" ]; then "$real" "$@"; status=$?; {PAUSE}; exit $status; fi
esac
exec "$real" "$@""#,
            holds = self.path("holds").display(),
            bin = nix.parent().unwrap().display(),
        );
        self.script(self.path("bin/nix"), &body);
        std::os::unix::fs::symlink("nix", self.path("bin/nix-instantiate")).unwrap();
    }
}

/// Holds builds or evaluations open until it is released or dropped.
pub struct Hold {
    path: PathBuf,
    reached: File,
    /// Those who wait are reading this FIFO, and go on when its only writer closes it.
    _writer: File,
}

impl Hold {
    fn new(path: PathBuf) -> Self {
        let fifo = |path: &Path| {
            // It appears under its name only once Nix's build user may open it.
            let draft = path.with_file_name(".draft");
            mkfifoat(CWD, &draft, Mode::RWXU).unwrap();
            fs::set_permissions(&draft, Permissions::from_mode(0o666)).unwrap();
            let file = File::options().read(true).write(true).open(&draft).unwrap();
            fs::rename(draft, path).unwrap();
            file
        };
        let reached = fifo(Path::new(&format!("{}.reached", path.display())));
        Self {
            reached,
            _writer: fifo(&path),
            path,
        }
    }

    /// Waits until one more build or evaluation is being held.
    #[track_caller]
    pub fn reached(&self) {
        let arrived = readable(&[&self.reached], PATIENCE).is_some();
        assert!(arrived, "nothing reached {}", self.path.display());
        (&self.reached).read_exact(&mut [0]).unwrap();
    }

    pub fn release(self) {}
}

impl Drop for Hold {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}
