//! One run of one step: mount its view, run its command, and turn the trace into observations.

use std::collections::VecDeque;
use std::process::ExitStatus;
use std::sync::Arc;

use super::content::{Content, FileState, Files, PathKey};
use super::disk::{Disk, HashedBytes};
use super::mode::Mode;
use super::record::{Observations, RunRecord};
use super::request::{Request, interrupted};
use super::scope::StepScope;
use super::view::{Adapter, Trace, TracedFilesystem, VisibleCells};
use super::workspace::Scratch;
use super::{command, environment, verify};
use crate::error::{Error, Result};

/// How much of a failed command's output goes into the error.
const KEPT_LINES: usize = 10;
const SHOWN_VIOLATIONS: usize = 10;
const COMMAND_NOT_FOUND: i32 = 127;

/// A command that has ended.
pub(super) struct Execution {
    pub(super) stage: Arc<Disk>,
    trace: Trace,
    /// `None` if it was cancelled.
    status: Option<ExitStatus>,
    last_lines: VecDeque<String>,
}

impl Execution {
    pub(super) fn run(
        scope: &StepScope,
        cells: VisibleCells,
        scratch: &Scratch,
        request: Request<'_>,
    ) -> Result<Self> {
        let step = scope.step();
        let point = scratch.view();
        let stage = Arc::new(Disk::new(&scratch.stage())?);
        let view = TracedFilesystem::new(scope.clone(), cells, stage.clone())?;
        let (adapter, _session) = Adapter::mount(view, &point)?;
        let mut last_lines = VecDeque::new();
        let mut log = |line: &str| {
            (request.log)(&scope.node().name, line);
            last_lines.push_back(line.to_owned());
            last_lines.drain(..last_lines.len().saturating_sub(KEPT_LINES));
        };
        let variables = environment::complete(step, &point, &scratch.temporary());
        let status = command::run(
            &step.run.0,
            &point.join("root"),
            &variables,
            request.cancel,
            &mut log,
        )?;
        let mut trace = adapter.close();
        trace
            .violations
            .extend(verify::undeclared_writes(scope, &stage));
        Ok(Self {
            stage,
            trace,
            status,
            last_lines,
        })
    }

    /// Puts what the step observed into `record`, whose inputs are from before the run.
    pub(super) fn record_observations(
        &self,
        scope: &StepScope,
        mode: &Mode,
        record: &mut RunRecord,
    ) {
        let mut observed = Observations::default();
        let hashed = HashedBytes::default();
        for (path, &stat_hash) in &self.trace.reads {
            let is_declared = scope.step().inputs.contains(path.path());
            let (known, before) = match record.inputs.get(path) {
                Some(before) => (&record.inputs, Some(&before.content)),
                None => (&record.observed.reads, None),
            };
            // The content that is recorded must be the one that the step read.
            let now = scope.sources.disk.state_of(path.path(), known, &hashed);
            let state = now
                .filter(|now| now.stat_hash == stat_hash)
                .filter(|now| !is_declared || Some(&now.content) == before)
                .unwrap_or(FileState::without_stat(Content::Changing));
            let files = if is_declared {
                &mut record.inputs
            } else {
                &mut observed.reads
            };
            files.insert(path.clone(), state);
        }
        for (path, found) in &self.trace.probes {
            // A probe need not be stored if the state of a file that was read already says as much.
            let implied = record.inputs.get(path).or(observed.reads.get(path));
            let is_implied = implied.is_some_and(|state| match state.content {
                Content::File(_) | Content::Executable(_) => *found == Content::Unread,
                _ => *found == state.content,
            });
            if !is_implied {
                observed.probes.insert(path.clone(), found.clone());
            }
        }
        for (directory, names) in &self.trace.listings {
            let found = names.keys().map(PathKey::new).collect();
            let listing = mode.listed_names(&scope.graph, directory.path(), found);
            observed.listings.insert(directory.clone(), listing);
        }
        record.observed = observed;
    }

    /// The outputs that it staged, if the step kept to its declaration and succeeded.
    pub(super) fn outputs(&self, scope: &StepScope) -> Result<Files> {
        let status = self.status.ok_or_else(interrupted)?;
        let violations = &self.trace.violations;
        let failure = (!status.success()).then(|| {
            let lines = self.last_lines.iter().map(|line| format!("\n  | {line}"));
            format!("its command failed ({status}){}", String::from_iter(lines))
        });
        if let Some(first) = violations.first() {
            let shown = violations.iter().take(SHOWN_VIOLATIONS);
            let mut causes: Vec<_> = shown
                .map(|violation| violation.cause(&scope.graph))
                .collect();
            if violations.len() > SHOWN_VIOLATIONS {
                causes.push(format!("and {} more", violations.len() - SHOWN_VIOLATIONS));
            }
            causes.extend(failure);
            return Err(Error::failure(causes.join("\n  ")).hint(first.remedy()));
        }
        if let Some(failure) = failure {
            return Err(Error::failure(failure).hint(match &self.trace.missed_cell {
                Some(name) => format!(
                    "it looked for external/{name}; a step sees only the cells in its `cells`"
                ),
                None if status.code() == Some(COMMAND_NOT_FOUND) => {
                    "put the program on PATH, or add \"toolchain-profile\" to `cells` for bin/"
                        .into()
                }
                None => "fix the command or its inputs; its outputs were left as they were".into(),
            }));
        }
        let staged = scope.outputs(&self.stage, &Files::new(), &HashedBytes::default());
        verify::outputs(scope, &staged, &self.trace).map(|()| staged)
    }
}
