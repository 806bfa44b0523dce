//! Where the files of an SST are written: straight into the store, or into scratch space for a later pass.

use compactd_storage::{Output, Result, Spool, TaskIo};

pub trait Sink: Sized + Send {
    const IS_SCRATCH: bool;

    fn create(io: &TaskIo) -> Result<Self>;

    /// Waits for the rate limit.
    fn write(&mut self, io: &TaskIo, bytes: &[u8]) -> impl Future<Output = Result<()>> + Send;
}

impl Sink for Output {
    const IS_SCRATCH: bool = false;

    fn create(io: &TaskIo) -> Result<Output> {
        io.create()
    }

    async fn write(&mut self, _: &TaskIo, bytes: &[u8]) -> Result<()> {
        self.append(bytes).await
    }
}

impl Sink for Spool {
    const IS_SCRATCH: bool = true;

    /// There are passes only where memory is short.
    fn create(io: &TaskIo) -> Result<Spool> {
        Ok(io.spool(0))
    }

    async fn write(&mut self, io: &TaskIo, bytes: &[u8]) -> Result<()> {
        self.append(bytes)?;
        io.meter().worked().await;
        Ok(())
    }
}
