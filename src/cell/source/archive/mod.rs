//! `archive` cells: found or downloaded, verified, and only then unpacked.

mod compression;
#[cfg(test)]
mod differential;
pub(crate) mod download;
mod error;
mod fetch;
mod pax;
mod place;
mod sha256;
mod sparse;
mod tar;
#[cfg(test)]
mod tests;
mod unpack;
mod unpacker;
mod zip;

pub(super) use fetch::Archives;
pub(super) use place::local_file;
use unpack::unpack;
