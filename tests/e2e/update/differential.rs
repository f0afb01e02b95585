//! Random flakes under random file and Git operations, with `nix build` as the judge.

use fastrand::Rng;

use super::{COMMIT_ALL, Spy, flake_of, nix_build};
use crate::harness::{Mount, Sandbox, seeds};

const CELLS: [&str; 3] = ["one", "two", "three"];
const OPERATIONS: usize = 6;
const FILES: [&str; 5] = ["a", "b", "d/c", "d/e/f", "link"];
const DIRECTORIES: [&str; 2] = ["d", "d/e"];

/// Cells that depend on single files and directories. `@F` is a file, and `@D` a directory.
const NARROW_CELLS: [&str; 20] = [
    "text (readFile ./@F)",
    "text (maybe ./@F)",
    r#"text (maybe "${self}/@F")"#,
    r#"text (maybe (self + "/@F"))"#,
    r#"text (maybe (./. + "/@F"))"#,
    r#"text (maybe (toString ./. + "/@F"))"#,
    r#"text (maybe ./${"@F"})"#,
    r#"text (maybe "${inputs.self.sourceInfo}/@F")"#,
    "text (builtins.toJSON (pathExists ./@F))",
    r#"text (if pathExists ./@F then builtins.hashFile "sha256" ./@F else "")"#,
    "text (builtins.toJSON (if pathExists ./@D then readDir ./@D else null))",
    r#"text (toString (map (name: import (./modules + "/${name}")) (attrNames (readDir ./modules))))"#,
    r#"text (import "${self}/modules/one.nix")"#,
    "text (maybe ./directory-link/c)",
    "copy ./@D",
    r#"if pathExists ./@D then copy ./@D else text """#,
    r#"copy (builtins.path { path = ./.; name = "s"; filter = path: _: builtins.match ".*/(a|d|d/e|d/e/.*)" path != null; })"#,
    r#"copy (builtins.filterSource (path: _: baseNameOf path != "c") ./d)"#,
    "text inputs.sub.value",
    r#"text (maybe "${inputs.sub}/value")"#,
];

/// Cells that depend on the commit, or on every tracked file.
const WIDE_CELLS: [&str; 9] = [
    "copy self",
    "copy ./.",
    r#"copy (builtins.path { path = ./.; name = "source"; })"#,
    r#"text (maybe "${./.}/@F")"#,
    r#"text (self.rev or "dirty")"#,
    r#"text (self.shortRev or self.dirtyShortRev or "dirty")"#,
    r#"text (if self ? rev then "clean" else "dirty")"#,
    "text self.narHash",
    r#"text (builtins.hashString "sha256" (toString ./.))"#,
];

/// `@N` is a number that has not been used yet. An operation that cannot be done does nothing.
const CHANGES: [&str; 27] = [
    "mkdir -p d/e; echo @N >@F",
    "mkdir -p d/e; echo @N >@F; git add -A",
    "mkdir -p d/e; echo @N >@F; git add -A; git commit -m @N",
    "echo @N >draft; mv draft @F",
    "echo @N >@D/new-@N; git add @D",
    "echo @N >@D/new-@N; git add -N @D",
    "echo @N >@D/@N.o; git add -f @D/@N.o",
    r#"echo '"@N"' >modules/@N.nix; git add modules"#,
    r#"echo '"@N"' >modules/one.nix"#,
    "echo @N >sub/value",
    "rm @F",
    "rm -r @D",
    "chmod +x @F",
    "git config core.fileMode false; chmod +x @F",
    "ln -sfn b link",
    "ln -sfn d/e directory-link; echo @N >d/e/c; git add -A",
    "mv d/e d/e-@N; mkdir d/e; echo @N >d/e/f",
    "git add -A",
    "git rm -r --cached @F",
    "git rm -r --cached @D",
    "git mv a b-@N; git mv b a",
    "git commit -a --allow-empty -m @N",
    "git reset",
    "git reset --hard",
    "git stash",
    "git checkout -f --detach HEAD~",
    "git update-index --assume-unchanged @F",
];

/// No flake in Git can observe these.
const UNOBSERVED: [&str; 4] = [
    "echo @N >@D/ignored.o",
    "mkdir -p untracked/@N; echo @N >untracked/@N/file; echo untracked >>.git/info/exclude",
    "touch flake.nix; git status",
    "cp flake.nix draft; mv draft flake.nix",
];

/// Only the wide cells observe these.
const OF_THE_APPLICATION: [&str; 2] = [
    "echo @N >app/main.c",
    "echo @N >app/@N.c; git add app/@N.c; git commit -m @N app/@N.c",
];

#[test]
fn every_cell_is_what_nix_build_gives() {
    for seed in seeds(0..4) {
        let sandbox = Sandbox::new();
        let spy = Spy::new(&sandbox);
        let mut case = Case::new(&sandbox, seed);
        let backend = if seed % 4 == 3 { "links" } else { "fuse" };
        let mount = sandbox.start_mount(&["--backend", backend]);
        case.compare(&mount);
        for _ in 0..OPERATIONS {
            case.apply(&CHANGES);
            case.compare(&mount);
            let mut unobserved = &OF_THE_APPLICATION[..];
            if case.has_wide_cell || case.random.bool() || is_read_whole(&mount) {
                unobserved = &UNOBSERVED;
            }
            spy.take();
            case.apply(unobserved);
            mount.turnkey(&["wait"]);
            assert_eq!(spy.take(), (0, 0), "{}", case.story);
        }
        case.compare(&mount);
    }
}

struct Case<'a> {
    sandbox: &'a Sandbox,
    random: Rng,
    has_wide_cell: bool,
    /// All that has been done, for the message of a failure.
    story: String,
}

impl<'a> Case<'a> {
    fn new(sandbox: &'a Sandbox, seed: u64) -> Self {
        let mut case = Self {
            sandbox,
            random: Rng::with_seed(seed),
            has_wide_cell: seed % 2 == 1,
            story: format!("seed {seed}\n"),
        };
        let mut values = CELLS.map(|_| case.choose(&NARROW_CELLS));
        if case.has_wide_cell {
            values[case.random.usize(..CELLS.len())] = case.choose(&WIDE_CELLS);
        }
        let has_input = values.iter().any(|value| value.contains("inputs.sub"));
        let head = if has_input {
            r#"inputs.sub.url = "path:./sub";"#
        } else {
            ""
        };
        let cells = Vec::from_iter(CELLS.into_iter().zip(values));
        case.story += &format!("{cells:?}\n");
        sandbox.write("flake.nix", flake_of(head, &cells));
        for file in ["a", "b", "d/c", "d/e/f", "sub/value", "app/main.c"] {
            sandbox.write(file, file);
        }
        sandbox.write(
            "sub/flake.nix",
            "{ outputs = _: { value = builtins.readFile ./value; }; }",
        );
        sandbox.write("modules/one.nix", r#""one""#);
        sandbox.write(".gitignore", "*.o");
        // Only a part of a flake with this many files is copied for an evaluation.
        if case.random.bool() {
            sandbox
                .sh("for n in $(seq 201); do : >filler-$n; done")
                .ok();
        }
        sandbox
            .sh(&format!(
                "ln -s a link; ln -s d directory-link; {COMMIT_ALL}"
            ))
            .ok();
        case
    }

    /// One of `templates`, with its blanks filled in.
    fn choose(&mut self, templates: &[&str]) -> String {
        let template = self.random.choice(templates).unwrap();
        template
            .replace("@F", self.random.choice(FILES).unwrap())
            .replace("@D", self.random.choice(DIRECTORIES).unwrap())
            .replace("@N", &self.story.len().to_string())
    }

    fn apply(&mut self, templates: &[&str]) {
        let script = self.choose(templates);
        self.story += &format!("{script}\n");
        self.sandbox.sh(&script);
    }

    fn compare(&self, mount: &Mount) {
        let waited = mount.turnkey(&["wait"]);
        let status = mount.status();
        let story = format!("{}{:#}", self.story, status["cells"]);
        let built = CELLS.map(|name| nix_build(self.sandbox, &format!(".#{name}-cell")));
        assert_eq!(
            waited.code == 0,
            !built.contains(&None),
            "{built:?}, {story}"
        );
        for (name, built) in CELLS.iter().zip(built) {
            let cell = &status["cells"][name];
            let Some(built) = built else {
                assert_ne!(cell["state"], "Settled", "{name}, {story}");
                continue;
            };
            let error = cell["error"].as_str().unwrap_or_default();
            if error.starts_with("held back") {
                continue;
            }
            assert_eq!(cell["state"], "Settled", "{name}, {story}");
            assert_eq!(cell["store_path"], built, "{name}, {story}");
            let built = self.sandbox.on_disk(&built);
            let diff = format!("diff -r --no-dereference {built:?}/ ../view/external/{name}/");
            let diff = self.sandbox.sh(&diff);
            assert_eq!(diff.code, 0, "{diff}{story}");
        }
    }
}

/// Whether some cell depends on every tracked file. Even a narrow one does where versions of Nix
/// disagree on what it sees, as with a directory whose tracked files are all deleted.
fn is_read_whole(mount: &Mount) -> bool {
    let depends_on_tree = |name: &&str| mount.turnkey(&["why", name]).stdout.contains("  tree ");
    CELLS.iter().any(depends_on_tree)
}
