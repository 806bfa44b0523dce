//! `compactd run`: the daemon.

use compactd_actors::Pipeline;
use compactd_config::{Config, Sources};
use compactd_storage::{Error, Purpose, Result};
use tokio::signal::unix::SignalKind;

use crate::cli::{Global, Run};
use crate::context::Context;
use crate::discovery::Discovery;
use crate::{http, signals, systemd};

impl Run {
    fn sources(&self) -> Result<Sources> {
        let sources = match &self.config {
            Some(file) => Sources::from_file(file)?,
            None => Sources::for_url(self.url.as_deref().unwrap_or_default())?
                .with_flag("dataset.ref", self.ref_name.as_ref()),
        };
        Ok(sources
            .with_flag("metrics.listen", self.listen.as_ref())
            .with_flag("dataset.retention", self.retention.as_ref()))
    }
}

pub async fn run(global: &Global, arguments: Run) -> Result<()> {
    let stop_requested = signals::stop_requested()?;
    let mut hangups = signals::listen(SignalKind::hangup())?;
    let mut context = Context::new(global, arguments.sources()?)?;
    context.purpose = Purpose::Daemon;
    if arguments.config.is_none() && !context.target().is_pattern() {
        // A mistyped URL should fail now. With a config file, one bad dataset must not stop the others.
        context.open().await?;
    }
    let mut discovery = Discovery::new(&context);
    let pipeline =
        Pipeline::start(context.runtime.clone(), context.config.limits.clone(), discovery.specs(&context)).await?;
    if let Some(address) = context.config.listen {
        http::serve(address, context.runtime.status.clone()).await?;
    }
    tracing::info!(version = env!("CARGO_PKG_VERSION"), datasets = context.config.datasets.len(), "started");
    systemd::ready(&context.runtime.status);
    tokio::spawn(systemd::keep_informed(context.runtime.status.clone()));
    let mut stop_requested = std::pin::pin!(stop_requested);
    loop {
        tokio::select! {
            () = &mut stop_requested => break,
            () = pipeline.stopped() => return Err(Error::unavailable("the supervisor stopped unexpectedly")),
            () = discovery.changed() => {}
            () = context.links.changed() => context.follow_links(),
            _ = hangups.recv() => {
                systemd::reloading();
                reload(&mut context, arguments.sources().and_then(|sources| global.load(sources)));
                discovery.watch(&context);
                systemd::ready(&context.runtime.status);
            }
        }
        pipeline.reconfigure(context.config.limits.clone(), discovery.specs(&context));
    }
    systemd::stopping();
    discovery.stop().await;
    pipeline.stop().await;
    tracing::info!("stopped");
    Ok(())
}

fn reload(context: &mut Context, loaded: Result<Config>) {
    context.runtime.status.count_reload(loaded.is_err());
    let new = match loaded {
        Ok(new) => new,
        Err(error) => return tracing::error!(%error, "reload failed"),
    };
    let Config { listen, log_format, log_level, .. } = context.config;
    if (new.listen, new.log_format, new.log_level) != (listen, log_format, log_level) {
        tracing::warn!("changes to `metrics.listen` and `log` need a restart");
    }
    context.replace_config(Config { listen, log_format, log_level, ..new });
    tracing::info!(datasets = context.config.datasets.len(), "reloaded");
}
