//! One behaviour each.

use std::time::Duration;

use compactd_storage::{Error, ErrorKind, LeaseState};

use super::rig::{Rig, seconds, settings};
use crate::dataset::protocol::{Ending, Event, Mode, Settings};
use crate::pressure::Load;
use crate::settings::PublishRules;
use crate::status::{Deferral, Stage};

fn publishing(change: impl FnOnce(&mut PublishRules)) -> Settings {
    let mut settings = settings();
    change(&mut settings.publish);
    settings
}

fn one_shot(skip_refused: bool) -> Settings {
    let publish = PublishRules { skip_refused, lease: None, ..PublishRules::default() };
    Settings { mode: Mode::OneShot, publish, ..settings() }
}

/// With `small` finished, and `huge` still running.
fn beside_a_huge_merge(settings: Settings) -> Rig {
    let mut rig = Rig::started(settings, &["huge", "small"]);
    rig.store.slow_groups.insert("huge");
    rig.run_for(Duration::ZERO);
    rig
}

#[test]
fn a_short_round_is_one_publish() {
    let mut rig = Rig::started(settings(), &["a", "b", "c"]);
    rig.run_for(seconds(60));
    assert!(rig.is_compacted());
    assert_eq!((rig.publishes, rig.condition().backlog_merges), (1, 0));
}

#[test]
fn small_merges_are_planned_and_published_while_a_huge_one_runs() {
    let mut rig = beside_a_huge_merge(settings());
    for _ in 0..3 {
        rig.run_for(seconds(4));
        assert_eq!((rig.fragments("small"), rig.fragments("huge")), (1, 3));
        rig.append("small", 2);
    }
    rig.store.slow_groups.clear();
    rig.run_for(seconds(4));
    assert!(rig.is_compacted());
}

#[test]
fn merges_wait_for_the_publish_interval_also_across_a_reload() {
    let hourly = || publishing(|rules| rules.min_interval = seconds(3600));
    let mut rig = Rig::started(hourly(), &["a"]);
    rig.run_for(seconds(1));
    rig.append("a", 2);
    rig.send(Event::Reconfigured { settings: Box::new(hourly()), must_reopen: true });
    rig.run_for(seconds(3500));
    assert_eq!((rig.merges_started, rig.condition().deferred), (1, Some(Deferral::PublishInterval)));
    rig.append("a", 1);
    rig.run_for(seconds(100));
    assert_eq!((rig.merges_started, rig.fragments("a")), (2, 1));
}

#[test]
fn a_reload_keeps_the_work_under_way() {
    let mut rig = beside_a_huge_merge(settings());
    rig.send(Event::Reconfigured { settings: Box::new(settings()), must_reopen: true });
    rig.run_for(seconds(1));
    rig.store.slow_groups.clear();
    rig.run_for(seconds(1));
    assert_eq!((rig.merges_started, rig.is_compacted()), (2, true));
}

#[test]
fn a_clean_stop_publishes_what_is_finished_unless_the_settings_forbid_it() {
    let quiet = publishing(|rules| rules.after_quiet = Some(seconds(30)));
    for (settings, ending, fragments) in
        [(settings(), Ending::Shutdown, 1), (quiet, Ending::Shutdown, 3), (settings(), Ending::Removed, 3)]
    {
        let mut rig = beside_a_huge_merge(settings);
        rig.send(Event::End(ending));
        rig.run_for(Duration::ZERO);
        assert!(rig.exit.is_some());
        assert_eq!((rig.fragments("small"), rig.fragments("huge")), (fragments, 3));
    }
}

#[test]
fn a_stop_does_not_wait_for_ever_for_a_publish_that_hangs() {
    let mut rig = beside_a_huge_merge(settings());
    rig.send(Event::End(Ending::Shutdown));
    rig.wait(seconds(14));
    assert!(rig.exit.is_none());
    rig.wait(seconds(1));
    assert!(rig.exit.is_some());
}

#[test]
fn a_bad_input_is_set_aside_and_its_neighbours_are_merged_until_it_is_mended() {
    for error in [Error::damaged("object", "torn"), Error::io("open", "object", "denied")] {
        let mut rig = Rig::started(settings(), &["a", "b"]);
        rig.store.bad_inputs.insert(2, error.clone());
        rig.run_for(seconds(600));
        let condition = rig.condition();
        assert_eq!((rig.fragments("a"), rig.fragments("b")), (2, 1));
        assert_eq!((condition.quarantined[0].cause.clone(), condition.backlog_merges), (error.to_string(), 1));
        assert!(rig.merges_started < 25, "{} tries", rig.merges_started);

        rig.store.bad_inputs.clear();
        rig.run_for(seconds(600));
        assert!(rig.is_compacted());
        assert_eq!((rig.condition().quarantined_total, rig.condition().error), (0, None));
    }
}

#[test]
fn failing_work_is_backlog_and_no_success() {
    let mut rig = Rig::started(settings(), &["a"]);
    rig.store.merge_error = Some(Error::unavailable("no space"));
    for _ in 0..100 {
        rig.run_for(seconds(3));
        let condition = rig.condition();
        assert_eq!((condition.backlog_merges, condition.failing, rig.successes), (1, vec![Stage::Merge], 0));
        assert_eq!(condition.deferred, Some(Deferral::Retry));
    }
    rig.store.merge_error = None;
    rig.run_for(seconds(61));
    assert!(rig.is_compacted() && rig.condition().failing.is_empty());
}

#[test]
fn a_store_that_fails_every_merge_is_not_tried_on_every_group() {
    let groups: Vec<String> = (0..8).map(|number| number.to_string()).collect();
    let mut rig =
        Rig::started(Settings { workers: 100, ..settings() }, &groups.iter().map(String::as_str).collect::<Vec<_>>());
    rig.store.merge_error = Some(Error::unavailable("no space"));
    rig.run_for(Duration::ZERO);
    assert_eq!((rig.merges_started, rig.condition().backlog_merges), (3, 8));
}

#[test]
fn the_pauses_between_lost_publishes_grow() {
    let mut rig = Rig::started(settings(), &["a"]);
    rig.store.publish_error = Some(Error::conflict("moved"));
    rig.run_for(seconds(1200));
    let pauses: Vec<u64> = rig.publish_tries.windows(2).map(|pair| (pair[1] - pair[0]).as_secs()).collect();
    assert_eq!(pauses, [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300]);
    assert_eq!((rig.merges_started, rig.successes), (1, 0));
}

#[test]
fn a_standby_is_healthy_and_a_daemon_that_cannot_get_the_lease_is_not() {
    let elsewhere = LeaseState::Elsewhere { owner: "other".to_owned(), remaining: seconds(30) };
    for (answer, reason, failing) in [
        (Ok(elsewhere), Deferral::Standby, vec![]),
        (Err(Error::unavailable("denied")), Deferral::LeaseUnavailable, vec![Stage::Lease]),
    ] {
        let mut rig = Rig::started(settings(), &["a"]);
        rig.store.lease = Some(answer);
        rig.run_for(seconds(100));
        let condition = rig.condition();
        assert_eq!((condition.deferred, condition.failing, condition.backlog_merges), (Some(reason), failing, 1));
        assert_eq!((rig.merges_started, rig.successes), (0, 0));
        rig.store.lease = None;
        rig.run_for(seconds(30));
        assert!(rig.is_compacted());
    }
}

#[test]
fn a_reload_that_needs_no_lease_gives_it_back() {
    let mut rig = Rig::started(settings(), &[]);
    rig.run_for(seconds(1));
    assert!(rig.has_lease);
    rig.send(Event::Reconfigured { settings: Box::new(publishing(|rules| rules.lease = None)), must_reopen: false });
    rig.run_for(seconds(60));
    assert!(!rig.has_lease && rig.condition().is_active);
}

#[test]
fn no_merge_starts_before_the_load_is_known() {
    let mut rig = Rig::new(settings(), &["a"]);
    rig.send(Event::Woken);
    rig.run_for(seconds(2));
    assert_eq!(rig.merges_started, 0);
    rig.send(Event::LoadChanged(Load::Low));
    rig.run_for(Duration::ZERO);
    assert!(rig.is_compacted());
}

#[test]
fn a_running_merge_pauses_under_load_until_the_longest_deferral() {
    for reason in [Deferral::IoStall, Deferral::PressureUnknown] {
        let mut rig = beside_a_huge_merge(settings());
        rig.send(Event::LoadChanged(Load::High(reason)));
        rig.store.slow_groups.clear();
        rig.run_for(seconds(599));
        assert_eq!((rig.is_paused, rig.condition().deferred, rig.fragments("huge")), (true, Some(reason), 3));
        rig.run_for(seconds(1));
        assert!(rig.is_compacted());

        rig.append("small", 2);
        rig.run_for(seconds(500));
        assert_eq!(rig.fragments("small"), 3, "one round was forced, and the next waits again");
    }
}

#[test]
fn a_disk_short_of_space_stops_running_merges_and_no_deadline_starts_any() {
    let mut rig = beside_a_huge_merge(settings());
    rig.send(Event::LoadChanged(Load::High(Deferral::DiskSpace)));
    rig.store.slow_groups.clear();
    rig.run_for(seconds(5000));
    assert_eq!((rig.merges_started, rig.fragments("huge")), (2, 3));
    assert_eq!(rig.condition().deferred, Some(Deferral::DiskSpace));
}

#[test]
fn a_one_shot_run_is_all_or_nothing_unless_it_may_skip() {
    let mut rig = Rig::started(one_shot(false), &["a", "b"]);
    rig.store.bad_inputs.insert(5, Error::damaged("object", "torn"));
    rig.run_for(seconds(60));
    assert_eq!((rig.publishes, rig.exit.unwrap().unwrap_err().kind()), (0, ErrorKind::Refused));

    let mut rig = Rig::started(one_shot(true), &["a", "b"]);
    rig.store.bad_inputs.insert(5, Error::damaged("object", "torn"));
    rig.run_for(seconds(60));
    assert_eq!((rig.publishes, rig.fragments("a"), rig.fragments("b")), (1, 1, 2));
    assert_eq!(rig.exit.unwrap().unwrap().refused.len(), 1);
}

#[test]
fn a_one_shot_run_publishes_no_part_early() {
    let mut rig = beside_a_huge_merge(one_shot(false));
    rig.run_for(seconds(3600));
    rig.store.slow_groups.clear();
    rig.run_for(Duration::ZERO);
    assert_eq!((rig.publishes, rig.exit.unwrap().unwrap().merges), (1, 2));
}

#[test]
fn several_unreadable_inputs_do_not_each_cost_an_interval() {
    let mut rig = Rig::started(Settings { interval: seconds(30), ..settings() }, &[]);
    rig.append("a", 30);
    rig.store.bad_inputs = (1..30).step_by(3).map(|input| (input, Error::unavailable("denied"))).collect();
    rig.run_for(seconds(65));
    assert_eq!((rig.fragments("a"), rig.condition().quarantined_total), (11, 10));
}
