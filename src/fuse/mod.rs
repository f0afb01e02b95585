//! The adapter between the kernel and the view.
