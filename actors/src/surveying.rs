//! One survey of one dataset, which is opened first if need be.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Clock, Dataset, Error, Result, Survey};
use futures::FutureExt;

use crate::executor::Watched;
use crate::{FieldSummary, Opener};

pub type Surveyed = (Arc<dyn Dataset>, Arc<Survey>, Vec<FieldSummary>);

pub async fn take_survey(
    calls: Watched,
    timeout: Duration,
    dataset: Option<Arc<dyn Dataset>>,
    open: Opener,
    clock: Arc<dyn Clock>,
) -> Result<Surveyed> {
    let survey = async {
        let dataset = match dataset {
            Some(dataset) => dataset,
            None => calls.run(timeout, open_and_recover(open)).await?,
        };
        let survey = async move {
            dataset.clear_dead_locks().await?;
            let survey = dataset.survey().await?;
            let fields = survey.fields.iter().map(|field| FieldSummary::of(field, clock.now())).collect();
            Ok((dataset, survey, fields))
        };
        calls.run(timeout, survey).await
    };
    AssertUnwindSafe(survey).catch_unwind().await.unwrap_or_else(|_| Err(Error::unavailable("the survey panicked")))
}

async fn open_and_recover(open: Opener) -> Result<Arc<dyn Dataset>> {
    let dataset = open().await?;
    dataset.store().clear_dead_scratch();
    dataset.recover().await.map(|()| dataset)
}
