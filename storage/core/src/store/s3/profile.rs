//! A profile of the shared config and credentials files that the AWS tools keep.

use std::io::ErrorKind as IoKind;
use std::time::Duration;

use aws_config::Region;
use aws_config::profile::{ProfileFileCredentialsProvider, ProfileSet};
use aws_config::provider_config::ProviderConfig;
use aws_credential_types::credential_fn::provide_credentials_fn;
use aws_credential_types::provider::error::CredentialsError;
use aws_runtime::env_config::file::{EnvConfigFileKind, EnvConfigFiles};
use aws_types::os_shim_internal::{Env, Fs};
use futures::FutureExt;

use super::explain::causes;
use super::variables::{Variables, check_region, check_url};
use crate::{Error, Result};

const FILES: [(EnvConfigFileKind, &str, &str); 2] = [
    (EnvConfigFileKind::Config, "AWS_CONFIG_FILE", "~/.aws/config"),
    (EnvConfigFileKind::Credentials, "AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"),
];
/// A profile with one of these keys is a source of credentials.
const SOURCES: [&str; 5] = ["aws_access_key_id", "credential_process", "role_arn", "sso_session", "sso_start_url"];
/// For one call to STS or SSO.
const PATIENCE: Duration = Duration::from_secs(20);

pub(super) struct Profile {
    pub name: String,
    /// Whether a variable asks for it. Otherwise it is `default`, and only happens to be there.
    pub is_chosen: bool,
    files: EnvConfigFiles,
    sections: ProfileSet,
}

impl Profile {
    /// Reads the files as they are now.
    pub fn read(variables: &Variables) -> Result<Option<Profile>> {
        let chosen = variables.chosen_profile();
        let name = chosen.map_or("default", |(_, name)| name).to_owned();
        let (mut files, mut paths) = (EnvConfigFiles::builder(), Vec::new());
        for (kind, variable, default) in FILES {
            let path = variables.path(variable, default).unwrap_or_else(|| default.into());
            let text = match std::fs::read_to_string(&path) {
                Ok(text) => text,
                Err(cause) if cause.kind() == IoKind::NotFound => String::new(),
                // A sandbox can hide the home directory, which matters only if something there was asked for.
                Err(_) if chosen.is_none() && variables.get(variable).is_none() => String::new(),
                Err(cause) => {
                    return Err(Error::usage(format!("cannot read {} ({variable}): {cause}", path.display())));
                }
            };
            files = files.with_contents(kind, text.trim_start_matches('\u{feff}'));
            paths.push(path.display().to_string());
        }
        let (files, paths) = (files.build(), paths.join(" or "));
        // The files have been read, so this waits for nothing.
        let (no_files, no_variables) = (Fs::from_slice(&[]), Env::from_slice(&[]));
        let parsing = aws_config::profile::load(&no_files, &no_variables, &files, Some(name.clone().into()));
        let sections = parsing
            .now_or_never()
            .ok_or_else(|| Error::unavailable(format!("cannot parse {paths}")))?
            .map_err(|cause| Error::usage(format!("cannot parse {paths}: {}", causes(&cause))))?;
        match (sections.get_profile(&name), chosen) {
            (Some(_), _) => Ok(Some(Profile { name, is_chosen: chosen.is_some(), files, sections })),
            (None, Some((variable, _))) => {
                Err(Error::usage(format!("{variable} is `{name}`, which is not in {paths}")))
            }
            (None, None) => Ok(None),
        }
    }

    pub fn has_credentials(&self) -> bool {
        SOURCES.iter().any(|key| self.sections.get(key).is_some())
    }

    pub fn region(&self) -> Result<Option<&str>> {
        self.checked("region", check_region)
    }

    pub fn endpoint(&self) -> Result<Option<&str>> {
        self.checked("endpoint_url", check_url)
    }

    fn checked(&self, key: &str, check: fn(&str) -> Result<(), &'static str>) -> Result<Option<&str>> {
        let value = self.sections.get(key).filter(|value| !value.is_empty());
        let refusal = |cause| Error::usage(format!("`{key}` of the AWS profile `{}` {cause}", self.name));
        value.map_or(Ok(()), check).map_err(refusal)?;
        Ok(value)
    }

    /// `region` is where STS is asked.
    pub fn provider(&self, region: &str, instance_credentials: bool) -> ProfileFileCredentialsProvider {
        let timeouts = aws_config::timeout::TimeoutConfig::builder().operation_timeout(PATIENCE).build();
        let config = ProviderConfig::without_region().with_region(Some(Region::new(region.to_owned())));
        let mut builder = ProfileFileCredentialsProvider::builder()
            .configure(&config.with_timeout_config(timeouts))
            .profile_name(&self.name)
            .profile_files(self.files.clone());
        if !instance_credentials {
            let refuse = || async {
                Err(CredentialsError::invalid_configuration(
                    "it asks the instance metadata service, which needs `store.instance_credentials = true`",
                ))
            };
            builder = builder.with_custom_provider("Ec2InstanceMetadata", provide_credentials_fn(refuse));
        }
        builder.build()
    }
}
