//! What holds for every strategy, and what sets each one apart.

use std::collections::BTreeSet;
use std::time::Duration;

use compactd_policy::optimum::EqualAppends;
use compactd_policy::simulation::{Shape, Workload, apply, simulate};
use compactd_policy::{Fragment, Group, Merge, Moment, Policy, Span, Strategy, plan_group, rank};
use proptest::prelude::{Just, ProptestConfig, prop, prop_assert, prop_assert_eq, prop_compose, proptest};
use proptest::strategy::Strategy as _;
use proptest::test_runner::RngSeed;

const HOUR: u64 = 3_600_000_000_000;

fn fragment(size: u64, span: Span, identity: u64) -> Fragment {
    Fragment { size, span, identity, bytes: size + 10, is_held: false }
}

/// From sizes and spans.
fn group_of(fragments: impl IntoIterator<Item = (u64, u64, u64)>) -> Group {
    let fragments = fragments
        .into_iter()
        .zip(0..)
        .map(|((size, first, last), identity)| fragment(size, Span { first, last }, identity));
    Group { key: "cell".to_owned(), fragments: fragments.collect(), capacity: 1 << 20 }
}

fn input_counts(group: &Group, policy: &Policy, moment: Moment) -> Vec<usize> {
    let mut counts: Vec<usize> = plan_group(group, policy, moment).iter().map(|merge| merge.inputs.len()).collect();
    counts.sort_unstable();
    counts
}

fn at_hour(hour: u64) -> Moment {
    Moment { now: Duration::from_nanos(hour * HOUR), quiet_for: Duration::ZERO }
}

prop_compose! {
    fn any_policy()(
        strategy in prop::sample::select(Strategy::ALL.to_vec()),
        (threshold, segments_per_merge, level0_trigger, level_size_ratio) in (1..4usize, 2..10usize, 2..6usize, 2..12usize),
        (leftover_threshold, max_merge_inputs, max_fragments) in
            (prop::option::of(2..10usize), prop::option::of(2..12usize), prop::option::of(1..12usize)),
        max_merge_bytes in prop::option::of(100..4_000_000u64),
        (output_size, output_size_growth, window_hours) in (50..2_000_000u64, 1..5usize, 1..40u64),
        settle_after in prop::option::weighted(0.1, Just(Duration::ZERO)),
    ) -> Policy {
        Policy {
            threshold, segments_per_merge, leftover_threshold, level0_trigger, level_size_ratio, max_merge_inputs,
            max_merge_bytes, max_fragments, output_size, output_size_growth, settle_after,
            window: Duration::from_nanos(window_hours * HOUR),
            ..Policy::new(strategy)
        }
    }
}

fn any_group() -> impl proptest::strategy::Strategy<Value = Group> {
    let fragment = (0..=20u32, 0.5..1.0f64, 0..100u64, 1..30u64, prop::bool::weighted(0.05));
    prop::collection::vec(fragment, 0..60).prop_map(|drawn| {
        let sized = |&(power, scale, first, len, _): &(u32, f64, u64, u64, bool)| {
            ((f64::from(1 << power) * scale).ceil() as u64, first * HOUR, (first + len) * HOUR)
        };
        let mut group = group_of(drawn.iter().map(sized));
        group.fragments.iter_mut().zip(&drawn).for_each(|(fragment, drawn)| fragment.is_held = drawn.4);
        group
    })
}

fn by_content(group: &Group, merges: &[Merge]) -> BTreeSet<(BTreeSet<Fragment>, u64)> {
    merges
        .iter()
        .map(|merge| (merge.inputs.iter().map(|&input| group.fragments[input]).collect(), merge.output_size))
        .collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn every_strategy_plans_soundly_and_comes_to_rest(mut group in any_group(), policy in any_policy(), hour in 0..150u64) {
        let total = |group: &Group| group.fragments.iter().map(|fragment| fragment.size).sum::<u64>();
        let (before, mut identities) = (total(&group), 1000..);
        for round in 0.. {
            prop_assert!(round < 200, "planning does not come to rest");
            let merges = plan_group(&group, &policy, at_hour(hour));
            let reversed = Group { fragments: group.fragments.iter().rev().copied().collect(), ..group.clone() };
            prop_assert_eq!(by_content(&group, &merges), by_content(&reversed, &plan_group(&reversed, &policy, at_hour(hour))));
            if merges.is_empty() {
                break;
            }
            let mut used = BTreeSet::new();
            for merge in &merges {
                let inputs: Vec<Fragment> = merge.inputs.iter().map(|&input| group.fragments[input]).collect();
                prop_assert!(inputs.len() > 1 && inputs.iter().all(|input| !input.is_held));
                prop_assert!(merge.inputs.iter().all(|&input| used.insert(input)), "an input is used twice");
                prop_assert!(inputs.len() <= policy.max_merge_inputs.unwrap_or(usize::MAX));
                prop_assert!(merge.bytes <= policy.max_merge_bytes.unwrap_or(u64::MAX) && merge.output_size <= group.capacity);
                let overlaps = inputs.iter().all(|one| inputs.iter().any(|other| other != one && other.span.overlaps(one.span)));
                let untangles = policy.strategy == Strategy::Leveled && overlaps && merge.outputs == inputs.len();
                prop_assert!(merge.reads_saved() > 0 || untangles, "{merge:?} makes no progress");
            }
            apply(&mut group, &merges, |size, span| fragment(size, span, identities.next().unwrap()));
            prop_assert_eq!(total(&group), before, "an input was lost");
        }
        if let (Some(ceiling), None) = (policy.max_fragments, policy.max_merge_bytes) {
            let growing = group.fragments.iter().filter(|fragment| !fragment.is_held && fragment.size <= group.capacity / 2);
            prop_assert!(growing.count() <= ceiling);
        }
    }
}

#[test]
fn tiered_merges_k_at_a_time_and_leftovers_from_two_thirds_of_k() {
    let counts = |fragments: u64| {
        input_counts(&group_of((0..fragments).map(|n| (100, n, n))), &Policy::new(Strategy::Tiered), at_hour(0))
    };
    assert_eq!([4, 5, 12, 21].map(counts), [vec![], vec![5], vec![8], vec![5, 8, 8]]);
    let thresholds = [2, 3, 4, 5, 8, 16]
        .map(|k| Policy { segments_per_merge: k, ..Policy::new(Strategy::Tiered) }.leftover_threshold());
    assert_eq!(thresholds, [2, 2, 2, 3, 5, 10]);
}

#[test]
fn tiered_stays_within_its_bounds_for_appends_of_any_size() {
    for (rows, record_bytes) in [(16, 9), (40, 40), (160, 520), (2500, 520), (10_000, 3080), (100_000, 3080)] {
        let workload = Workload {
            shape: Shape::Uniform { cells: 16, rows, record_bytes },
            appends: 200,
            appends_per_round: 1,
            append_interval: Duration::from_secs(1),
            late_share: 0.0,
            header_bytes: 0,
            bytes_per_size: 1.0,
            capacity: u64::MAX,
            seed: 1,
        };
        let outcome = simulate(&workload, &Policy { output_size: 1 << 40, ..Policy::new(Strategy::Tiered) });
        assert!(outcome.write_amplification <= 4.0, "{rows}: {}", outcome.write_amplification);
        assert!(outcome.worst_fragments <= 20, "{rows}: {}", outcome.worst_fragments);
    }
}

/// The bytes rewritten per byte appended after each append, with the ceiling checked on the way.
fn rewriting(strategy: Strategy, ceiling: usize, sizes: impl Iterator<Item = u64>) -> Vec<f64> {
    let policy = Policy { max_fragments: Some(ceiling), ..Policy::new(strategy) };
    let mut group = Group { capacity: u64::MAX, ..Group::default() };
    let (mut appended, mut rewritten, mut identities) = (0, 0, 0..);
    let mut next = |size, span| Fragment { bytes: size, ..fragment(size, span, identities.next().unwrap_or(0)) };
    let append = |(size, anchor)| {
        group.fragments.push(next(size, Span { first: anchor, last: anchor }));
        let merges = plan_group(&group, &policy, at_hour(0));
        rewritten += apply(&mut group, &merges, &mut next);
        appended += size;
        assert!(group.fragments.len() <= ceiling);
        rewritten as f64 / appended as f64
    };
    sizes.zip(0..).map(append).collect()
}

#[test]
fn bounded_stays_near_the_optimum_for_equal_appends_of_any_size() {
    for (ceiling, most) in [(4, 1.15), (8, 1.25), (16, 1.5)] {
        let lengths = (300..=2000).step_by(100);
        let least =
            |appends| EqualAppends { appends, appends_per_round: 1, header_share: 0.0 }.least_rewriting(ceiling);
        let optima: Vec<(usize, f64)> = lengths.map(|appends| (appends, least(appends).unwrap())).collect();
        for size in [1, 520, 1 << 30] {
            let run = rewriting(Strategy::Bounded, ceiling, std::iter::repeat_n(size, 2000));
            let ratios: Vec<f64> = optima.iter().map(|(appends, optimum)| run[appends - 1] / optimum).collect();
            let mean = ratios.iter().sum::<f64>() / ratios.len() as f64;
            assert!(mean <= most && ratios.iter().all(|ratio| *ratio >= 1.0), "ceiling {ceiling}: {ratios:?}");
        }
    }
}

#[test]
fn for_uneven_and_bursty_appends_bounded_beats_tiered_under_a_low_ceiling_and_is_never_far_behind() {
    let uneven = |append: u64| (10.0 * 100f64.powf((append * append * 7919 % 1009) as f64 / 1009.0)) as u64;
    let bursty = |append: u64| if append % 50 < 10 { 500 } else { 10 };
    // At a ceiling of 8, the tiers happen to be close to the best schedule.
    for (ceiling, most) in [(4, 0.8), (8, 1.25), (16, 1.0)] {
        for size_of in [uneven, bursty] {
            let [bounded, tiered] = [Strategy::Bounded, Strategy::Tiered]
                .map(|strategy| rewriting(strategy, ceiling, (0..2000).map(size_of))[300..].iter().sum::<f64>());
            assert!(bounded < most * tiered, "ceiling {ceiling}: {bounded} against {tiered}");
        }
    }
}

#[test]
fn bounded_takes_a_backlog_in_one_merge_and_spares_a_large_fragment() {
    let group = group_of((0..100).map(|n| (100, n, n)).chain([(400_000, 0, 0)]));
    assert_eq!(input_counts(&group, &Policy::new(Strategy::Bounded), at_hour(0)), [100]);
}

#[test]
fn outputs_grow_with_the_level_up_to_the_capacity() {
    let policy = Policy { output_size: 1000, ..Policy::new(Strategy::Tiered) };
    let output_size = |size| plan_group(&group_of([(size, 0, 0); 8]), &policy, at_hour(0))[0].output_size;
    assert_eq!([100, 1000, 4000, 500_000].map(output_size), [1000, 4000, 16_000, 1_024_000]);
    assert_eq!(output_size(520_000), 1 << 20);
}

#[test]
fn leveled_takes_level_zero_at_its_trigger_with_what_it_overlaps_above() {
    let policy = Policy::new(Strategy::Leveled);
    let above = [(100, 0, 9), (100, 10, 19)];
    assert!(input_counts(&group_of([(10, 12, 15); 3].into_iter().chain(above)), &policy, at_hour(0)).is_empty());
    let merges = plan_group(&group_of([(10, 12, 15); 4].into_iter().chain(above)), &policy, at_hour(0));
    assert_eq!(merges.iter().map(|merge| merge.inputs.clone()).collect::<Vec<_>>(), [[0, 1, 2, 3, 5]]);
}

#[test]
fn leveled_removes_overlaps_above_level_zero_even_between_full_fragments() {
    let group = group_of([(10, 0, 99), (100, 0, 9), (100, 5, 19), (100, 20, 29), (1 << 20, 0, 50), (1 << 20, 40, 90)]);
    assert_eq!(input_counts(&group, &Policy::new(Strategy::Leveled), at_hour(0)), [2, 2]);
}

#[test]
fn a_late_arrival_reopens_only_its_own_window() {
    let policy = Policy::new(Strategy::TimeWindow);
    let in_hours = |hours: &[u64]| group_of(hours.iter().map(|hour| (100, hour * HOUR, hour * HOUR + 1)));
    assert!(input_counts(&in_hours(&[1, 2, 3, 4, 4, 4]), &policy, at_hour(4)).is_empty());
    assert_eq!(plan_group(&in_hours(&[1, 2, 3, 4, 4, 2]), &policy, at_hour(4))[0].inputs, [1, 5]);
    // The window being written stays open beside an anchor from the future, and closes once the writer is gone.
    assert!(input_counts(&in_hours(&[4, 4, 4, 9000]), &policy, at_hour(4)).is_empty());
    assert_eq!(input_counts(&in_hours(&[4, 4, 4]), &policy, Moment { quiet_for: policy.window, ..at_hour(6) }), [3]);
}

#[test]
fn counters_and_future_anchors_are_tiered_like_any_open_window() {
    for first in [0, u64::MAX - 100] {
        let counts = |count| {
            input_counts(
                &group_of((0..count).map(|n| (100, first + n, first + n))),
                &Policy::new(Strategy::TimeWindow),
                at_hour(500_000),
            )
        };
        assert_eq!([2, 8].map(counts), [vec![], vec![8]]);
    }
}

#[test]
fn a_large_merge_is_not_starved_by_a_stream_of_better_ones() {
    let merge = |bytes| Merge { inputs: vec![0, 1], level: 1, output_size: u64::MAX, outputs: 1, bytes };
    let (large, small) = (merge(1 << 40), merge(1000));
    let runs_large = |waited: &u32| rank([(&large, *waited), (&small, 0)].into_iter(), 1 << 20).contains(&0);
    assert!((1..30).contains(&(0..).find(runs_large).unwrap()));
}
