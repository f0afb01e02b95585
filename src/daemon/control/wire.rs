//! How messages travel: one line of JSON each, of a bounded size.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Request;
use crate::error::{Context, Error, Result};

const VERSION: u32 = 1;
pub(super) const MAX_REQUEST: u64 = 1 << 20;
pub(super) const MAX_REPLY: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    message: T,
}

pub(super) fn encode(message: &impl Serialize) -> Result<Vec<u8>> {
    let envelope = Envelope {
        version: VERSION,
        message,
    };
    let mut line = serde_json::to_vec(&envelope).context(|| "cannot write a control message")?;
    line.push(b'\n');
    Ok(line)
}

/// Decodes `line`, of which no more than `limit` bytes were read. `None` if the peer has gone.
pub(super) fn decode<T: DeserializeOwned>(line: &[u8], limit: u64) -> Result<Option<T>> {
    if !line.ends_with(b"\n") {
        if (line.len() as u64) < limit {
            return Ok(None);
        }
        let error = Error::usage(format!("a control message is longer than {limit} bytes"));
        return Err(error.hint("ask for less at a time"));
    }
    let unknown = |cause: String| {
        Error::failure(format!("cannot understand a control message: {cause}"))
            .hint("the mount runs another release of turnkey; stop it with SIGTERM and mount again")
    };
    let malformed = |error: serde_json::Error| unknown(error.to_string());
    let head: Envelope<serde::de::IgnoredAny> = serde_json::from_slice(line).map_err(malformed)?;
    if head.version > VERSION {
        return Err(unknown(format!("it has version {}", head.version)));
    }
    let envelope: Envelope<T> = serde_json::from_slice(line).map_err(malformed)?;
    Ok(Some(envelope.message))
}

pub(super) fn decode_request(line: &[u8]) -> Result<Option<Request>> {
    decode(line, MAX_REQUEST)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every request as version 1 spells it.
    const VERSION_1: [&str; 12] = [
        r#""status""#,
        r#"{"wait":{"inside":7}}"#,
        r#"{"refresh":{"cells":["a","b"]}}"#,
        r#""events""#,
        r#"{"rollback":{"generation":3}}"#,
        r#"{"edit":{"cell":"a"}}"#,
        r#"{"patch":{"cell":"a","force":true}}"#,
        r#"{"reset":{"cell":"a"}}"#,
        r#""attach""#,
        r#"{"begin":{"access":{"policy":"ci","timeout":{"secs":1,"nanos":0}},"hold":true,"inside":null}}"#,
        r#""detach""#,
        r#""unmount""#,
    ];

    fn line(version: u32, message: &str) -> Vec<u8> {
        format!("{{\"version\":{version},\"message\":{message}}}\n").into()
    }

    #[test]
    fn version_1_is_understood_and_a_newer_one_is_refused() {
        for message in VERSION_1 {
            let request = decode_request(&line(1, message)).unwrap().unwrap();
            assert_eq!(encode(&request).unwrap(), line(1, message));
            let refusal = decode_request(&line(2, message)).unwrap_err();
            assert!(refusal.to_string().contains("version 2"));
        }
    }

    #[test]
    fn deep_and_long_messages_are_refused() {
        assert!(decode_request(&line(1, &"[".repeat(500_000))).is_err());
        assert!(decode_request(&vec![b' '; 1 << 20]).is_err());
        assert!(decode_request(b"{\"vers").unwrap().is_none());
    }

    #[test]
    fn a_mutated_request_is_refused_or_means_something() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut accepted, mut refused) = (0, 0);
        for _ in 0..20_000 {
            let mut bytes = line(1, random.choice(VERSION_1).unwrap());
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len() - 1);
                let junk = [
                    "",
                    "9",
                    "-",
                    "99999999999999999999",
                    "\"",
                    "[",
                    "\\u0000",
                    "e9",
                ];
                if random.bool() {
                    bytes[at] = random.u8(..);
                } else {
                    bytes.splice(at..=at, random.choice(junk).unwrap().bytes());
                }
            }
            match decode_request(&bytes) {
                Ok(request) => {
                    let again = decode_request(&encode(&request).unwrap());
                    assert_eq!(again.unwrap(), request);
                    accepted += 1;
                }
                Err(_) => refused += 1,
            }
        }
        assert!(accepted > 0 && refused > 0);
    }
}
