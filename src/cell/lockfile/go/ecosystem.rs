//! Go's answers to [`Ecosystem`], and the plan of a `go.sum`.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use super::proxy::Proxies;
use super::sums::{self, Sum, WORKSPACE_FILE};
use crate::cell::lockfile::draft::CellDraft;
use crate::cell::lockfile::ecosystem::{Ecosystem, Package, Plan, nearest_lockfile};
use crate::cell::lockfile::fetcher::Fetcher;
use crate::cell::lockfile::invocation::{Action, Invocation};
use crate::cell::lockfile::project::Project;
use crate::cell::lockfile::unpack;
use crate::cell::lockfile::writer::PackageWriter;
use crate::cell::source::Job;
use crate::cell::tree::Part;
use crate::error::{Context, Error, Result};

/// The commands that only read the module cache.
const BUILD: [&str; 10] = [
    "build", "doc", "env", "fix", "generate", "install", "list", "run", "test", "vet",
];

pub(crate) struct Go;

impl Ecosystem for Go {
    fn name(&self) -> &'static str {
        "go"
    }

    fn file_names(&self) -> &'static [&'static str] {
        &["go.sum"]
    }

    fn cell_name(&self) -> &'static str {
        "go"
    }

    fn example(&self) -> &'static str {
        "go build ./..."
    }

    fn lock_command(&self, _: &Path) -> &'static str {
        "go mod tidy"
    }

    fn inputs(&self, repo: &Path, lockfile: &Path) -> Vec<PathBuf> {
        sums::workspace_inputs(repo, lockfile)
    }

    fn plan<'a>(&self, project: &'a Project, _: Job<'_>) -> Result<Box<dyn Plan + 'a>> {
        let sums = sums::read(project)?;
        let package = |sum: &Sum| {
            let suffix = if sum.is_mod_file() { "/go.mod" } else { "" };
            let label = format!("{} {}{suffix}", sum.module, sum.version);
            let content = format!("go {label} {}", sum.checksum);
            Package::new(label, &content)
        };
        Ok(Box::new(Modules {
            packages: sums.iter().map(package).collect(),
            sums,
            proxies: LazyLock::new(Proxies::load),
        }))
    }

    fn program(&self) -> &'static str {
        "go"
    }

    fn directory_options(&self) -> &'static [&'static str] {
        &["-C"]
    }

    fn lockfile_for<'a>(&self, directory: &Path, lockfiles: &'a [PathBuf]) -> Option<&'a PathBuf> {
        nearest_lockfile(directory, lockfiles, &["go.mod"]).or_else(|| {
            // Each cell of a workspace has the modules of all its members.
            let top = directory
                .ancestors()
                .find(|above| above.join(WORKSPACE_FILE).exists())?;
            lockfiles.iter().find(|lockfile| lockfile.starts_with(top))
        })
    }

    fn wrap(&self, invocation: &Invocation<'_>) -> Result<Action> {
        let words = invocation.words(&["-C"]);
        let words: Vec<&str> = words.into_iter().map(|(_, word)| word).collect();
        // `go run tool@v1` and `go list -u` look beyond the lockfile.
        let names_a_version = |rest: &[&str]| rest.first().is_some_and(|word| word.contains('@'));
        let asks_a_proxy = invocation.has_option(&["-u", "-versions", "-retracted", "-mod=mod"]);
        let mut unchanged = invocation.unchanged();
        // `go generate` and `go test` pass the cell on to the commands that they start.
        if std::env::var_os("GOMODCACHE")
            .is_some_and(|cache| Path::new(&cache).parent() == invocation.cell.parent())
        {
            unchanged.env_remove("GOMODCACHE");
        }
        Ok(match words[..] {
            ["get" | "mod" | "work", ..] => Action::RunAndWait(unchanged),
            ["list" | "build", ..] if asks_a_proxy => Action::RunAndWait(unchanged),
            ["install" | "list" | "run", ref rest @ ..] if names_a_version(rest) => {
                Action::Run(unchanged)
            }
            [name, ..] if BUILD.contains(&name) || name == "tool" => {
                Action::Run(with_cell(invocation, &unchanged))
            }
            _ => Action::Run(unchanged),
        })
    }
}

fn with_cell(invocation: &Invocation<'_>, unchanged: &Command) -> Command {
    let mut command = Command::new(toolchain(invocation, unchanged));
    command.args(invocation.arguments);
    command.env("GOMODCACHE", &invocation.cell);
    if !invocation.modified().is_empty() {
        // Go's index of a module in the cache is never checked against the files.
        let given = std::env::var("GODEBUG").map(|given| given + ",");
        command.env("GODEBUG", given.unwrap_or_default() + "goindex=0");
    }
    command
}

/// The `go` that the module asks for. Go keeps other releases of itself in the module cache, so it
/// has to choose one before that cache becomes the cell.
fn toolchain(invocation: &Invocation<'_>, unchanged: &Command) -> PathBuf {
    let mut command = Command::new(&invocation.program);
    for (name, _) in unchanged.get_envs() {
        command.env_remove(name);
    }
    command
        .args(["env", "GOROOT"])
        .current_dir(&invocation.directory);
    let output = command.stdin(Stdio::null()).stderr(Stdio::null()).output();
    let root = output.map(|output| String::from_utf8_lossy(&output.stdout).trim().to_owned());
    match root {
        Ok(root) if root.contains("/golang.org/toolchain@") => Path::new(&root).join("bin/go"),
        _ => invocation.program.clone(),
    }
}

struct Modules {
    sums: Vec<Sum>,
    packages: Vec<Package>,
    proxies: LazyLock<Proxies>,
}

impl Plan for Modules {
    fn packages(&self) -> &[Package] {
        &self.packages
    }

    fn settings(&self) -> String {
        String::new()
    }

    /// A package has a file for each extension under `cache/download`, and `files/` for the module.
    fn fetch(&self, at: usize, fetcher: &Fetcher<'_>, writer: &mut PackageWriter) -> Result<()> {
        let sum = &self.sums[at];
        let mut file = self.proxies.fetch(sum, fetcher)?;
        if sum.is_mod_file() {
            let mut content = Vec::new();
            file.read_to_end(&mut content)
                .context(|| "cannot read its go.mod")?;
            writer.add_bytes("mod", &content)?;
            // A proxy's own `.info` has no hash. All that it adds is the time of the release.
            let info = serde_json::json!({ "Version": sum.version });
            return writer.add_bytes("info", info.to_string().as_bytes());
        }
        let top = format!("{}@{}", sum.module, sum.version);
        unpack::zip(&file, fetcher.job, |file| {
            let path = file.path.strip_prefix(&top).map_err(|_| {
                Error::failure(format!(
                    "its file {} is not under {top}/",
                    file.path.display()
                ))
                .hint("Go refuses this module too; use another version")
            })?;
            writer.add(
                &Path::new("files").join(path),
                false,
                file.size,
                file.content,
            )
        })?;
        writer.add_bytes("ziphash", sum.checksum.to_string().as_bytes())
    }

    fn lay_out<'p>(&self, stored: &[&'p Part], layout: &mut CellDraft<'p>) -> Result<()> {
        for (sum, part) in self.sums.iter().zip(stored) {
            layout.place(sum.directory(), part, "files");
            for extension in ["mod", "info", "ziphash"] {
                layout.place(
                    format!("cache/download/{}", sum.download_path(extension)),
                    part,
                    extension,
                );
            }
        }
        Ok(())
    }
}
