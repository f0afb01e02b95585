//! What `report.nix` said during one run.
//!
//! A run is divided into *phases*. Phase 0 lasts until the first item begins, and each item then has
//! a phase of its own.

use serde::Deserialize;

use super::item::{Found, Key};
use crate::nix::log::{Log, Message};

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Report {
    Start(Vec<String>),
    Begin(Key),
    Found(Found),
    Used(String),
}

/// One item that Nix began.
pub(super) struct Part {
    pub(super) key: Key,
    pub(super) found: Option<Found>,
    pub(super) error: Option<String>,
}

#[derive(Default)]
pub(super) struct Transcript {
    /// The store paths of the flake's copies. `None` if Nix failed before it ran any of our code.
    pub(super) copies: Option<Vec<String>>,
    /// Phase `n` is `parts[n - 1]`.
    pub(super) parts: Vec<Part>,
    /// The attributes of `self` that were used, each with the phase of its first use.
    pub(super) used: Vec<(usize, String)>,
    /// Every derivation that was written, in order. Nix only reports them under `-vv`.
    pub(super) instantiated: Vec<(usize, String)>,
}

impl Transcript {
    /// Takes what `message` says about the run, and passes on to `log` what is for the user.
    pub(super) fn read(&mut self, message: Message, log: &mut Log) {
        let phase = self.parts.len();
        match &message {
            Message::Trace(text) => {
                let json = text.strip_prefix("turnkey:");
                if let Some(report) = json.and_then(|json| serde_json::from_str(json).ok()) {
                    return self.add(report);
                }
            }
            Message::Verbose(text) if text.starts_with("instantiated '") => {
                let path = text.rsplit('\'').nth(1).unwrap_or_default();
                self.instantiated.push((phase, path.to_owned()));
            }
            Message::Error(text) => {
                if let Some(part) = self.parts.last_mut() {
                    part.error = Some(text.clone());
                }
            }
            _ => {}
        }
        log.add(message);
    }

    fn add(&mut self, report: Report) {
        match report {
            Report::Start(copies) => self.copies = Some(copies),
            Report::Begin(key) => self.parts.push(Part {
                key,
                found: None,
                error: None,
            }),
            Report::Found(found) => {
                if let Some(part) = self.parts.last_mut() {
                    part.found = Some(found);
                }
            }
            Report::Used(name) => self.used.push((self.parts.len(), name)),
        }
    }
}
