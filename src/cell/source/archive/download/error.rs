//! Why a download failed, whether another attempt could help, and what the user can do.

use std::io::ErrorKind;
use std::time::Duration;

use rustls::CertificateError;
use ureq::http::StatusCode;

use crate::error::Error;

/// How long a server may stay silent.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(if cfg!(test) { 1 } else { 30 });

const CHECK_NETWORK: &str =
    "check the URL, the network and the proxy variables, then run `turnkey refresh`";

/// A download that failed for good.
#[derive(Debug)]
pub(crate) struct DownloadError {
    error: Error,
    status: Option<u16>,
}

impl DownloadError {
    /// The HTTP status, if the server refused the request.
    pub(crate) fn status(&self) -> Option<u16> {
        self.status
    }
}

impl From<Error> for DownloadError {
    fn from(error: Error) -> Self {
        Self {
            error,
            status: None,
        }
    }
}

impl From<DownloadError> for Error {
    fn from(failed: DownloadError) -> Self {
        failed.error
    }
}

/// Why one attempt failed.
#[derive(Debug)]
pub(super) struct Failure {
    pub(super) cause: String,
    pub(super) retryable: bool,
    /// How long the server asked us to wait.
    pub(super) retry_after: Option<Duration>,
    hint: &'static str,
    status: Option<u16>,
}

impl Failure {
    /// A failure that another attempt would meet again.
    pub(super) fn permanent(cause: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            retryable: false,
            retry_after: None,
            hint: CHECK_NETWORK,
            status: None,
        }
    }

    fn temporary(cause: impl Into<String>) -> Self {
        Self {
            retryable: true,
            ..Self::permanent(cause)
        }
    }

    /// The server answered with something other than the file.
    pub(super) fn refused(status: StatusCode, retry_after: Option<Duration>) -> Self {
        let retryable = status.is_server_error() || matches!(status.as_u16(), 408 | 429);
        let mut cause = format!("the server answered {status}");
        if let Some(wait) = retry_after.filter(|_| retryable) {
            cause += &format!(", and asks for a wait of {} seconds", wait.as_secs());
        }
        let hint = match status.as_u16() {
            401 | 403 => "check the host's `machine`, `login` and `password` in ~/.netrc",
            407 => "check the user and password in the proxy variable",
            429 | 503 => "run `turnkey refresh` later",
            _ => CHECK_NETWORK,
        };
        Self {
            cause,
            retryable,
            retry_after,
            hint,
            status: Some(status.as_u16()),
        }
    }

    pub(super) fn hint(self, hint: &'static str) -> Self {
        Self { hint, ..self }
    }

    pub(super) fn into_error(self, url: &str) -> DownloadError {
        let message = format!("cannot download {url}: {}", self.cause);
        DownloadError {
            error: Error::failure(message).hint(self.hint),
            status: self.status,
        }
    }
}

impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Self {
        use ureq::Error::{
            ConnectProxyFailed, ConnectionFailed, HostNotFound, Io, Protocol, Timeout,
        };
        match &error {
            Io(cause) => match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(problem)) => Self::permanent(distrust(problem))
                    .hint("if you trust this server, name a file with its authority's certificate in NIX_SSL_CERT_FILE or SSL_CERT_FILE"),
                Some(_) => Self::permanent(cause.to_string()),
                None if cause.kind() == ErrorKind::UnexpectedEof => {
                    Self::temporary("the download was cut short")
                }
                None => Self::temporary(cause.to_string()),
            },
            Timeout(_) => Self::temporary(format!(
                "the server was silent for {} seconds",
                IDLE_TIMEOUT.as_secs()
            )),
            ConnectionFailed | ConnectProxyFailed(_) | HostNotFound | Protocol(_) => {
                Self::temporary(error.to_string())
            }
            _ => Self::permanent(error.to_string()),
        }
    }
}

fn distrust(problem: &CertificateError) -> String {
    match problem {
        // The second is how a self-signed certificate fails.
        CertificateError::UnknownIssuer | CertificateError::Other(_) => {
            "the server's certificate is not signed by an authority that is trusted".to_owned()
        }
        _ => format!("the server's certificate is not valid: {problem}"),
    }
}
