//! Where calls into a format run.

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

#[derive(Clone, Copy, Debug)]
pub enum Executor {
    /// On a thread of its own, where hashing and local IO block nothing else.
    Threads,
    /// In the calling task, which keeps a simulation deterministic.
    Inline,
}

impl Executor {
    /// Dropping the returned future cancels `work` at its next await. A panic in `work` is passed on.
    pub async fn run<T: Send + 'static>(self, work: impl Future<Output = T> + Send + 'static) -> T {
        if let Executor::Inline = self {
            return work.await;
        }
        let (cancel, runtime, span) = (CancellationToken::new(), Handle::current(), tracing::Span::current());
        let _cancel_on_drop = cancel.clone().drop_guard();
        let work = Box::pin(work);
        let thread =
            tokio::task::spawn_blocking(move || span.in_scope(|| runtime.block_on(cancel.run_until_cancelled(work))));
        match thread.await {
            Ok(Some(output)) => output,
            Err(failure) if failure.is_panic() => std::panic::resume_unwind(failure.into_panic()),
            // Only while the runtime shuts down.
            _ => std::future::pending().await,
        }
    }
}
