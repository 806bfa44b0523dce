//! The body of an edit, which a sharded job stores.

use compactd_storage::{Edit, Error, Result, Store, json};
use serde::{Deserialize, Serialize};

use crate::codec::manifest::{Sst, Table, Version};
use crate::version::content::{Content, Listing};

const VERSION: u32 = 2;
const NAME: &str = "a Tonbo edit";

/// "In this table, replace these SSTs with those."
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Replacement {
    pub table: Table,
    pub inputs: Vec<Sst>,
    /// Each file of the inputs.
    pub contents: Vec<Content>,
    pub level: usize,
    pub outputs: Vec<Sst>,
    /// The newest tombstone that was dropped. No other SST may hold anything as old.
    pub dropped_tombstone: Option<u64>,
}

/// Version 1, which has no version field and knows its inputs only by their data paths.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReplacementByPaths {
    pub inputs: Vec<String>,
    pub level: usize,
    pub outputs: Vec<Sst>,
    pub dropped_tombstone: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: Option<u32>,
    replacement: Option<T>,
}

/// The body of an edit, in any version that is known.
pub enum Detail {
    ByContent(Replacement),
    ByPaths(ReplacementByPaths),
}

impl Detail {
    pub fn decode(edit: &Edit) -> Result<Detail> {
        match json::parse::<Versioned<serde::de::IgnoredAny>>(NAME, &edit.detail)?.version {
            None => json::parse(NAME, &edit.detail).map(Detail::ByPaths),
            Some(VERSION) => {
                let body = json::parse::<Versioned<Replacement>>(NAME, &edit.detail)?.replacement;
                body.map(Detail::ByContent).ok_or_else(|| Error::damaged(NAME, "it has no `replacement`"))
            }
            Some(version) => {
                Err(Error::damaged(NAME, format!("unknown version {version}; this release reads up to {VERSION}")))
            }
        }
    }
}

impl Replacement {
    pub fn encode(&self) -> Result<Vec<u8>> {
        json::encode(&Versioned { version: Some(VERSION), replacement: Some(self) })
    }

    /// Whether, as far as the manifest shows, it applies to this version of this table.
    pub fn fits(&self, table: &Table, version: &Version) -> bool {
        let (replaced, others): (Vec<&Sst>, Vec<&Sst>) =
            version.all().map(|(_, sst)| sst).partition(|sst| self.inputs.contains(sst));
        let would_revive =
            self.dropped_tombstone.is_some_and(|commit| others.iter().any(|sst| sst.oldest_commit() <= commit));
        self.table == *table && replaced.len() == self.inputs.len() && !would_revive
    }

    /// Whether the files of the inputs are still those that were merged.
    pub async fn has_its_inputs(&self, store: &Store, listing: &Listing) -> Result<bool> {
        for content in &self.contents {
            if !content.is_stored(store, listing).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
