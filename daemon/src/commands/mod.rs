//! One file per command.

mod check_config;
mod chore;
mod compact;
mod demo;
mod gc;
mod manual;
mod plan;
mod run;
mod sharded;
mod simulate;
mod status;
mod verify;

use compactd_storage::{ChoreKind, Result, RetrainShape};

use crate::cli::{Cli, Command};

pub async fn run(Cli { command, global }: Cli) -> Result<()> {
    match command {
        Command::Run(arguments) => run::run(&global, arguments).await,
        Command::Compact(arguments) => compact::run(&global, arguments).await,
        Command::Status(arguments) => status::run(&global, arguments).await,
        Command::Plan(selection) => plan::run(&global, selection).await,
        Command::Verify(target) => verify::run(&global, target).await,
        Command::Flush(arguments) => chore::run(&global, ChoreKind::Flush, arguments, RetrainShape::default()).await,
        Command::Purge(arguments) => chore::run(&global, ChoreKind::Purge, arguments, RetrainShape::default()).await,
        Command::Consolidate(arguments) => {
            chore::run(&global, ChoreKind::Consolidate, arguments, RetrainShape::default()).await
        }
        Command::Retrain { chore, algorithm, cells } => {
            let shape =
                RetrainShape { is_two_level: algorithm.map(|algorithm| algorithm.eq_ignore_ascii_case("imi")), cells };
            chore::run(&global, ChoreKind::Retrain, chore, shape).await
        }
        Command::Gc(arguments) => gc::run(&global, arguments).await,
        Command::CheckConfig { file } => check_config::run(&global, &file),
        Command::Simulate(arguments) => simulate::run(&global, arguments).await,
        Command::ExampleConfig => crate::output::print(compactd_config::EXAMPLE),
        Command::Man => manual::man(),
        Command::Completions { shell } => manual::completions(shell),
        Command::Demo { directory } => demo::run(&global, directory).await,
    }
}
