//! Results, on stdout. `println!` would panic when the reader has gone, so commands use these.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use serde::Serialize;

use crate::error::{Context, Result};

/// Writes `bytes` as they are. A reader that has had enough, such as `head`, is no error.
pub(super) fn write(bytes: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout
        .write_all(bytes.as_ref())
        .and_then(|()| stdout.flush())
    {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        other => other.context(|| "cannot write to standard output"),
    }
}

/// Writes `text` and ends its last line. Empty text writes nothing.
pub(super) fn line(text: impl Display) -> Result<()> {
    let mut text = text.to_string();
    if !text.is_empty() && !text.ends_with('\n') {
        text.push('\n');
    }
    write(text)
}

/// Writes `value` as one line of JSON.
pub(super) fn json(value: &impl Serialize) -> Result<()> {
    line(serde_json::to_string(value).context(|| "cannot write JSON")?)
}

/// Lines up `rows` in columns.
pub(super) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        let lengths = rows.iter().map(|row| row[column].chars().count());
        lengths.max().unwrap_or(0)
    });
    let render = |row: &[String; N]| {
        let pad = |(text, width): (&String, usize)| {
            text.clone() + &" ".repeat(width + 2 - text.chars().count())
        };
        let line: String = row.iter().zip(widths).map(pad).collect();
        format!("{}\n", line.trim_end())
    };
    rows.iter().map(render).collect()
}
