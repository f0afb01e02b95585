//! Real build tools on the view.
