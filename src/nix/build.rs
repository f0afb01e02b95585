//! Builds many derivations in one run of Nix, and gives each its own log and result.
//!
//! One run lets Nix share dependencies and keep to `max-jobs`. Separate runs would wait for each
//! other's locks, five seconds at a time.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;

use super::client::{Nix, failure};
use super::derivation::Derivation;
use super::fileset;
use super::log::{Listener, Log, Message};
use crate::error::{Context, Error, Kind, Result};

/// How long Nix gets to stop its builders before it is killed.
const GRACE: Duration = Duration::from_secs(2);
/// How often a run checks whether one of its builds has been cancelled.
const CANCEL_INTERVAL: Duration = Duration::from_millis(20);

/// One derivation to build or substitute.
pub(crate) struct Request {
    pub(crate) derivation: Derivation,
    /// A directory for the link that keeps the output from the garbage collector.
    pub(crate) roots: PathBuf,
    pub(crate) listener: Listener,
    pub(crate) cancel: Arc<AtomicBool>,
    /// Receives the output's store path. It is not called if the request is cancelled.
    pub(crate) reply: Box<dyn FnOnce(Result<PathBuf>) + Send>,
}

impl Request {
    fn is_cancelled(&self) -> bool {
        self.cancel.load(Ordering::Relaxed)
    }
}

/// Answers every request. `nix` hears what concerns none of them in particular. The directory
/// `scratch` holds garbage collector roots for all the outputs, until each has its own.
pub(crate) fn realise(nix: &Nix, scratch: &Path, requests: Vec<Request>) {
    // A run has one set of options, so flakes with different settings cannot share one.
    let mut configs = HashMap::new();
    let mut batches = BTreeMap::<_, Vec<Request>>::new();
    for request in requests {
        if request.derivation.is_collected() {
            let error = Error::failure("the garbage collector took its derivation");
            (request.reply)(Err(error.hint("run `turnkey refresh`")));
            continue;
        }
        let config = configs.entry(request.derivation.flake.clone());
        let config = config.or_insert_with(|| {
            let wanted = request.derivation.nix_config();
            if wanted.is_empty() {
                return wanted;
            }
            let accepted = nix.settings().map(|settings| settings.accepted(wanted));
            accepted.unwrap_or_default()
        });
        batches.entry(config.clone()).or_default().push(request);
    }
    for (options, mut batch) in batches {
        while !batch.is_empty() {
            batch = realise_batch(nix, &options, scratch, batch);
        }
    }
}

/// Returns the requests that need another run, because this one was stopped for a cancelled one.
fn realise_batch(
    nix: &Nix,
    options: &BTreeMap<String, String>,
    scratch: &Path,
    mut requests: Vec<Request>,
) -> Vec<Request> {
    requests.retain(|request| !request.is_cancelled());
    if requests.len() <= 1 {
        for request in requests {
            realise_alone(nix, options, request);
        }
        return Vec::new();
    }
    let batch = Mutex::new(Batch::new(nix, requests));
    let outcome = run_batch(nix, options, scratch, &batch);
    let mut batch = batch.into_inner();
    let links = batch.unanswered().map(|request| {
        let output = PathBuf::from(&request.derivation.out_path);
        (output, request.roots.join("nix"))
    });
    // The output of a content-addressed derivation has no path in advance.
    let in_store = |output: &Path| output.parent() != Some(Path::new("/"));
    let links: Vec<_> = links.filter(|(output, _)| in_store(output)).collect();
    let rooted = match &outcome {
        Err(error) if error.kind() == Kind::Cancelled => return batch.into_unanswered(),
        _ => fileset::add_roots(&links),
    };
    let mut rooted = rooted.unwrap_or_default().into_iter();
    for member in 0..batch.members.len() {
        let Some(request) = batch.members[member].request.take() else {
            continue;
        };
        let output = PathBuf::from(&request.derivation.out_path);
        let is_built = if in_store(&output) {
            rooted.next()
        } else {
            None
        };
        match (is_built, &outcome) {
            (Some(true), _) => (request.reply)(Ok(output)),
            (_, Err(error)) => (request.reply)(Err(error.clone())),
            (Some(false), Ok(status)) if !status.success() => {
                (request.reply)(Err(failure(*status, &batch.failure_text(member))));
            }
            _ => realise_alone(nix, options, request),
        }
    }
    Vec::new()
}

fn run_batch(
    nix: &Nix,
    options: &BTreeMap<String, String>,
    roots: &Path,
    batch: &Mutex<Batch>,
) -> Result<std::process::ExitStatus> {
    let mut command = realise_command(nix, options, roots)?;
    command.arg("--keep-going");
    command.args(batch.lock().unanswered().map(|it| it.derivation.target()));
    let cancel = Arc::new(AtomicBool::new(false));
    let (running, ended) = mpsc::channel::<()>();
    let output = std::thread::scope(|scope| {
        let cancel = &cancel;
        scope.spawn(move || {
            while ended.recv_timeout(CANCEL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if batch.lock().should_restart() {
                    cancel.store(true, Ordering::Relaxed);
                }
            }
        });
        let _running = running;
        let nix = nix.with_cancel(Arc::clone(cancel));
        nix.run(&mut command, GRACE, |message| batch.lock().route(message))
    })?;
    Ok(output.status)
}

fn realise_alone(nix: &Nix, options: &BTreeMap<String, String>, request: Request) {
    let build = || {
        let mut command = realise_command(nix, options, &request.roots)?;
        command.arg(request.derivation.target());
        let mut log = Log::new(&request.listener);
        let nix = nix.with_cancel(Arc::clone(&request.cancel));
        let output = nix.run(&mut command, GRACE, |message| log.add(message))?;
        if !output.status.success() {
            return Err(failure(output.status, &log.failure_text()));
        }
        // Nix names the link after the output, unless that is `out`.
        let named = format!("nix-{}", request.derivation.output);
        let link = fs::read_link(request.roots.join("nix"));
        let link = link.or_else(|_| fs::read_link(request.roots.join(named)));
        link.context(|| "Nix made no link to what it built")
    };
    let result = build();
    (request.reply)(result);
}

fn realise_command(nix: &Nix, options: &BTreeMap<String, String>, roots: &Path) -> Result<Command> {
    let mut command = nix.command("nix-store")?;
    for (name, value) in options {
        command.args(["--option", name, value]);
    }
    command.args(["--realise", "--add-root"]);
    command.arg(roots.join("nix"));
    Ok(command)
}

/// Sorts the log of one run by the request that each message is about.
struct Batch {
    members: Vec<Member>,
    /// The members with this derivation or output.
    by_path: HashMap<String, Vec<usize>>,
    /// The members that each running activity is about.
    activities: HashMap<u64, Vec<usize>>,
    /// The log of dependencies, and of the run as a whole.
    shared: Log,
}

struct Member {
    /// `None` once it has been answered.
    request: Option<Request>,
    log: Log,
}

impl Batch {
    fn new(nix: &Nix, requests: Vec<Request>) -> Self {
        let mut by_path = HashMap::<_, Vec<_>>::new();
        let mut members = Vec::new();
        for request in requests {
            let derivation = &request.derivation;
            for path in derivation.path.iter().chain([&derivation.out_path]) {
                by_path.entry(path.clone()).or_default().push(members.len());
            }
            members.push(Member {
                log: Log::new(&request.listener),
                request: Some(request),
            });
        }
        Self {
            members,
            by_path,
            activities: HashMap::new(),
            shared: Log::new(&nix.listener),
        }
    }

    fn unanswered(&self) -> impl Iterator<Item = &Request> {
        self.members.iter().filter_map(|it| it.request.as_ref())
    }

    fn into_unanswered(self) -> Vec<Request> {
        self.members
            .into_iter()
            .filter_map(|it| it.request)
            .collect()
    }

    /// A cancelled build must stop, since it takes a job from the others. That means starting Nix
    /// again, so it waits while that would throw away the work on a request that is still wanted.
    fn should_restart(&self) -> bool {
        let is_wanted = |member: &usize| {
            let request = self.members[*member].request.as_ref();
            request.is_some_and(|request| !request.is_cancelled())
        };
        self.unanswered().any(Request::is_cancelled)
            && !self.activities.values().flatten().any(is_wanted)
    }

    fn route(&mut self, message: Message) {
        let members = match &message {
            Message::Start {
                activity,
                subject: Some(subject),
                ..
            } => self.by_path.get(subject).cloned().inspect(|members| {
                self.activities.insert(*activity, members.clone());
            }),
            Message::Stop(activity) => self.activities.remove(activity),
            Message::Output(Some(activity), _) | Message::Progress { activity, .. } => {
                self.activities.get(activity).cloned()
            }
            Message::Error(text) if text.starts_with("error") => {
                let mut quoted = text.split(['\'', '!', '^']);
                let derivation = quoted.find(|word| word.ends_with(".drv"));
                derivation.and_then(|path| self.by_path.get(path)).cloned()
            }
            _ => None,
        };
        let Some(members) = members else {
            return self.shared.add(message);
        };
        for member in members {
            self.members[member].log.add(message.clone());
            if matches!(message, Message::Error(_))
                && let Some(request) = self.members[member].request.take()
            {
                (request.reply)(Err(Error::failure(self.failure_text(member))));
            }
        }
    }

    /// A failed dependency is in the shared log, so that comes first.
    fn failure_text(&self, member: usize) -> String {
        let own = self.members[member].log.failure_text();
        if own.is_empty() || own.contains("dependenc") {
            let shared = self.shared.failure_text();
            return format!("{shared}\n{own}").trim().to_owned();
        }
        own
    }
}
