//! One GET request, with its redirects and credentials.
//!
//! Redirects are followed here and not by `ureq`, because each step may need another proxy and
//! other credentials. Credentials belong to an origin, which is a scheme, a host and a port, and
//! are never sent to another.

use std::time::{Duration, SystemTime};

use ureq::Body;
use ureq::http::{HeaderValue, Response, header};
use url::{Origin, Url};

use super::error::Failure;
use super::{agent, credentials};

const MAX_REDIRECTS: usize = 10;

/// Gives the body of a successful response.
pub(super) fn get(url: &str, authorization: Option<String>) -> Result<Body, Failure> {
    let mut url = Url::parse(url).map_err(|error| {
        Failure::permanent(format!("it is not a URL: {error}"))
            .hint("correct it; in a password, write `/` as %2F, `?` as %3F and `#` as %23")
    })?;
    let first = url.clone();
    // What the caller or a URL has given so far, each for its own origin.
    let mut given: Vec<(Origin, String)> = Vec::new();
    if let Some(value) = authorization {
        given.push((url.origin(), value));
    }
    for _ in 0..=MAX_REDIRECTS {
        if let Some(value) = credentials::take_from_url(&mut url)? {
            given.push((url.origin(), value));
        }
        let authorization = match given.iter().find(|(origin, _)| *origin == url.origin()) {
            Some((_, value)) => Some(value.clone()),
            None => credentials::from_netrc(&url, &first)?,
        };
        let response = send(&url, authorization)?;
        let status = response.status();
        match response.headers().get(header::LOCATION) {
            Some(location) if status.is_redirection() => url = redirect(&url, location)?,
            _ if status.is_success() => return Ok(response.into_body()),
            _ => return Err(Failure::refused(status, retry_after(&response))),
        }
    }
    Err(Failure::permanent(format!(
        "there are more than {MAX_REDIRECTS} redirects"
    )))
}

fn send(url: &Url, authorization: Option<String>) -> Result<Response<Body>, Failure> {
    let mut request = agent::for_url(url)?.get(url.as_str());
    if let Some(value) = authorization {
        let mut value = HeaderValue::try_from(value)
            .map_err(|_| Failure::permanent("the token has a control character in it"))?;
        value.set_sensitive(true);
        request = request.header(header::AUTHORIZATION, value);
    }
    Ok(request.call()?)
}

fn redirect(from: &Url, location: &HeaderValue) -> Result<Url, Failure> {
    let location = String::from_utf8_lossy(location.as_bytes());
    match from.join(&location) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err(Failure::permanent(format!(
            "the server redirects to {location:.200}, which is not an HTTP URL"
        ))),
    }
}

/// `Retry-After` is a number of seconds, or a date.
fn retry_after(response: &Response<Body>) -> Option<Duration> {
    let value = response.headers().get(header::RETRY_AFTER)?.to_str().ok()?;
    if let Ok(seconds) = value.trim().parse() {
        Some(Duration::from_secs(seconds))
    } else {
        let date = httpdate::parse_http_date(value).ok()?;
        date.duration_since(SystemTime::now()).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_server_is_given_up_on() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let failure = agent::with_proxy(None)
            .get(url)
            .call()
            .map_err(Failure::from)
            .unwrap_err();
        assert!(
            failure.retryable && failure.cause.contains("was silent"),
            "{failure:?}"
        );
    }
}
