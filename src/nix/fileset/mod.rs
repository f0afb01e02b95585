//! File sets: select local files and add them to the Nix store, without evaluating Nix.
//!
//! The operations, and the store paths that come out, are those of `lib.fileset` in Nixpkgs.
//!
//! ```
//! use composition::fileset::FileSet;
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let directory = tempfile::tempdir()?;
//! # let project = directory.path().canonicalize()?;
//! # std::fs::create_dir(project.join("target"))?;
//! # for file in ["lib.rs", "notes.md", "target/out.rs"] {
//! #     std::fs::write(project.join(file), "")?;
//! # }
//! let rust = FileSet::file_filter(|file| file.has_ext("rs"), &project)?;
//! let sources = rust.difference(FileSet::maybe_missing(project.join("target"))?);
//! assert_eq!(sources.to_list()?, [project.join("lib.rs")]);
//!
//! let store_path = sources.to_source(&project)?.store_path()?;
//! assert!(store_path.to_string_lossy().ends_with("-source"));
//! # Ok(())
//! # }
//! ```

mod disk;
mod expr;
mod file;
mod git;
mod import;
mod rule;
mod selection;
mod set;
mod source;
mod stack;
mod syntax;
mod trace;
mod walk;

pub use file::{File, FileType};
pub use git::Submodules;
pub use set::FileSet;
pub use source::Source;

pub(crate) use expr::Expression;
#[allow(unused_imports, reason = "callers are being converted")]
pub(crate) use import::{Imported, add_roots, import_directory};
pub(crate) use selection::Selection;
