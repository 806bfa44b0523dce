//! The checks that every store gets. They use two objects under `compactd/probe/`.

use std::time::Duration;

use super::finding::Finding;
use crate::store::uploads::{self, Parts};
use crate::store::{Backend, Key, Listed, Store, Swap, Versioned, probe};
use crate::{Clock, Entropy, Error, ErrorKind, Meter, Result, Spool};

const LIST: &str = "list";
const CREATE: &str = "create";
const READ: &str = "read";
const SWAP: &str = "conditional swap";
const MULTIPART: &str = "multipart";
const DELETE: &str = "delete";
const CLOCK: &str = "clock";
const VERSIONING: &str = "versioning";
const SCRATCH: &str = "scratch space";

const FIRST: &[u8] = b"{\"version\":1,\"step\":1}";
const SECOND: &[u8] = b"{\"version\":1,\"step\":2}";
/// Stores give whole seconds, and a request takes time.
const TOLERATED_SKEW: Duration = Duration::from_secs(10);

pub(super) async fn check(store: &Store, clock: &dyn Clock, entropy: &Entropy) -> Result<Vec<Finding>> {
    let (key, upload_key) = (probe::new_key(entropy)?, probe::new_key(entropy)?);
    let created = swap(store, &key, None, FIRST).await;
    let written_at = clock.now();
    let listed = look_for(store, &key, created.is_ok()).await;
    let mut findings = vec![
        judge(store, LIST, &listed, "objects can be listed", "s3:ListBucket"),
        judge(store, CREATE, &created, &describe_access(store), "s3:PutObject"),
    ];
    if created.is_err() {
        // The write may have landed all the same.
        let _ = store.delete(&key).await;
        let untried = [READ, SWAP, MULTIPART, DELETE, CLOCK, VERSIONING];
        findings.extend(untried.map(|check| Finding::skipped(check, "no object could be created")));
        findings.push(scratch_space(store));
        return Ok(findings);
    }

    let stored = read_back(store, &key, FIRST).await;
    findings.push(judge(store, READ, &stored, "an object reads back as it was written", "s3:GetObject"));
    findings.extend(match stored {
        Ok(stored) => [conditional_swap(store, &key, &stored, entropy).await, multipart(store, &upload_key).await],
        Err(_) => [SWAP, MULTIPART].map(|check| Finding::skipped(check, "no object could be read")),
    });
    findings.push(delete(store, &[key, upload_key]).await);
    findings.extend([clock_skew(listed.ok().flatten(), written_at), versioning(store), scratch_space(store)]);
    Ok(findings)
}

/// `permission` is what an S3 policy has to allow for this.
fn judge<T>(store: &Store, check: &'static str, outcome: &Result<T>, detail: &str, permission: &str) -> Finding {
    let Err(error) = outcome else { return Finding::ok(check, detail) };
    let remedy = if error.lacks_space() {
        "free some space".to_owned()
    } else if store.directory().is_some() {
        "let this user read and write the store's directory".to_owned()
    } else if error.kind() == ErrorKind::Usage {
        "check the URL".to_owned()
    } else if error.is_denial() {
        format!("check the credentials, which need {permission}")
    } else {
        format!("check the URL, the network and the server's own answer; the credentials need {permission}")
    };
    Finding::failed(check, error.to_string(), remedy)
}

fn describe_access(store: &Store) -> String {
    match store.0.objects.bucket().map(|bucket| bucket.credentials_source()) {
        None => "an object can be created".to_owned(),
        Some(None) => "an object can be created, without credentials".to_owned(),
        Some(Some(source)) => format!("an object can be created, with the credentials from {source}"),
    }
}

/// A rejection can be the answer to a resend, so only reading back shows whether it has landed.
async fn swap(store: &Store, key: &Key, expected: Option<&Versioned>, bytes: &[u8]) -> Result<()> {
    match store.swap(&store.lock_directory_of(key).await?, key, expected, bytes).await? {
        Swap::Done | Swap::Rejected => Ok(()),
        Swap::Unknown(error) => Err(error),
    }
}

async fn read_back(store: &Store, key: &Key, expected: &[u8]) -> Result<Versioned> {
    let stored = store.get(key, 1024).await?.filter(|stored| stored.bytes == expected);
    let stored = stored.ok_or_else(|| Error::io("read", key, "it does not hold what was just written"))?;
    if store.get_range(key, 2..9).await? != expected[2..9] {
        return Err(Error::io("read", key, "a range of it has other bytes than the whole"));
    }
    Ok(stored)
}

async fn look_for(store: &Store, key: &Key, is_there: bool) -> Result<Option<Listed>> {
    let found = store.list(probe::DIRECTORY).await?.into_iter().find(|listed| listed.key == *key);
    if is_there && found.is_none() {
        return Err(Error::io("list", key, "the listing lacks an object that was just written"));
    }
    Ok(found)
}

async fn conditional_swap(store: &Store, key: &Key, stored: &Versioned, entropy: &Entropy) -> Finding {
    let trial = async {
        store.check_conditional_writes(entropy).await?;
        swap(store, key, Some(stored), SECOND).await?;
        read_back(store, key, SECOND).await
    };
    match trial.await {
        Ok(_) => Finding::ok(SWAP, "a create or a swap lands only if its condition holds"),
        Err(error) => {
            let remedy = "unless that is a passing fault, use a store that enforces If-Match and If-None-Match, \
                and no proxy that drops them or caches";
            Finding::failed(SWAP, error.to_string(), remedy)
        }
    }
}

async fn multipart(store: &Store, key: &Key) -> Finding {
    let Backend::Remote(_) = store.backend() else { return Finding::skipped(MULTIPART, "the store is not on S3") };
    let upload = async {
        let (mut content, parts) =
            (Spool::new(store, Default::default(), FIRST.len()), Parts { size: FIRST.len(), overlap: 1 });
        content.append(FIRST)?;
        let (objects, create) = (&store.0.objects, object_store::PutMode::Create);
        if let Swap::Unknown(error) =
            uploads::put_in_parts(objects, key, &content, &Meter::default(), parts, create).await?
        {
            return Err(error);
        }
        read_back(store, key, FIRST).await
    };
    let outcome = upload.await;
    if outcome.is_ok()
        && let Err(error) = uploads::try_abort(&store.0.objects, key).await
    {
        let remedy = "allow s3:AbortMultipartUpload, and add a lifecycle rule that aborts incomplete uploads";
        return Finding::warning(MULTIPART, format!("the parts of a failed upload would stay: {error}"), remedy);
    }
    judge(store, MULTIPART, &outcome, "an upload in parts can be completed and aborted", "s3:PutObject")
}

async fn delete(store: &Store, keys: &[Key; 2]) -> Finding {
    let trial = async {
        store.delete_all(keys.iter()).await?;
        match store.len_of(&keys[0]).await {
            Ok(Some(_)) => Err(Error::io("delete", &keys[0], "it is still there")),
            // A read that fails has a check of its own.
            Ok(None) | Err(_) => Ok(()),
        }
    };
    let outcome = trial.await;
    if let Some(root) = store.directory() {
        // This fails, as it should, while another check is under way.
        let _ = std::fs::remove_dir(root.join(probe::DIRECTORY));
    }
    match outcome {
        Ok(()) => Finding::ok(DELETE, "an object under compactd/ can be deleted; collection needs that everywhere"),
        Err(error) => Finding::warning(
            DELETE,
            format!("compaction works, but `retention` and `gc` cannot: {error}"),
            format!("allow s3:DeleteObject, and remove what is left in {}/ and compactd/uploads/", probe::DIRECTORY),
        ),
    }
}

fn clock_skew(listed: Option<Listed>, written_at: Duration) -> Finding {
    let Some(listed) = listed else { return Finding::skipped(CLOCK, "no object could be listed") };
    let skew = listed.modified.abs_diff(written_at);
    if skew <= TOLERATED_SKEW {
        return Finding::ok(CLOCK, "the store's clock agrees with this machine's");
    }
    let side = if listed.modified > written_at { "ahead of" } else { "behind" };
    let skew = humantime::format_duration(Duration::from_secs(skew.as_secs()));
    let remedy = "keep both on NTP: garbage is collected by its age, and S3 refuses requests that are 15 minutes off";
    Finding::warning(CLOCK, format!("the store's clock is {skew} {side} this machine's"), remedy)
}

fn versioning(store: &Store) -> Finding {
    if store.directory().is_some() {
        return Finding::skipped(VERSIONING, "the store is not on S3");
    }
    if !store.keeps_old_versions() {
        return Finding::ok(VERSIONING, "the bucket keeps no old versions");
    }
    let detail = "the bucket keeps old versions, also of this check's objects, so deleting frees and erases nothing";
    Finding::warning(VERSIONING, detail, "add a lifecycle rule with NoncurrentVersionExpiration")
}

fn scratch_space(store: &Store) -> Finding {
    if store.directory().is_some() {
        return Finding::skipped(SCRATCH, "a local store uses its own disk");
    }
    match store.scratch_file() {
        Ok(_) => Finding::ok(SCRATCH, "a file can be created for large outputs"),
        Err(error) => Finding::failed(SCRATCH, error.to_string(), "set `store.scratch_dir` to a writable directory"),
    }
}
