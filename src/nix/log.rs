//! Reads what Nix writes under `--log-format internal-json`.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::Value;

use crate::sys::secrets;

/// How many of the last errors, and of the last lines of a build, a failure keeps.
const KEPT: usize = 25;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

// The numbers in Nix's `logging.hh`.
const LEVEL_ERROR: u8 = 0;
const LEVEL_INFO: u8 = 3;
const ACTIVITY_COPY_PATH: u32 = 100;
const ACTIVITY_COPY_PATHS: u32 = 103;
const ACTIVITY_BUILDS: u32 = 104;
const RESULT_LOG_LINE: u32 = 101;
const RESULT_PROGRESS: u32 = 105;

/// Something for the user that Nix reports while it works.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Note {
    Line(String),
    Progress {
        what: &'static str,
        done: u64,
        total: u64,
    },
}

pub(crate) type Listener = Arc<dyn Fn(Note) + Send + Sync>;

/// One line of the log. An *activity* is a piece of work, such as a build or a download.
#[derive(Clone)]
pub(super) enum Message {
    Error(String),
    /// The text of a `builtins.trace`.
    Trace(String),
    Info(String),
    /// What is only printed under `-v`.
    Verbose(String),
    Start {
        activity: u64,
        /// The derivation or store path that it is about.
        subject: Option<String>,
        /// What its progress counts.
        unit: Option<&'static str>,
        text: Option<String>,
    },
    Stop(u64),
    /// A line from a builder, or from a program that Nix runs.
    Output(Option<u64>, String),
    Progress {
        activity: u64,
        done: u64,
        total: u64,
    },
    Other,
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

impl Message {
    pub(super) fn parse(line: &str) -> Self {
        let json = line.strip_prefix("@nix ");
        let Some(entry) = json.and_then(|json| serde_json::from_str::<Entry>(json).ok()) else {
            // Git, SSH and a Nix that fails early all write plain text.
            return Self::Output(None, plain(line));
        };
        let first_text = entry.fields.first().and_then(Value::as_str);
        let number = |at: usize| entry.fields.get(at).and_then(Value::as_u64).unwrap_or(0);
        match (entry.action.as_str(), entry.kind) {
            ("msg", _) => match (entry.msg.strip_prefix("trace: "), entry.level) {
                (Some(text), _) => Self::Trace(text.to_owned()),
                (None, LEVEL_ERROR) => Self::Error(plain(&entry.msg)),
                (None, ..=LEVEL_INFO) => Self::Info(plain(&entry.msg)),
                (None, _) => Self::Verbose(plain(&entry.msg)),
            },
            ("start", kind) => Self::Start {
                activity: entry.id,
                subject: first_text.map(str::to_owned),
                unit: match kind {
                    ACTIVITY_BUILDS => Some("derivations built"),
                    ACTIVITY_COPY_PATHS => Some("paths fetched"),
                    ACTIVITY_COPY_PATH => Some("bytes copied"),
                    _ => None,
                },
                text: (entry.level <= LEVEL_INFO).then(|| plain(&entry.text)),
            },
            ("stop", _) => Self::Stop(entry.id),
            ("result", RESULT_LOG_LINE) => {
                Self::Output(Some(entry.id), plain(first_text.unwrap_or_default()))
            }
            ("result", RESULT_PROGRESS) => Self::Progress {
                activity: entry.id,
                done: number(0),
                total: number(1),
            },
            _ => Self::Other,
        }
    }
}

/// Passes messages on to a listener, and keeps what a failure should show.
pub(super) struct Log {
    listener: Listener,
    errors: VecDeque<String>,
    tail: VecDeque<String>,
    /// What each activity counts, and the last count that was passed on.
    counters: HashMap<u64, (&'static str, (u64, u64))>,
    last_progress: Option<Instant>,
}

impl Log {
    pub(super) fn new(listener: &Listener) -> Self {
        Self {
            listener: Arc::clone(listener),
            errors: VecDeque::new(),
            tail: VecDeque::new(),
            counters: HashMap::new(),
            last_progress: None,
        }
    }

    pub(super) fn add(&mut self, message: Message) {
        match message {
            Message::Error(text) => keep(&mut self.errors, text),
            Message::Trace(text) => self.say(&format!("trace: {}", plain(&text))),
            Message::Info(text) => self.say(&text),
            Message::Start {
                activity,
                unit,
                text,
                ..
            } => {
                if let Some(unit) = unit {
                    self.counters.insert(activity, (unit, (0, 0)));
                }
                self.say(&text.unwrap_or_default());
            }
            Message::Stop(activity) => {
                self.counters.remove(&activity);
            }
            Message::Output(_, line) if !line.is_empty() => {
                self.say(&line);
                keep(&mut self.tail, line);
            }
            Message::Progress {
                activity,
                done,
                total,
            } => self.progress(activity, done, total),
            Message::Output(..) | Message::Verbose(_) | Message::Other => {}
        }
    }

    /// Nix's errors, and the end of the log, which it leaves out of them in this format.
    pub(super) fn failure_text(&self) -> String {
        let errors = Vec::from(self.errors.clone()).join("\n");
        let tail = Vec::from(self.tail.clone());
        if tail.iter().all(|line| errors.contains(line)) {
            errors
        } else if errors.is_empty() {
            tail.join("\n")
        } else {
            format!("{errors}\nlast lines of the log:\n> {}", tail.join("\n> "))
        }
    }

    fn say(&self, text: &str) {
        for line in secrets::hide(text).lines() {
            (self.listener)(Note::Line(line.to_owned()));
        }
    }

    fn progress(&mut self, activity: u64, done: u64, total: u64) {
        let is_recent = |last: Instant| last.elapsed() < PROGRESS_INTERVAL;
        let is_due = done == total || !self.last_progress.is_some_and(is_recent);
        if let Some((what, last)) = self.counters.get_mut(&activity)
            && is_due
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

    fn read(text: &str) -> (String, Vec<Note>) {
        let (sender, notes) = std::sync::mpsc::channel();
        let listener: Listener = Arc::new(move |note| sender.send(note).unwrap());
        let mut log = Log::new(&listener);
        for line in text.lines() {
            log.add(Message::parse(line));
        }
        (log.failure_text(), notes.try_iter().collect())
    }

    #[test]
    fn a_failure_keeps_the_message_and_the_end_of_the_log() {
        let (text, notes) = read(FAILED_BUILD);
        assert_eq!(
            text,
            "error: builder failed\nlast lines of the log:\n> no such file"
        );
        let progress = Note::Progress {
            what: "derivations built",
            done: 0,
            total: 1,
        };
        assert_eq!(notes, [progress, Note::Line("no such file".into())]);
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
            assert!(!read(&String::from_utf8_lossy(&bytes)).0.contains('\x1b'));
        }
    }
}
