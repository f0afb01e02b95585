//! Finds the graph's edges, and any cycle among them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::{Graph, StepId};
use crate::error::{Error, Result};

struct Edge {
    user: StepId,
    output: PathBuf,
    producer: StepId,
}

/// Fills in what each node uses and is used by.
pub(super) fn link(graph: &mut Graph) -> Result<()> {
    let (certain, possible) = edges(graph);
    connect(graph, &certain);
    if let Some(cycle) = find_cycle(graph) {
        return Err(cycle_error(graph, &cycle));
    }
    // A glob such as `**/*.proto` might match inside any output directory. Two steps with such
    // globs must not wait for each other, so these edges stand only where they close no cycle.
    let added = connect(graph, &possible);
    let mut circular: Vec<&Edge> = Vec::new();
    for group in added.chunk_by(|a, b| a.producer == b.producer) {
        let before = graph.before([group[0].producer].into());
        circular.extend(
            group
                .iter()
                .copied()
                .filter(|edge| before.contains(&edge.user)),
        );
    }
    for Edge { user, output, .. } in circular {
        graph.nodes[*user].uses.remove(output);
    }
    for user in 0..graph.nodes.len() {
        for producer in graph.nodes[user].needs() {
            graph.nodes[producer].users.insert(user);
        }
    }
    Ok(())
}

/// Adds edges, and returns those that were new.
fn connect<'a>(graph: &mut Graph, edges: &'a [Edge]) -> Vec<&'a Edge> {
    let is_new = |edge: &&Edge| {
        let uses = &mut graph.nodes[edge.user].uses;
        uses.insert(edge.output.clone(), edge.producer).is_none()
    };
    edges.iter().filter(is_new).collect()
}

/// The edges that the patterns spell out, and those where a glob reaches into an output directory.
fn edges(graph: &Graph) -> (Vec<Edge>, Vec<Edge>) {
    let (mut certain, mut possible) = (Vec::new(), Vec::new());
    let edge = |user, output: &Path, producer| Edge {
        user,
        output: output.to_owned(),
        producer,
    };
    for (base, users) in &graph.bases {
        if let Some((output, producer)) = graph.owner(base.as_ref()) {
            certain.extend(users.iter().map(|&user| edge(user, output, producer)));
        }
    }
    for (producer, node) in graph.nodes.iter().enumerate() {
        for output in &node.step.outputs {
            let path = output.path.as_path();
            let readers = graph.readers(path).filter(|&user| user != producer);
            certain.extend(readers.map(|user| edge(user, path, producer)));
            if output.is_directory {
                let reaching = graph.reaching_into(path).filter(|&user| user != producer);
                possible.extend(reaching.map(|user| edge(user, path, producer)));
            }
        }
    }
    (certain, possible)
}

/// Steps of which each needs the next, and the last the first.
fn find_cycle(graph: &Graph) -> Option<Vec<StepId>> {
    let mut done = vec![false; graph.nodes.len()];
    for start in 0..graph.nodes.len() {
        let mut trail = vec![(start, graph.nodes[start].needs())];
        let mut on_trail = BTreeSet::from([start]);
        while let Some((id, left)) = trail.last_mut() {
            match left.pop_first() {
                None => {
                    done[*id] = true;
                    on_trail.remove(id);
                    trail.pop();
                }
                Some(next) if done[next] => {}
                Some(next) if on_trail.insert(next) => {
                    trail.push((next, graph.nodes[next].needs()));
                }
                Some(next) => {
                    let ids = trail.iter().map(|(id, _)| *id);
                    return Some(ids.skip_while(|&id| id != next).collect());
                }
            }
        }
    }
    None
}

fn cycle_error(graph: &Graph, cycle: &[StepId]) -> Error {
    let name = |id: &StepId| graph.nodes[*id].name.as_str();
    let round: Vec<&str> = cycle.iter().chain(&cycle[..1]).map(name).collect();
    let mut message = format!("the steps form a cycle: {}", round.join(" -> "));
    for (user, producer) in cycle.iter().zip(cycle.iter().cycle().skip(1)) {
        let mut uses = graph.nodes[*user].uses.iter();
        if let Some((path, _)) = uses.find(|(_, id)| *id == producer) {
            let (user, path, producer) = (name(user), path.display(), name(producer));
            message += &format!("\n  `{user}` reads {path}, which `{producer}` writes");
        }
    }
    Error::usage(message)
        .hint("take one of these paths out of `inputs`; \"!PATH\" does so for a glob")
}
