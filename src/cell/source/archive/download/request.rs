//! One GET request, with its redirects and credentials.
//!
//! Redirects are followed here and not by `ureq`, because each step may need another proxy and
//! other credentials. Credentials belong to an origin, which is a scheme, a host and a port, and
//! are never sent to another.

use std::time::{Duration, SystemTime};

use percent_encoding::percent_decode_str;
use ureq::Body;
use ureq::http::{HeaderValue, Response, header};
use url::{Origin, Url};

use super::error::Failure;
use super::{agent, netrc};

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
    given.extend(authorization.map(|value| (url.origin(), value)));
    for _ in 0..=MAX_REDIRECTS {
        if let Some(value) = take_credentials(&mut url)? {
            given.push((url.origin(), value));
        }
        let authorization = match given.iter().find(|(origin, _)| *origin == url.origin()) {
            Some((_, value)) => Some(value.clone()),
            None => from_netrc(&url, &first)?,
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

/// Takes the user and the password out of `url`, and gives the header that stands for them.
fn take_credentials(url: &mut Url) -> Result<Option<String>, Failure> {
    if url.username().is_empty() && url.password().is_none() {
        return Ok(None);
    }
    let decode = |text| percent_decode_str(text).collect::<Vec<u8>>();
    let user = decode(url.username());
    let password = match url.password() {
        Some(password) => decode(password),
        None => {
            let login = netrc::find(url, Some(&String::from_utf8_lossy(&user)))?;
            login.unwrap_or_default().password.into_bytes()
        }
    };
    // These fail only for a URL without a host, which has no user either.
    let _ = url.set_username("");
    let _ = url.set_password(None);
    Ok(Some(basic(&user, &password)))
}

/// A netrc file names hosts, not origins. So after a redirect, a host gets only the password that
/// is written for it by name, and none in the clear if the first request was encrypted.
fn from_netrc(url: &Url, first: &Url) -> Result<Option<String>, Failure> {
    let Some(login) = netrc::find(url, None)? else {
        return Ok(None);
    };
    let is_downgrade = first.scheme() == "https" && url.scheme() == "http";
    if is_downgrade || (login.is_default && url.origin() != first.origin()) {
        return Ok(None);
    }
    // Another port of the same host may be somebody else's server.
    if url.host() == first.host() && url.port() != first.port() {
        return Ok(None);
    }
    let (user, password) = (login.user.as_bytes(), login.password.as_bytes());
    Ok(Some(basic(user, password)))
}

/// The value of a header for HTTP's Basic authentication.
pub(super) fn basic(user: &[u8], password: &[u8]) -> String {
    let both = [user, b":", password].concat();
    format!("Basic {}", data_encoding::BASE64.encode(&both))
}

/// `Retry-After` is a number of seconds, or a date.
fn retry_after(response: &Response<Body>) -> Option<Duration> {
    let value = response.headers().get(header::RETRY_AFTER)?.to_str().ok()?;
    match value.trim().parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => {
            let date = httpdate::parse_http_date(value).ok()?;
            date.duration_since(SystemTime::now()).ok()
        }
    }
}
