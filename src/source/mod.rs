//! Cells that come from Git, an archive or a local path.
