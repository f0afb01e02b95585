//! Makes `Authorization` headers from the logins in URLs and netrc files.

use percent_encoding::percent_decode_str;
use url::Url;

use super::error::Failure;
use super::netrc;

/// Takes the user and the password out of `url`, and gives the header that stands for them.
pub(super) fn take_from_url(url: &mut Url) -> Result<Option<String>, Failure> {
    if url.username().is_empty() && url.password().is_none() {
        return Ok(None);
    }
    let decode = |text| percent_decode_str(text).collect::<Vec<u8>>();
    let user = decode(url.username());
    let password = if let Some(password) = url.password() {
        decode(password)
    } else {
        let login = netrc::find(url, Some(&String::from_utf8_lossy(&user)))?;
        login.unwrap_or_default().password.into_bytes()
    };
    // These fail only for a URL without a host, which has no user either.
    let _ = url.set_username("");
    let _ = url.set_password(None);
    Ok(Some(basic(&user, &password)))
}

/// A netrc file names hosts, not origins. So after a redirect, a host gets only the password that
/// is written for it by name, and none in the clear if the first request was encrypted.
pub(super) fn from_netrc(url: &Url, first: &Url) -> Result<Option<String>, Failure> {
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
