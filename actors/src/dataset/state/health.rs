//! Which stages are failing. A failure stands until its own stage has worked again.

use compactd_storage::Error;

use crate::status::Stage;

/// The failing stages with their errors, the latest last.
#[derive(Default)]
pub struct Health(Vec<(Stage, String)>);

impl Health {
    pub fn fail(&mut self, stage: Stage, error: &Error) {
        self.recover(stage);
        self.0.push((stage, error.to_string()));
    }

    pub fn recover(&mut self, stage: Stage) {
        self.0.retain(|(failing, _)| *failing != stage);
    }

    pub fn is_failing(&self, stage: Stage) -> bool {
        self.0.iter().any(|(failing, _)| *failing == stage)
    }

    pub fn is_good(&self) -> bool {
        self.0.is_empty()
    }

    pub fn latest_error(&self) -> Option<String> {
        self.0.last().map(|(_, error)| error.clone())
    }

    pub fn failing_stages(&self) -> Vec<Stage> {
        Stage::ALL.into_iter().filter(|stage| self.is_failing(*stage)).collect()
    }
}
