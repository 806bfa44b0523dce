//! Logs go to standard error, as text or as one JSON object per line.

use std::io::IsTerminal;

use compactd_config::LogFormat;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub fn start(format: LogFormat, level: Level) {
    // Only our own events: those of the HTTP and S3 clients can quote signed requests.
    let filter = Targets::new().with_target("compactd", level);
    let layer =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let layer = match format {
        LogFormat::Text => layer.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed(),
    };
    tracing_subscriber::registry().with(layer.with_filter(filter)).init();
}
