//! The outcome of an integrity check.

use serde::Serialize;

use crate::Result;

/// What a check of one version has read and found.
#[derive(Debug, Default, Serialize)]
pub struct Verification {
    /// How many were checked, damaged ones included.
    pub objects: u64,
    /// The size of the objects that passed.
    pub bytes: u64,
    /// Empty if the version is sound.
    pub problems: Vec<Problem>,
}

/// Damage that a check has found in one object.
#[derive(Debug, Serialize)]
pub struct Problem {
    /// The object at fault, which can be another than the one that was being checked.
    pub object: String,
    /// What is wrong, without the object's name.
    pub cause: String,
}

impl Verification {
    /// Counts one checked object. Damage is noted; a failing store ends the check.
    pub fn record(&mut self, object: impl ToString, checked: Result<u64>) -> Result<()> {
        self.objects += 1;
        match checked {
            Ok(bytes) => self.bytes += bytes,
            Err(error) if error.kind() == crate::ErrorKind::Refused => {
                let object = error.object().map_or_else(|| object.to_string(), str::to_owned);
                let message = error.to_string();
                let cause = message.strip_prefix(&format!("{object}: ")).unwrap_or(&message).to_owned();
                self.problems.push(Problem { object, cause });
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
