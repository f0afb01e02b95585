//! Generators that rerun when what they observed has changed.
