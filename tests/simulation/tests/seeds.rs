//! The quick set of seeds, and proof that the simulation can fail.

use compactd_simulation::scenario::run;
use compactd_simulation::world::{Bug, World};

#[test]
fn nothing_is_lost_under_faults_and_the_backlog_drains() {
    // Which seeds are rough changes with every request that the pipeline makes, so this goes on until one was.
    let (mut had_rough_run, mut had_disturbed_run) = (false, false);
    for seed in 0..500 {
        let tally = run(seed, None).unwrap_or_else(|failure| panic!("{failure}"));
        had_rough_run |= tally.faults > 10 && tally.crashes > 0 && tally.publishes > 3;
        had_disturbed_run |= tally.clean_stops > 0 && tally.reloads > 0 && tally.load_deferrals > 0;
        if had_rough_run && had_disturbed_run && seed >= 50 {
            return;
        }
    }
    panic!("no run had many faults, a crash and several publishes, or none had a stop, a reload and load");
}

#[test]
fn a_seed_replays_request_for_request() {
    for seed in (0..4).chain(12..14) {
        assert_eq!(run(seed, None), run(seed, None));
    }
}

fn is_caught(bug: Bug) -> bool {
    (0..80).step_by(2).any(|seed| run(seed, Some(bug)).is_err_and(|failure| failure.contains("differs from the model")))
}

#[test]
fn an_unconditional_cas_is_caught() {
    assert!(is_caught(Bug::UnconditionalCas));
}

#[test]
fn a_retry_that_drops_a_concurrent_append_is_caught() {
    assert!(is_caught(Bug::RetryOnOldTip));
}

fn collecting_seeds() -> impl Iterator<Item = u64> {
    (0..320).filter(|seed| World::collects(*seed))
}

#[test]
fn collectors_free_objects_and_put_revived_ones_back() {
    let mut tallies = collecting_seeds().map(|seed| run(seed, None).unwrap_or_else(|failure| panic!("{failure}")));
    assert!(tallies.any(|tally| tally.collected > 0 && tally.restored > 0));
}

#[test]
fn emptying_the_trash_without_checking_the_commits_is_caught() {
    let mut runs = collecting_seeds().step_by(2).map(|seed| run(seed, Some(Bug::EmptyUnchecked)));
    assert!(runs.any(|run| run.is_err_and(|failure| failure.contains("left the dataset unreadable"))));
}

#[test]
fn counting_age_from_creation_is_caught() {
    let mut runs = collecting_seeds().map(|seed| run(seed, Some(Bug::AgeFromCreation)));
    assert!(runs.any(|run| run.is_err_and(|failure| failure.contains("a reader was disturbed"))));
}
