//! What Linux says in `/proc` and `/sys`. Nothing here needs `/dev`, a privilege or another process's files, so all of
//! it works in a sandbox.
//!
//! A reading that fails gives its cause as text, which is shown to the operator.

mod cgroup;
pub mod cpu;
pub mod disk;
mod files;
pub mod io_stall;
pub mod memory;
mod mounts;
#[cfg(test)]
mod tests;

pub use cgroup::Cgroups;
pub use files::SystemFiles;
