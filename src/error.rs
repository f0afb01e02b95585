//! The crate's one error type.
//!
//! An [`Error`] has a message that names the cause, and usually a hint with the remedy. Both are
//! for people. Code that must tell errors apart asks for the [`Kind`] or the source, and never
//! looks at the text. Passwords and tokens are hidden in all text as it is added.

use std::fmt::{self, Display};
use std::io;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use crate::sys::secrets;

/// The result of anything that can fail with an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure, worded for the person who has to fix it.
///
/// Its text includes the cause. [`source`](std::error::Error::source) gives that cause as a value,
/// such as an [`io::Error`]. Two errors are equal if their kind and text are.
#[derive(Debug, Clone)]
pub struct Error {
    kind: Kind,
    message: String,
    hint: Option<String>,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

/// What sort of failure an [`Error`] is. It decides the exit status.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Something went wrong at run time.
    Failure,
    /// The command line or the configuration is wrong.
    Usage,
    /// A wait ran past the limit that the user gave.
    Timeout,
    /// The caller no longer wants the result.
    Cancelled,
    /// A child process showed no activity for too long, and was stopped.
    Stalled,
}

impl Error {
    pub(crate) fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: secrets::hide(&message.into()).into_owned(),
            hint: None,
            source: None,
        }
    }

    /// An error of [`Kind::Failure`].
    pub(crate) fn failure(message: impl Into<String>) -> Self {
        Self::new(Kind::Failure, message)
    }

    /// An error of [`Kind::Usage`].
    pub(crate) fn usage(message: impl Into<String>) -> Self {
        Self::new(Kind::Usage, message)
    }

    /// An error of [`Kind::Timeout`].
    pub(crate) fn timeout(message: impl Into<String>) -> Self {
        Self::new(Kind::Timeout, message)
    }

    /// An error of [`Kind::Cancelled`].
    pub(crate) fn cancelled() -> Self {
        Self::new(Kind::Cancelled, "cancelled")
    }

    /// A failed I/O operation. `what` reads like "cannot read /a/b".
    ///
    /// An [`Error`] that travelled through a reader or writer inside `cause` keeps its kind.
    pub(crate) fn io(what: impl Display, cause: impl Into<io::Error>) -> Self {
        let cause = match cause.into().downcast::<Self>() {
            Ok(inner) => return inner.about(what),
            Err(cause) => cause,
        };
        let mut error = Self::failure(format!("{what}: {cause}"));
        if let io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded = cause.kind() {
            error = error.hint("free some disk space; `turnkey gc` removes old generations");
        }
        error.with_source(cause)
    }

    /// Adds the remedy.
    #[must_use]
    pub(crate) fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(secrets::hide(&hint.into()).into_owned());
        self
    }

    /// Puts what the error is about in front of its message.
    #[must_use]
    pub(crate) fn about(mut self, subject: impl Display) -> Self {
        self.message = format!("{}: {}", secrets::hide(&subject.to_string()), self.message);
        self
    }

    /// Attaches the underlying error, for [`Self::source_as`]. The message stays as it is.
    #[must_use]
    pub(crate) fn with_source(
        mut self,
        source: impl std::error::Error + Send + Sync + 'static,
    ) -> Self {
        self.source = Some(Arc::new(source));
        self
    }

    /// Blames the command line or the configuration.
    #[must_use]
    pub(crate) fn into_usage(mut self) -> Self {
        self.kind = Kind::Usage;
        self
    }

    /// Wraps the error for a `Read` or `Write` implementation. [`Self::io`] unwraps it again.
    pub(crate) fn into_io(self) -> io::Error {
        io::Error::new(self.io_kind().unwrap_or(io::ErrorKind::Other), self)
    }

    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    /// The underlying error, if it has the type `E`.
    pub(crate) fn source_as<E: std::error::Error + 'static>(&self) -> Option<&E> {
        self.source.as_deref()?.downcast_ref()
    }

    /// The kind of the I/O error behind this one, if there is one.
    pub(crate) fn io_kind(&self) -> Option<io::ErrorKind> {
        self.source_as::<io::Error>().map(io::Error::kind)
    }

    pub(crate) fn exit_status(&self) -> u8 {
        match self.kind() {
            Kind::Failure | Kind::Cancelled | Kind::Stalled => 1,
            Kind::Usage => 2,
            Kind::Timeout => 124,
        }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        match &self.hint {
            Some(hint) => write!(f, "\nhint: {hint}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(self.source.as_deref()?)
    }
}

impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        self.kind == other.kind && self.message == other.message && self.hint == other.hint
    }
}

impl Eq for Error {}

// The source is a trait object, which would take these two traits away from a public type. It is
// never changed after the error is made, so a panic cannot leave it half updated.
impl UnwindSafe for Error {}
impl RefUnwindSafe for Error {}

/// Turns an I/O error into an [`Error`] that says what was being done.
pub(crate) trait Context<T> {
    /// `what` reads like "cannot read /a/b".
    fn context<S: Display>(self, what: impl FnOnce() -> S) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context<S: Display>(self, what: impl FnOnce() -> S) -> Result<T> {
        self.map_err(|cause| Error::io(what(), cause))
    }
}

/// The name in `known` that `typed` is probably a misspelling of, if any is near enough.
pub(crate) fn nearest<'a>(
    typed: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    const MIN_SIMILARITY: f64 = 0.75;
    let typed = typed.to_lowercase();
    let similarity = |name: &str| {
        let name = name.to_lowercase();
        let similarity = strsim::jaro_winkler(&typed, &name);
        // That measure misses a name with a word left off its front, such as `policy`, and a short
        // name with a letter left out.
        let lacks_a_letter =
            typed.len() == 2 && name.len() == 3 && strsim::levenshtein(&typed, &name) == 1;
        if lacks_a_letter || (typed.len() > 2 && name.contains(&typed)) {
            similarity.max(MIN_SIMILARITY)
        } else {
            similarity
        }
    };
    let best = known
        .into_iter()
        .max_by(|a, b| similarity(a).total_cmp(&similarity(b)))?;
    (similarity(best) >= MIN_SIMILARITY).then_some(best)
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;

    use super::*;

    #[test]
    fn only_a_near_name_is_suggested() {
        let known = ["access_policy", "layout", "patches"];
        assert_eq!(nearest("Layuot", known), Some("layout"));
        assert_eq!(nearest("policy", known), Some("access_policy"));
        assert_eq!(nearest("colour", known), None);
    }

    #[test]
    fn an_io_error_stays_available_as_the_source() {
        let error = Error::io("cannot read x", rustix::io::Errno::ACCESS).about("cell a");
        assert_eq!(error.io_kind(), Some(io::ErrorKind::PermissionDenied));
        assert!(error.source().unwrap().is::<io::Error>());
        assert_eq!(
            error.to_string(),
            "cell a: cannot read x: Permission denied (os error 13)"
        );
    }

    #[test]
    fn an_error_keeps_its_kind_on_the_way_through_a_reader() {
        let error = Error::io("cannot unpack", Error::cancelled().into_io());
        assert_eq!(error.kind(), Kind::Cancelled);
        assert_eq!(error.to_string(), "cannot unpack: cancelled");
    }
}
