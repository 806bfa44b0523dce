//! The `compactd` binary: parses the command line, runs one command, and turns its outcome into an exit code.

mod chart;
mod cli;
mod commands;
mod context;
mod discovery;
mod formats;
mod http;
mod idle_keys;
mod links;
mod logging;
mod output;
mod signals;
mod systemd;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use compactd_actors::Executor;
use compactd_storage::{Error, ErrorKind};

/// Time for cancelled merges to remove their scratch files. A thread stuck on a dead disk is left behind.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(5);

fn main() -> ExitCode {
    let cli = cli::Cli::parse();
    compactd_storage::raise_open_file_limit();
    let outcome = tokio::runtime::Runtime::new()
        .map_err(|cause| Error::io("start", "the async runtime", cause))
        .and_then(|runtime| {
            let outcome = runtime.block_on(commands::run(cli));
            let _ = runtime.block_on(async { tokio::time::timeout(SHUTDOWN_PATIENCE, Executor::drain()).await });
            runtime.shutdown_timeout(SHUTDOWN_PATIENCE);
            outcome
        });
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    output::error(&error);
    ExitCode::from(match error.kind() {
        ErrorKind::Unavailable | ErrorKind::Expired => 1,
        ErrorKind::Usage => 2,
        ErrorKind::Conflict | ErrorKind::Locked => 3,
        ErrorKind::Refused | ErrorKind::Defect => 4,
    })
}
