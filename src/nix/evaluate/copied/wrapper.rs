//! The flake that Nix is given in place of the user's.

use std::fs;
use std::path::{Component, Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;

use serde_json::{Map, json};

use super::source_info::SourceInfo;
use crate::error::{Context, Error, Result};
use crate::nix::evaluate::item::Item;
use crate::nix::evaluate::local_flake::LocalFlake;
use crate::nix::evaluate::run::{Mode, Run};
use crate::nix::evaluate::session::{REPORT, Session, is_plain_path, nix_string};
use crate::nix::evaluate::sparse_copy::{Budget, SparseCopy};
use crate::nix::flake_file::FlakeFile;
use crate::nix::observe::recorder::StoreAccess;
use crate::nix::observe::{Aspect, Observation};
use crate::nix::store_dir::StoreDir;
use crate::sys::files::copy_entry;
use crate::sys::walk::Walk;

const DIRECTORY: &str = "flake";
const QUERY: &str = ".turnkey-query";

/// It has the user's inputs, lock file and `nixConfig`, so Nix treats those as it would anyway.
pub(super) struct Wrapper<'a> {
    session: &'a Session<'a>,
    flake: &'a LocalFlake,
    directory: PathBuf,
    /// The inputs that are relative paths, from the flake's directory.
    relative_inputs: Vec<PathBuf>,
}

impl<'a> Wrapper<'a> {
    /// Where the sparse copy has to be.
    pub(super) fn place_of_copy(session: &Session<'_>) -> PathBuf {
        session.scratch.join(DIRECTORY).join(QUERY).join("tree")
    }

    /// Writes the wrapper, and adds what went into it to `observations`. There is none if
    /// `flake.nix` is missing or not understood.
    pub(super) fn write(
        session: &'a Session<'a>,
        flake: &'a LocalFlake,
        copy: &mut SparseCopy<'_>,
        observations: &mut Vec<Observation>,
    ) -> Result<Option<Self>> {
        let subdirectory = flake.subdirectory();
        for name in ["flake.nix", "flake.lock"] {
            copy.add(Aspect::Content, &subdirectory.join(name))?;
            observations.push(copy.observe(Aspect::Content, &subdirectory.join(name)));
        }
        let original = copy.destination().join(subdirectory);
        let is_link = |name| original.join(name).is_symlink();
        if is_link("flake.nix") || is_link("flake.lock") || subdirectory.to_str().is_none() {
            return Ok(None);
        }
        let text = fs::read_to_string(original.join("flake.nix")).ok();
        let Some(file) = text.and_then(FlakeFile::parse) else {
            return Ok(None);
        };
        let inputs = file.relative_inputs().iter().map(|it| below(it)).collect();
        let outputs = file.with_outputs(&format!("import ./{QUERY}/outputs.nix"));
        let (Some(relative_inputs), Some(text)) = (inputs, outputs) else {
            return Ok(None);
        };
        let wrapper = Self {
            session,
            flake,
            directory: session.scratch.join(DIRECTORY),
            relative_inputs,
        };
        session.write(wrapper.directory.join("flake.nix"), text)?;
        if let Ok(lock) = fs::read(original.join("flake.lock")) {
            session.write(wrapper.directory.join("flake.lock"), lock)?;
        }
        let query = wrapper.directory.join(QUERY);
        session.write(query.join("report.nix"), REPORT)?;
        session.write(query.join("outputs.nix"), include_str!("outputs.nix"))?;
        for input in &wrapper.relative_inputs {
            wrapper.copy_input(input, copy, observations)?;
        }
        Ok(Some(wrapper))
    }

    /// Nix hashes all of a relative input, so everything in it counts as observed.
    fn copy_input(
        &self,
        input: &Path,
        copy: &mut SparseCopy<'_>,
        observations: &mut Vec<Observation>,
    ) -> Result<()> {
        let to = self.directory.join(input);
        let input = self.flake.subdirectory().join(input);
        copy.add(Aspect::Listing, &input)?;
        observations.push(copy.observe(Aspect::Listing, &input));
        let from = copy.destination().join(&input);
        if from.is_symlink() || !from.is_dir() {
            return Ok(());
        }
        copy.add_below(&input, Budget::UNLIMITED)?;
        let cannot_copy = || format!("cannot copy {} for Nix", input.display());
        fs::create_dir_all(&to).context(cannot_copy)?;
        for entry in Walk::new(&from) {
            let entry = entry?;
            let aspect = if entry.file_type.is_dir() {
                Aspect::Listing
            } else {
                Aspect::Content
            };
            observations.push(copy.observe(aspect, &input.join(entry.relative())));
            let to = to.join(entry.relative());
            // One input may lie inside another.
            if to.symlink_metadata().is_err() {
                copy_entry(&entry.path, entry.file_type, &to).context(cannot_copy)?;
            }
        }
        Ok(())
    }

    /// Writes the request for `items`, and returns the command that answers it.
    pub(super) fn command(
        &self,
        items: &[Item],
        mut source_info: SourceInfo,
        mode: Mode,
    ) -> Result<Command> {
        let session = self.session;
        let unique = format!("{:?}{:?}", session.scratch, SystemTime::now());
        let mut subdirectory = self.flake.subdirectory().to_string_lossy().into_owned();
        if !subdirectory.is_empty() {
            subdirectory.insert(0, '/');
        }
        let constant_info = Map::from_iter(source_info.remove_entry("submodules"));
        let request = json!({
            "system": session.nix.settings()?.system,
            "items": items,
            "name": format!("{}-source", &blake3::hash(unique.as_bytes()).to_hex()[..16]),
            "subdirectory": subdirectory,
            "source_info": source_info,
            "constant_info": constant_info,
        });
        let file = self.directory.join(QUERY).join("request.json");
        session.write(file, request.to_string())?;
        let location = format!("path:{}", self.directory.display());
        let mut command = match mode {
            Mode::Evaluate => session.eval_command()?,
            Mode::FindFailures => {
                let query = format!("(builtins.getFlake {}).turnkeyQuery", nix_string(&location));
                Run::repl(session, &query, items.len())?
            }
        };
        // At this level Nix names each derivation that it writes.
        command.arg("-vv");
        if mode == Mode::Evaluate && is_plain_path(&self.directory) {
            command.arg(format!("{location}#turnkeyQuery.all"));
        } else if mode == Mode::Evaluate {
            command.arg("path:.#turnkeyQuery.all");
            command.current_dir(&self.directory);
        }
        Ok(command)
    }

    /// Whether it answers `access` as the flake would. It has only our files and the inputs.
    pub(super) fn answers(&self, access: &StoreAccess) -> bool {
        let inputs = self.relative_inputs.iter().map(PathBuf::as_path);
        inputs.chain([Path::new(QUERY)]).any(|known| {
            access.relative.starts_with(known)
                || (access.aspect == Aspect::Kind && known.starts_with(&access.relative))
        })
    }

    /// Whether `file`, an absolute path in the user's flake, belongs to a relative input.
    pub(super) fn is_in_input(&self, file: &Path) -> bool {
        let holds = |input: &PathBuf| file.starts_with(self.flake.directory.join(input));
        self.relative_inputs.iter().any(holds)
    }

    /// Makes an error speak of the user's files, and not of `copies` or of our code.
    pub(super) fn reword(&self, error: &Error, copies: &[String], store: &StoreDir) -> Error {
        let text = error.to_string();
        let is_ours = |frame: &&str| frame.contains(QUERY) && !frame.contains("error: ");
        let frames: Vec<&str> = text.split("\n\n").filter(|frame| !is_ours(frame)).collect();
        let mut text = frames.join("\n\n");
        if !text.starts_with("error") {
            text.insert_str(0, "error:\n");
        }
        for (copy, original) in copies.iter().zip([&self.flake.top, &self.flake.directory]) {
            let name = store.relative(Path::new(copy)).unwrap_or(Path::new(copy));
            for directory in [&store.physical, &store.logical] {
                let copy = directory.join(name);
                text = text.replace(&*copy.to_string_lossy(), &original.to_string_lossy());
            }
        }
        Error::failure(text)
    }
}

/// `path` without `.`, if it lies strictly below the directory that it starts from.
fn below(path: &Path) -> Option<PathBuf> {
    let parts = path.components().filter(|part| *part != Component::CurDir);
    let path: PathBuf = parts.collect();
    let descends = path
        .components()
        .all(|part| matches!(part, Component::Normal(_)));
    (descends && !path.as_os_str().is_empty()).then_some(path)
}
