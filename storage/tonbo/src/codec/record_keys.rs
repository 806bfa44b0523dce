//! The keys of the three logs. Variants and fields are in the host's order, by which it searches a segment.

use serde::Deserialize;

#[derive(PartialEq, PartialOrd, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum RecordKey {
    Root,
    TableMeta { table_id: String },
    TableHead { table_id: String },
    TableVersion { table_id: String, manifest_ts: u64 },
    WalFloor { table_id: String },
    Table { table_id: String },
}

impl RecordKey {
    /// The `kind` that a value under this key must have.
    pub fn kind(&self) -> &'static str {
        match self {
            RecordKey::Root => "Catalog",
            RecordKey::TableMeta { .. } => "TableMeta",
            RecordKey::TableHead { .. } => "TableHead",
            RecordKey::TableVersion { .. } => "TableVersion",
            RecordKey::WalFloor { .. } => "WalFloor",
            RecordKey::Table { .. } => "Plan",
        }
    }
}
