//! The keys of a policy table.

use compactd_policy::Policy;
use compactd_storage::Result;

use crate::section::Section;
use crate::values::count;

/// `policy` with the table's keys laid over it.
pub fn read(section: &mut Section, mut policy: Policy) -> Result<Policy> {
    section.read("strategy", &mut policy.strategy, str::parse)?;
    section.read("threshold", &mut policy.threshold, count(1))?;
    section.read("segments_per_merge", &mut policy.segments_per_merge, count(2))?;
    Ok(policy)
}
