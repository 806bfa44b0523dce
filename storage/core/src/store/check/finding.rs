//! What one check of a store has found.

/// How a check ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It works.
    Ok,
    /// The daemon works, with a limit that the operator should know.
    Warning,
    /// The daemon cannot work until this is mended.
    Failed,
    /// It does not apply, or could not be tried.
    Skipped,
}

/// The result of one check.
#[derive(Clone, Debug)]
pub struct Finding {
    /// The check's name.
    pub check: &'static str,
    /// How it ended.
    pub verdict: Verdict,
    /// What was seen.
    pub detail: String,
    /// What to do about a warning or a failure.
    pub remedy: Option<String>,
}

impl Finding {
    /// Something that works.
    pub fn ok(check: &'static str, detail: impl Into<String>) -> Finding {
        Finding { check, verdict: Verdict::Ok, detail: detail.into(), remedy: None }
    }

    /// A limit with which the daemon works.
    pub fn warning(check: &'static str, detail: impl Into<String>, remedy: impl Into<String>) -> Finding {
        Finding { check, verdict: Verdict::Warning, detail: detail.into(), remedy: Some(remedy.into()) }
    }

    /// Something without which the daemon cannot work.
    pub fn failed(check: &'static str, detail: impl Into<String>, remedy: impl Into<String>) -> Finding {
        Finding { check, verdict: Verdict::Failed, detail: detail.into(), remedy: Some(remedy.into()) }
    }

    /// A check that was not made.
    pub fn skipped(check: &'static str, detail: impl Into<String>) -> Finding {
        Finding { check, verdict: Verdict::Skipped, detail: detail.into(), remedy: None }
    }
}
