//! Downloads over HTTP and HTTPS, from any host that curl or Nix can reach.
//!
//! This module retries, reports progress and obeys cancellation. [`request`] follows redirects and
//! sends credentials, over connections that all threads share. No message holds a secret, because
//! errors and the job's log both hide those in URLs.

mod agent;
mod credentials;
mod error;
mod netrc;
mod proxy;
mod request;
mod tls;
mod transport;

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use indicatif::HumanBytes;

pub(crate) use error::DownloadError;

use crate::cell::source::job::{Job, TICK};
use crate::cell::store::check_total_size;
use crate::error::{Context, Error};
use error::Failure;

/// The wait before each further attempt, unless the server asks for a longer one.
const RETRY_DELAYS: [Duration; 3] = [
    Duration::from_millis(250),
    Duration::from_millis(750),
    Duration::from_secs(2),
];
/// A server that asks for a longer wait than this is not tried again.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(120);
const REPORT_EVERY: Duration = Duration::from_millis(500);

/// A download that has ended well.
pub(crate) struct Downloaded {
    /// If the server gave no length, a download that was cut short looks complete.
    pub(crate) length_was_known: bool,
}

/// What the thread that receives a response tells the thread that writes the file.
enum Event {
    Length(Option<u64>),
    Data(Vec<u8>),
    End(Result<(), Failure>),
}

/// Replaces the content of `file` with that of `url`.
///
/// `authorization` is the value of an `Authorization` header. It goes only to the origin of `url`,
/// and is used in place of a password in the URL or in a netrc file.
pub(crate) fn download(
    url: &str,
    authorization: Option<&str>,
    file: &mut File,
    job: Job<'_>,
) -> Result<Downloaded, DownloadError> {
    job.note(&format!("downloading {url}"));
    let mut delays = RETRY_DELAYS.into_iter();
    loop {
        let failure = match attempt(url, authorization, file, job).map_err(|e| e.about(url))? {
            Ok(downloaded) => return Ok(downloaded),
            Err(failure) => failure,
        };
        let asked = failure.retry_after.unwrap_or_default();
        match delays.next() {
            Some(delay) if failure.retryable && asked <= MAX_RETRY_AFTER => {
                job.note(&format!("{}; trying again", failure.cause));
                job.pause(delay.max(asked))?;
            }
            _ => return Err(failure.into_error(url)),
        }
    }
}

/// Tries once. The outer error is this machine's, and the inner one is the network's.
///
/// The request runs on a thread of its own, so that a silent server cannot delay a cancellation.
fn attempt(
    url: &str,
    authorization: Option<&str>,
    file: &mut File,
    job: Job<'_>,
) -> Result<Result<Downloaded, Failure>, Error> {
    let cannot_write = || "cannot write to the cache";
    file.set_len(0).context(cannot_write)?;
    file.rewind().context(cannot_write)?;
    let (sender, events) = mpsc::sync_channel(16);
    let (url, authorization) = (url.to_owned(), authorization.map(str::to_owned));
    let thread = std::thread::Builder::new().spawn(move || {
        let outcome = receive(&url, authorization, &sender);
        let _ = sender.send(Event::End(outcome));
    });
    thread.context(|| "cannot start a download")?;
    let mut length = None;
    let mut received = 0;
    let mut reported = Instant::now();
    loop {
        job.proceed()?;
        match events.recv_timeout(TICK) {
            Ok(Event::Length(announced)) => length = announced,
            Ok(Event::Data(data)) => {
                received += data.len() as u64;
                file.write_all(&data).context(cannot_write)?;
                if reported.elapsed() >= REPORT_EVERY {
                    reported = Instant::now();
                    job.note(&progress(received, length));
                }
            }
            Ok(Event::End(Ok(()))) => {
                job.note(&progress(received, Some(received)));
                let length_was_known = length.is_some();
                return Ok(Ok(Downloaded { length_was_known }));
            }
            Ok(Event::End(Err(failure))) => return Ok(Err(failure)),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Error::failure("the download broke off"));
            }
        }
        check_total_size(received.max(length.unwrap_or(0)))?;
    }
}

/// Sends the response to `events`, until it ends or nobody listens.
fn receive(
    url: &str,
    authorization: Option<String>,
    events: &SyncSender<Event>,
) -> Result<(), Failure> {
    let body = request::get(url, authorization)?;
    let mut event = Event::Length(body.content_length());
    let mut reader = body.into_reader();
    while events.send(event).is_ok() {
        let mut data = vec![0; 1 << 16];
        let length = reader.read(&mut data).map_err(ureq::Error::from)?;
        if length == 0 {
            break;
        }
        data.truncate(length);
        event = Event::Data(data);
    }
    Ok(())
}

/// Progress is a line of the log, because the user's terminal is usually in another process.
fn progress(received: u64, length: Option<u64>) -> String {
    let Some(length) = length else {
        return format!("downloaded {}", HumanBytes(received));
    };
    let twentieths = (received * 20).checked_div(length).unwrap_or(20).min(20);
    format!(
        "[{:-<20}] {} of {}",
        "#".repeat(twentieths as usize),
        HumanBytes(received),
        HumanBytes(length)
    )
}
