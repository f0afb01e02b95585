//! A SHA-256 hash, in each of the ways that people write one.

use std::fmt;
use std::io::{self, BufReader, Read};
use std::str::FromStr;

use data_encoding::{BASE64, BASE64_NOPAD, HEXLOWER, HEXLOWER_PERMISSIVE};
use sha2::Digest;

use crate::error::{Error, Result};

/// Displays in hexadecimal, as `sha256sum` does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Sha256([u8; 32]);

impl Sha256 {
    pub(super) fn of(content: impl Read) -> io::Result<Self> {
        let mut hasher = sha2::Sha256::new();
        io::copy(&mut BufReader::with_capacity(1 << 17, content), &mut hasher)?;
        Ok(Self(hasher.finalize().into()))
    }

    pub(super) fn sri(self) -> String {
        format!("sha256-{}", BASE64.encode(&self.0))
    }
}

impl FromStr for Sha256 {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let digits = match text.split_once(['-', ':']) {
            Some((algorithm, digits)) if algorithm.eq_ignore_ascii_case("sha256") => digits,
            _ => text,
        };
        let bytes = match digits.trim_end_matches('=').as_bytes() {
            hex if hex.len() == 64 => HEXLOWER_PERMISSIVE.decode(hex).ok(),
            nix if nix.len() == 52 => {
                nix_derivation::nixbase32::decode(&nix.to_ascii_lowercase()).ok()
            }
            base64 => BASE64_NOPAD.decode(base64).ok(),
        };
        bytes.and_then(|bytes| bytes.try_into().ok()).map(Self).ok_or_else(|| {
            Error::failure(format!("`sha256` is {text:.100}, which is not a SHA-256 hash")).hint(
                "write 64 hexadecimal digits, 52 of Nix's base 32, or `sha256-` and base 64, in \
                 which letter case matters; remove the line to be told the hash",
            )
        })
    }
}

impl fmt::Display for Sha256 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&HEXLOWER.encode(&self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_same_hash() {
        let hex = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
        let nix = "0mdqa9w1p6cmli6976v4wi0sw9r4p5prkj7lzfd1877wk11c9c73";
        let sri = "sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=";
        let empty = Sha256::of(io::empty()).unwrap();
        assert_eq!((&*empty.to_string(), &*empty.sri()), (hex, sri));
        let capitals = [
            hex.to_uppercase(),
            format!("sha256:{nix}").to_uppercase(),
            sri.replace("sha", "SHA"),
        ];
        for text in [hex, nix, sri]
            .into_iter()
            .chain(capitals.iter().map(|text| &**text))
        {
            assert_eq!(text.parse(), Ok(empty), "{text}");
        }
        for text in [&hex[1..], &"e".repeat(52), "sha512-AAAA", "…"] {
            assert!(text.parse::<Sha256>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_damaged_hash_is_refused_or_can_be_spelled_again() {
        let hash = Sha256([0xab; 32]);
        let samples = [
            &hash.to_string(),
            &hash.sri(),
            &format!("sha256:0{}", "z".repeat(51)),
        ];
        crate::fuzz::fuzz(&samples.map(String::as_str), |text| {
            let Ok(hash) = text.parse::<Sha256>() else {
                return false;
            };
            assert_eq!(hash.sri().parse::<Sha256>().unwrap().0, hash.0);
            true
        });
    }
}
