//! The adapter between the kernel and the view.

pub(crate) mod attr;
pub(crate) mod session;
pub(crate) mod table;

pub(crate) use session::check_device;
