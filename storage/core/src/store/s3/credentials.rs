//! Finds the credentials for S3, and renews them before they expire.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use aws_config::ecs::EcsCredentialsProvider;
use aws_credential_types::provider::ProvideCredentials;
use object_store::CredentialProvider;
use object_store::aws::{AmazonS3ConfigKey as Setting, AwsCredential, AwsCredentialProvider};
use tokio::time::Instant;

use super::explain::causes;
use super::profile::Profile;
use super::variables::Variables;

/// How long before their expiry credentials are renewed. Short-lived ones are renewed halfway.
const MARGIN: Duration = Duration::from_secs(5 * 60);
/// Keys without an expiry are read again after this, since their file can be rotated.
const REREAD: Duration = Duration::from_secs(5 * 60);
/// The least time between two renewals, so that many failing requests share one.
const MIN_RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// A `credential_process` may hang.
const PATIENCE: Duration = Duration::from_secs(60);
/// The secrets of the latest few credentials, which requests under way can still carry.
const REMEMBERED_SECRETS: usize = 12;

/// Where credentials come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    Keys,
    WebIdentity,
    ChosenProfile,
    Container,
    /// A container's service whose token, if it needs one, is in a variable. The S3 client does not know this kind.
    ContainerWithoutTokenFile,
    Instance,
    DefaultProfile,
}

impl Source {
    /// The order of the AWS tools, except that all that was asked for goes before a profile that was not.
    pub fn find(variables: &Variables, profile: Option<&Profile>, instance_credentials: bool) -> Option<Source> {
        let has = |setting| variables.setting(setting).is_some();
        let profile = profile.filter(|profile| profile.has_credentials());
        let has_full_uri = has(Setting::ContainerCredentialsFullUri);
        let sources = [
            (Source::Keys, has(Setting::AccessKeyId)),
            (Source::WebIdentity, has(Setting::WebIdentityTokenFile) && has(Setting::RoleArn)),
            (Source::ChosenProfile, profile.is_some_and(|profile| profile.is_chosen)),
            (Source::Container, has(Setting::ContainerCredentialsRelativeUri)),
            (Source::Container, has_full_uri && has(Setting::ContainerAuthorizationTokenFile)),
            (Source::ContainerWithoutTokenFile, has_full_uri),
            (Source::Instance, instance_credentials),
            (Source::DefaultProfile, profile.is_some()),
        ];
        sources.into_iter().find(|(_, is_there)| *is_there).map(|(source, _)| source)
    }

    pub fn describe(self) -> &'static str {
        match self {
            Source::Keys => "AWS_ACCESS_KEY_ID",
            Source::WebIdentity => "AWS_WEB_IDENTITY_TOKEN_FILE",
            Source::ChosenProfile => "the profile in AWS_PROFILE",
            Source::Container | Source::ContainerWithoutTokenFile => "the container's credential service",
            Source::Instance => "the instance metadata service",
            Source::DefaultProfile => "the default AWS profile",
        }
    }
}

struct Held {
    credential: Arc<AwsCredential>,
    expiry: Option<SystemTime>,
    fetched_at: Instant,
    renew_at: Instant,
}

pub(super) struct Credentials {
    pub source: Source,
    /// The S3 client's own, which serves and renews the sources that it knows.
    of_client: AwsCredentialProvider,
    variables: Variables,
    region: String,
    instance_credentials: bool,
    held: tokio::sync::Mutex<Option<Held>>,
    secrets: parking_lot::Mutex<VecDeque<String>>,
}

impl Credentials {
    pub fn new(
        source: Source,
        of_client: AwsCredentialProvider,
        variables: Variables,
        region: String,
        instance_credentials: bool,
    ) -> Credentials {
        let (held, secrets) = Default::default();
        Credentials { source, of_client, variables, region, instance_credentials, held, secrets }
    }

    /// S3's error bodies can quote a request's credentials.
    pub fn redact(&self, message: String) -> String {
        self.secrets.lock().iter().fold(message, |message, secret| message.replace(secret, "[redacted]"))
    }

    /// Has the next request look for newer ones, because the store has turned these down.
    pub async fn doubt(&self) {
        if let Some(held) = self.held.lock().await.as_mut() {
            held.renew_at = held.fetched_at + MIN_RENEWAL_INTERVAL;
        }
    }

    async fn current(&self) -> Result<Arc<AwsCredential>, String> {
        if matches!(self.source, Source::Keys | Source::WebIdentity | Source::Container | Source::Instance) {
            return self.of_client.get_credential().await.map_err(|cause| causes(&cause));
        }
        let mut held = self.held.lock().await;
        if let Some(held) = held.as_ref().filter(|held| Instant::now() < held.renew_at) {
            return Ok(held.credential.clone());
        }
        let fetched = tokio::time::timeout(PATIENCE, self.fetch()).await;
        match fetched.unwrap_or_else(|_| Err(format!("no answer within {PATIENCE:?}"))) {
            Ok(fresh) => Ok(held.insert(fresh).credential.clone()),
            Err(cause) => {
                let still_valid = held.as_mut().filter(|old| old.expiry.is_none_or(|end| end > SystemTime::now()));
                let old = still_valid.ok_or(cause)?;
                old.fetched_at = Instant::now();
                old.renew_at = old.fetched_at + renewal_delay(old.expiry).min(MARGIN / 10);
                Ok(old.credential.clone())
            }
        }
    }

    async fn fetch(&self) -> Result<Held, String> {
        let fetched = if self.source == Source::ContainerWithoutTokenFile {
            EcsCredentialsProvider::builder().build().provide_credentials().await
        } else {
            let profile = Profile::read(&self.variables).map_err(|error| error.to_string())?;
            let provider = profile.ok_or("it is gone")?.provider(&self.region, self.instance_credentials);
            provider.provide_credentials().await
        };
        let fetched = fetched.map_err(|cause| causes(&cause))?;
        let credential = Arc::new(AwsCredential {
            key_id: fetched.access_key_id().to_owned(),
            secret_key: fetched.secret_access_key().to_owned(),
            token: fetched.session_token().filter(|token| !token.is_empty()).map(str::to_owned),
        });
        let (expiry, now) = (fetched.expiry(), Instant::now());
        Ok(Held { credential, expiry, fetched_at: now, renew_at: now + renewal_delay(expiry) })
    }

    /// Remembers what has to be kept out of messages, and refuses what would make the client panic.
    fn vet(&self, credential: Arc<AwsCredential>) -> Result<Arc<AwsCredential>, String> {
        if !std::iter::once(&credential.key_id).chain(&credential.token).all(|header| header.is_ascii()) {
            return Err("the key's id or the token has a character that is not ASCII in it".to_owned());
        }
        let mut secrets = self.secrets.lock();
        for secret in [&credential.key_id, &credential.secret_key].into_iter().chain(&credential.token) {
            if secret.contains(char::is_control) {
                return Err("they have a line break or a control character in them".to_owned());
            }
            if !secret.is_empty() && !secrets.contains(secret) {
                secrets.push_front(secret.clone());
                secrets.truncate(REMEMBERED_SECRETS);
            }
        }
        Ok(credential)
    }
}

fn renewal_delay(expiry: Option<SystemTime>) -> Duration {
    let Some(expiry) = expiry else { return REREAD };
    let left = expiry.duration_since(SystemTime::now()).unwrap_or_default();
    (left - MARGIN.min(left / 2)).max(MIN_RENEWAL_INTERVAL)
}

#[async_trait]
impl CredentialProvider for Credentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        self.current().await.and_then(|credential| self.vet(credential)).map_err(|cause| {
            let message = format!("cannot get credentials from {}: {cause}", self.source.describe());
            object_store::Error::Generic { store: "S3", source: message.into() }
        })
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.source.fmt(out)
    }
}
