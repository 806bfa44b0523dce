//! `compactd restore`: takes objects out of the trash.

use compactd_config::Sources;
use compactd_storage::Result;
use serde_json::json;

use crate::cli::Global;
use crate::context::Context;
use crate::output::{self, bytes, counted};
use crate::{formats, signals};

pub async fn run(global: &Global, url: &str, is_all: bool) -> Result<()> {
    let context = Context::new(global, Sources::for_url(url)?)?;
    let (collection, ..) = formats::collection(context.store()?, &context.runtime).await?;
    let restore = context.runtime.executor.run(async move { collection.restore(is_all).await });
    let restored = signals::unless_stopped(restore).await?;
    output::report(context.json, &json!({"restored": restored}), || {
        format!("Put back {} ({}).", counted(restored.objects, "object"), bytes(restored.bytes))
    })
}
