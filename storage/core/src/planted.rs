//! Bugs that a test switches on in a writer, to show that the check before a publish stops them.
//! A release build has none.

use std::sync::LazyLock;

static PLANTED: LazyLock<Option<String>> = LazyLock::new(|| std::env::var("TEST_PLANTED_BUG").ok());

/// Whether the variable `TEST_PLANTED_BUG` names `bug`.
pub fn is_planted(bug: &str) -> bool {
    cfg!(debug_assertions) && PLANTED.as_deref() == Some(bug)
}
