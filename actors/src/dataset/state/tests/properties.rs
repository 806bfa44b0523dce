//! Any events in any order. The rig checks each step: no input is in two tasks, no permit leaks, and every wait has a
//! reason and something that ends it.

use std::time::Duration;

use compactd_storage::{Error, ErrorKind, LeaseState, Lineage};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::rig::{LINEAGE_LIMIT, Rig, seconds, settings};
use crate::dataset::protocol::{Ending, Event, Mode, Settings};
use crate::pressure::Load;
use crate::status::Deferral;

const GROUPS: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Clone, Debug)]
struct Choices {
    workers: usize,
    min_interval: u64,
    has_lease: bool,
    waits_for_quiet: bool,
    max_cycle_bytes: u64,
}

impl Choices {
    fn settings(&self) -> Settings {
        let mut settings = Settings { workers: self.workers, max_deferral: seconds(5), ..settings() };
        settings.publish.min_interval = seconds(self.min_interval);
        settings.publish.lease = self.has_lease.then_some(seconds(6));
        settings.publish.after_quiet = self.waits_for_quiet.then_some(seconds(2));
        settings.plan.max_cycle_bytes = self.max_cycle_bytes;
        settings.plan.policy.max_merge_inputs = Some(3);
        settings
    }
}

fn choices() -> impl Strategy<Value = Choices> {
    (1..4usize, select(&[0, 0, 5][..]), any::<bool>(), prop::bool::weighted(0.2), select(&[4, u64::MAX][..])).prop_map(
        |(workers, min_interval, has_lease, waits_for_quiet, max_cycle_bytes)| Choices {
            workers,
            min_interval,
            has_lease,
            waits_for_quiet,
            max_cycle_bytes,
        },
    )
}

#[derive(Clone, Debug)]
enum Happening {
    Answer { which: Index, is_slow: bool },
    Fail(Index, ErrorKind),
    Wait(u64),
    Append(&'static str),
    GrowLineage,
    Spoil(u64, ErrorKind),
    Load(Load),
    LeaseElsewhere(bool),
    Reload(Choices, bool),
}

fn happening() -> impl Strategy<Value = Happening> {
    use ErrorKind::{Conflict, Defect, Expired, Locked, Refused, Unavailable, Usage};
    let high = [Deferral::IoStall, Deferral::DiskSpace, Deferral::PressureUnknown].map(Load::High);
    let loads = [[Load::Low, Load::Low, Load::Unmeasured], high].concat();
    let kinds = vec![Unavailable, Unavailable, Usage, Conflict, Expired, Locked, Refused, Defect];
    prop_oneof![
        60 => (any::<Index>(), any::<bool>()).prop_map(|(which, is_slow)| Happening::Answer { which, is_slow }),
        4 => (any::<Index>(), select(kinds)).prop_map(|(which, kind)| Happening::Fail(which, kind)),
        10 => (1..1500u64).prop_map(Happening::Wait),
        10 => select(&GROUPS[..]).prop_map(Happening::Append),
        2 => Just(Happening::GrowLineage),
        2 => (1..30u64, select(vec![Refused, Unavailable])).prop_map(|(input, kind)| Happening::Spoil(input, kind)),
        2 => select(loads).prop_map(Happening::Load),
        1 => prop::bool::weighted(0.4).prop_map(Happening::LeaseElsewhere),
        1 => (choices(), any::<bool>()).prop_map(|(choices, must_reopen)| Happening::Reload(choices, must_reopen)),
    ]
}

fn play(settings: Settings, happenings: Vec<Happening>) -> Rig {
    let is_daemon = settings.mode == Mode::Daemon;
    let mut rig = Rig::started(settings, &GROUPS);
    rig.lineage = Some(Lineage { limit: LINEAGE_LIMIT, ..Lineage::default() });
    for happening in happenings {
        let num_pending = rig.pending.len();
        match happening {
            _ if rig.exit.is_some() => break,
            Happening::Answer { which, is_slow } if num_pending > 0 => {
                rig.answer(which.index(num_pending), None, is_slow)
            }
            Happening::Fail(which, kind) if num_pending > 0 => {
                rig.answer(which.index(num_pending), Some(Error::new(kind, "planted")), false);
            }
            Happening::Wait(milliseconds) => rig.wait(Duration::from_millis(milliseconds)),
            Happening::Append(group) => rig.append(group, 2),
            Happening::GrowLineage => rig.lineage.as_mut().unwrap().used += LINEAGE_LIMIT / 4,
            Happening::Spoil(input, kind) => drop(rig.store.bad_inputs.insert(input, Error::new(kind, "planted"))),
            Happening::Load(load) if is_daemon => rig.send(Event::LoadChanged(load)),
            Happening::LeaseElsewhere(is_elsewhere) => {
                let elsewhere = LeaseState::Elsewhere { owner: "other".to_owned(), remaining: seconds(6) };
                rig.store.lease = is_elsewhere.then_some(Ok(elsewhere));
            }
            Happening::Reload(choices, must_reopen) if is_daemon => {
                rig.send(Event::Reconfigured { settings: Box::new(choices.settings()), must_reopen });
            }
            _ => {}
        }
    }
    rig
}

fn happenings() -> impl Strategy<Value = Vec<Happening>> {
    prop::collection::vec(happening(), 0..400)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn once_all_is_well_every_wait_ends_and_the_backlog_drains(choices in choices(), happenings in happenings()) {
        let mut rig = play(choices.settings(), happenings);
        rig.store = Default::default();
        rig.send(Event::LoadChanged(Load::Low));
        rig.run_for(seconds(400));
        let condition = rig.condition();
        prop_assert!(rig.is_compacted(), "{condition:?}");
        prop_assert_eq!((condition.backlog_merges, condition.quarantined_total), (0, 0));
        prop_assert_eq!((condition.deferred, condition.error), (None, None));
    }

    #[test]
    fn a_dataset_ends_in_time_from_any_state(
        choices in choices(),
        happenings in happenings(),
        ending in select(&[Ending::Shutdown, Ending::Removed][..]),
        answers_come in any::<bool>(),
    ) {
        let mut rig = play(choices.settings(), happenings);
        let (merges, tries) = (rig.merges_started, rig.publish_tries.len());
        rig.send(Event::End(ending));
        if answers_come { rig.run_for(Duration::ZERO) } else { rig.wait(seconds(15)) }
        prop_assert!(rig.exit.is_some() && rig.merges_started == merges);
        prop_assert!(ending == Ending::Shutdown || rig.publish_tries.len() == tries);
    }

    #[test]
    fn a_one_shot_run_ends_with_at_most_one_publish(skip_refused in any::<bool>(), happenings in happenings()) {
        let mut settings = Settings { mode: Mode::OneShot, workers: 2, ..settings() };
        settings.publish.lease = None;
        settings.publish.skip_refused = skip_refused;
        let mut rig = play(settings, happenings);
        rig.run_for(Duration::ZERO);
        prop_assert!(rig.publish_tries.len() <= 1);
        prop_assert!(rig.exit.unwrap().is_ok() || rig.publishes == 0);
    }
}
