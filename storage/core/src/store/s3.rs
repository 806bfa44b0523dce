//! Builds the S3 client from a URL and the `AWS_*` variables.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Setting};
use object_store::prefix::PrefixStore;
use object_store::{ClientConfigKey, RetryConfig};

use super::objects::{Connection, path_of};
use super::transport::{Connector, Observed};
use crate::{Error, Result};

pub(super) fn connect(
    endpoint: Option<&str>,
    bucket: &str,
    prefix: &str,
    instance_credentials: bool,
) -> Result<Connection> {
    let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket).with_disable_bulk_delete(true);
    if let Some(endpoint) = endpoint {
        builder = builder.with_endpoint(endpoint).with_config(Setting::S3Endpoint, endpoint);
        builder = builder.with_virtual_hosted_style_request(false);
    }
    let setting = |key: Setting| builder.get_config_value(&key).filter(|value| !value.is_empty());
    let secrets = [Setting::AccessKeyId, Setting::SecretAccessKey, Setting::Token].map(setting);
    let endpoint = setting(Setting::S3Endpoint).or(setting(Setting::Endpoint));
    if endpoint.as_ref().is_some_and(|url| url.contains('@')) {
        return Err(Error::usage("the S3 endpoint must not hold credentials"));
    }
    let has_credentials = secrets[..2].iter().any(Option::is_some)
        || setting(Setting::WebIdentityTokenFile).and(setting(Setting::RoleArn)).is_some()
        || setting(Setting::ContainerCredentialsRelativeUri).is_some()
        || setting(Setting::ContainerCredentialsFullUri)
            .and(setting(Setting::ContainerAuthorizationTokenFile))
            .is_some();
    if !has_credentials && !instance_credentials {
        // Left alone, the client would ask the cloud's metadata address. The SDK sends unsigned requests.
        builder = builder.with_skip_signature(true);
    }
    if endpoint.is_some_and(|url| url.starts_with("http://")) {
        builder = builder.with_config(Setting::Client(ClientConfigKey::AllowHttp), "true");
    }
    // The pipeline has its own back-off, and a command should not hang for minutes on a store that is down.
    let retry = RetryConfig { max_retries: 4, retry_timeout: Duration::from_secs(60), ..RetryConfig::default() };
    let observed = Arc::<Observed>::default();
    let builder = builder.with_retry(retry).with_http_connector(Connector(observed.clone()));
    let client = builder.build().map_err(|cause| Error::usage(format!("bad S3 settings: {cause}")))?;
    let client = Arc::new(PrefixStore::new(client, path_of(prefix)?));
    Ok(Connection {
        client: client.clone(),
        multipart: client,
        secrets: secrets.into_iter().flatten().collect(),
        observed,
    })
}
