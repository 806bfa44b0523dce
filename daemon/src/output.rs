//! What commands print: one JSON document or text on standard output, errors and progress on standard error.

use std::io::{ErrorKind, Write};
use std::time::Duration;

use compactd_storage::{Error, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// Names come from the store, and must not be able to steer the terminal.
fn printable(text: &str) -> String {
    text.chars().map(|letter| if letter.is_control() && letter != '\n' { '\u{fffd}' } else { letter }).collect()
}

pub fn print(text: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{}", text.trim_end()) {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => Err(Error::io("write to", "standard output", cause)),
        _ => Ok(()),
    }
}

pub fn report(json: bool, document: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
    if json {
        return print(
            &serde_json::to_string_pretty(document).map_err(|cause| Error::io("encode", "the report", cause))?,
        );
    }
    print(&printable(&text()))
}

pub fn error(error: &Error) {
    let _ = writeln!(std::io::stderr(), "error: {}", printable(&error.to_string()));
}

pub fn bytes(count: u64) -> String {
    bytesize::ByteSize(count).display().iec().to_string()
}

/// "1 cell", "2 cells".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Aligns columns; the first `left` are text and the others numbers.
pub fn table(left: usize, rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let cell = |(column, text): (usize, &String)| {
        if column < left { format!("{text:<0$}", width(column)) } else { format!("{text:>0$}", width(column)) }
    };
    rows.iter()
        .map(|row| row.iter().enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n")
        .collect()
}

pub fn header<const N: usize>(names: [&str; N]) -> Vec<String> {
    names.map(str::to_owned).into()
}

/// Runs `work` under a progress bar if standard error is a terminal. `measure` gives the bytes done and in all.
pub async fn with_progress<T>(
    action: &'static str,
    measure: impl Fn() -> (u64, Option<u64>),
    work: impl Future<Output = T>,
) -> T {
    let bar = ProgressBar::no_length().with_prefix(action).with_finish(ProgressFinish::AndClear);
    let style = |template| ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let mut work = std::pin::pin!(work);
    loop {
        let (done, total) = measure();
        bar.set_style(style(match total {
            Some(_) => "{prefix} [{wide_bar}] {bytes}/{total_bytes} {bytes_per_sec} {eta}",
            None => "{prefix} {spinner} {bytes} {bytes_per_sec}",
        }));
        bar.set_length(total.unwrap_or(u64::MAX));
        bar.set_position(done);
        bar.tick();
        if let Ok(outcome) = tokio::time::timeout(Duration::from_millis(100), &mut work).await {
            return outcome;
        }
    }
}
