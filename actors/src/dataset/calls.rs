//! The calls into a format that a dataset's actor makes by itself.

use std::sync::Arc;

use compactd_storage::{Clock, Dataset, Result, Survey};

use crate::settings::Opener;
use crate::status::FieldSummary;

pub async fn open(opener: Opener, recovers: bool) -> Result<Arc<dyn Dataset>> {
    let dataset = opener().await?;
    if recovers {
        dataset.store().clear_dead_scratch();
        dataset.recover().await?;
    }
    Ok(dataset)
}

/// A survey, with its fields as the status shows them.
pub type Surveyed = (Arc<Survey>, Vec<FieldSummary>);

pub async fn survey(dataset: Arc<dyn Dataset>, clock: Arc<dyn Clock>) -> Result<Surveyed> {
    dataset.clear_dead_locks().await?;
    let survey = dataset.survey().await?;
    let fields = survey.fields.iter().map(|field| FieldSummary::of(field, clock.now())).collect();
    Ok((survey, fields))
}
