//! Turns the variables and the profile into the settings of the S3 client.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Setting};
use object_store::client::{HttpClient, HttpConnector, ReqwestConnector};
use object_store::{Certificate, ClientConfigKey, ClientOptions, RetryConfig};

use super::credentials::{Credentials, Source};
use super::explain::causes;
use super::profile::Profile;
use super::variables::Variables;
use crate::{Error, Result};

const IDLE_LIMIT: Duration = Duration::from_secs(30);
const READ_TIMEOUT: Setting = Setting::Client(ClientConfigKey::ReadTimeout);

pub(super) struct Setup {
    /// Lacks the region and what `Address` adds.
    pub builder: AmazonS3Builder,
    pub network: HttpClient,
    pub region: String,
    /// Without any, requests are unsigned, as the SDK's are.
    pub credentials: Option<Arc<Credentials>>,
    pub idle_limit: Duration,
}

/// Hands the client a network that is there already. Making one loads all certificates.
#[derive(Debug)]
struct Shared(HttpClient);

impl HttpConnector for Shared {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(self.0.clone())
    }
}

impl Setup {
    /// `origin` is the server of an `http(s)://` URL.
    pub fn new(variables: &Variables, origin: Option<&str>, bucket: &str, instance_credentials: bool) -> Result<Setup> {
        let needs_profile =
            variables.chosen_profile().is_some() && Source::find(variables, None, instance_credentials).is_none();
        let profile = match Profile::read(variables) {
            // It may be meant for another program.
            Err(error) if !needs_profile => {
                tracing::warn!(%error, "going on without the AWS profile");
                None
            }
            profile => profile?,
        };
        let attempt =
            |variables: &Variables| Setup::build(variables, profile.as_ref(), origin, bucket, instance_credentials);
        attempt(variables).map_err(|error| {
            // The client's errors do not say which setting they are about.
            let culprit = variables.settings().find(|(name, ..)| attempt(&variables.without(name)).is_ok());
            culprit.map_or(error.clone(), |(name, ..)| error.within(name))
        })
    }

    fn build(
        variables: &Variables,
        profile: Option<&Profile>,
        origin: Option<&str>,
        bucket: &str,
        instance_credentials: bool,
    ) -> Result<Setup> {
        let refusal = |cause: object_store::Error| Error::usage(format!("bad S3 settings: {}", causes(&cause)));
        let mut region = variables.setting(Setting::Region).or(variables.setting(Setting::DefaultRegion));
        let mut endpoint = origin.or(variables.setting(Setting::S3Endpoint)).or(variables.setting(Setting::Endpoint));
        if let Some(profile) = profile {
            region = if region.is_some() { region } else { profile.region()? };
            endpoint = if endpoint.is_some() { endpoint } else { profile.endpoint()? };
        }
        let region = region.unwrap_or("us-east-1").to_owned();

        let options = client_options(variables, endpoint)?;
        let network = ReqwestConnector::default().connect(&options).map_err(refusal)?;
        // The pipeline has its own back-off, and a command should not hang for minutes on a store that is down.
        let retry = RetryConfig { max_retries: 4, retry_timeout: Duration::from_secs(60), ..RetryConfig::default() };
        let mut builder = AmazonS3Builder::new().with_client_options(options.with_timeout(IDLE_LIMIT));
        for (_, setting, value) in variables.settings().filter(|(_, setting, _)| !matches!(setting, Setting::Client(_)))
        {
            builder = builder.with_config(setting, value);
        }
        builder =
            builder.with_bucket_name(bucket).with_region(&region).with_retry(retry).with_disable_bulk_delete(true);
        if let Some(endpoint) = endpoint {
            builder = builder.with_config(Setting::S3Endpoint, endpoint);
        }

        let source = Source::find(variables, profile, instance_credentials);
        let asks_a_service = matches!(source, Some(Source::WebIdentity | Source::Container | Source::Instance));
        let for_credentials =
            if asks_a_service { builder.clone() } else { builder.clone().with_http_connector(Shared(network.clone())) };
        let of_client = for_credentials.build().map_err(refusal)?.credentials().clone();
        let credentials = source.map(|source| {
            Arc::new(Credentials::new(source, of_client, variables.clone(), region.clone(), instance_credentials))
        });

        let idle_limit = variables.setting(READ_TIMEOUT).map_or(Ok(IDLE_LIMIT), humantime::parse_duration);
        let idle_limit = idle_limit.map_err(|cause| Error::usage(format!("bad S3 settings: {cause}")))?;
        Ok(Setup { builder, network, region, credentials, idle_limit })
    }
}

/// The client's own time-outs also count the time in which an upload moves, so they are off unless asked for.
fn client_options(variables: &Variables, endpoint: Option<&str>) -> Result<ClientOptions> {
    let mut options = ClientOptions::new().with_timeout_disabled();
    for (_, setting, value) in variables.settings().filter(|(_, setting, _)| *setting != READ_TIMEOUT) {
        if let Setting::Client(key) = setting {
            options = options.with_config(key, value);
        }
    }
    if endpoint.is_some_and(|url| url.to_ascii_lowercase().starts_with("http://")) {
        options = options.with_allow_http(true);
    }
    if let Some(path) = variables.get("AWS_CA_BUNDLE") {
        let refusal = |cause: String| Error::usage(format!("AWS_CA_BUNDLE names {path}: {cause}"));
        let bundle = std::fs::read(path).map_err(|cause| refusal(cause.to_string()))?;
        let certificates = Certificate::from_pem_bundle(&bundle).map_err(|cause| refusal(causes(&cause)))?;
        if certificates.is_empty() {
            return Err(refusal("it holds no certificate in PEM form".to_owned()));
        }
        for certificate in certificates {
            options = options.with_root_certificate(certificate);
        }
    }
    Ok(options)
}
