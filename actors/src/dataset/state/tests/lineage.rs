//! The lineage is cut in time, and no more often than it has to be.

use std::time::Duration;

use compactd_storage::{LeaseState, Lineage};

use super::rig::{LINEAGE_LIMIT, Rig, seconds, settings};
use crate::dataset::protocol::{Event, Settings};
use crate::dataset::state::POINTER_WATCH_INTERVAL;
use crate::pressure::Load;
use crate::status::Deferral;

/// A daemon that has just published, and that everything forbids to publish again.
fn held_back(is_local: bool) -> Rig {
    let mut settings = Settings { is_local, interval: seconds(30), ..settings() };
    settings.publish.min_interval = seconds(100_000);
    let mut rig = Rig::new(settings, &["a"]);
    rig.lineage = Some(Lineage { limit: LINEAGE_LIMIT, ..Lineage::default() });
    rig.send(Event::LoadChanged(Load::Low));
    rig.run_for(seconds(100));
    rig.send(Event::LoadChanged(Load::High(Deferral::IoStall)));
    rig
}

/// Adds a hundredth of the limit `commits` times.
fn write(rig: &mut Rig, commits: u32, pause: Duration) {
    let mut next_look = rig.now;
    for _ in 0..commits {
        let lineage = rig.lineage.as_mut().unwrap();
        lineage.used += LINEAGE_LIMIT / 100;
        assert!(lineage.used <= LINEAGE_LIMIT, "the writer was refused");
        rig.append("a", 1);
        let end = rig.now + pause;
        // The watch has just looked when the first commit comes.
        while next_look <= rig.now {
            next_look += POINTER_WATCH_INTERVAL;
        }
        if rig.state.settings.is_local && next_look <= end {
            rig.run_for(next_look - rig.now);
            rig.send(Event::PointerMoved);
        }
        rig.run_for(end - rig.now);
    }
}

#[test]
fn it_never_fills_whatever_holds_publishes_back() {
    let paces = [(true, 20), (true, 100), (true, 10_000), (false, 350), (false, 10_000)];
    for (is_local, milliseconds) in paces {
        let mut rig = held_back(is_local);
        write(&mut rig, 1000, Duration::from_millis(milliseconds));
        assert!(rig.cuts <= 25, "{} cuts", rig.cuts);
        assert_eq!((rig.publishes, rig.merges_started), (1, 1));
    }
}

#[test]
fn one_that_would_not_fill_waits_for_the_next_publish() {
    let mut rig = held_back(true);
    write(&mut rig, 70, seconds(10));
    rig.run_for(seconds(1000));
    assert_eq!(rig.cuts, 0);
}

#[test]
fn one_that_is_due_is_cut_without_a_merge_once_the_load_allows() {
    let mut rig = Rig::new(settings(), &[]);
    rig.lineage = Some(Lineage { used: 600, limit: LINEAGE_LIMIT, is_cut_due: true, ..Lineage::default() });
    rig.send(Event::LoadChanged(Load::High(Deferral::Memory)));
    rig.run_for(seconds(60));
    assert_eq!((rig.publishes, rig.condition().deferred), (0, Some(Deferral::Memory)));
    rig.send(Event::LoadChanged(Load::Low));
    rig.run_for(seconds(60));
    assert_eq!((rig.publishes, rig.cuts, rig.condition().lineage.unwrap().used), (1, 0, 0));
}

#[test]
fn one_that_cannot_be_cut_is_not_tried_again_and_again() {
    let mut rig = held_back(true);
    rig.lineage = Some(Lineage { used: 900, floor: 900, limit: LINEAGE_LIMIT, ..Lineage::default() });
    rig.run_for(seconds(1000));
    assert!(rig.cuts <= 1, "{} cuts", rig.cuts);
}

fn standby(used: u64) -> Rig {
    let mut rig = Rig::started(Settings { is_local: true, ..settings() }, &["a"]);
    rig.store.lease = Some(Ok(LeaseState::Elsewhere { owner: "hung".to_owned(), remaining: seconds(30) }));
    rig.lineage = Some(Lineage { used, limit: LINEAGE_LIMIT, ..Lineage::default() });
    rig.run_for(seconds(100));
    rig
}

#[test]
fn a_standby_cuts_when_the_holder_does_not() {
    let mut rig = standby(0);
    write(&mut rig, 84, Duration::from_millis(100));
    assert_eq!(rig.cuts, 0, "the holder has the first turn");
    write(&mut rig, 300, Duration::from_millis(100));
    assert_eq!((rig.cuts, rig.publishes), (4, 0));
}

#[test]
fn a_standby_commits_nothing_while_no_writer_does() {
    assert_eq!(standby(950).cuts, 0);
}
