//! A sharded job: workers leave their edits in the store, and one orchestrator publishes them.
//!
//! Every file is named by the hash of its content, so writing one again changes nothing.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::try_join_all;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Edit, Error, Key, Listed, Refusal, Result, Store, TaskIo, document};

const JOBS: &str = "compactd/jobs";
const RESULT_BYTES: u64 = 1 << 30;
const RECEIPT: &str = "published";

/// What one worker did.
#[derive(Serialize, Deserialize)]
pub struct ShardResult {
    /// The Ref that was merged, on which all results of a job must agree.
    #[serde(rename = "ref")]
    pub ref_name: String,
    /// Which of the job's shards the worker took.
    pub shard: u64,
    /// How many shards the job has.
    pub of: u64,
    /// The version that the worker merged.
    pub base: String,
    /// The cells of this shard that the plan considered, whether or not they needed a merge.
    pub cells_examined: u64,
    /// Their outputs are stored, but nothing refers to them until the orchestrator publishes.
    pub edits: Vec<Edit>,
    /// The groups and fields that the worker set aside.
    pub refused: Vec<Refusal>,
}

/// Names the results that an orchestrator is done with.
#[derive(Serialize, Deserialize)]
struct Receipt {
    results: Vec<Key>,
}

/// The results below a prefix, split by whether an orchestrator is done with them.
struct Results {
    pending: Vec<(Key, ShardResult)>,
    done: BTreeSet<Key>,
}

impl Results {
    async fn below(store: &Store, prefix: &str) -> Result<Results> {
        let keys = store
            .list(prefix)
            .await?
            .into_iter()
            .map(|listed| listed.key)
            .filter(|key| key.as_str().ends_with(".json"));
        let (receipts, results): (Vec<Key>, Vec<Key>) = keys.partition(|key| key.file_name().starts_with(RECEIPT));
        let receipts = try_join_all(receipts.into_iter().map(|key| read::<Receipt>(store, key))).await?;
        let done: BTreeSet<Key> = receipts.into_iter().flat_map(|(_, receipt)| receipt.results).collect();
        let pending = results.into_iter().filter(|key| key.file_name().starts_with("shard-") && !done.contains(key));
        Ok(Results { pending: try_join_all(pending.map(|key| read(store, key))).await?, done })
    }
}

async fn read<T: DeserializeOwned>(store: &Store, key: Key) -> Result<(Key, T)> {
    let bytes = store.get_required(&key, RESULT_BYTES).await?;
    if !key.as_str().ends_with(&format!(".{}.json", blake3::hash(&bytes))) {
        return Err(Error::damaged(&key, "the content does not match its name; delete it and run that step again"));
    }
    document::decode(&key, &bytes).map(|content| (key, content))
}

/// The files of one job, under `compactd/jobs/<id>/`.
pub struct ShardedJob {
    store: Store,
    id: String,
}

impl ShardedJob {
    /// Names a job without touching the store. `id` must be 1 to 100 letters, digits, `.`, `_` and `-`.
    pub fn new(store: &Store, id: &str) -> Result<ShardedJob> {
        let is_plain = id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        if !is_plain || id.len() > 100 || Key::new(id).is_err() {
            return Err(Error::usage(format!("the job id {id:?} is not 1 to 100 letters, digits, `.`, `_` and `-`")));
        }
        Ok(ShardedJob { store: store.clone(), id: id.to_owned() })
    }

    async fn write(&self, name: &str, content: &impl Serialize) -> Result<Key> {
        let (io, bytes) = (TaskIo::for_metadata(&self.store), document::encode(content)?);
        let stored =
            io.put(Key::new(format!("{JOBS}/{}/{name}.{}.json", self.id, blake3::hash(&bytes)))?, &bytes).await?;
        io.settle().await.map(|()| stored.key)
    }

    /// Durably stores a worker's result for the orchestrator, and returns where.
    pub async fn write_result(&self, result: &ShardResult) -> Result<Key> {
        self.write(&format!("shard-{}-of-{}", result.shard, result.of), result).await
    }

    /// The unpublished results of a job in `of` shards, the best of each shard first. Fails if a shard has none.
    pub async fn collect(&self, ref_name: &str, of: u64) -> Result<Vec<(Key, ShardResult)>> {
        let Results { mut pending, done } = Results::below(&self.store, &format!("{JOBS}/{}", self.id)).await?;
        if let Some((_, other)) = pending.iter().find(|(_, result)| result.ref_name != ref_name || result.of != of) {
            let (id, ShardResult { ref_name, of, .. }) = (&self.id, other);
            return Err(Error::usage(format!(
                "the job `{id}` has results for `--ref {ref_name} --of {of}`; each job needs its own id"
            )));
        }
        let keys = pending.iter().map(|(key, _)| key).chain(&done);
        let present: BTreeSet<&str> = keys.filter_map(|key| key.file_name().split('.').next()).collect();
        let missing = (0..of).filter(|shard| !present.contains(format!("shard-{shard}-of-{of}").as_str()));
        let missing: Vec<String> = missing.take(1000).map(|shard| shard.to_string()).collect();
        if !missing.is_empty() {
            let (id, noun, missing) =
                (&self.id, if missing.len() == 1 { "shard" } else { "shards" }, missing.join(", "));
            return Err(Error::unavailable(format!(
                "the job `{id}` is missing {noun} {missing}, so nothing was published; run the missing workers, then this again"
            )));
        }
        pending.sort_by_key(|(_, result)| {
            (result.shard, std::cmp::Reverse(result.edits.iter().map(|edit| edit.fragments).sum::<u64>()))
        });
        Ok(pending)
    }

    /// The outputs of every job in the store that still waits for its orchestrator.
    pub async fn unpublished_outputs(store: &Store) -> Result<Vec<Key>> {
        let edits = Results::below(store, JOBS).await?.pending.into_iter().flat_map(|(_, result)| result.edits);
        Ok(edits.flat_map(|edit| edit.outputs).map(|output| output.key).collect())
    }

    /// Leaves a receipt for `results`, so that they are not collected again and no longer keep their outputs alive.
    pub async fn mark_published(&self, results: Vec<Key>) -> Result<()> {
        self.write(RECEIPT, &Receipt { results }).await.map(drop)
    }

    /// The results that an orchestrator was done with before `time`, and after them its receipts. Without its receipt
    /// a result would count as waiting again.
    pub(crate) async fn finished_before<'a>(
        store: &Store,
        listing: &'a [Listed],
        time: Duration,
    ) -> Result<Vec<&'a Listed>> {
        let files = || listing.iter().filter(|listed| listed.key.as_str().starts_with(&format!("{JOBS}/")));
        let is_old_receipt = |listed: &&Listed| {
            listed.modified < time
                && listed.key.file_name().starts_with(RECEIPT)
                && listed.key.as_str().ends_with(".json")
        };
        let mut done = BTreeSet::new();
        for receipt in files().filter(is_old_receipt) {
            done.extend(read::<Receipt>(store, receipt.key.clone()).await?.1.results);
        }
        Ok(files().filter(|listed| done.contains(&listed.key)).chain(files().filter(is_old_receipt)).collect())
    }
}
