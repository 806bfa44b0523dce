//! Refusing what has to be held whole, and does not fit.

use std::fmt::Display;

use ciborium::Value;
use compactd_storage::{Error, Result, TaskIo};

use crate::codec::cbor;
use crate::codec::objects::Address;

pub fn check_fit(what: impl Display, needed: u64, available: usize) -> Result<()> {
    if needed <= available as u64 {
        return Ok(());
    }
    Err(Error::refused(format!(
        "{what} needs at least {needed} bytes of memory and may take {available}; raise `memory_budget`"
    )))
}

/// A spatial index or a compressor, if there is room for it and for the matrices that are made of it.
pub async fn load_model(io: &TaskIo, address: &Address, memory: usize) -> Result<Value> {
    let store = &io.store().metered(io.meter().clone());
    let len = store.len_of(&address.key).await?.ok_or_else(|| Error::missing(&address.key))?;
    check_fit(format!("the model {}", address.key), len.saturating_mul(2), memory)?;
    cbor::decode(&address.read(store).await?).map_err(|cause| address.damaged(cause))
}
