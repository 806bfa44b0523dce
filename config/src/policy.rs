//! The keys of a policy table.

use compactd_policy::{Policy, Strategy};
use compactd_storage::Result;

use crate::section::Section;
use compactd_storage::values::{count, nonzero_duration, or_off, size};

/// `policy` with the table's keys laid over it, and those keys.
pub fn read(section: &mut Section, mut policy: Policy) -> Result<(Policy, Vec<String>)> {
    section.read("strategy", &mut policy.strategy, str::parse)?;
    section.read("threshold", &mut policy.threshold, count(1))?;
    section.read("segments_per_merge", &mut policy.segments_per_merge, count(2))?;
    section.read("leftover_threshold", &mut policy.leftover_threshold, |text| count(2)(text).map(Some))?;
    section.read("level0_trigger", &mut policy.level0_trigger, count(2))?;
    section.read("level_size_ratio", &mut policy.level_size_ratio, count(2))?;
    section.read("window", &mut policy.window, nonzero_duration)?;
    section.read("anchor_unit", &mut policy.anchor_unit, nonzero_duration)?;
    section.read("max_merge_inputs", &mut policy.max_merge_inputs, or_off(count(2)))?;
    section.read("max_merge_bytes", &mut policy.max_merge_bytes, or_off(size(1)))?;
    section.read("output_size", &mut policy.output_size, size(1))?;
    section.read("output_size_growth", &mut policy.output_size_growth, count(1))?;
    section.read(
        "max_fragments",
        &mut policy.max_fragments,
        |text| Ok(or_off(count(1))(text)?.or(Some(usize::MAX))),
    )?;
    section.read("settle_after", &mut policy.settle_after, or_off(nonzero_duration))?;
    if policy.strategy == Strategy::Bounded && policy.max_fragments == Some(usize::MAX) {
        return Err(section.error("max_fragments", "cannot be off with `bounded`, which would then never merge"));
    }
    if policy.leftover_threshold.is_some_and(|threshold| threshold > policy.segments_per_merge) {
        return Err(section.error("leftover_threshold", "must not be more than `segments_per_merge`"));
    }
    Ok((policy, section.given_keys().to_vec()))
}

/// Whether a key of a policy table has any effect under `strategy`.
pub fn is_used(key: &str, strategy: Strategy) -> bool {
    match key {
        "threshold" => strategy == Strategy::Full,
        "segments_per_merge" | "leftover_threshold" => matches!(strategy, Strategy::Tiered | Strategy::TimeWindow),
        "level0_trigger" | "level_size_ratio" => strategy == Strategy::Leveled,
        "window" | "anchor_unit" => strategy == Strategy::TimeWindow,
        "output_size" | "output_size_growth" => !matches!(strategy, Strategy::Full | Strategy::Bounded),
        _ => true,
    }
}
