//! The edit layer: changes to a cell, kept in the repository.
