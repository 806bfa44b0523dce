//! A format whose search for garbage has a planted bug.

use std::sync::Arc;

use async_trait::async_trait;
use compactd_storage::{
    CommitWatch, Dataset, Format, Garbage, GarbageObject, Key, OpenOptions, Result, Retention, Search, SettingsSchema,
    Store, Trash,
};

use crate::world::{Bug, World};

/// The format as the world's collectors see it.
pub fn collected_format(world: &World) -> &'static dyn Format {
    match world.bug {
        Some(bug) => Box::leak(Box::new(Planted { format: world.subject.format(), bug })),
        None => world.subject.format(),
    }
}

struct Planted {
    format: &'static dyn Format,
    bug: Bug,
}

struct BlindWatch;

#[async_trait]
impl CommitWatch for BlindWatch {
    async fn catch_up(&mut self, _: &Store, _: &Trash) -> Result<()> {
        Ok(())
    }

    fn names(&self, _: &Key) -> bool {
        false
    }
}

#[async_trait]
impl Format for Planted {
    fn schema(&self) -> SettingsSchema {
        self.format.schema()
    }

    async fn refs(&self, store: &Store) -> Result<Vec<String>> {
        self.format.refs(store).await
    }

    async fn open(&self, store: &Store, options: &OpenOptions) -> Result<Option<Arc<dyn Dataset>>> {
        self.format.open(store, options).await
    }

    async fn find_garbage(&self, store: &Store, search: Search<'_>) -> Result<Garbage> {
        match self.bug {
            Bug::EmptyUnchecked => {
                let garbage = self.format.find_garbage(store, search).await?;
                Ok(Garbage { watch: Some(Box::new(BlindWatch)), ..garbage })
            }
            Bug::AgeFromCreation => {
                let retention = Retention { since: search.retention.now, ..search.retention };
                let mut garbage = self.format.find_garbage(store, Search { retention, ..search }).await?;
                garbage.objects.retain(|object| object.modified < search.retention.since);
                Ok(garbage)
            }
            Bug::UnconditionalCas | Bug::RetryOnOldTip => self.format.find_garbage(store, search).await,
        }
    }

    fn may_trash(&self, key: &Key) -> bool {
        self.format.may_trash(key)
    }

    async fn change_mark(&self, store: &Store) -> Result<String> {
        self.format.change_mark(store).await
    }

    async fn delete_garbage(&self, store: &Store, witness: &str, batch: &[GarbageObject]) -> Result<()> {
        self.format.delete_garbage(store, witness, batch).await
    }
}
