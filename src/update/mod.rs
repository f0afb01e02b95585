//! Watch, evaluate, build, switch.
