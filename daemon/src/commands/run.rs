//! `compactd run`: the daemon.

use compactd_actors::Pipeline;
use compactd_config::Sources;
use compactd_storage::{Error, Result};

use crate::cli::{Global, Run};
use crate::context::Context;
use crate::discovery::Discovery;
use crate::{http, signals};

impl Run {
    fn sources(&self) -> Result<Sources> {
        let sources = match &self.config {
            Some(file) => Sources::from_file(file)?,
            None => Sources::for_url(self.url.as_deref().unwrap_or_default())?
                .with_flag("dataset.ref", self.ref_name.as_ref()),
        };
        Ok(sources.with_flag("metrics.listen", self.listen.as_ref()))
    }
}

pub async fn run(global: &Global, arguments: Run) -> Result<()> {
    let stop_requested = signals::stop_requested()?;
    let context = Context::new(global, arguments.sources()?)?;
    if arguments.config.is_none() && !context.target().is_pattern() {
        // A mistyped URL should fail now. With a config file, one bad dataset must not stop the others.
        context.open().await?;
    }
    let mut discovery = Discovery::new(&context.config);
    let pipeline =
        Pipeline::start(context.runtime.clone(), context.config.limits.clone(), discovery.specs(&context)).await?;
    if let Some(address) = context.config.listen {
        http::serve(address, context.runtime.board.clone()).await?;
    }
    tracing::info!(version = env!("CARGO_PKG_VERSION"), datasets = context.config.datasets.len(), "started");
    let mut stop_requested = std::pin::pin!(stop_requested);
    loop {
        tokio::select! {
            () = &mut stop_requested => break,
            () = pipeline.stopped() => return Err(Error::unavailable("the supervisor stopped unexpectedly")),
            () = discovery.changed() => pipeline.reconfigure(context.config.limits.clone(), discovery.specs(&context)),
        }
    }
    pipeline.stop().await;
    tracing::info!("stopped");
    Ok(())
}
