//! Evaluates many cells in one run of Nix, and finds the culprits if that fails.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::process::Tool;
use super::{Derivation, Flake, Nix};
use crate::error::{Context, Error, Result};

/// Defines `describe`, which turns a value into a [`Derivation`].
const DESCRIBE: &str = r#"describe = value:
  if value ? drvPath then { path = value.drvPath; output = value.outputName or "out"; out_path = value.outPath; }
  else throw "a cell must be a derivation, and this is a value of type ${builtins.typeOf value}";"#;

/// What one look at the flake's packages found.
pub(crate) struct Packages {
    /// The name of every package.
    pub(crate) names: BTreeSet<String>,
    /// Those that were asked for and exist.
    pub(crate) derivations: BTreeMap<String, Result<Derivation>>,
}

/// A Nix file to evaluate.
#[derive(Clone, Serialize)]
pub(crate) struct FileQuery {
    /// From the repository's root.
    pub(crate) file: String,
    pub(crate) attr: Option<String>,
    /// Store paths, for a file that is a function.
    pub(crate) inputs: BTreeMap<String, String>,
}

/// The package of the repository's own flake that `installable` names, if it is that simple.
pub(crate) fn package_name(installable: &str) -> Option<&str> {
    let name = installable.strip_prefix(".#")?;
    let simple = |c: char| c.is_ascii_alphanumeric() || "_-+".contains(c);
    (!name.is_empty() && name.chars().all(simple)).then_some(name)
}

impl Nix {
    /// Lists the flake's packages and evaluates those in `wanted`. With `known`, it also evaluates
    /// the `NAME-cell` and `toolchain-profile` packages that are not in it, if none of them fails.
    pub(crate) async fn packages(
        &self,
        flake: &Flake,
        wanted: &[String],
        known: Option<&[String]>,
    ) -> Result<Packages> {
        let (names, found) = match self.some_packages(flake, wanted, known).await {
            Ok(answer) => (
                answer.names,
                answer
                    .found
                    .into_iter()
                    .map(|(name, found)| (name, Ok(found)))
                    .collect(),
            ),
            Err(error) if !is_nix_error(&error) => return Err(error),
            Err(_) => {
                let names = self.some_packages(flake, &[], None).await?.names;
                let wanted: Vec<String> = wanted
                    .iter()
                    .filter(|name| names.contains(*name))
                    .cloned()
                    .collect();
                let mut search = Bisection::new(wanted.len());
                while let Some(range) = search.next() {
                    let answer = self
                        .some_packages(flake, &wanted[range.clone()], None)
                        .await;
                    let in_order = |mut answer: Answer| {
                        wanted[range.clone()]
                            .iter()
                            .filter_map(|name| answer.found.remove(name))
                            .collect()
                    };
                    search.record(range.clone(), answer.map(in_order));
                }
                (names, wanted.into_iter().zip(search.results()).collect())
            }
        };
        Ok(Packages {
            names,
            derivations: found,
        })
    }

    async fn some_packages(
        &self,
        flake: &Flake,
        wanted: &[String],
        known: Option<&[String]>,
    ) -> Result<Answer> {
        let attribute = format!("packages.{}", self.setup().await?.system);
        let function = format!(
            r#"packages: let {DESCRIBE}
              asked = {asked};
              names = builtins.attrNames packages;
              new = name: asked.known != null && !builtins.elem name asked.known
                && builtins.match ".*-cell|toolchain-profile" name != null;
              chosen = builtins.filter (name: builtins.elem name asked.wanted || new name) names;
              entry = name: {{ inherit name; value = describe packages.${{name}}; }};
            in {{ inherit names; found = builtins.listToAttrs (map entry chosen); }}"#,
            asked = literal(&serde_json::json!({ "wanted": wanted, "known": known })),
        );
        let installable = flake.installable(&format!(".#{attribute}"));
        match self
            .eval(
                flake.directory(),
                &["--apply", &function, "--", &installable],
            )
            .await
        {
            Err(error) if error.to_string().contains("does not provide attribute") => {
                Ok(Answer::default())
            }
            answer => answer,
        }
    }

    /// Evaluates anything that `nix build` would take.
    pub(crate) async fn installable(&self, flake: &Flake, installable: &str) -> Result<Derivation> {
        let (installable, output) = match installable.rsplit_once('^') {
            Some((installable, output)) => (installable, Some(output)),
            None => (installable, None),
        };
        if output.is_some_and(|output| output.contains([',', '*'])) {
            return Err(Error::usage("a cell is one output of a derivation")
                .hint("name one output after the ^"));
        }
        let path = Path::new(installable);
        if path.parent() == Some(Path::new("/nix/store")) && !installable.contains('#') {
            return Ok(Derivation {
                path: installable
                    .ends_with(".drv")
                    .then(|| installable.to_owned()),
                output: output.unwrap_or("out").to_owned(),
                out_path: installable.to_owned(),
            });
        }
        let function = format!(
            "value: let {DESCRIBE} output = {}; in describe (if output == null then value else value.${{output}})",
            literal(&output)
        );
        let directory = if installable.starts_with(".#") || installable == "." {
            flake.directory()
        } else {
            &self.repo
        };
        self.eval(
            directory,
            &["--apply", &function, "--", &flake.installable(installable)],
        )
        .await
    }

    /// Evaluates files where they lie, so that nothing is copied to the store but what they name.
    pub(crate) async fn files(&self, queries: &[FileQuery]) -> Vec<Result<Derivation>> {
        let mut search = Bisection::new(queries.len());
        while let Some(range) = search.next() {
            let expression = format!(
                r#"let {DESCRIBE}
                  cell = {{ file, attr, inputs }}: let
                    call = value: if builtins.isFunction value
                      then value (builtins.mapAttrs (_: builtins.storePath) inputs) else value;
                    steps = if attr == null then [ ] else builtins.filter builtins.isString (builtins.split "[.]" attr);
                    top = call (import (./. + "/${{file}}"));
                  in describe (call (builtins.foldl' (set: name: set.${{name}}) top steps));
                in map cell ({})"#,
                literal(&&queries[range.clone()])
            );
            search.record(
                range,
                self.eval(&self.repo, &["--impure", "--expr", &expression])
                    .await,
            );
        }
        search.results().collect()
    }

    async fn eval<T: DeserializeOwned>(&self, directory: &Path, arguments: &[&str]) -> Result<T> {
        let mut command = self.command(Tool::Nix)?;
        command.current_dir(directory);
        command.args([
            "eval",
            "--json",
            "--no-write-lock-file",
            "--option",
            "warn-dirty",
            "false",
        ]);
        command.args(arguments);
        let json = self.run(Tool::Nix, command).await?;
        serde_json::from_slice(&json).context(|| "cannot read what Nix evaluated")
    }
}

#[derive(Default, Deserialize)]
struct Answer {
    names: BTreeSet<String>,
    found: BTreeMap<String, Derivation>,
}

/// Whether Nix itself complained. One that is missing, hangs or is killed is not asked again.
fn is_nix_error(error: &Error) -> bool {
    error.to_string().starts_with("error")
}

/// A Nix expression for `value`. No text in it can be taken for code.
fn literal(value: &impl Serialize) -> String {
    let json = serde_json::json!(value).to_string();
    let escaped = json
        .replace('\\', "\\\\")
        .replace('"', "\\\"")
        .replace('$', "\\$");
    format!("builtins.fromJSON \"{escaped}\"")
}

/// Halves a batch that fails until each failure stands alone. `tryEval` catches too few errors.
struct Bisection {
    untried: Vec<std::ops::Range<usize>>,
    results: Vec<Option<Result<Derivation>>>,
}

impl Bisection {
    fn new(count: usize) -> Self {
        Self {
            untried: (count > 0).then_some(0..count).into_iter().collect(),
            results: vec![None; count],
        }
    }

    fn next(&mut self) -> Option<std::ops::Range<usize>> {
        self.untried.pop()
    }

    fn record(&mut self, range: std::ops::Range<usize>, answer: Result<Vec<Derivation>>) {
        match answer {
            Ok(found) => range
                .zip(found)
                .for_each(|(at, found)| self.results[at] = Some(Ok(found))),
            Err(error) if range.len() > 1 && is_nix_error(&error) => {
                let middle = range.start.midpoint(range.end);
                self.untried
                    .extend([middle..range.end, range.start..middle]);
            }
            Err(error) => self.results[range].fill(Some(Err(error))),
        }
    }

    fn results(self) -> impl Iterator<Item = Result<Derivation>> {
        let vanished = || Err(Error::failure("it went away while Nix was evaluating"));
        self.results
            .into_iter()
            .map(move |result| result.unwrap_or_else(vanished))
    }
}
