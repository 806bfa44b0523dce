//! Fragment counts of a field, as `status`, the metrics and the status page show them.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{AdviceMetric, Field, Groups, Reading, Uncuttable};
use serde::Serialize;

const MAX_TILES: usize = 1024;

/// What is shown of one surveyed field. Unlike the survey, it stays small however many fragments there are.
#[derive(Clone, Debug, Serialize)]
pub struct FieldSummary {
    /// The name by which the config and `--field` select it.
    pub field: String,
    /// The format's own description of the field's type.
    pub modality: String,
    /// The broad class of the field, as in [`Field::kind`].
    pub kind: &'static str,
    /// How many groups the field has.
    pub cells: u64,
    /// Summed over all cells.
    pub fragments: u64,
    /// What a merge of every fragment would read.
    pub bytes: u64,
    /// The first of the cells with the most fragments; `None` if there are no cells.
    pub worst_cell: Option<WorstCell>,
    /// Cells by their fragment count, in powers of two up to the worst cell's.
    pub histogram: Vec<Bar>,
    /// The tiles of the status page; `None` leaves them out of the JSON.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heat: Option<Arc<HeatMap>>,
    /// Why the field is left alone although nothing is wrong with it.
    pub skipped: Option<String>,
    /// Why the field cannot be compacted.
    pub refused: Option<String>,
    /// Why some of its fragments, or some of its upkeep, must wait.
    pub held: Option<String>,
    /// The field's part of the lineage that has to stay for now, if any.
    pub uncuttable: Option<Uncuttable>,
    /// The format's own figures, with ages as of the time of the summary.
    pub readings: Vec<Reading>,
    /// What the operator should do about the field: one of the choices of `advice_metric`.
    pub advice: Option<&'static str>,
    /// How the metrics show the advice.
    #[serde(skip)]
    pub advice_metric: Option<&'static AdviceMetric>,
}

#[derive(Clone, Debug, Serialize)]
pub struct WorstCell {
    pub key: String,
    pub fragments: u64,
}

/// The worst cell of each run of cells, so that its size does not grow with the field.
#[derive(Debug, Serialize)]
pub struct HeatMap {
    cells_per_tile: usize,
    tiles: Vec<WorstCell>,
}

impl HeatMap {
    fn of(groups: &Groups) -> HeatMap {
        let cells_per_tile = groups.len().div_ceil(MAX_TILES).max(1);
        let (mut outlines, mut tiles) = (groups.outlines(), Vec::new());
        while let Some(worst) = outlines.by_ref().take(cells_per_tile).min_by_key(|cell| Reverse(cell.fragments)) {
            tiles.push(WorstCell { key: groups.get(worst).key, fragments: worst.fragments as u64 });
        }
        HeatMap { cells_per_tile, tiles }
    }
}

/// The cells with more fragments than the bar before allows, and at most `up_to`.
#[derive(Clone, Debug, Serialize)]
pub struct Bar {
    pub up_to: u64,
    pub cells: u64,
}

impl FieldSummary {
    /// Summarises `field`. Readings that are ages are taken at `now`, since the Unix epoch.
    pub fn of(field: &Field, now: Duration) -> FieldSummary {
        let mut histogram: Vec<Bar> = Vec::new();
        for group in field.groups.outlines() {
            let bar = group.fragments.next_power_of_two().ilog2() as usize;
            histogram.extend((histogram.len()..=bar).map(|power| Bar { up_to: 1 << power, cells: 0 }));
            histogram[bar].cells += 1;
        }
        let heat = HeatMap::of(&field.groups);
        FieldSummary {
            field: field.name.clone(),
            modality: field.modality.clone(),
            kind: field.kind,
            cells: field.groups.len() as u64,
            fragments: field.fragments(),
            bytes: field.groups.bytes(),
            worst_cell: heat.tiles.iter().min_by_key(|cell| Reverse(cell.fragments)).cloned(),
            histogram,
            heat: Some(Arc::new(heat)),
            skipped: field.skipped.clone(),
            refused: field.refused.clone(),
            held: field.held.clone(),
            uncuttable: field.uncuttable.clone(),
            readings: field.readings.iter().map(|reading| reading.at(now)).collect(),
            advice: field.advice,
            advice_metric: field.advice_metric,
        }
    }

    /// The fragment count of the worst cell, or 0 if there are no cells.
    pub fn worst(&self) -> u64 {
        self.worst_cell.as_ref().map_or(0, |cell| cell.fragments)
    }
}
