//! Computes store paths, adds trees to the store, and makes garbage collector roots.
//!
//! Files may change while they are read. That is noticed, and the whole attempt is repeated.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use nix_derivation::{CAHash, NixHash, StoreDir};

use super::cache;
use super::connection::Connection;
use super::listing::Listing;
use super::nar::Digest;
use super::read::ReadError;
use crate::error::{Context, Error, Result};
use crate::nix::fileset::disk::Disk;
use crate::nix::fileset::rule::Rule;
use crate::nix::fileset::walk::walk;

/// How often files that keep changing are read.
const ATTEMPTS: u32 = 4;

/// Lists the files anew for each attempt.
type List<'a> = dyn Fn() -> Result<Listing> + 'a;

/// A path in the store, which the garbage collector leaves alone for as long as this lives.
pub(crate) struct Imported {
    path: PathBuf,
    /// Holds the temporary root.
    _connection: Connection,
}

impl Imported {
    /// The store path as Nix spells it.
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }
}

/// Adds all of `directory` to the store under `name`, empty directories included. It blocks.
/// The tree needs the store paths `references` to stay.
pub(crate) fn import_directory(
    directory: &Path,
    name: &str,
    references: &[PathBuf],
) -> Result<Imported> {
    let top = directory.canonicalize();
    let top = top.context(|| format!("cannot read {}", directory.display()))?;
    import(name, references, &|| {
        let mut listing = Listing::new(&top);
        walk(&Rule::All, &top, &Disk::default(), &mut |path, kind| {
            listing.push(path, kind)
        })?;
        Ok(listing)
    })
}

/// For each pair of a store path and an absolute link path, makes the link a garbage collector
/// root for the store path. Returns whether each was in the store; one that is not gets no link.
pub(crate) fn add_roots(roots: &[(PathBuf, PathBuf)]) -> Result<Vec<bool>> {
    if roots.is_empty() {
        return Ok(Vec::new());
    }
    let mut connection = Connection::open()?;
    let mut valid = Vec::new();
    for (store_path, link) in roots {
        let is_valid = connection.hold(store_path)?;
        if is_valid {
            replace_link(store_path, link)
                .context(|| format!("cannot create {}", link.display()))?;
            connection.add_indirect_root(link)?;
        }
        valid.push(is_valid);
    }
    Ok(valid)
}

/// Makes `link` point to `target` in one step, so that it is a root at every moment.
fn replace_link(target: &Path, link: &Path) -> io::Result<()> {
    let directory = link.parent().unwrap_or(link);
    fs::create_dir_all(directory)?;
    let temporary = tempfile::Builder::new()
        .make_in(directory, |path| std::os::unix::fs::symlink(target, path))?;
    Ok(temporary.persist(link)?)
}

/// The store path that the listed files would get.
pub(crate) fn store_path(name: &str, list: &List<'_>) -> Result<PathBuf> {
    retry_while_changing(|| Ok(path_of(name, &[], cache::digest(&list()?)?)?))
}

/// Adds the listed files to the store, unless their store path is there already.
pub(crate) fn import(name: &str, references: &[PathBuf], list: &List<'_>) -> Result<Imported> {
    // Nix starts up while the files are being looked at.
    let mut opened_early = Some(Connection::open());
    retry_while_changing(|| {
        let listing = list()?;
        let path = path_of(name, references, cache::digest(&listing)?)?;
        let mut connection = opened_early.take().unwrap_or_else(Connection::open)?;
        if connection.hold(&path)? {
            tracing::debug!("{} is in the store already", path.display());
        } else {
            tracing::debug!("sending {} to the store", path.display());
            // Nix names what it got by its own hash, so a changed file cannot pass unseen.
            let added = connection.add(name, references, |sink| {
                cache::archive(&listing, sink)?;
                Ok(())
            })?;
            if added != path {
                return Err(ReadError::Changed(listing.root().to_owned()));
            }
        }
        Ok(Imported {
            path,
            _connection: connection,
        })
    })
}

fn retry_while_changing<T>(mut attempt: impl FnMut() -> Result<T, ReadError>) -> Result<T> {
    let mut attempts = 0;
    loop {
        attempts += 1;
        match attempt() {
            Ok(done) => return Ok(done),
            Err(ReadError::Error(error)) => return Err(error),
            Err(ReadError::Changed(path)) if attempts < ATTEMPTS => {
                tracing::debug!("{} changed while it was read", path.display());
            }
            Err(ReadError::Changed(path)) => {
                return Err(Error::failure(format!(
                    "{} changed while it was read, in each of {ATTEMPTS} attempts",
                    path.display()
                ))
                .hint("stop what is writing there, or take it out of the set with `difference`"));
            }
        }
    }
}

/// The directory that store paths start with, which need not be where the store is on disk.
pub(crate) fn store_dir() -> Result<StoreDir> {
    match env::var("NIX_STORE_DIR") {
        Ok(directory) if !directory.is_empty() => StoreDir::new(directory.trim_end_matches('/'))
            .map_err(|cause| {
                Error::usage(format!("NIX_STORE_DIR is not usable: {cause}"))
                    .hint("set it to an absolute path, or unset it")
            }),
        _ => Ok(StoreDir::default()),
    }
}

fn path_of(name: &str, references: &[PathBuf], digest: Digest) -> Result<PathBuf> {
    let store = store_dir()?;
    let mut parsed = Vec::new();
    for reference in references {
        let path = store.parse_path(reference.as_os_str().as_encoded_bytes());
        parsed.push(path.map_err(|cause| {
            Error::failure(format!(
                "{} is not a store path: {cause}",
                reference.display()
            ))
        })?);
    }
    let address = CAHash::Nar(NixHash::Sha256(digest));
    match store.build_ca_path(name, &address, &parsed, false) {
        Ok(path) => Ok(store.render_path(&path).into()),
        Err(cause) => Err(
            Error::usage(format!("{name:?} cannot name a store path: {cause}"))
                .hint("use only letters, digits and + - . _ ? ="),
        ),
    }
}
