//! The command line. Doc comments here are the `--help` text.

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Parser, Subcommand};
use compactd_policy::Strategy;
use compactd_storage::values;

const AFTER_HELP: &str = "\
A URL is a directory, file://…, s3://bucket/prefix or http(s)://host/bucket/prefix; the bucket can be in the host.
S3 takes its keys, region and endpoint from the usual AWS_* variables and profiles.

Exit codes:
  0  done, or nothing to do
  1  the store or the system failed
  2  bad usage or configuration
  3  another commit came first, or the dataset is locked
  4  data refused: damaged, conflicting or in an unknown form

New here? Try `compactd demo`, then `compactd status URL` and `compactd plan URL`, which change nothing.";

/// Keeps DreamDB, Tonbo and RFDB datasets fast to read, by merging small fragments into large ones.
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
    /// Run the daemon, which keeps datasets compacted until SIGTERM or Ctrl-C; SIGHUP reloads the config
    #[command(
        after_help = "Examples:\n  compactd run /var/lib/dreamdb\n  compactd run --config /etc/compactd/compactd.toml"
    )]
    Run(Run),
    /// Compact once, with one publish at the end
    ///
    /// Checks every input, writes the outputs durably, and then publishes all or nothing with one compare-and-swap.
    /// The inputs stay until `gc`.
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
    /// Read the current version in full and check it (read-only)
    #[command(after_help = "Example:\n  compactd verify /var/lib/dreamdb")]
    Verify(Target),
    /// Turn pending hot shards into buckets and packs now (DreamDB)
    #[command(after_help = "Example:\n  compactd flush /var/lib/dreamdb --retries 3")]
    Flush(Upkeep),
    /// Drop deleted records from buckets, rerank vectors and packs (DreamDB)
    ///
    /// The tombstones stay. The bytes are freed by a later `gc`; the report lists what else still holds them.
    #[command(after_help = "Example:\n  compactd purge /var/lib/dreamdb")]
    Purge(Upkeep),
    /// Report objects that nothing refers to; with --delete, collect them, also beside writers
    #[command(
        after_help = "Examples:\n  compactd gc /var/lib/dreamdb\n  compactd gc /var/lib/dreamdb --delete\n  compactd gc /var/lib/dreamdb --keep-manifests 0 --keep-since 1h --delete --writers-paused"
    )]
    Gc(Gc),
    /// Put objects back from the trash that `gc` or the daemon's collector has filled
    #[command(after_help = "Example:\n  compactd restore /var/lib/dreamdb")]
    Restore {
        /// The store
        url: String,
        /// Only what a current version names, rather than everything
        #[arg(long)]
        named: bool,
    },
    /// Train a new IVF or IMI index and move every record to its new cell (DreamDB)
    ///
    /// Branches on the old index cannot be merged afterwards, and an explicit schema in `Dataset.open` must name the new one.
    #[command(after_help = "Example:\n  compactd retrain /var/lib/dreamdb --field embedding --cells 1024")]
    Retrain {
        #[command(flatten)]
        upkeep: Upkeep,
        /// The new kind of index [default: the old one; ivf in place of LSH]
        #[arg(long, value_parser = ["ivf", "imi"], ignore_case = true)]
        algorithm: Option<String>,
        /// Cells of the new index [default: as before; the square root of the rows in place of LSH]
        #[arg(long, value_name = "N", value_parser = values::count(2))]
        cells: Option<usize>,
    },
    /// Prune a fresh Vamana graph again around its new and deleted nodes (DreamDB)
    #[command(after_help = "Example:\n  compactd consolidate /var/lib/dreamdb")]
    Consolidate(Upkeep),
    /// Check a config file, with the COMPACTD_… variables laid over it, and show what it means
    #[command(after_help = "Example:\n  compactd check-config /etc/compactd/compactd.toml")]
    CheckConfig {
        /// The TOML file
        file: PathBuf,
    },
    /// Try what the daemon will need of a store, before the first run
    ///
    /// Works only under `compactd/` in the store, and removes what it writes. Exits 1 if a check fails.
    #[command(after_help = "Example:\n  compactd check-store s3://bucket/vectors")]
    CheckStore {
        /// The store: a directory, file://…, s3://… or http(s)://…
        url: String,
    },
    /// Compare the strategies on an append workload, without touching any data
    ///
    /// Replays the appends through the real planner, and prints what each strategy costs in rewritten bytes and gives in
    /// fragments per read.
    #[command(
        after_help = "Examples:\n  compactd simulate --appends 2000 --policy segments_per_merge=4 --svg chart.svg\n  compactd simulate --like /var/lib/dreamdb"
    )]
    Simulate(Simulate),
    /// Write a fragmented DreamDB dataset, run the daemon on it, and show what changed
    #[command(after_help = "Example:\n  compactd demo ./try-me")]
    Demo {
        /// Where to write it; must be absent or empty [default: a new temporary directory]
        directory: Option<PathBuf>,
    },
    /// Print the annotated config file, which lists every setting
    ExampleConfig,
    /// Print the man page
    Man,
    /// Print a completion script
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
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
    /// The Ref to compact in URL, or a pattern with `*` [default: main]
    #[arg(long = "ref", value_name = "REF", conflicts_with = "config")]
    pub ref_name: Option<String>,
    /// Where to serve metrics, or `off` [default: 127.0.0.1:9464]
    #[arg(long, value_name = "ADDRESS")]
    pub listen: Option<String>,
    /// Collect what was replaced longer ago than this, such as 24h; rows staged for longer are lost [default: off]
    #[arg(long, value_name = "DURATION")]
    pub retention: Option<String>,
}

#[derive(Args)]
pub struct Status {
    #[command(flatten)]
    pub target: Target,
    /// DreamDB: do not sample the drift and recall of indexes
    #[arg(long)]
    pub no_health: bool,
    /// Also show the live bytes, and what `gc` could free; this lists the whole store
    #[arg(long)]
    pub reclaimable: bool,
    #[command(flatten)]
    pub keep: Keep,
}

#[derive(Args)]
pub struct Upkeep {
    #[command(flatten)]
    pub target: Target,
    /// Only this field, by modality or by name
    #[arg(long, visible_alias = "field")]
    pub modality: Option<String>,
    /// Also rewrite what a pending branch needs for a union merge
    #[arg(long)]
    pub ignore_branches: bool,
    #[command(flatten)]
    pub effort: Effort,
}

#[derive(Args)]
pub struct Gc {
    /// The store; all of its Refs are taken into account
    pub url: String,
    #[command(flatten)]
    pub keep: Keep,
    /// DreamDB: start each Ref's history afresh, so that the Manifests before it can go
    #[arg(long)]
    pub trim_history: bool,
    /// Move garbage into the trash, and delete what has been there for --keep-since; without this, nothing is changed
    #[arg(long)]
    pub delete: bool,
    /// Confirm that nothing writes to the store, so that garbage and trash are deleted at once
    #[arg(long)]
    pub writers_paused: bool,
}

#[derive(Args)]
pub struct Keep {
    /// Earlier versions of each Ref that stay readable
    #[arg(long, value_name = "N", default_value_t = 10)]
    pub keep_manifests: usize,
    /// Keep whatever was written or replaced within this time; rows staged for longer are lost
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = values::duration)]
    pub keep_since: Duration,
}

#[derive(Args)]
pub struct Selection {
    #[command(flatten)]
    pub target: Target,
    /// Only this field, by modality or by name
    #[arg(long, visible_alias = "field")]
    pub modality: Option<String>,
    /// full, tiered, leveled, time-window or bounded
    #[arg(long, default_value = "full")]
    pub strategy: String,
    /// With `full`: take cells that have more fragments than this. RFDB: the level-0 segments that a shard needs
    /// [default: 1]
    #[arg(long, value_name = "N")]
    pub threshold: Option<String>,
    /// DreamDB: take at most this many cells, in key order; 0 takes all
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub max_cells: usize,
    /// DreamDB: leave the Ref alone, and keep its compacted copy under this name
    #[arg(long, value_name = "REF")]
    pub publish_to: Option<String>,
    /// DreamDB: also rewrite what a pending branch needs for a union merge
    #[arg(long)]
    pub ignore_branches: bool,
    /// DreamDB: cut the fields' ancestries once the lineage passes this share of its limit [default: 0.5]
    #[arg(long, value_name = "SHARE")]
    pub lineage_cut_share: Option<String>,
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
    #[command(flatten)]
    pub sharding: Sharding,
}

#[derive(Args)]
#[command(next_help_heading = "Across machines")]
#[command(group = ArgGroup::new("role").args(["shard", "orchestrate"]).requires_all(["of", "job_id"]))]
pub struct Sharding {
    /// Merge only this shard, counting from 0, and leave the result in the store; safe to run again
    #[arg(long, value_name = "N")]
    pub shard: Option<u64>,
    /// Publish the results of all shards at once; fails if one is missing
    #[arg(long)]
    pub orchestrate: bool,
    /// How many shards the job has
    #[arg(long, value_name = "M", requires = "role")]
    pub of: Option<NonZeroU64>,
    /// A name that the job's workers and its orchestrator share
    #[arg(long, value_name = "ID", requires = "role")]
    pub job_id: Option<String>,
}

/// How hard a one-shot command tries.
#[derive(Args)]
pub struct Effort {
    /// If a writer commits first, try again on its commit, up to this many times; finished merges are kept
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub retries: u32,
    /// Set damaged or unreadable inputs aside and publish the rest; the exit code still tells of them
    #[arg(long)]
    pub skip_refused: bool,
    /// Merges that run side by side [default: the number of cores; fewer in a cgroup with limits]
    #[arg(long, value_name = "N")]
    pub max_shard_concurrency: Option<String>,
    /// Memory for merge buffers [default: 512MiB, or half of the cgroup's limit]
    #[arg(long, value_name = "SIZE")]
    pub memory_budget: Option<String>,
    /// Read no faster than this, such as 50MiB/s
    #[arg(long, value_name = "RATE")]
    pub read_rate: Option<String>,
    /// Write no faster than this
    #[arg(long, value_name = "RATE")]
    pub write_rate: Option<String>,
}

#[derive(Args)]
pub struct Simulate {
    /// Appends to replay
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = values::count(1))]
    pub appends: usize,
    /// Cells that the rows spread over
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = values::count(1))]
    pub cells: usize,
    /// Rows in one append
    #[arg(long, value_name = "N", default_value_t = 2500, value_parser = values::count(1))]
    pub rows: usize,
    /// One stored row: 8 bytes and 4 per dimension for raw vectors
    #[arg(long, value_name = "SIZE", default_value = "520", value_parser = values::size(1))]
    pub record_bytes: u64,
    /// What each fragment takes beyond its rows
    #[arg(long, value_name = "SIZE", default_value = "160", value_parser = values::size(0))]
    pub header_bytes: u64,
    /// The format's cap on one fragment
    #[arg(long, value_name = "SIZE", default_value = "100MiB", value_parser = values::size(1024))]
    pub fragment_cap: u64,
    /// Appends between two publishes
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = values::count(1))]
    pub appends_per_cycle: usize,
    /// Time between two appends
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = values::nonzero_duration)]
    pub append_interval: Duration,
    /// Appends whose anchors lie anywhere in the past
    #[arg(long, value_name = "PERCENT", default_value_t = 0.0, value_parser = values::number(0.0..=100.0))]
    pub late_percent: f64,
    /// Seeds the spread of rows over cells
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Take cells and fragment sizes from this store instead; best before it has been compacted
    #[arg(long, value_name = "URL", conflicts_with_all = ["cells", "rows", "record_bytes", "header_bytes", "fragment_cap"])]
    pub like: Option<String>,
    /// The Ref in --like [default: main]
    #[arg(long = "ref", value_name = "REF", requires = "like")]
    pub ref_name: Option<String>,
    /// The field in --like, by modality or name [default: the most fragmented]
    #[arg(long, visible_alias = "field", requires = "like")]
    pub modality: Option<String>,
    /// Only this strategy; can be repeated
    #[arg(long)]
    pub strategy: Vec<Strategy>,
    #[command(flatten)]
    pub policy: PolicyKeys,
    /// Also draw the run into this file
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
}

fn key_and_value(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').filter(|(key, _)| !key.contains('.')).ok_or("expected KEY=VALUE")?;
    Ok((key.trim().replace('-', "_"), value.to_owned()))
}
