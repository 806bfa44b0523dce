//! Names a process, so that another one on the same machine can tell that it has died.

use rustix::process::{Pid, test_kill_process};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Process {
    /// Process ids compare only within one boot and one namespace.
    namespace: String,
    id: i32,
}

impl Process {
    /// `None` on a system that does not tell its boots and namespaces apart.
    pub fn this() -> Option<Process> {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        let pids = std::fs::read_link("/proc/self/ns/pid").ok()?;
        Some(Process { namespace: format!("{} {}", boot.trim(), pids.display()), id: std::process::id() as i32 })
    }

    pub fn is_known_to_be_dead(&self) -> bool {
        Process::this().is_some_and(|own| own.namespace == self.namespace)
            && Pid::from_raw(self.id.max(0)).is_some_and(|id| test_kill_process(id) == Err(rustix::io::Errno::SRCH))
    }
}

/// Lets this process open as many files as its hard limit allows. The usual soft limit is low only for `select`'s sake.
pub fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    // The old limit is enough for most stores.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
