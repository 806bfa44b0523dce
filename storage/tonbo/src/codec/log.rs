//! One of Tonbo's three manifest logs: a head, and a numbered segment for each transaction.
//!
//! Creating the next segment is what commits. Moving the head only makes that visible, and anyone may do it: the
//! host adopts a segment beyond the head too. We take none of its write leases, which would only make it wait for a
//! crashed process.

use std::time::Duration;

use bytes::Bytes;
use compactd_storage::json::{self, parse};
use compactd_storage::{Error, Key, Result, Store, Swap, Versioned};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::codec::record_keys::RecordKey;

const DOCUMENT_BYTES: u64 = 64 << 20;
/// On S3 the host reads a segment's transaction from this metadata, and takes a segment without it for corrupt.
const TXN_METADATA: &str = "fusio-txn-id";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Head {
    version: u32,
    checkpoint_id: Option<Value>,
    last_segment_seq: Option<u64>,
    last_txn_id: u64,
    #[serde(default)]
    merge_tree: MergeTree,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct MergeTree {
    levels: Vec<Value>,
    compacted_segment_seq: Option<u64>,
    next_run_id: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Segment {
    txn_id: u64,
    pub records: Vec<Record>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    pub key: Value,
    op: Operation,
    #[serde(default)]
    value: Option<Tagged>,
}

#[derive(PartialEq, Serialize, Deserialize)]
enum Operation {
    Put,
    Del,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Tagged {
    kind: String,
    payload: Value,
}

impl Segment {
    /// Refuses one in which the host would miss a record, or fail on one.
    pub fn decode(name: &Key, bytes: &[u8]) -> Result<Segment> {
        let segment: Segment = parse(name, bytes)?;
        let mut keys = Vec::new();
        for record in &segment.records {
            let key = RecordKey::deserialize(&record.key).map_err(|cause| Error::damaged(name, cause))?;
            if record.op == Operation::Put && record.value.as_ref().is_none_or(|value| value.kind != key.kind()) {
                return Err(Error::damaged(name, format!("the value of {} is no `{}`", record.key, key.kind())));
            }
            keys.push(key);
        }
        if !keys.is_sorted() {
            return Err(Error::damaged(name, "its records are not in the order of their keys"));
        }
        Ok(segment)
    }
}

impl Record {
    pub fn put(key: Value, kind: &str, payload: &impl Serialize) -> Result<Record> {
        let payload = serde_json::to_value(payload).map_err(|cause| Error::io("encode", kind, cause))?;
        Ok(Record { key, op: Operation::Put, value: Some(Tagged { kind: kind.to_owned(), payload }) })
    }

    /// `None` for a delete.
    pub fn payload<T: DeserializeOwned>(self) -> serde_json::Result<Option<T>> {
        self.value.filter(|_| self.op == Operation::Put).map(|value| serde_json::from_value(value.payload)).transpose()
    }
}

/// The head as it was read.
#[derive(Clone)]
pub struct Position {
    head: Head,
    stored: Option<Versioned>,
}

impl PartialEq for Position {
    fn eq(&self, other: &Position) -> bool {
        self.head == other.head
    }
}

impl Position {
    /// Decodes a segment up to this head, and checks that the host takes it for committed.
    pub fn check_segment(&self, name: &Key, bytes: &[u8]) -> Result<()> {
        let (txn, last_txn) = (Segment::decode(name, bytes)?.txn_id, self.head.last_txn_id);
        if txn > last_txn {
            return Err(Error::damaged(name, format!("its transaction {txn} is beyond the head's, {last_txn}")));
        }
        Ok(())
    }

    pub fn seq(&self) -> u64 {
        self.head.last_segment_seq.unwrap_or(0)
    }
}

/// The next transaction, encoded. Sending it again is harmless.
#[derive(Clone)]
pub struct Transaction {
    after: Position,
    bytes: Vec<u8>,
}

impl Transaction {
    /// `records` must be in the order of their keys: readers skip a segment by its first and last.
    pub fn new(after: &Position, records: Vec<Record>) -> Result<Transaction> {
        let bytes = json::encode(&Segment { txn_id: after.head.last_txn_id.saturating_add(1), records })?;
        Ok(Transaction { after: after.clone(), bytes })
    }

    /// What a reader will make of it, once it is stored as `name`.
    pub fn decode(&self, name: &Key) -> Result<Segment> {
        Segment::decode(name, &self.bytes)
    }
}

#[derive(Deserialize)]
struct HostLease {
    active_txn_id: Option<u64>,
    expires_at_ms: u64,
}

#[derive(Clone)]
pub struct Log {
    store: Store,
    directory: String,
}

impl Log {
    pub fn new(store: &Store, name: &str) -> Log {
        Log { store: store.clone(), directory: format!("manifest/{name}") }
    }

    fn head_key(&self) -> Result<Key> {
        Key::new(format!("{}/head.json", self.directory))
    }

    pub fn segment_key(&self, seq: u64) -> Result<Key> {
        Key::new(format!("{}/segments/seg-{seq:020}.json", self.directory))
    }

    pub async fn position(&self) -> Result<Position> {
        let key = self.head_key()?;
        let Some(stored) = self.store.get(&key, DOCUMENT_BYTES).await? else {
            return Ok(Position { head: Head { version: 1, ..Head::default() }, stored: None });
        };
        let version = parse::<Value>(&key, &stored.bytes)?["version"].take();
        if version != 1 {
            return Err(Error::damaged(
                key,
                format!("unknown manifest version {version}; this release knows version 1"),
            ));
        }
        let head: Head = parse(&key, &stored.bytes)?;
        if head.checkpoint_id.is_some()
            || head.merge_tree.compacted_segment_seq.is_some()
            || head.merge_tree.levels.iter().any(|run| !run.is_null())
        {
            return Err(Error::damaged(
                key,
                "the log has a checkpoint (`checkpoint_id` or `merge_tree`), which this release cannot read",
            ));
        }
        Ok(Position { head, stored: Some(stored) })
    }

    pub async fn segment(&self, seq: u64) -> Result<Option<Segment>> {
        let Some(bytes) = self.segment_bytes(seq).await? else { return Ok(None) };
        Segment::decode(&self.segment_key(seq)?, &bytes).map(Some)
    }

    pub async fn segment_bytes(&self, seq: u64) -> Result<Option<Bytes>> {
        Ok(self.store.get(&self.segment_key(seq)?, DOCUMENT_BYTES).await?.map(|stored| stored.bytes))
    }

    /// Whether the transaction has its place in the log, even if the head has not reached it.
    pub async fn holds(&self, transaction: &Transaction) -> Result<bool> {
        Ok(self.segment_bytes(transaction.after.seq() + 1).await?.is_some_and(|bytes| bytes == transaction.bytes))
    }

    /// The value of `key` as of segment `seq`. It is nearly always in that very segment.
    pub async fn get<T: DeserializeOwned>(&self, seq: u64, key: &Value) -> Result<Option<T>> {
        for seq in (1..=seq).rev() {
            let name = self.segment_key(seq)?;
            let segment = self.segment(seq).await?.ok_or_else(|| Error::missing(&name))?;
            if let Some(record) = segment.records.into_iter().rfind(|record| record.key == *key) {
                return record.payload().map_err(|cause| Error::damaged(name, cause));
            }
        }
        Ok(None)
    }

    /// True once the transaction is committed and visible; false if it has lost its place for good.
    /// After an error the outcome is unknown.
    pub async fn commit(&self, transaction: &Transaction) -> Result<bool> {
        let (key, txn) =
            (self.segment_key(transaction.after.seq() + 1)?, transaction.after.head.last_txn_id.saturating_add(1));
        let lock = self.store.lock_by_marker(&key).await?;
        let answer = self
            .store
            .swap_with_metadata(&lock, &key, None, &transaction.bytes, &[(TXN_METADATA, txn.to_string())])
            .await?;
        drop(lock);
        match (answer, self.store.directory()) {
            (Swap::Done, _) => {}
            (Swap::Unknown(error), Some(_)) => return Err(error),
            _ => match self.store.get(&key, DOCUMENT_BYTES).await? {
                Some(stored) if stored.bytes == transaction.bytes => {}
                Some(_) => return Ok(false),
                None => return Err(Error::io("write", key, "the store did not take it")),
            },
        }
        self.advance(&transaction.after).await.map(|()| true)
    }

    /// Moves the head over the segment that follows `from`, unless someone else has.
    async fn advance(&self, from: &Position) -> Result<()> {
        let head = Head {
            last_segment_seq: Some(from.seq() + 1),
            last_txn_id: from.head.last_txn_id.saturating_add(1),
            ..from.head.clone()
        };
        let (key, bytes) = (self.head_key()?, json::encode(&head)?);
        let lock = self.store.lock_by_marker(&key).await?;
        let answer = self.store.swap(&lock, &key, from.stored.as_ref(), &bytes).await?;
        drop(lock);
        match answer {
            Swap::Done => Ok(()),
            Swap::Unknown(error) if self.store.directory().is_some() => Err(error),
            _ if self.position().await?.seq() > from.seq() => Ok(()),
            _ => Err(Error::io("move", key, "the store did not take it")),
        }
    }

    /// The head, after removing any lock that a dead compactd has left on the log.
    pub async fn clear_dead_locks(&self) -> Result<Position> {
        let position = self.position().await?;
        let segments = [self.segment_key(position.seq())?, self.segment_key(position.seq().saturating_add(1))?];
        segments.iter().chain([&self.head_key()?]).for_each(|key| self.store.clear_dead_marker(key));
        Ok(position)
    }

    /// The head, after adopting any segment that a crashed process has left beyond it.
    pub async fn recover(&self, now: Duration) -> Result<Position> {
        loop {
            let position = self.clear_dead_locks().await?;
            let (next, txn) = (position.seq().saturating_add(1), position.head.last_txn_id.saturating_add(1));
            if self.segment(next).await?.is_none_or(|segment| segment.txn_id != txn)
                || self.is_host_committing(txn, now).await?
            {
                return Ok(position);
            }
            self.advance(&position).await?;
        }
    }

    async fn is_host_committing(&self, txn: u64, now: Duration) -> Result<bool> {
        for listed in self.store.list(&format!("{}/leases", self.directory)).await? {
            let lease = self
                .store
                .get(&listed.key, DOCUMENT_BYTES)
                .await?
                .and_then(|stored| parse::<HostLease>(&listed.key, &stored.bytes).ok());
            if lease.is_some_and(|lease| {
                lease.active_txn_id == Some(txn) && Duration::from_millis(lease.expires_at_ms) > now
            }) {
                return Ok(true);
            }
        }
        // The host releases its lease after it has moved the head, which our swap of the head then notices.
        Ok(false)
    }
}
