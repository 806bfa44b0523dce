//! The outcome of an integrity check.

use serde::Serialize;

use crate::Result;

#[derive(Debug, Default, Serialize)]
pub struct Verification {
    pub objects: u64,
    pub bytes: u64,
    pub problems: Vec<Problem>,
}

#[derive(Debug, Serialize)]
pub struct Problem {
    pub object: String,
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
