//! What the user wrote in `turnkey.toml` and `config.toml`, as validated types.

mod cell;
mod name;
mod paths;
mod step;
mod syntax;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;

pub(crate) use cell::{Cell, Source, Symlinks};
pub(crate) use name::CellName;
pub(crate) use paths::{Patterns, RepoPath};
pub(crate) use step::{FilesystemMode, Output, Step};
pub(crate) use syntax::parse_toml;

use crate::error::{Error, Result};

use crate::policy::{Access, PolicyName};
use crate::sys::dirs;
use crate::sys::text;
use syntax::{Seconds, caseless};

pub(crate) const FILE_NAME: &str = "turnkey.toml";
const DEFAULT_CELLS_DIR: &str = ".turnkey/cells";
const SYSTEM_FILE: &str = "/etc/turnkey/config.toml";
const MAX_GLOBS: usize = 10_000;

caseless! {
    /// Which build tool's files are generated.
    enum Layout { Auto = "auto", Plain = "plain", Buck2 = "buck2", Bazel = "bazel" }
}

/// A repository's `turnkey.toml`. The default is what a repository without one gets.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    /// Whether `exec` mounts in place when there is no mount.
    pub(crate) in_place: bool,
    /// Where the cells appear in place.
    pub(crate) cells_dir: RepoPath,
    pub(crate) layout: Layout,
    access_policy: Option<PolicyName>,
    block_timeout: Option<Seconds>,
    /// Whether the flake's `NAME-cell` and `toolchain-profile` packages become cells.
    pub(crate) discover: bool,
    /// Adds to, or takes from, what every Nix cell watches.
    pub(crate) watch: Patterns,
    pub(crate) exclude: Patterns,
    pub(crate) outputs: Vec<String>,
    pub(crate) keep_generations: std::num::NonZeroUsize,
    /// In MiB.
    preload: u32,
    nix_timeout: Seconds,
    pub(crate) filesystem_mode: Option<FilesystemMode>,
    pub(crate) cells: BTreeMap<CellName, Cell>,
    pub(crate) steps: BTreeMap<String, Step>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            in_place: false,
            cells_dir: RepoPath::try_from(DEFAULT_CELLS_DIR.to_owned()).expect("it is relative"),
            layout: Layout::Auto,
            access_policy: None,
            block_timeout: None,
            discover: true,
            watch: Patterns::default(),
            exclude: Patterns::default(),
            outputs: Vec::new(),
            keep_generations: const { std::num::NonZeroUsize::new(10).unwrap() },
            preload: 512,
            nix_timeout: Seconds(Duration::from_secs(1800)),
            filesystem_mode: None,
            cells: BTreeMap::new(),
            steps: BTreeMap::new(),
        }
    }
}

impl Config {
    /// Reads the configuration of the repository at `repo`.
    pub(crate) fn load(repo: &Path) -> Result<Self> {
        let path = repo.join(FILE_NAME);
        match text::read_optional(&path)? {
            Some(text) => Self::parse(&text).map_err(|error| error.about(path.display())),
            None if repo.join("flake.nix").exists() => Ok(Self::default()),
            None => Err(Error::usage(format!(
                "{} has neither a flake.nix nor a {FILE_NAME}",
                repo.display()
            ))
            .hint(format!(
                "name the repository with --repo, or create a {FILE_NAME} there"
            ))),
        }
    }

    pub(crate) fn parse(text: &str) -> Result<Self> {
        let config: Self = parse_toml(text)?;
        config.check_cells_dir()?;
        config.check_outputs()?;
        config.check_globs()?;
        Ok(config)
    }

    /// What this file says about access, then the user's `config.toml`, then the system's.
    pub(crate) fn access(&self) -> Result<Access> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Defaults {
            access_policy: Option<PolicyName>,
            block_timeout: Option<Seconds>,
        }
        let layer = |policy: Option<PolicyName>, timeout: Option<Seconds>| Access {
            policy,
            timeout: timeout.map(|seconds| seconds.0),
        };
        let mut access = layer(self.access_policy, self.block_timeout);
        for path in [dirs::config()?.join("config.toml"), SYSTEM_FILE.into()] {
            if let Some(text) = text::read_optional(&path)? {
                let file: Defaults = parse_toml(&text).map_err(|e| e.about(path.display()))?;
                access = access.or(layer(file.access_policy, file.block_timeout));
            }
        }
        Ok(access)
    }

    /// How many bytes of memory preloading may fill at a time.
    pub(crate) fn preload_limit(&self) -> u64 {
        u64::from(self.preload) << 20
    }

    /// How long Nix may go without a sign of life.
    pub(crate) fn nix_timeout(&self) -> Duration {
        self.nix_timeout.0
    }

    fn check_globs(&self) -> Result<()> {
        let of_cells = self.cells.values().flat_map(|cell| &cell.watch);
        let of_steps = self.steps.values().map(|step| &step.inputs);
        let lists = of_cells.chain(of_steps).chain([&self.watch, &self.exclude]);
        match lists.map(Patterns::globs).sum() {
            0..=MAX_GLOBS => Ok(()),
            count => Err(Error::usage(format!(
                "it has {count} globs, and the limit is {MAX_GLOBS}"
            ))
            .hint("name directories instead, which cover all that is in them")),
        }
    }

    fn check_cells_dir(&self) -> Result<()> {
        let path = self.cells_dir.as_path();
        let own = [".turnkey/edits", ".turnkey/patches"].map(Path::new);
        let overlaps = |own: &&Path| own.starts_with(path) || path.starts_with(own);
        let cause = if path.as_os_str().is_empty() {
            "the mount would hide the whole repository"
        } else if path.iter().any(|name| name.eq_ignore_ascii_case(".git")) {
            "that is Git's own directory"
        } else if own.iter().any(overlaps) {
            "turnkey keeps edits and patches there"
        } else if self.cells_dir.to_string().contains(char::is_control) {
            "Git cannot be told to ignore a name with a control character"
        } else {
            return Ok(());
        };
        let message = format!(
            "`cells_dir` cannot be {:?}: {cause}",
            self.cells_dir.to_string()
        );
        Err(Error::usage(message).hint(format!(
            "name an unused directory, such as {DEFAULT_CELLS_DIR}"
        )))
    }

    fn check_outputs(&self) -> Result<()> {
        let taken = ["", ".", "..", "root", "external", "bin"];
        let bad = |name: &&String| {
            taken.contains(&name.as_str()) || name.len() > 255 || name.contains(['/', '\0'])
        };
        match self.outputs.iter().find(bad) {
            Some(name) => Err(Error::usage(format!("{name:?} cannot be in `outputs`"))
                .hint("give one plain directory name, other than root, external and bin")),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(text: &str) -> String {
        let error = Config::parse(text).unwrap_err();
        assert_eq!(error.exit_status(), 2);
        error.to_string()
    }

    #[test]
    fn an_unknown_key_shows_its_line_and_the_nearest_known_one() {
        insta::assert_snapshot!(error("[cells.a]\nflak = '.#a'\n"), @r"
        line 2: unknown key `flak`
          2 | flak = '.#a'
        hint: did you mean `flake`?
        ");
    }

    #[test]
    fn names_may_be_in_capitals() {
        let config = Config::parse("layout = 'Buck2'\naccess_policy = 'CI'").unwrap();
        assert_eq!(config.layout, Layout::Buck2);
        assert_eq!(config.access_policy, Some(PolicyName::Ci));
    }

    #[test]
    fn each_mistake_is_named() {
        for (text, cause) in [
            ("[cells.'a b']", "not a valid cell name"),
            ("access_policy = 'fast'", "strict, lenient, ci"),
            ("layout\u{a0}= 'plain'", "no-break space"),
            ("block_timeout = 0", "positive number"),
            ("layout = 'make'", "auto, plain, buck2, bazel"),
            ("outputs = ['root']", "cannot be in `outputs`"),
            ("cells_dir = '.'", "hide the whole repository"),
            ("cells_dir = '.turnkey'", "edits and patches"),
            ("cells_dir = '.git/cells'", "Git's own"),
            ("cells_dir = '../cells'", "outside the repository"),
            ("exclude = ['../x']", "outside the repository"),
            ("[cells.a]\nflake = 'x'\ngit = 'y'", "`flake` and `git`"),
            ("[cells.a]\nflake = 'x'\nsha256 = 'y'", "`sha256` needs"),
            (
                "[cells.a]\npath = 'x'\nwatch = ['y']",
                "`watch` has no effect",
            ),
            ("[cells.a]\nsymlink_level = 2", "one directory deep"),
            ("[steps.a]\nrun = []", "empty"),
            ("[steps.a]\nrun = 'x'\noutputs = ['/etc/x']", "outside the"),
        ] {
            assert!(error(text).contains(cause), "{text}: {}", error(text));
        }
    }

    #[test]
    fn deep_nesting_is_refused() {
        error(&format!("watch = {}", "[".repeat(100_000)));
    }

    #[test]
    fn a_damaged_file_is_refused_with_a_remedy_or_stays_inside_the_repository() {
        let samples = [
            "layout = 'auto'\nblock_timeout = 1.5\nwatch = ['a/*.json', '!src/**', '{a,b}/[cd]?']\noutputs = ['out']",
            "[cells.z]\narchive = 'z.tar'\nsubdir = 'a/../b'\npatches = ['p/1']\nsymlink_level = 1",
            "[steps.a]\nrun = ['sh', 'x']\ninputs = ['go.*']\noutputs = ['gen/', 'x']\nenv = { A = 'é' }",
        ];
        crate::fuzz::fuzz(&samples, |bytes| {
            let parsed = text::decode(bytes.as_bytes()).and_then(|text| Config::parse(&text));
            let Ok(config) = parsed
                .inspect_err(|error| assert!(error.to_string().contains("\nhint: "), "{error}"))
            else {
                return false;
            };
            let outputs = config.steps.values().flat_map(|step| &step.outputs);
            let patches = config.cells.values().flat_map(|cell| &cell.patches);
            let named = outputs.map(|output| &output.path).chain(patches);
            let bases = config.watch.bases().map(|(base, _)| base);
            for path in named.map(|path| path.as_path().to_owned()).chain(bases) {
                assert!(
                    path.is_relative() && path.iter().all(|name| name != ".."),
                    "{bytes}"
                );
            }
            true
        });
    }
}
