//! Chooses how each item is evaluated.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use super::copied::CopiedFlake;
use super::files;
use super::item::{Answer, Found, Item, Key, Question};
use super::local_flake::LocalFlake;
use super::run::{Outcome, decide_all, fail_all};
use super::session::Session;
use super::whole_flake::WholeFlake;
use crate::error::Result;
use crate::nix::derivation::Derivation;
use crate::nix::observe::{Aspect, FileKind, Method, Subject, Trace, Value, tracer};

/// How many files a hint names.
const MAX_NAMED: usize = 5;

/// Answers each of `items`, which are [`Question::File`]s.
pub(crate) fn evaluate_files(session: &Session<'_>, items: Vec<Item>) -> BTreeMap<Key, Answer> {
    let session = &Session {
        impure: true,
        ..*session
    };
    let decided = decide_all(items, |items, mode| {
        files::attempt(session, items, mode).unwrap_or_else(|error| {
            let observations = files::guess(session, items);
            fail_all(
                items,
                &error,
                Trace {
                    observations,
                    ..Trace::default()
                },
            )
        })
    });
    let mut answers = BTreeMap::new();
    collect(decided, &mut answers, &mut BTreeMap::new());
    complete(session, &mut answers, None);
    answers
}

/// Answers each of `items` from the flake at `location`. A [`Question::List`] adds more answers.
pub(crate) fn evaluate_flake(
    session: &Session<'_>,
    location: &str,
    items: Vec<Item>,
) -> BTreeMap<Key, Answer> {
    let mut local = LocalFlake::find(session, location);
    let mut answers = BTreeMap::new();
    let mut queues = BTreeMap::<Method, Vec<Item>>::new();
    let mut code_holds = HashMap::new();
    let store = session
        .nix
        .settings()
        .ok()
        .map(|it| it.store.clone())
        .unwrap_or_default();
    let in_store = local.take_if(|flake| {
        !store.logical.as_os_str().is_empty() && store.relative(&flake.directory).is_some()
    });
    for item in items {
        if let Some(answer) = in_store
            .as_ref()
            .and_then(|path| store_path(session, path, &item))
        {
            answers.insert(item.key, answer);
            continue;
        }
        let method = match &item.earlier {
            _ if local.is_none() || tracer::obstacle().is_some() => Method::WholeTree,
            Some(trace) if trace.method != Method::Files && !session.refresh => {
                let holds = code_holds.entry(Arc::as_ptr(trace));
                let holds = *holds.or_insert_with(|| code_is_unchanged(session, trace));
                if holds { trace.method } else { Method::Files }
            }
            _ => Method::Files,
        };
        queues.entry(method).or_default().push(item);
    }
    let fallback = || failure_trace(session, local.as_ref());
    if let Some(flake) = &local {
        evaluate_copy(session, flake, &mut queues, &mut answers);
    }
    let mut directory = local.as_ref().map(|flake| flake.directory.clone());
    if let Some(items) = queues.remove(&Method::WholeTree) {
        let mut whole = WholeFlake::new(session, location, local.as_ref(), &items);
        directory = directory.or(whole.as_ref().ok().and_then(|it| it.directory.clone()));
        let decided = decide_all(items, |items, mode| {
            let attempted = whole
                .as_mut()
                .map_err(|error| error.clone())
                .and_then(|it| it.attempt(items, mode));
            attempted.unwrap_or_else(|error| fail_all(items, &error, fallback()))
        });
        collect(decided, &mut answers, &mut queues);
    }
    complete(session, &mut answers, directory.as_deref());
    answers
}

/// Answers the items that a copy of the flake can answer, and queues the others for the whole flake.
fn evaluate_copy(
    session: &Session<'_>,
    flake: &LocalFlake,
    queues: &mut BTreeMap<Method, Vec<Item>>,
    answers: &mut BTreeMap<Key, Answer>,
) {
    let queued = queues
        .range(..Method::WholeTree)
        .flat_map(|(_, items)| items);
    let queued: Vec<Item> = queued.cloned().collect();
    if queued.is_empty() {
        return;
    }
    let mut copied = CopiedFlake::new(session, flake, &queued);
    for method in [Method::Files, Method::FilesAndCommit] {
        let Some(items) = queues.remove(&method) else {
            continue;
        };
        let has_commit = match &mut copied {
            Ok(copied) if method == Method::FilesAndCommit => copied.use_commit(&items).is_ok(),
            _ => true,
        };
        let decided = decide_all(items, |items, mode| {
            let attempted = match &mut copied {
                Ok(copied) if has_commit => copied.attempt(items, mode),
                Ok(copied) => Ok(copied.give_up(items, None)),
                Err(error) => Err(error.clone()),
            };
            let fail = |error| fail_all(items, &error, failure_trace(session, Some(flake)));
            attempted.unwrap_or_else(fail)
        });
        collect(decided, answers, queues);
    }
}

fn collect(
    decided: Vec<(Item, Outcome)>,
    answers: &mut BTreeMap<Key, Answer>,
    queues: &mut BTreeMap<Method, Vec<Item>>,
) {
    for (mut item, outcome) in decided {
        match outcome {
            Outcome::Answered(answer) => {
                answers.insert(item.key, answer);
            }
            Outcome::Escalated(method, trace) => {
                item.earlier = Some(trace);
                queues.entry(method).or_default().push(item);
            }
        }
    }
}

fn code_is_unchanged(session: &Session<'_>, trace: &Trace) -> bool {
    let is_code = |subject: &Subject| subject.is_code() || subject.path.ends_with("flake.lock");
    let mut code = trace.observations.iter().filter(|it| is_code(&it.subject));
    code.all(|observation| session.inspector.holds(observation, session.exclusions))
}

/// For a failure that no file caused, such as a full disk. Any change to the flake tries again.
fn failure_trace(session: &Session<'_>, flake: Option<&LocalFlake>) -> Trace {
    let mut trace = Trace::default();
    if let Some(flake) = flake {
        trace.observations.clone_from(&flake.observations);
        trace
            .observations
            .push(session.observe(Aspect::Tree, &flake.top, flake.git()));
    }
    trace
}

/// The answer for a location that is a store path or a link to one, such as `./result`.
fn store_path(session: &Session<'_>, path: &LocalFlake, item: &Item) -> Option<Answer> {
    let Question::Attribute {
        path: attribute,
        output,
    } = &item.question
    else {
        return None;
    };
    let store = &session.nix.settings().ok()?.store;
    let name = store.relative(&path.directory)?;
    if !attribute.is_empty() || name.iter().count() != 1 {
        return None;
    }
    let out_path = store.logical.join(name).to_str()?.to_owned();
    let derivation = Derivation {
        path: Some(out_path.clone()).filter(|path| path.ends_with(".drv")),
        output: output.clone().unwrap_or_else(|| "out".to_owned()),
        out_path,
        ..Derivation::default()
    };
    let mut trace = Trace::default();
    let links = path
        .observations
        .iter()
        .filter(|it| matches!(it.value, Value::Link(_)));
    trace.observations.extend(links.cloned());
    Some(Answer::new(
        Ok(Found::Derivation(derivation)),
        Arc::new(trace),
    ))
}

/// Adds to each answer what Nix does not say.
fn complete(session: &Session<'_>, answers: &mut BTreeMap<Key, Answer>, flake: Option<&Path>) {
    for answer in answers.values_mut() {
        match &mut answer.result {
            Ok(Found::Derivation(derivation)) => {
                derivation.flake = flake.map(Path::to_owned);
                let store: Result<_> = session.nix.settings().map(|it| it.store.clone());
                derivation.store = store.unwrap_or_default();
            }
            Ok(_) => {}
            Err(error) => {
                if let Some(hint) = untracked_hint(session, &answer.trace, answer.length) {
                    *error = error.clone().hint(hint);
                }
            }
        }
    }
}

/// Names the files that Nix looked for, and that only Git is hiding from it.
fn untracked_hint(session: &Session<'_>, trace: &Trace, length: usize) -> Option<String> {
    let mut names = Vec::new();
    for observation in trace.observations[..length].iter().rev() {
        let subject = &observation.subject;
        if subject.git.is_some()
            && observation.value == Value::Kind(FileKind::Absent)
            && !subject.is_of_git()
            && session.inspector.kind(&subject.path, None) != FileKind::Absent
        {
            let path = subject
                .path
                .strip_prefix(&session.nix.repo)
                .unwrap_or(&subject.path);
            let name = shell_word(&path.to_string_lossy());
            if !names.contains(&name) && names.len() < MAX_NAMED {
                names.push(name);
            }
        }
    }
    let names = Some(names.join(" ")).filter(|names| !names.is_empty())?;
    Some(format!(
        "a flake sees only the files that Git tracks; run `git add {names}`"
    ))
}

fn shell_word(text: &str) -> String {
    if text
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "/._-+".contains(c))
    {
        return text.to_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
