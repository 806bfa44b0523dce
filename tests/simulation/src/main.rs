//! Runs many seeds of the simulation on all cores.

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use clap::Parser;
use compactd_simulation::scenario::run;
use compactd_simulation::world::Tally;
use parking_lot::Mutex;

#[derive(Parser)]
struct Arguments {
    /// How many seeds to run
    #[arg(long, default_value_t = 10_000)]
    seeds: u64,
    /// The first seed
    #[arg(long, default_value_t = 0)]
    first: u64,
}

fn main() -> ExitCode {
    let Arguments { seeds, first } = Arguments::parse();
    let (next, passed) = (AtomicU64::new(first), Mutex::new(Vec::new()));
    let work = || {
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&seed| seed < first + seeds) {
            match run(seed, None) {
                Ok(tally) => passed.lock().push(tally),
                Err(failure) => println!("{failure}"),
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let passed = passed.into_inner();
    let total = |count: fn(&Tally) -> u64| passed.iter().map(count).sum::<u64>();
    println!(
        "{} faults, {} crashes, {} clean stops, {} reloads, {} deferrals for load, {} publishes, \
         {} objects collected, {} put back",
        total(|tally| tally.faults),
        total(|tally| tally.crashes),
        total(|tally| tally.clean_stops),
        total(|tally| tally.reloads),
        total(|tally| tally.load_deferrals),
        total(|tally| tally.publishes),
        total(|tally| tally.collected),
        total(|tally| tally.restored),
    );
    let failed = seeds - passed.len() as u64;
    println!("{} passed, {failed} failed", passed.len());
    ExitCode::from(u8::from(failed > 0))
}
