//! The steps of a configuration, linked through their inputs and outputs.
//!
//! A step depends on another if one of its input patterns covers an output of the other. `check`
//! refuses invalid definitions and overlapping outputs, and `link` refuses cycles.

mod check;
mod dag;
mod link;
#[cfg(test)]
mod tests;

pub(crate) use dag::Names;
pub(super) use dag::{Graph, Node, StepId};

use crate::config::Config;
use crate::error::Result;

pub(super) fn build(config: &Config) -> Result<Graph> {
    check::size(config.steps.len())?;
    let mut graph = Graph::default();
    for (name, step) in &config.steps {
        check::definition(name, step)
            .map_err(|error| error.about(format_args!("step `{name}`")))?;
        graph.add_step(name, step);
        for output in &step.outputs {
            check::unclaimed(&graph, name, output.path.as_path())?;
            graph.add_output(output.path.as_path());
        }
    }
    link::link(&mut graph)?;
    check::input_levels(&graph)?;
    Ok(graph)
}
