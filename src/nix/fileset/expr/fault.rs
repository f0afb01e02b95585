//! An error on its way out of the evaluator.

use super::code::Place;
use crate::error::Error;

pub(super) type Outcome<T> = Result<T, Fault>;

/// Boxed, because every frame of the evaluator has room for several.
pub(super) struct Fault(Box<(Error, Location)>);

enum Location {
    Unknown,
    At(Place),
    InMessage,
}

impl Fault {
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
    pub(super) fn at(mut self, place: impl Into<Option<Place>>) -> Self {
        if let (Location::Unknown, Some(place)) = (&self.0.1, place.into()) {
            self.0.1 = Location::At(place);
        }
        self
    }

    pub(super) fn into_error(self, describe: impl FnOnce(Place) -> String) -> Error {
        match *self.0 {
            (error, Location::At(place)) => error.about(describe(place)),
            (error, _) => error,
        }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self(Box::new((error, Location::Unknown)))
    }
}
