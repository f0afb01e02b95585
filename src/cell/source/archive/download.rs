//! Downloads over HTTP and HTTPS.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{ErrorKind, Read, Seek, Write};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use indicatif::HumanBytes;
use ureq::http::Uri;
use ureq::tls::{RootCerts, TlsConfig};
use ureq::{Agent, Body};

use super::proxy;
use crate::cell::source::job::{Job, TICK};
use crate::cell::store::{MAX_BYTES, too_many_bytes};
use crate::error::{Context, Error, Result};

/// The wait before each further attempt.
const RETRIES: [Duration; 3] = [
    Duration::from_millis(250),
    Duration::from_millis(750),
    Duration::from_secs(2),
];
const MAX_REDIRECTS: usize = 10;
/// How long a server may stay silent.
const TIMEOUT: Option<Duration> = Some(Duration::from_secs(30));
const REPORT_EVERY: Duration = Duration::from_millis(500);

enum Event {
    Length(Option<u64>),
    Data(Vec<u8>),
    End(Result<(), Failure>),
}

struct Failure {
    cause: String,
    /// Whether trying again could help.
    passing: bool,
}

pub(super) fn check_size(bytes: u64) -> Result<()> {
    if bytes > MAX_BYTES {
        Err(too_many_bytes())
    } else {
        Ok(())
    }
}

/// Replaces the content of `file` with that of `url`. Says whether the server gave a length.
pub(super) fn download(url: &str, file: &mut File, job: Job<'_>) -> Result<bool> {
    (job.log)(&format!("downloading {url}"));
    let mut retries = RETRIES.into_iter();
    loop {
        let failure = match attempt(url, file, job).map_err(|error| error.about(url))? {
            Ok(length) => return Ok(length.is_some()),
            Err(failure) => failure,
        };
        let Some(pause) = retries.next().filter(|_| failure.passing) else {
            return Err(Error::failure(format!("cannot download {url}: {}", failure.cause))
                .hint("check the URL, the network and the proxy variables, then run `turnkey refresh`"));
        };
        (job.log)(&format!("{}; trying again", failure.cause));
        job.pause(pause)?;
    }
}

/// The request runs on a thread of its own, so that a silent server cannot delay a cancellation.
fn attempt(url: &str, file: &mut File, job: Job<'_>) -> Result<Result<Option<u64>, Failure>> {
    let cannot_write = || "cannot write to the cache";
    file.set_len(0)
        .and_then(|()| file.rewind())
        .context(cannot_write)?;
    let (sender, events) = mpsc::sync_channel(16);
    let url = url.to_owned();
    let thread = std::thread::Builder::new().spawn(move || {
        let _ = sender.send(Event::End(receive(url, &sender)));
    });
    thread.context(|| "cannot start a download")?;
    let (mut length, mut done, mut reported) = (None, 0, Instant::now());
    loop {
        job.proceed()?;
        match events.recv_timeout(TICK) {
            Ok(Event::Length(announced)) => length = announced,
            Ok(Event::Data(data)) => {
                done += data.len() as u64;
                file.write_all(&data).context(cannot_write)?;
                if reported.elapsed() >= REPORT_EVERY {
                    reported = Instant::now();
                    (job.log)(&progress(done, length));
                }
            }
            Ok(Event::End(outcome)) => {
                if outcome.is_ok() {
                    (job.log)(&progress(done, Some(done)));
                }
                return Ok(outcome.map(|()| length));
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Error::failure("the download broke off"));
            }
        }
        check_size(done.max(length.unwrap_or(0)))?;
    }
}

/// A line of the log, since whoever watches it is rarely the process that downloads.
fn progress(done: u64, length: Option<u64>) -> String {
    let Some(length) = length else {
        return format!("downloaded {}", HumanBytes(done));
    };
    let filled = "#".repeat((done * 20).checked_div(length).unwrap_or(20).min(20) as usize);
    format!(
        "[{filled:-<20}] {} of {}",
        HumanBytes(done),
        HumanBytes(length)
    )
}

fn receive(url: String, events: &SyncSender<Event>) -> Result<(), Failure> {
    let body = request(url)?;
    let mut event = Event::Length(body.content_length());
    let mut reader = body.into_reader();
    while events.send(event).is_ok() {
        let mut data = vec![0; 1 << 16];
        match reader.read(&mut data).map_err(ureq::Error::from)? {
            0 => break,
            length => data.truncate(length),
        }
        event = Event::Data(data);
    }
    Ok(())
}

/// Follows redirects itself, because each one may need another proxy.
fn request(mut url: String) -> Result<Body, Failure> {
    let lasting = |cause: String| Failure {
        cause,
        passing: false,
    };
    for _ in 0..=MAX_REDIRECTS {
        let uri: Uri = escape(&url)
            .parse()
            .map_err(|error| lasting(format!("{url} is not a URL: {error}")))?;
        let response = agent(&uri).map_err(lasting)?.get(&uri).call()?;
        let status = response.status();
        match response.headers().get("location") {
            Some(next) if status.is_redirection() => {
                url = join(&uri, &String::from_utf8_lossy(next.as_bytes()))
            }
            _ if status.is_success() => return Ok(response.into_body()),
            _ => {
                return Err(Failure {
                    cause: format!("the server answered {status}"),
                    passing: status.is_server_error() || matches!(status.as_u16(), 408 | 429),
                });
            }
        }
    }
    Err(lasting(format!(
        "there are more than {MAX_REDIRECTS} redirects"
    )))
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but a download is checked by its hash"
)]
fn agent(uri: &Uri) -> Result<Agent, String> {
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::PlatformVerifier)
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let config = Agent::config_builder()
        .tls_config(tls.build())
        .proxy(proxy::for_uri(uri)?)
        .user_agent(concat!("turnkey/", env!("CARGO_PKG_VERSION")))
        .http_status_as_error(false)
        .max_redirects(0)
        .timeout_resolve(TIMEOUT)
        .timeout_connect(TIMEOUT)
        .timeout_per_read(TIMEOUT)
        .timeout_per_write(TIMEOUT);
    Ok(proxy::agent(config.build(), uri))
}

/// Escapes what people leave unescaped in a URL, as a browser would.
fn escape(url: &str) -> String {
    url.trim().bytes().fold(String::new(), |mut escaped, byte| {
        match byte.is_ascii_graphic() && !b"\"<>`".contains(&byte) {
            true => escaped.push(byte.into()),
            false => drop(write!(escaped, "%{byte:02X}")),
        }
        escaped
    })
}

/// Where a `Location` header points, seen from `base`.
fn join(base: &Uri, location: &str) -> String {
    let scheme = base.scheme_str().unwrap_or_default();
    let origin = format!(
        "{scheme}://{}",
        base.authority().map_or("", |authority| authority.as_str())
    );
    match location
        .find([':', '/', '?', '#'])
        .map(|at| (at, &location[at..]))
    {
        Some((_, rest)) if rest.starts_with(':') => location.to_owned(),
        Some((0, rest)) if rest.starts_with("//") => format!("{scheme}:{location}"),
        Some((0, rest)) if rest.starts_with('/') => origin + location,
        Some((0, _)) => origin + base.path() + location,
        _ => {
            let parent = |path: &str| path.rfind('/').unwrap_or(0);
            let (mut end, mut rest) = (parent(base.path()), location.trim_start_matches("./"));
            while let Some(after) = rest.strip_prefix("../") {
                (end, rest) = (parent(&base.path()[..end]), after);
            }
            format!("{origin}{}/{rest}", &base.path()[..end])
        }
    }
}

impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Self {
        use ureq::Error::{
            ConnectProxyFailed, ConnectionFailed, HostNotFound, Io, Protocol, Timeout,
        };
        let (passing, cause) = match &error {
            Io(cause) if cause.kind() == ErrorKind::UnexpectedEof => {
                (true, "the download was cut short".into())
            }
            // This is how a certificate that is not trusted arrives.
            Io(cause) => (cause.kind() != ErrorKind::InvalidData, cause.to_string()),
            Timeout(_) => (true, "the server stopped answering".into()),
            ConnectionFailed | ConnectProxyFailed(_) | HostNotFound | Protocol(_) => {
                (true, error.to_string())
            }
            _ => (false, error.to_string()),
        };
        Self { cause, passing }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_may_be_relative() {
        let base = "https://host:1/a/b/c?q".parse().unwrap();
        for (location, expected) in [
            ("http://other/x", "http://other/x"),
            ("//other/x", "https://other/x"),
            ("/x?to=http://y", "https://host:1/x?to=http://y"),
            ("?r", "https://host:1/a/b/c?r"),
            ("./x", "https://host:1/a/b/x"),
            ("../x/y", "https://host:1/a/x/y"),
            ("../../../x", "https://host:1/x"),
        ] {
            assert_eq!(join(&base, location), expected);
        }
    }

    #[test]
    fn only_a_redirect_that_names_a_host_leaves_this_one() {
        let base = "https://host:1/a/b/c?q".parse().unwrap();
        crate::fuzz::fuzz(
            &["../../../d?e#f", "//other/x", "./g:h", "?q"],
            |location| {
                let stays = join(&base, location).starts_with("https://host:1/");
                assert!(
                    stays || location.starts_with("//") || location.contains(':'),
                    "{location}"
                );
                stays
            },
        );
    }
}
