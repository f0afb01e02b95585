//! Says why an archive could not be read: damage, a limit of ours, or this machine.

use std::io::{self, ErrorKind};

use super::compression;
use crate::error::Error;

pub(super) fn unreadable(cause: impl Into<io::Error>) -> Error {
    let cause = match cause.into().downcast::<Error>() {
        Ok(own) => return own,
        Err(cause) => cause,
    };
    if cause.raw_os_error().is_some() {
        return Error::io("cannot read it", cause);
    }
    if let Some(error) = compression::past_memory_limit(&cause) {
        return error;
    }
    if cause.kind() == ErrorKind::UnexpectedEof {
        return damaged("it ends too soon");
    }
    damaged(&cause.to_string())
}

pub(super) fn damaged(cause: &str) -> Error {
    Error::failure(format!("the archive is truncated or damaged: {cause}"))
        .hint("its hash is the declared one, so get a sound archive and change `sha256`")
}
