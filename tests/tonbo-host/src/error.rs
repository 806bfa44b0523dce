//! Any failure becomes the text of an `{"error": …}` answer, so errors need no types of their own.

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
