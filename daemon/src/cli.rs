//! The command line. Doc comments here are the `--help` text.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

const AFTER_HELP: &str = "\
A URL is a directory, file://…, s3://bucket/prefix or http(s)://host/bucket/prefix.
S3 takes its keys, region and endpoint from the usual AWS_* variables.

Exit codes:
  0  done, or nothing to do
  1  the store or the system failed
  2  bad usage or configuration
  3  another commit came first, or the dataset is locked
  4  data refused: damaged, conflicting or in an unknown form

New here? Try `compactd demo`, then `compactd status URL` and `compactd plan URL`, which change nothing.";

/// Keeps append-heavy datasets fast to read, by merging small fragments into large ones.
///
/// Every publish moves the dataset's Ref. Readers are not disturbed, but a DreamDB writer that was open before has to
/// reopen.
#[derive(Parser)]
#[command(name = "compactd", version, after_help = AFTER_HELP, max_term_width = 110)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: Global,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Output")]
pub struct Global {
    /// Print one JSON document on standard output
    #[arg(long, global = true)]
    pub json: bool,
    /// Logs on standard error: text or json [default: text]
    #[arg(long, global = true, value_name = "FORMAT")]
    pub log_format: Option<String>,
    /// error, warn, info, debug or trace [default: info]
    #[arg(long, global = true, value_name = "LEVEL")]
    pub log_level: Option<String>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the daemon, which keeps datasets compacted until SIGTERM or Ctrl-C
    #[command(
        after_help = "Examples:\n  compactd run /var/lib/dreamdb\n  compactd run --config /etc/compactd/compactd.toml"
    )]
    Run(Run),
    /// Compact once, with one publish at the end
    ///
    /// Checks every input's hash, writes the outputs durably, and then moves the Ref in one compare-and-swap.
    /// Nothing is deleted, and after any failure the dataset is as it was.
    #[command(
        after_help = "Examples:\n  compactd compact /var/lib/dreamdb\n  compactd compact s3://bucket/vectors --ref staging --threshold 4 --retries 10"
    )]
    Compact(Compact),
    /// Show how fragmented each field is (read-only)
    #[command(after_help = "Example:\n  compactd status /var/lib/dreamdb")]
    Status(Status),
    /// Show the merges that `compact` would run (read-only)
    #[command(after_help = "Example:\n  compactd plan /var/lib/dreamdb --strategy tiered")]
    Plan(Selection),
    /// Read the current version in full and check every hash (read-only)
    #[command(after_help = "Example:\n  compactd verify /var/lib/dreamdb")]
    Verify(Target),
    /// Check a config file, with the COMPACTD_… variables laid over it, and show what it means
    #[command(after_help = "Example:\n  compactd check-config /etc/compactd/compactd.toml")]
    CheckConfig {
        /// The TOML file
        file: PathBuf,
    },
    /// Write a fragmented DreamDB dataset, run the daemon on it, and show what changed
    #[command(after_help = "Example:\n  compactd demo ./try-me")]
    Demo {
        /// Where to write it; must be absent or empty [default: a new temporary directory]
        directory: Option<PathBuf>,
    },
}

#[derive(Args, Clone)]
pub struct Target {
    /// The store: a directory, file://…, s3://… or http(s)://…
    pub url: String,
    /// The dataset's Ref [default: main]
    #[arg(long = "ref", value_name = "REF")]
    pub ref_name: Option<String>,
}

#[derive(Args)]
pub struct Run {
    /// One store, with default settings
    #[arg(required_unless_present = "config", conflicts_with = "config")]
    pub url: Option<String>,
    /// The TOML file with datasets and policies
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The Ref to compact in URL [default: main]
    #[arg(long = "ref", value_name = "REF", conflicts_with = "config")]
    pub ref_name: Option<String>,
    /// Where to serve metrics, or `off` [default: 127.0.0.1:9464]
    #[arg(long, value_name = "ADDRESS")]
    pub listen: Option<String>,
}

#[derive(Args)]
pub struct Status {
    #[command(flatten)]
    pub target: Target,
}

#[derive(Args)]
pub struct Selection {
    #[command(flatten)]
    pub target: Target,
    /// Only this field, by modality or by name
    #[arg(long, visible_alias = "field")]
    pub modality: Option<String>,
    /// full or tiered
    #[arg(long, default_value = "full")]
    pub strategy: String,
    /// With `full`: take cells that have more fragments than this [default: 1]
    #[arg(long, value_name = "N")]
    pub threshold: Option<String>,
    /// Take at most this many cells, in key order; 0 takes all
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub max_cells: usize,
    #[command(flatten)]
    pub policy: PolicyKeys,
}

#[derive(Args)]
pub struct PolicyKeys {
    /// Any key of a config file's [dataset.policy], such as segments_per_merge=4; can be repeated
    #[arg(long = "policy", value_name = "KEY=VALUE", value_parser = key_and_value)]
    pub pairs: Vec<(String, String)>,
}

#[derive(Args)]
pub struct Compact {
    #[command(flatten)]
    pub selection: Selection,
    #[command(flatten)]
    pub effort: Effort,
}

/// How hard a one-shot command tries.
#[derive(Args)]
pub struct Effort {
    /// If a writer commits first, apply the finished work to its commit, up to this many times
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub retries: u32,
    /// Publish the healthy groups even if others are refused; the exit code is still 4
    #[arg(long)]
    pub skip_refused: bool,
    /// Merges that run side by side [default: the number of cores]
    #[arg(long, value_name = "N")]
    pub max_shard_concurrency: Option<String>,
    /// Memory for merge buffers [default: 512MiB]
    #[arg(long, value_name = "SIZE")]
    pub memory_budget: Option<String>,
}

fn key_and_value(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').filter(|(key, _)| !key.contains('.')).ok_or("expected KEY=VALUE")?;
    Ok((key.trim().replace('-', "_"), value.to_owned()))
}
