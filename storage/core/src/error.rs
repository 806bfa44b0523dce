//! Errors, typed by what the caller should do next.

use std::fmt::Display;

use rustix::io::Errno;

/// A result whose error says, by its [`ErrorKind`], how to react.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What the caller should do about an error. Callers decide by this and never by the message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ErrorKind {
    /// The store or the system failed: try the same thing again later.
    Unavailable,
    /// The request names something that is not there, or makes no sense: tell the operator.
    Usage,
    /// Someone else committed first: apply the work to the new tip.
    Conflict,
    /// Finished work has lost its outputs, as to a garbage collector: do it again.
    Expired,
    /// Another process holds the dataset: wait for it.
    Locked,
    /// The data is damaged, contradicts itself or is in an unknown form: set it aside.
    Refused,
    /// What compactd has made failed its own check: set the work aside, go on with the rest, and report a bug.
    Defect,
}

impl ErrorKind {
    /// Whether the same work on the same data would fail again, so that it is set aside.
    pub fn sets_work_aside(self) -> bool {
        matches!(self, ErrorKind::Refused | ErrorKind::Defect)
    }
}

/// A message for the operator, with a kind for the caller.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    /// The object at fault.
    object: Option<String>,
    is_denial: bool,
}

impl Error {
    /// An error that blames no particular object.
    pub fn new(kind: ErrorKind, message: impl Display) -> Error {
        Error { kind, message: message.to_string(), object: None, is_denial: false }
    }

    /// A failure of the store or the system, which may be gone at the next try.
    pub fn unavailable(message: impl Display) -> Error {
        Error::new(ErrorKind::Unavailable, message)
    }

    /// A mistake in the request, which only the operator can mend.
    pub fn usage(message: impl Display) -> Error {
        Error::new(ErrorKind::Usage, message)
    }

    /// Someone else committed first, so the work has to be applied to the new tip.
    pub fn conflict(message: impl Display) -> Error {
        Error::new(ErrorKind::Conflict, message)
    }

    /// Data that must be set aside. [`Error::damaged`] also names the object.
    pub fn refused(message: impl Display) -> Error {
        Error::new(ErrorKind::Refused, message)
    }

    /// A fault of compactd's own, which was caught before the publish.
    pub fn defect(cause: impl Display) -> Error {
        let message = format!(
            "compactd's own result failed its check and was not published: {cause}. \
             The data is unharmed; this is a bug in compactd, please report it"
        );
        Error::new(ErrorKind::Defect, message)
    }

    /// For the check of something that compactd has written: what would be damage elsewhere is a defect there.
    pub fn in_own_output(self) -> Error {
        if self.kind == ErrorKind::Refused { Error::defect(self) } else { self }
    }

    /// A refusal that names the object at fault.
    pub fn damaged(object: impl Display, cause: impl Display) -> Error {
        Error { object: Some(object.to_string()), ..Error::refused(format!("{object}: {cause}")) }
    }

    /// A refusal for an object that something else refers to.
    pub fn missing(object: impl Display) -> Error {
        Error::damaged(object, "the object is missing")
    }

    /// A failed system call, as in "cannot `action` `object`".
    pub fn io(action: &str, object: impl Display, cause: impl Display) -> Error {
        Error { object: Some(object.to_string()), ..Error::unavailable(format!("cannot {action} {object}: {cause}")) }
    }

    /// Notes whether the store works, and only will not hand out this one object.
    pub(crate) fn with_denial(self, is_denial: bool) -> Error {
        Error { is_denial, ..self }
    }

    /// Whether one object stays out of reach until an operator acts, as for want of a permission.
    pub fn is_denial(&self) -> bool {
        self.is_denial
    }

    /// How the caller should react.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The object at fault, if the error names one.
    pub fn object(&self) -> Option<&str> {
        self.object.as_deref()
    }

    /// Whether a disk has run out of blocks or inodes, or a quota is used up.
    pub fn lacks_space(&self) -> bool {
        // The system's error arrives here as text, through libraries that keep nothing else of it.
        [Errno::NOSPC, Errno::DQUOT]
            .iter()
            .any(|errno| self.message.contains(&format!("(os error {})", errno.raw_os_error())))
    }

    /// The same error with `context` in front of its message.
    pub fn within(self, context: impl Display) -> Error {
        Error { message: format!("{context}: {}", self.message), ..self }
    }
}
