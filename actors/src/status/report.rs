//! What a one-shot run did.

use std::collections::BTreeSet;

use compactd_storage::{Counts, Edit, Field, Key, Published, Refusal, RowAccount, Survey};
use serde::Serialize;

/// Its keys are those of `--json`.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    /// The last version that the run published; `None` if it published nothing.
    pub manifest: Option<String>,
    /// The cells that the plan considered, whether or not they needed a merge.
    pub cells_examined: u64,
    /// The cells that were rewritten. One that was merged several times counts once.
    pub cells_compacted: u64,
    /// The input fragments that the edits replaced.
    pub fragments_collapsed: u64,
    /// The edits that were published, or kept for someone else to publish.
    pub merges: u64,
    /// Merges whose inputs were gone when their turn came to be published.
    pub merges_dropped: u64,
    /// What the run's tasks read from the store, without scratch space.
    pub bytes_read: u64,
    /// What the run's tasks wrote to the store, without scratch space.
    pub bytes_written: u64,
    /// Shows that each row that was read was either written or dropped for a reason.
    pub rows: RowTotals,
    /// How often a publish lost its compare-and-swap to another commit.
    pub conflicts: u64,
    /// The groups and fields that were set aside, each with its cause.
    pub refused: Vec<Refusal>,
    /// Why fragments that the policy might have merged were left.
    pub held: Vec<String>,
    /// Where a shard's worker left its edits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<Key>,
    /// The format's own figures, which become top-level keys of the JSON.
    #[serde(flatten)]
    pub counts: Counts,
    /// Whether some of `refused` could not be read, rather than being damaged.
    #[serde(skip)]
    pub has_unreadable_input: bool,
    /// The edits that were kept back, and the version that they were made on.
    #[serde(skip)]
    pub unpublished: Option<(String, Vec<Edit>)>,
    /// The field and group of each edit so far, so that `cells_compacted` counts no cell twice.
    #[serde(skip)]
    pub compacted_groups: BTreeSet<(String, String)>,
}

/// The rows of the edits that were published.
#[derive(Clone, Debug, Default, Serialize)]
pub struct RowTotals {
    pub read: u64,
    pub written: u64,
    /// By reason.
    pub dropped: Counts,
}

impl RowTotals {
    fn add(&mut self, account: &RowAccount) {
        self.read += account.read.rows;
        self.written += account.written.unwrap_or_default().rows;
        for (reason, count) in account.dropped.iter().filter(|(_, count)| count.rows > 0) {
            *self.dropped.entry(reason.clone()).or_default() += count.rows;
        }
    }
}

impl Report {
    /// Starts the report with what is known before any task has run.
    pub(crate) fn begin(&mut self, survey: &Survey, cells_examined: u64, refused: &[Refusal]) {
        self.cells_examined = cells_examined;
        self.refused = refused.to_vec();
        let note = |field: &Field| Some(format!("field `{}`: {}", field.name, field.held.as_ref()?));
        self.held = survey.fields.iter().filter_map(note).collect();
        self.unpublished = Some((survey.version.clone(), Vec::new()));
    }

    /// Counts edits that were made on `base`, and keeps them for someone else to publish.
    pub(crate) fn keep_edits(&mut self, base: String, edits: &[Edit]) {
        self.count(edits, &Published { applied: vec![true; edits.len()], ..Published::default() });
        self.unpublished = Some((base, edits.to_vec()));
    }

    fn add_counts(&mut self, counts: &Counts) {
        counts.iter().for_each(|(name, count)| *self.counts.entry(name.clone()).or_default() += count);
    }

    /// Counts a publish of `edits`, and returns how many merges and fragments it committed.
    pub(crate) fn count(&mut self, edits: &[Edit], published: &Published) -> (u64, u64) {
        let (mut merges, mut fragments) = (0, 0);
        for (edit, _) in edits.iter().zip(&published.applied).filter(|(_, is_applied)| **is_applied) {
            merges += 1;
            fragments += edit.fragments;
            self.add_counts(&edit.counts);
            if let Some(account) = &edit.rows {
                self.rows.add(account);
            }
            if self.compacted_groups.insert((edit.field.clone(), edit.group.clone())) {
                self.cells_compacted += edit.cells;
            }
        }
        self.add_counts(&published.counts);
        self.merges += merges;
        self.merges_dropped += published.overtaken();
        for (position, note) in &published.held {
            let note = format!("field `{}`: {note}", edits[*position].field);
            if !self.held.contains(&note) {
                self.held.push(note);
            }
        }
        self.fragments_collapsed += fragments;
        self.manifest = published.version.clone().or(self.manifest.take());
        (merges, fragments)
    }
}
