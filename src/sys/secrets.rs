//! Hides the passwords and tokens in URLs, in any text that is shown, logged or stored.
//!
//! A secret is what precedes `@` in a URL, or the value of a query parameter with a name such as
//! `token` or `sig`. Hiding is idempotent, so two hidden URLs can be compared.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::{Captures, Regex};

const HIDDEN: &str = "***";

static SECRET: LazyLock<Regex> = LazyLock::new(|| {
    // The second form of `user` finds a password with a `/`, `?` or `#` that should have been
    // escaped. It starts with a non-digit, which tells it from a port.
    let pattern = r#"(?xi-u)
        (?<scheme>[a-z][a-z0-9+.-]*)://(?u)
        (?<user>[^/?\#\x00-\x20"]* | [^/?\#:@\[\x00-\x20"]+:[0-9]*[^0-9/?\#'\x00-\x20"][^@\x00-\x20"]*)@
      | (?-u)(?<key>[?&][\w.-]*(?:token|key|secret|sig|pass|pwd|auth|credential|jwt)[\w.-]*=)
        (?u)[^&\#'"`\x00-\x20]*[^&\#'"`:,)\x00-\x20]
    "#;
    Regex::new(pattern).expect("the pattern is valid")
});

/// `text`, with `***` in place of each password and token in its URLs.
pub(crate) fn hide(text: &str) -> Cow<'_, str> {
    if !text.contains("://") {
        return Cow::Borrowed(text);
    }
    SECRET.replace_all(text, |found: &Captures<'_>| {
        if let Some(key) = found.name("key") {
            return format!("{}{HIDDEN}", key.as_str());
        }
        let (scheme, user) = (&found["scheme"], &found["user"]);
        // Over HTTP a user name alone is often a token. Over SSH it is only an account.
        if user.contains(':') || scheme.to_ascii_lowercase().contains("http") {
            format!("{scheme}://{HIDDEN}@")
        } else {
            found[0].to_owned()
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_and_tokens_are_hidden() {
        for (text, hidden) in [
            ("get https://me:pw@host/a@b", "get https://***@host/a@b"),
            ("git+https://token@host", "git+https://***@host"),
            ("HTTP://me@corp:p'w@host/", "HTTP://***@host/"),
            ("http://me:a/b#c@host/x", "http://***@host/x"),
            ("ssh://me:pw@host/x", "ssh://***@host/x"),
            (
                "http://h/a?ref=v1&private_token=t&X-Amz-Signature=s: 404",
                "http://h/a?ref=v1&private_token=***&X-Amz-Signature=***: 404",
            ),
        ] {
            assert_eq!(hide(text), hidden);
            assert_eq!(hide(hidden), hidden);
        }
    }

    #[test]
    fn other_urls_stay_as_they_are() {
        for text in [
            "ssh://git@host/a",
            "git@host:a",
            "https://host:8080/@scope/name",
            "https://[::1]/a/@v/list",
            "file:///a:b@c",
            "https://host/a?ref=main or me@host",
        ] {
            assert_eq!(hide(text), text);
        }
    }
}
