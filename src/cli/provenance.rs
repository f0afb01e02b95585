//! `turnkey provenance`: what each cell was declared to be, and what it turned out to be.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{Global, history, output};
use crate::cell::history::BuildRecord;
use crate::config::CellName;
use crate::config::Source;
use crate::error::Result;
use crate::update::no_such_cell;

/// Show where each cell's content came from
#[derive(clap::Args)]
pub(super) struct Provenance {
    /// Only this cell
    cell: Option<CellName>,
    /// A kept generation [default: the current]
    #[arg(long, value_name = "N")]
    generation: Option<u64>,
}

impl Provenance {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (_, log) = history::open(global)?;
        let generation = log.find(self.generation.unwrap_or(log.current))?;
        if let Some(unknown) = self
            .cell
            .as_ref()
            .filter(|cell| !generation.cells.contains_key(*cell))
        {
            return Err(no_such_cell(unknown, generation.cells.keys())
                .about(format!("generation {}", generation.number)));
        }
        let chosen = generation
            .cells
            .iter()
            .filter(|(name, _)| self.cell.as_ref().is_none_or(|cell| cell == *name));
        let cells: BTreeMap<_, _> = chosen
            .map(|(name, record)| (name, describe(name, record)))
            .collect();
        let paragraph = |(name, fields): (&&CellName, &Value)| {
            let keys = [
                "declared",
                "effective",
                "derivation",
                "identity",
                "root",
                "symlinks",
                "patches",
                "store_path",
            ];
            let rows =
                keys.map(|key| [format!("  {}", key.replace('_', " ")), words(&fields[key])]);
            format!(
                "{name}\n{}",
                output::table(rows.into_iter().filter(|[_, value]| !value.is_empty()))
            )
        };
        global.report(
            &json!({ "generation": generation.number, "cells": cells }),
            || cells.iter().map(paragraph).collect::<Vec<_>>().join("\n"),
        )
    }
}

fn describe(name: &CellName, record: &BuildRecord) -> Value {
    let mut fields = match &record.source {
        Some(provenance) => json!(provenance),
        None => json!({
            "effective": { "kind": "nix", "store_path": record.store_path },
            "identity": record.recipe,
            "patches": [],
        }),
    };
    fields["declared"] = match &record.declared {
        Source::Discovered => {
            json!({ "kind": "flake", "installable": format!(".#{}", name.package()) })
        }
        declared => json!(declared),
    };
    fields["derivation"] = json!(record.derivation);
    fields["store_path"] = json!(record.store_path);
    fields
}

/// A value on one line, less what is not set.
fn words(value: &Value) -> String {
    match value {
        Value::Null | Value::Bool(false) => String::new(),
        Value::String(text) => text.replace('\n', " "),
        Value::Array(items) => items.iter().map(words).collect::<Vec<_>>().join(", "),
        Value::Object(fields) => {
            let set = fields
                .iter()
                .map(|(key, value)| (key, words(value)))
                .filter(|(key, text)| *key != "kind" && !text.is_empty());
            let kind = fields.get("kind").map(words);
            kind.into_iter()
                .chain(set.map(|(key, text)| format!("{key}={text}")))
                .collect::<Vec<_>>()
                .join(" ")
        }
        other => other.to_string(),
    }
}
