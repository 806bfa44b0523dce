//! A table as it is now. A root can be restored, or emptied and used again, so nothing of this is known for good.

use compactd_storage::{Result, Store};

use crate::codec::log::{Log, Position};
use crate::codec::manifest::{State, Table};

/// A table and its newest version.
#[derive(Clone, PartialEq)]
pub struct Tip {
    pub table: Table,
    /// The head of the version log, which `state` is as of.
    pub position: Position,
    pub state: State,
}

impl Tip {
    /// The table called `table_name`, or else the one that has the Ref `ref_name` now; `None` if there is neither.
    pub async fn read(store: &Store, ref_name: &str, table_name: &str) -> Result<Option<Tip>> {
        Tip::at(store, Log::new(store, "version").position().await?, ref_name, table_name).await
    }

    /// The same, as of a head that the caller has read.
    pub async fn at(store: &Store, position: Position, ref_name: &str, table_name: &str) -> Result<Option<Tip>> {
        let tables = Table::all(store).await?;
        let Some(table) = tables.values().find(|table| table.name == table_name).or(tables.get(ref_name)) else {
            return Ok(None);
        };
        let state = table.state(&Log::new(store, "version"), position.seq()).await?;
        Ok(Some(Tip { table: table.clone(), position, state }))
    }
}
