//! Runs many seeds of the simulation on all cores.

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use clap::Parser;
use compactd_simulation::scenario::run;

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
    let [next, failed, faults, crashes, publishes] = [first, 0, 0, 0, 0].map(AtomicU64::new);
    let work = || {
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&seed| seed < first + seeds) {
            match run(seed, None) {
                Ok(tally) => [(&faults, tally.faults), (&crashes, tally.crashes), (&publishes, tally.publishes)]
                    .into_iter()
                    .for_each(|(total, count)| _ = total.fetch_add(count, Relaxed)),
                Err(failure) => {
                    failed.fetch_add(1, Relaxed);
                    println!("{failure}");
                }
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from)).for_each(|_| drop(scope.spawn(work)))
    });
    let failed = failed.into_inner();
    println!(
        "{faults:?} faults, {crashes:?} crashes, {publishes:?} publishes\n{} passed, {failed} failed",
        seeds - failed
    );
    ExitCode::from(u8::from(failed > 0))
}
