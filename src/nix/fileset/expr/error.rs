//! An error inside the evaluator, which gains its position in the source on the way out.

use super::code::Position;
use crate::error::Error;

pub(super) type EvalResult<T> = Result<T, EvalError>;

/// Boxed, because every frame of the evaluator has room for several.
pub(super) struct EvalError(Box<(Error, Location)>);

enum Location {
    Unknown,
    At(Position),
    InMessage,
}

impl EvalError {
    pub(super) fn new(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Error::usage(message).hint(hint).into()
    }

    pub(super) fn unsupported(what: &str) -> Self {
        let message = format!("{what} is not supported in file set expressions");
        Self::new(message, "docs/filesets.md lists what is supported")
    }

    /// For an error that needs no place in front of it.
    pub(super) fn located(error: Error) -> Self {
        Self(Box::new((error, Location::InMessage)))
    }

    /// The innermost place is kept.
    pub(super) fn at(mut self, position: impl Into<Option<Position>>) -> Self {
        if let (Location::Unknown, Some(position)) = (&self.0.1, position.into()) {
            self.0.1 = Location::At(position);
        }
        self
    }

    pub(super) fn into_error(self, describe: impl FnOnce(Position) -> String) -> Error {
        match *self.0 {
            (error, Location::At(position)) => error.about(describe(position)),
            (error, _) => error,
        }
    }
}

impl From<Error> for EvalError {
    fn from(error: Error) -> Self {
        Self(Box::new((error, Location::Unknown)))
    }
}
