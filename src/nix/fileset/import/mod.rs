//! From a list of files to a path in the Nix store.

mod cache;
mod daemon;
mod listing;
mod nar;
mod pipe;
mod read;
mod wire;

use std::env;
use std::path::{Path, PathBuf};

use nix_derivation::{CAHash, NixHash, StoreDir};

use self::daemon::Daemon;
pub(super) use self::listing::Listing;
use self::nar::Digest;
use self::read::Failure;
use super::FileSet;
use super::disk::{Disk, Found};
use crate::error::{Context, Error, Result};

/// How often files that keep changing are read.
const ATTEMPTS: u32 = 4;

/// Lists the files anew for each attempt.
type List<'a> = dyn Fn() -> Result<Listing> + 'a;

/// A path in the store, which the garbage collector leaves alone for as long as this lives.
pub(crate) struct Imported {
    path: PathBuf,
    _holder: Daemon,
}

impl Imported {
    /// The store path as Nix spells it.
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }
}

/// Adds all of `directory` to the store under `name`, empty directories included. It blocks.
pub(crate) fn import_directory(directory: &Path, name: &str) -> Result<Imported> {
    let top = Found {
        path: directory
            .canonicalize()
            .context(|| format!("cannot read {}", directory.display()))?,
        kind: super::FileType::Directory,
    };
    import(name, &|| {
        let mut listing = Listing::new(&top.path);
        FileSet::whole(&top).walk(&Disk::default(), &mut |path, kind| listing.push(path, kind))?;
        Ok(listing)
    })
}

pub(super) fn store_path(name: &str, list: &List<'_>) -> Result<PathBuf> {
    until_steady(|| Ok(path_of(name, cache::digest(&list()?)?)?))
}

pub(super) fn import(name: &str, list: &List<'_>) -> Result<Imported> {
    // Nix starts up while the files are being looked at.
    let mut started = Some(Daemon::start());
    until_steady(|| {
        let listing = list()?;
        let path = path_of(name, cache::digest(&listing)?)?;
        let mut daemon = started.take().unwrap_or_else(Daemon::start)?;
        if daemon.hold(&path)? {
            tracing::debug!("{} is in the store already", path.display());
        } else {
            tracing::debug!("sending {} to the store", path.display());
            // Nix names what it got by its own hash, so a changed file cannot pass unseen.
            let added = daemon.add(name, |sink| cache::archive(&listing, sink).map(drop))?;
            if added != path {
                return Err(Failure::Changed(listing.root().to_owned()));
            }
        }
        Ok(Imported {
            path,
            _holder: daemon,
        })
    })
}

fn until_steady<T>(mut attempt: impl FnMut() -> Result<T, Failure>) -> Result<T> {
    let mut attempts = 0;
    loop {
        attempts += 1;
        match attempt() {
            Ok(done) => return Ok(done),
            Err(Failure::Error(error)) => return Err(error),
            Err(Failure::Changed(path)) if attempts < ATTEMPTS => {
                tracing::debug!("{} changed while it was read", path.display());
            }
            Err(Failure::Changed(path)) => {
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
pub(super) fn store_dir() -> Result<StoreDir> {
    match env::var("NIX_STORE_DIR") {
        Ok(directory) if !directory.is_empty() => StoreDir::new(directory.trim_end_matches('/'))
            .map_err(|cause| {
                Error::usage(format!("NIX_STORE_DIR is not usable: {cause}"))
                    .hint("set it to an absolute path, or unset it")
            }),
        _ => Ok(StoreDir::default()),
    }
}

fn path_of(name: &str, digest: Digest) -> Result<PathBuf> {
    let (store, address) = (store_dir()?, CAHash::Nar(NixHash::Sha256(digest)));
    match store.build_ca_path(name, &address, [], false) {
        Ok(path) => Ok(store.render_path(&path).into()),
        Err(cause) => Err(
            Error::usage(format!("{name:?} cannot name a store path: {cause}"))
                .hint("use only letters, digits and + - . _ ? ="),
        ),
    }
}
