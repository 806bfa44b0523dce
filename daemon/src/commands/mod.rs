//! One file per command.

mod check_config;
mod compact;
mod demo;
mod manual;
mod plan;
mod run;
mod sharded;
mod simulate;
mod status;
mod verify;

use compactd_storage::Result;

use crate::cli::{Cli, Command};

pub async fn run(Cli { command, global }: Cli) -> Result<()> {
    match command {
        Command::Run(arguments) => run::run(&global, arguments).await,
        Command::Compact(arguments) => compact::run(&global, arguments).await,
        Command::Status(arguments) => status::run(&global, arguments).await,
        Command::Plan(selection) => plan::run(&global, selection).await,
        Command::Verify(target) => verify::run(&global, target).await,
        Command::CheckConfig { file } => check_config::run(&global, &file),
        Command::Simulate(arguments) => simulate::run(&global, arguments).await,
        Command::ExampleConfig => crate::output::print(compactd_config::EXAMPLE),
        Command::Man => manual::man(),
        Command::Completions { shell } => manual::completions(shell),
        Command::Demo { directory } => demo::run(&global, directory).await,
    }
}
