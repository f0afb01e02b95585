//! `turnkey fileset`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::{Global, output};
use crate::config::Config;
use crate::error::{Context, Error, Result};
use crate::nix::fileset::{Expression, Source};
use crate::sys::{mounts, text};

/// Select local files and add them to the Nix store, as lib.fileset does
#[derive(clap::Args)]
pub(super) struct Fileset {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the files of a set, sorted, relative to the working directory
    List {
        #[command(flatten)]
        set: Set,
        /// End each name with a NUL instead of a newline
        #[arg(short = '0', long)]
        null: bool,
    },
    /// Print the store path that lib.fileset.toSource gives, without needing Nix
    Hash(Set),
    /// Add the files to the Nix store, and print their store path
    Import(Set),
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("expression").required(true))]
struct Set {
    /// The top of the store path, which must hold the set [default: the working directory]
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// The set, read as `with lib.fileset; EXPR`
    #[arg(short = 'E', long, group = "expression")]
    expr: Option<OsString>,
    /// A file with such an expression, whose paths start at the file's directory
    #[arg(group = "expression")]
    file: Option<PathBuf>,
}

impl Fileset {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let here = match (&global.repo, &global.mount) {
            (None, None) => {
                std::env::current_dir().context(|| "cannot find the working directory")?
            }
            _ => global.repo()?,
        };
        let (set, store_path): (_, fn(&Source) -> _) = match self.action {
            Action::List { set, null } => return list(&set, &here, null, global),
            Action::Hash(set) => (set, Source::store_path),
            Action::Import(set) => (set, Source::import),
        };
        let expression = set.evaluate(&here)?;
        let path = store_path(&expression.to_source(set.root.as_ref().unwrap_or(&here))?)?;
        global.report(&json!({ "store_path": path }), || path.display())
    }
}

impl Set {
    fn evaluate(&self, here: &Path) -> Result<Expression> {
        let mounts = skipped_directories(here);
        if let Some(file) = &self.file {
            return Expression::read(file, &mounts);
        }
        let bytes = self.expr.as_deref().unwrap_or_default().as_bytes();
        let text = text::decode(bytes).map_err(|error| {
            let hint = "select a file with such a name by its directory, or with `fileFilter`";
            error.about("--expr").hint(hint)
        })?;
        Ok(Expression::evaluate("--expr", &text, here, &mounts))
    }
}

/// Turnkey's mounts, and the checkout's `cells_dir` whoever has filled it.
fn skipped_directories(here: &Path) -> Vec<PathBuf> {
    let mut skipped = mounts::turnkey_directories();
    let is_top = |directory: &&Path| {
        let mut markers = [crate::config::FILE_NAME, ".turnkey"].into_iter();
        markers.any(|name| directory.join(name).exists())
    };
    for top in here.ancestors().filter(is_top) {
        // A file set needs no configuration, so a broken one is no reason to fail.
        let config = Config::load(top).unwrap_or_default();
        skipped.push(top.join(config.cells_dir.as_path()));
    }
    skipped
}

fn list(set: &Set, here: &Path, null: bool, global: &Global) -> Result<()> {
    let expression = set.evaluate(here)?;
    if let Some(root) = &set.root {
        expression.to_source(root)?;
    }
    let files = expression.to_list()?;
    let files: Vec<_> = files.iter().map(|file| relative(file, here)).collect();
    if global.json {
        if let Some(file) = files.iter().find(|file| file.to_str().is_none()) {
            let error = Error::failure(format!("{file:?} is not UTF-8, so JSON cannot hold it"));
            return Err(error.hint("use --null in place of --json"));
        }
        return output::json(&json!({ "files": files }));
    }
    let end = if null { b"\0" } else { b"\n" };
    let lines = files.iter().flat_map(|f| [f.as_os_str().as_bytes(), end]);
    output::write(lines.collect::<Vec<_>>().concat())
}

/// The way from the directory `from` to `path`. Both are absolute.
fn relative(path: &Path, from: &Path) -> PathBuf {
    let mut up = PathBuf::new();
    for ancestor in from.ancestors() {
        if let Ok(down) = path.strip_prefix(ancestor) {
            return up.join(down);
        }
        up.push("..");
    }
    path.to_owned()
}
