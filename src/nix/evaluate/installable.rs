//! The text that `nix build` takes: `LOCATION#ATTRIBUTE^OUTPUT`.

use crate::error::{Error, Result};
use crate::nix::path_text;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Installable {
    /// A flake reference, or a path that leads into the store.
    pub(crate) location: String,
    pub(crate) path: Vec<String>,
    pub(crate) output: Option<String>,
}

impl Installable {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let (rest, output) = match text.rsplit_once('^') {
            Some((rest, output)) => (rest, Some(output.to_owned())),
            None => (text, None),
        };
        if output.as_ref().is_some_and(|it| it.contains([',', '*'])) {
            return Err(Error::usage("a cell is one output of a derivation")
                .hint("name one output after the ^"));
        }
        let (location, fragment) = rest.split_once('#').unwrap_or((rest, ""));
        Ok(Self {
            location: if location.is_empty() { "." } else { location }.to_owned(),
            path: attribute_path(&path_text::decode(fragment).to_string_lossy())?,
            output,
        })
    }
}

/// Splits `a."b.c"` as Nix's command line does.
pub(crate) fn attribute_path(text: &str) -> Result<Vec<String>> {
    let mut names = vec![String::new()];
    let mut is_quoted = false;
    for character in text.chars() {
        match character {
            '"' => is_quoted = !is_quoted,
            '.' if !is_quoted => names.push(String::new()),
            _ => names.last_mut().expect("it is never empty").push(character),
        }
    }
    if is_quoted {
        return Err(
            Error::usage(format!("the attribute path {text} has an open quote"))
                .hint("close it; a name with a dot in it is written \"like.this\""),
        );
    }
    names.retain(|name| !name.is_empty());
    Ok(names)
}

/// The installable for `path` in the flake at `location`.
pub(super) fn render(location: &str, path: &[String]) -> String {
    let quote = |name: &String| {
        let name = percent_encoding::utf8_percent_encode(name, percent_encoding::NON_ALPHANUMERIC);
        format!("%22{name}%22")
    };
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-+".contains(c);
    let names = path.iter().map(|name| {
        if name.chars().all(is_plain) {
            name.clone()
        } else {
            quote(name)
        }
    });
    format!("{location}#{}", names.collect::<Vec<_>>().join("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_installable_survives_being_taken_apart() {
        let parsed = Installable::parse(r#"./nix?x=1#a."zlib-1.3"^dev"#).unwrap();
        assert_eq!(parsed.path, ["a", "zlib-1.3"]);
        let again = format!("{}^dev", render(&parsed.location, &parsed.path));
        assert_eq!(Installable::parse(&again).unwrap(), parsed);
        assert!(Installable::parse(".#a^dev,out").is_err());
        assert!(Installable::parse(".#\"a").is_err());
    }
}
