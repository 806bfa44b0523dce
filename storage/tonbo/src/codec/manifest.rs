//! What the logs hold. Every structure is closed: a field that we do not know is refused by name.

use std::collections::BTreeMap;
use std::fmt::Display;

use compactd_storage::{Error, Key, Result, Store};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::codec::log::{Log, Record, Segment};

/// The Ref of a root that has only one table, whatever that is called.
const ONLY_TABLE: &str = "main";

/// In the name of every SST that we write.
pub const OWN_NAME: &str = "-compactd-";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Catalog {
    pub tables: BTreeMap<String, Value>,
    pub next_table_ordinal: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    pub table_id: String,
    pub name: String,
    pub schema_fingerprint: String,
    pub primary_key_columns: Vec<String>,
    pub schema_version: u32,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TableHead {
    pub table_id: String,
    pub schema_version: u32,
    pub wal_floor: Value,
    pub last_manifest_txn: Option<u64>,
}

/// The WAL fields and the watermark are the host's, and are carried over as they are.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Version {
    pub table_id: String,
    pub commit_timestamp: u64,
    pub ssts: Vec<Vec<Sst>>,
    #[serde(default)]
    pub wal_segments: Vec<Value>,
    pub wal_floor: Value,
    pub tombstone_watermark: Value,
}

#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sst {
    pub data_path: String,
    pub delete_path: Option<String>,
    pub sst_id: u64,
    pub stats: Option<Stats>,
    pub wal_segments: Option<Vec<String>>,
}

#[derive(Clone, Debug, Default, PartialEq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Stats {
    pub rows: u64,
    pub bytes: u64,
    pub tombstones: u64,
    /// One tagged cell for each key column.
    pub min_key: Option<Vec<Value>>,
    pub max_key: Option<Vec<Value>>,
    pub min_commit_ts: Option<u64>,
    pub max_commit_ts: Option<u64>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GcPlan {
    pub obsolete_ssts: Vec<ObsoleteSst>,
    pub obsolete_wal_segments: Vec<Value>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ObsoleteSst {
    pub id: u64,
    pub level: usize,
    pub data_path: String,
    pub delete_path: Option<String>,
}

pub fn sst_key(path: &str) -> Result<Key> {
    Key::new(format!("sst/{path}"))
}

impl Sst {
    pub fn paths(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.data_path).chain(&self.delete_path)
    }

    pub fn oldest_commit(&self) -> u64 {
        self.stats.as_ref().and_then(|stats| stats.min_commit_ts).unwrap_or(0)
    }
}

impl Version {
    /// Each SST with its level, in the order of the group's fragments.
    pub fn all(&self) -> impl Iterator<Item = (usize, &Sst)> + Clone {
        self.ssts.iter().enumerate().flat_map(|(level, ssts)| ssts.iter().map(move |sst| (level, sst)))
    }

    pub fn add(&mut self, level: usize, ssts: impl IntoIterator<Item = Sst>) {
        self.ssts.resize_with(self.ssts.len().max(level + 1), Vec::new);
        self.ssts[level].extend(ssts);
        self.ssts[level].sort_by_key(|sst| sst.sst_id);
        while self.ssts.pop_if(|level| level.is_empty()).is_some() {}
    }
}

/// A table as of one segment of the version log.
#[derive(Clone, PartialEq)]
pub struct State {
    pub head: TableHead,
    pub version: Version,
}

impl State {
    /// Refuses a head and a version that do not belong to `table` and to each other.
    fn new(name: impl Display, table: &Table, head: TableHead, version: Option<Version>) -> Result<State> {
        let version = version.ok_or_else(|| Error::damaged(&name, "the table's current version is missing"))?;
        let is_of_table = head.table_id == table.table_id && version.table_id == table.table_id;
        if !is_of_table || version.commit_timestamp != head.last_manifest_txn.unwrap_or(0) {
            return Err(Error::damaged(name, "the table's current version has another table's id or another number"));
        }
        Ok(State { head, version })
    }

    /// The state that one segment commits, found as a reader finds it.
    pub fn in_segment(name: &Key, segment: Segment, table: &Table) -> Result<State> {
        let mut records = segment.records;
        let mut take = |key: Value| {
            let position = records.iter().rposition(|record| record.key == key);
            position.map(|at| records.remove(at)).ok_or_else(|| Error::damaged(name, format!("it lacks {key}")))
        };
        let invalid = |cause| Error::damaged(name, cause);
        let head: TableHead = take(head_key(&table.table_id))?.payload().map_err(invalid)?.unwrap_or_default();
        let number = head.last_manifest_txn.unwrap_or(0);
        let version = take(version_key(&table.table_id, number))?.payload().map_err(invalid)?;
        State::new(name, table, head, version)
    }

    /// The records that commit this state as the next version.
    pub fn into_records(mut self) -> Result<Vec<Record>> {
        let next = self.version.commit_timestamp.saturating_add(1);
        (self.version.commit_timestamp, self.head.last_manifest_txn) = (next, Some(next));
        let id = &self.head.table_id;
        Ok(vec![
            Record::put(head_key(id), "TableHead", &self.head)?,
            Record::put(version_key(id, next), "TableVersion", &self.version)?,
        ])
    }
}

pub fn head_key(table_id: &str) -> Value {
    json!({"TableHead": {"table_id": table_id}})
}

pub fn table_key(table_id: &str) -> Value {
    json!({"TableMeta": {"table_id": table_id}})
}

fn version_key(table_id: &str, version: u64) -> Value {
    json!({"TableVersion": {"table_id": table_id, "manifest_ts": version}})
}

impl Table {
    /// The tables of a root, by the names that `--ref` takes.
    pub async fn all(store: &Store) -> Result<BTreeMap<String, Table>> {
        let log = Log::new(store, "catalog");
        let seq = log.position().await?.seq();
        let ids: Vec<String> = log
            .get::<Catalog>(seq, &"Root".into())
            .await?
            .into_iter()
            .flat_map(|catalog| catalog.tables.into_keys())
            .collect();
        let mut tables = BTreeMap::new();
        for id in &ids {
            let table: Table = log
                .get(seq, &table_key(id))
                .await?
                .ok_or_else(|| Error::damaged("manifest/catalog", format!("the table {id} has no entry")))?;
            tables.insert(if ids.len() == 1 { ONLY_TABLE.to_owned() } else { table.name.clone() }, table);
        }
        Ok(tables)
    }

    pub async fn state(&self, log: &Log, seq: u64) -> Result<State> {
        let id = &self.table_id;
        let unborn = || TableHead { table_id: id.clone(), schema_version: self.schema_version, ..TableHead::default() };
        let head = log.get(seq, &head_key(id)).await?.unwrap_or_else(unborn);
        let version = match head.last_manifest_txn {
            None => Some(Version { table_id: id.clone(), ..Version::default() }),
            Some(version) => log.get(seq, &version_key(id, version)).await?,
        };
        State::new("manifest/version", self, head, version)
    }
}
