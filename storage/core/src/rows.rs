//! A task's account of its rows: each row that it read is either written or dropped for a reason.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// How many rows there are, with a checksum of them that does not depend on their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowCount {
    /// A row that occurs twice counts twice.
    pub rows: u64,
    checksum: u64,
}

impl RowCount {
    /// Counts one row. `fingerprint` is any number that the format derives from the row in the same way on reading
    /// and on checking, so that a row which is lost is not made up for by another one written twice.
    pub fn add_row(&mut self, fingerprint: u64) {
        // The finaliser of SplitMix64. Plain sums of neighbouring keys would cancel out.
        let mixed = fingerprint.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        *self += RowCount { rows: 1, checksum: mixed ^ (mixed >> 31) };
    }
}

impl AddAssign for RowCount {
    fn add_assign(&mut self, other: RowCount) {
        self.rows = self.rows.saturating_add(other.rows);
        self.checksum = self.checksum.wrapping_add(other.checksum);
    }
}

/// The three figures come from three places, so that no one bug can make them agree.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RowAccount {
    /// Counted as the inputs are decoded.
    pub read: RowCount,
    /// Counted where a row is left out, by the reason for it.
    pub dropped: BTreeMap<String, RowCount>,
    /// Counted by the check that decodes the outputs; `None` until that has run.
    pub written: Option<RowCount>,
}

impl RowAccount {
    /// The account of work that has written nothing, and so needs no check.
    pub fn of_no_rows() -> RowAccount {
        RowAccount { written: Some(RowCount::default()), ..RowAccount::default() }
    }

    /// Adds the account of another part of the same task. If either part is unchecked, the whole is.
    pub fn absorb(&mut self, other: RowAccount) {
        self.read += other.read;
        for (reason, count) in other.dropped {
            *self.dropped_as(&reason) += count;
        }
        match (&mut self.written, other.written) {
            (Some(own), Some(other)) => *own += other,
            _ => self.written = None,
        }
    }

    /// The rows that were dropped for `reason`, to add to.
    pub fn dropped_as(&mut self, reason: &str) -> &mut RowCount {
        self.dropped.entry(reason.to_owned()).or_default()
    }

    /// Fails unless the rows read are those `written` and those dropped.
    pub(crate) fn balance(&self, written: RowCount) -> Result<()> {
        let mut accounted = written;
        for dropped in self.dropped.values() {
            accounted += *dropped;
        }
        if accounted == self.read {
            return Ok(());
        }
        let reasons: Vec<String> = self.dropped.iter().map(|(why, count)| format!("{} {why}", count.rows)).collect();
        let dropped = if reasons.is_empty() { "none".to_owned() } else { reasons.join(", ") };
        let verdict = if accounted.rows == self.read.rows { "are not the same rows" } else { "do not add up" };
        Err(Error::defect(format!(
            "the rows {verdict}: it read {}, wrote {} and dropped {dropped}",
            self.read.rows, written.rows
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ErrorKind;

    fn count(rows: &[u64]) -> RowCount {
        let mut count = RowCount::default();
        rows.iter().for_each(|&row| count.add_row(row));
        count
    }

    fn read_four_and_dropped_one() -> RowAccount {
        let mut account = RowAccount { read: count(&[1, 2, 3, 4]), ..RowAccount::default() };
        account.dropped_as("deleted").add_row(4);
        account
    }

    #[test]
    fn rows_balance_in_any_order() {
        assert!(read_four_and_dropped_one().balance(count(&[3, 1, 2])).is_ok());
    }

    #[test]
    fn a_lost_row_is_a_defect() {
        let error = read_four_and_dropped_one().balance(count(&[1, 2])).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Defect);
        assert!(error.to_string().contains("it read 4, wrote 2 and dropped 1 deleted"), "{error}");
    }

    #[test]
    fn a_repeated_row_does_not_make_up_for_lost_ones() {
        let error = read_four_and_dropped_one().balance(count(&[2, 2, 2])).unwrap_err();
        assert!(error.to_string().contains("are not the same rows"), "{error}");
    }
}
