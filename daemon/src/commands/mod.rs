//! One file per command.

mod check_config;
mod check_store;
mod compact;
mod demo;
mod example_config;
mod gc;
mod manual;
mod one_shot;
mod plan;
mod restore;
mod run;
mod sharded;
mod simulate;
mod status;
mod upkeep;
mod verify;

use compactd_storage::{RawSettings, Result};

use self::upkeep::Scope;
use crate::cli::{Cli, Command};

pub async fn run(Cli { command, global }: Cli) -> Result<()> {
    match command {
        Command::Run(arguments) => run::run(&global, arguments).await,
        Command::Compact(arguments) => compact::run(&global, arguments).await,
        Command::Status(arguments) => status::run(&global, arguments).await,
        Command::Plan(selection) => plan::run(&global, selection).await,
        Command::Verify(target) => verify::run(&global, target).await,
        Command::Flush(arguments) => upkeep::run(&global, "flush", arguments, Scope::Groups).await,
        Command::Purge(arguments) => upkeep::run(&global, "purge", arguments, Scope::Groups).await,
        Command::Consolidate(arguments) => {
            upkeep::run(&global, "consolidate", arguments, Scope::WholeField(RawSettings::default())).await
        }
        Command::Retrain { upkeep, algorithm, cells } => {
            let given = [("algorithm", algorithm), ("cells", cells.map(|cells| cells.to_string()))];
            let shape = given.into_iter().filter_map(|(flag, value)| Some((flag, value?)));
            let shape = shape.fold(RawSettings::default(), |shape, (flag, value)| shape.with(flag, value));
            upkeep::run(&global, "retrain", upkeep, Scope::WholeField(shape)).await
        }
        Command::Gc(arguments) => gc::run(&global, arguments).await,
        Command::Restore { url, named } => restore::run(&global, &url, !named).await,
        Command::CheckConfig { file } => check_config::run(&global, &file),
        Command::CheckStore { url } => check_store::run(&global, &url).await,
        Command::Simulate(arguments) => simulate::run(&global, arguments).await,
        Command::ExampleConfig => example_config::run(),
        Command::Man => manual::man(),
        Command::Completions { shell } => manual::completions(shell),
        Command::Demo { directory } => demo::run(&global, directory).await,
    }
}
