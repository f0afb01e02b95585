//! Reads `--log-format internal-json`.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::Value;

/// How many of the last messages, and of the last lines of a build, an error keeps.
const KEPT: usize = 25;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

const LEVEL_ERROR: u8 = 0;
const LEVEL_INFO: u8 = 3;
const ACTIVITY_COPY_PATH: u32 = 100;
const ACTIVITY_COPY_PATHS: u32 = 103;
const ACTIVITY_BUILDS: u32 = 104;
const RESULT_LOG_LINE: u32 = 101;
const RESULT_PROGRESS: u32 = 105;

/// Something that Nix reports while it works.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Note {
    Line(String),
    Progress {
        what: &'static str,
        done: u64,
        total: u64,
    },
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Entry {
    action: String,
    id: u64,
    level: u8,
    #[serde(rename = "type")]
    kind: u32,
    msg: String,
    text: String,
    fields: Vec<Value>,
}

pub(super) struct Log<'a> {
    listener: &'a (dyn Fn(Note) + Send + Sync),
    errors: VecDeque<String>,
    tail: VecDeque<String>,
    /// What each activity counts, and the last count that was passed on.
    counters: HashMap<u64, (&'static str, (u64, u64))>,
    last_progress: Option<Instant>,
}

impl<'a> Log<'a> {
    pub(super) fn new(listener: &'a (dyn Fn(Note) + Send + Sync)) -> Self {
        Self {
            listener,
            errors: VecDeque::new(),
            tail: VecDeque::new(),
            counters: HashMap::new(),
            last_progress: None,
        }
    }

    pub(super) fn read(&mut self, line: &str) {
        let Some(entry) = line
            .strip_prefix("@nix ")
            .and_then(|json| serde_json::from_str::<Entry>(json).ok())
        else {
            // Git, SSH and a Nix that fails early all write plain text.
            return self.output(line);
        };
        match (entry.action.as_str(), entry.kind) {
            ("msg", _) if entry.level == LEVEL_ERROR && !entry.msg.starts_with("trace:") => {
                keep(&mut self.errors, plain(&entry.msg));
            }
            ("msg", _) if entry.level <= LEVEL_INFO => self.say(&entry.msg),
            ("start", kind) => {
                let what = match kind {
                    ACTIVITY_BUILDS => Some("derivations built"),
                    ACTIVITY_COPY_PATHS => Some("paths fetched"),
                    ACTIVITY_COPY_PATH => Some("bytes copied"),
                    _ => None,
                };
                self.counters
                    .extend(what.map(|what| (entry.id, (what, (0, 0)))));
                if entry.level <= LEVEL_INFO {
                    self.say(&entry.text);
                }
            }
            ("stop", _) => drop(self.counters.remove(&entry.id)),
            ("result", RESULT_LOG_LINE) => self.output(
                entry
                    .fields
                    .first()
                    .and_then(Value::as_str)
                    .unwrap_or_default(),
            ),
            ("result", RESULT_PROGRESS) => self.progress(&entry),
            _ => {}
        }
    }

    /// Nix's errors, and the end of the log, which it leaves out of them in this format.
    pub(super) fn complaint(self) -> String {
        let errors = Vec::from(self.errors).join("\n");
        let unseen = self.tail.iter().any(|line| !errors.contains(line));
        match (errors.is_empty(), unseen) {
            (_, false) => errors,
            (true, true) => Vec::from(self.tail).join("\n"),
            (false, true) => format!(
                "{errors}\nlast lines of the log:\n> {}",
                Vec::from(self.tail).join("\n> ")
            ),
        }
    }

    fn output(&mut self, line: &str) {
        if !line.trim().is_empty() {
            keep(&mut self.tail, plain(line));
            self.say(line);
        }
    }

    fn say(&self, text: &str) {
        for line in plain(text).lines() {
            (self.listener)(Note::Line(line.to_owned()));
        }
    }

    fn progress(&mut self, entry: &Entry) {
        let field = |at: usize| entry.fields.get(at).and_then(Value::as_u64).unwrap_or(0);
        let (done, total) = (field(0), field(1));
        let due = done == total
            || self
                .last_progress
                .is_none_or(|last| last.elapsed() >= PROGRESS_INTERVAL);
        if let Some((what, last)) = self.counters.get_mut(&entry.id)
            && due
            && total > 0
            && *last != (done, total)
        {
            *last = (done, total);
            self.last_progress = Some(Instant::now());
            (self.listener)(Note::Progress { what, done, total });
        }
    }
}

fn keep(lines: &mut VecDeque<String>, line: String) {
    if lines.len() == KEPT {
        lines.pop_front();
    }
    lines.push_back(line);
}

/// `text` without colours, or anything else that would drive a terminal.
fn plain(text: &str) -> String {
    let mut result = String::with_capacity(text.len());
    let mut characters = text.trim_end().chars().peekable();
    while let Some(c) = characters.next() {
        if c == '\x1b' && characters.next_if_eq(&'[').is_some() {
            characters.find(|c| ('@'..='~').contains(c));
        } else if !c.is_control() || matches!(c, '\n' | '\t') {
            result.push(c);
        }
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    const FAILED_BUILD: &str = r#"@nix {"action":"start","id":1,"level":6,"text":"querying info","type":0}
@nix {"action":"start","id":2,"level":0,"text":"","type":104}
@nix {"action":"result","fields":[0,1,1,0],"id":2,"type":105}
@nix {"action":"result","fields":["no such \u001b[1mfile"],"id":3,"type":101}
@nix {"action":"msg","column":null,"level":0,"msg":"\u001b[31;1merror:\u001b[0m builder failed"}"#;

    #[test]
    fn a_failure_keeps_the_message_and_the_end_of_the_log() {
        let notes = parking_lot::Mutex::new(Vec::new());
        let listener = |note| notes.lock().push(note);
        let mut log = Log::new(&listener);
        FAILED_BUILD.lines().for_each(|line| log.read(line));
        assert_eq!(
            log.complaint(),
            "error: builder failed\nlast lines of the log:\n> no such file"
        );
        let progress = Note::Progress {
            what: "derivations built",
            done: 0,
            total: 1,
        };
        assert_eq!(*notes.lock(), [progress, Note::Line("no such file".into())]);
    }

    #[test]
    fn no_mangled_log_reaches_the_terminal_with_an_escape() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut bytes = FAILED_BUILD.as_bytes().to_vec();
            for _ in 0..4 {
                let at = random.usize(..bytes.len());
                bytes[at] = random.u8(..);
            }
            let mut log = Log::new(&|_| {});
            String::from_utf8_lossy(&bytes)
                .lines()
                .for_each(|line| log.read(line));
            assert!(!log.complaint().contains('\x1b'));
        }
    }
}
