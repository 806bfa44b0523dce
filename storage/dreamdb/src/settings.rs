//! The keys of a `[[dataset]]` table that belong to DreamDB, and the kinds of upkeep that a command can ask for.
//! The example config explains each key.

use std::time::Duration;

use compactd_storage::values::{count, duration, number, or_off, switch, text};
use compactd_storage::{BadSetting, OpenOptions, Purpose, RawSettings, SettingsSchema, UpkeepKind};

pub const SCHEMA: SettingsSchema = SettingsSchema {
    format: "dreamdb",
    keys: &[
        "publish_to",
        "cut_source_lineage",
        "lineage_cut_share",
        "protect_branches",
        "keep_fast_forward",
        "trunk",
        "flush_hot_shards",
        "purge_deleted_share",
        "consolidate_graphs",
        "health_interval",
        "record_health",
        "trim_history",
    ],
    check: |raw| Ok(format!("{:?}", Settings::read(raw)?)),
    idle_keys,
    needs_retention: &["trim_history"],
    publish_target_key: Some("publish_to"),
    uses_policy: true,
};

pub const FLUSH: UpkeepKind = UpkeepKind { name: "flush", is_compaction: false };
pub const PURGE: UpkeepKind = UpkeepKind { name: "purge", is_compaction: false };
pub const RETRAIN: UpkeepKind = UpkeepKind { name: "retrain", is_compaction: false };
pub const CONSOLIDATE: UpkeepKind = UpkeepKind { name: "consolidate", is_compaction: false };
pub const RECORD_HEALTH: UpkeepKind = UpkeepKind { name: "record-health", is_compaction: false };
/// Those that have a command.
pub const ON_REQUEST: &[UpkeepKind] = &[FLUSH, PURGE, RETRAIN, CONSOLIDATE];

pub type Options = OpenOptions<Settings>;

#[derive(Clone, Debug)]
pub struct Settings {
    pub publish_to: Option<String>,
    pub cut_source_lineage: bool,
    pub lineage_cut_share: f64,
    pub protect_branches: bool,
    pub keep_fast_forward: bool,
    trunk: String,
    pub flush_hot_shards: bool,
    pub purge_deleted_share: Option<f64>,
    pub consolidate_graphs: bool,
    /// `None` assesses nothing.
    pub health_interval: Option<Duration>,
    pub record_health: bool,
    pub trim_history: bool,

    /// Leave the fragments that this Ref shares with others to the trunk.
    pub keeps_inherited: bool,
    /// Whether a survey may store the baseline of an index that has none.
    pub records_baselines: bool,
    /// A daemon works around a field that it may not read. A command fails on it, as on any error of the store.
    pub is_daemon: bool,
    /// The upkeep that the operator has asked for.
    pub asked_upkeep: Option<UpkeepKind>,
    /// The operator has asked for a part of a flush.
    pub flushes_fields_apart: bool,
    pub retrain: RetrainShape,
}

/// What is left open stays as the old index has it.
#[derive(Clone, Copy, Debug, Default)]
pub struct RetrainShape {
    pub is_two_level: Option<bool>,
    pub cells: Option<usize>,
}

impl Settings {
    /// The keys alone, as they hold for a daemon with one Ref.
    fn read(raw: &RawSettings) -> Result<Settings, BadSetting> {
        let hour = Duration::from_secs(3600);
        let settings = Settings {
            publish_to: raw.get("publish_to", text)?,
            cut_source_lineage: raw.get("cut_source_lineage", switch)?.unwrap_or(false),
            lineage_cut_share: raw.get("lineage_cut_share", number(0.0..=1.0))?.unwrap_or(0.5),
            protect_branches: raw.get("protect_branches", switch)?.unwrap_or(true),
            keep_fast_forward: raw.get("keep_fast_forward", switch)?.unwrap_or(false),
            trunk: raw.get("trunk", text)?.unwrap_or_else(|| "main".to_owned()),
            flush_hot_shards: raw.get("flush_hot_shards", switch)?.unwrap_or(true),
            purge_deleted_share: raw.get("purge_deleted_share", or_off(number(0.0..=1.0)))?.flatten(),
            consolidate_graphs: raw.get("consolidate_graphs", switch)?.unwrap_or(true),
            health_interval: raw.get("health_interval", or_off(duration))?.unwrap_or(Some(hour)),
            record_health: raw.get("record_health", switch)?.unwrap_or(false),
            trim_history: raw.get("trim_history", switch)?.unwrap_or(false),
            keeps_inherited: false,
            records_baselines: true,
            is_daemon: true,
            asked_upkeep: None,
            flushes_fields_apart: false,
            retrain: RetrainShape::default(),
        };
        if settings.record_health && (settings.health_interval.is_none() || settings.publish_to.is_some()) {
            let cause = "needs a `health_interval`, and does not go with `publish_to`".to_owned();
            return Err(BadSetting { key: "record_health", cause });
        }
        if settings.purge_deleted_share.is_some() && settings.publish_to.is_some() {
            let cause = "does not go with `publish_to`, whose source keeps the deleted records".to_owned();
            return Err(BadSetting { key: "purge_deleted_share", cause });
        }
        Ok(settings)
    }

    /// The keys, and what follows from the purpose that the dataset is opened for.
    pub fn of(options: &OpenOptions) -> Result<Settings, BadSetting> {
        let mut settings = Settings::read(&options.settings)?;
        settings.keeps_inherited = options.has_siblings && options.ref_name != settings.trunk;
        settings.trim_history &= options.retention.is_some() && options.purpose == Purpose::Daemon;
        if options.purpose == Purpose::Daemon {
            return Ok(settings);
        }
        settings.health_interval = (options.purpose == Purpose::Inspection).then_some(Duration::ZERO);
        settings.purge_deleted_share = None;
        settings.records_baselines = false;
        settings.is_daemon = false;
        if let Purpose::Upkeep(request) = &options.purpose {
            settings.asked_upkeep = ON_REQUEST.iter().copied().find(|kind| kind.name == request.name);
            settings.flushes_fields_apart = request.is_partial;
            settings.retrain = RetrainShape {
                is_two_level: request.arguments.text("algorithm").map(|name| name.eq_ignore_ascii_case("imi")),
                cells: request.arguments.get("cells", count(2))?,
            };
        }
        Ok(settings)
    }

    /// Whether any rule looks at the other Refs.
    pub fn minds_branches(&self) -> bool {
        self.protect_branches || self.keep_fast_forward || self.trim_history
    }

    /// Whether the Ref that writers use may be moved for the sake of its lineage.
    pub fn may_cut_source(&self) -> bool {
        self.publish_to.is_none() || self.cut_source_lineage
    }
}

/// The keys that are set and have no effect beside the others, each with the reason.
fn idle_keys(raw: &RawSettings) -> Vec<(&'static str, &'static str)> {
    let (keys, reason): (&[&str], _) = match raw.text("publish_to") {
        None => (&["cut_source_lineage"], "it applies only with `publish_to`"),
        Some(_) => {
            (&["flush_hot_shards", "consolidate_graphs", "trim_history"], "there is no upkeep with `publish_to`")
        }
    };
    keys.iter().filter(|key| matches!(raw.get(key, switch), Ok(Some(true)))).map(|&key| (key, reason)).collect()
}
