//! The `AWS_*` variables, cleaned and checked. The S3 client takes them as they are, and panics on some.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;

use object_store::ClientConfigKey;
use object_store::aws::AmazonS3ConfigKey as Setting;
use url::Url;

use crate::{Error, Result};

/// Those that we read ourselves, beside the client's.
const OWN: [&str; 6] =
    ["AWS_CA_BUNDLE", "AWS_CONFIG_FILE", "AWS_DEFAULT_PROFILE", "AWS_PROFILE", "AWS_SHARED_CREDENTIALS_FILE", "HOME"];

/// Values without surrounding white space. One that is empty counts as not set.
#[derive(Clone, Default)]
pub(super) struct Variables(BTreeMap<String, String>);

fn setting_of(name: &str) -> Option<Setting> {
    name.starts_with("AWS_").then(|| name.to_ascii_lowercase().parse().ok())?
}

impl Variables {
    /// Where the store's URL `names_the_server`, the variables that would do so are left out.
    pub fn read(environment: impl Iterator<Item = (OsString, OsString)>, names_the_server: bool) -> Result<Variables> {
        let mut variables = BTreeMap::new();
        for (name, value) in environment {
            let Ok(name) = name.into_string() else { continue };
            let setting = setting_of(&name);
            let is_overruled = names_the_server && matches!(setting, Some(Setting::Endpoint | Setting::S3Endpoint));
            if is_overruled || (setting.is_none() && !OWN.contains(&name.as_str())) {
                continue;
            }
            let value = value.to_string_lossy().trim().to_owned();
            if !value.is_empty() {
                check(setting, &value).map_err(|cause| Error::usage(format!("{name} {cause}")))?;
                variables.insert(name, value);
            }
        }
        let variables = Variables(variables);
        match (variables.setting(Setting::AccessKeyId), variables.setting(Setting::SecretAccessKey)) {
            (Some(_), None) => Err(Error::usage("AWS_ACCESS_KEY_ID is set, but AWS_SECRET_ACCESS_KEY is not")),
            (None, Some(_)) => Err(Error::usage("AWS_SECRET_ACCESS_KEY is set, but AWS_ACCESS_KEY_ID is not")),
            _ => Ok(variables),
        }
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// Those that the client takes, by name. So `AWS_ENDPOINT_URL` comes after `AWS_ENDPOINT`, and beats it.
    pub fn settings(&self) -> impl Iterator<Item = (&str, Setting, &str)> {
        self.0.iter().filter_map(|(name, value)| Some((name.as_str(), setting_of(name)?, value.as_str())))
    }

    pub fn setting(&self, wanted: Setting) -> Option<&str> {
        self.settings().filter(|(_, setting, _)| *setting == wanted).map(|(.., value)| value).last()
    }

    /// The variable that names a profile, and that name.
    pub fn chosen_profile(&self) -> Option<(&'static str, &str)> {
        ["AWS_PROFILE", "AWS_DEFAULT_PROFILE"].into_iter().find_map(|name| Some((name, self.get(name)?)))
    }

    pub fn without(&self, name: &str) -> Variables {
        let mut variables = self.clone();
        variables.0.remove(name);
        variables
    }

    /// The path in the variable `name`, or else `default`, with a leading `~/` expanded.
    pub fn path(&self, name: &str, default: &str) -> Option<PathBuf> {
        let path = self.get(name).unwrap_or(default);
        match path.strip_prefix("~/") {
            Some(rest) => Some(PathBuf::from(self.get("HOME")?).join(rest)),
            None => Some(path.into()),
        }
    }
}

/// The cause never repeats the value, which may be a secret.
fn check(setting: Option<Setting>, value: &str) -> Result<(), &'static str> {
    let Some(setting) = setting else { return Ok(()) };
    let is_certificate = setting == Setting::Client(ClientConfigKey::ProxyCaCertificate);
    if !is_certificate && value.contains(|letter: char| letter.is_control() || letter == char::REPLACEMENT_CHARACTER) {
        return Err("has a line break, a control character or bytes that are not UTF-8 in it");
    }
    match setting {
        Setting::Endpoint | Setting::S3Endpoint if value.contains('?') => Err("must not have a query"),
        Setting::Endpoint
        | Setting::S3Endpoint
        | Setting::StsEndpoint
        | Setting::MetadataEndpoint
        | Setting::ContainerCredentialsFullUri => check_url(value),
        Setting::ContainerCredentialsRelativeUri if !value.starts_with('/') || value.parse::<http::Uri>().is_err() => {
            Err("must be a path that starts with /")
        }
        Setting::Region | Setting::DefaultRegion => check_region(value),
        // These are sent in headers.
        Setting::AccessKeyId | Setting::Token if !value.is_ascii() => {
            Err("has a character that is not ASCII in it, such as a curly quote")
        }
        Setting::Client(ClientConfigKey::Timeout | ClientConfigKey::ConnectTimeout)
            if humantime::parse_duration(value).is_ok_and(|limit| limit.is_zero()) =>
        {
            Err("must be longer than zero")
        }
        _ => Ok(()),
    }
}

pub(super) fn check_url(text: &str) -> Result<(), &'static str> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or("must be a URL that starts with http:// or https://")?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("must not hold credentials");
    }
    match text.parse::<http::Uri>() {
        Ok(uri) if uri.scheme().is_some() && uri.host().is_some() && url.fragment().is_none() => Ok(()),
        _ => Err("is not a valid URL"),
    }
}

pub(super) fn check_region(text: &str) -> Result<(), &'static str> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if text.is_empty() || !is_plain || Url::parse(&format!("https://s3.{text}.amazonaws.com")).is_err() {
        return Err("must be the name of a region, such as eu-west-1");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(pairs: &[(&str, &str)], names_the_server: bool) -> Result<Variables> {
        Variables::read(pairs.iter().map(|(name, value)| (name.into(), value.into())), names_the_server)
    }

    #[test]
    fn white_space_goes_and_an_empty_value_is_not_set() {
        let pairs = [("AWS_ENDPOINT_URL", "http://a:1\n"), ("AWS_ENDPOINT", "http://b"), ("AWS_SESSION_TOKEN", " ")];
        let variables = read(&pairs, false).unwrap();
        assert_eq!(variables.setting(Setting::Endpoint), Some("http://a:1"));
        assert_eq!(variables.setting(Setting::Token), None);
    }

    #[test]
    fn a_bad_value_is_refused_by_name_and_not_repeated() {
        for (name, value) in [
            ("AWS_ENDPOINT_URL", "hunter2:9000"),
            ("AWS_ENDPOINT_URL_S3", "http://key:hunter2@host"),
            ("AWS_ENDPOINT_URL_STS", "http://host/hunter2 x"),
            ("AWS_ENDPOINT", "http:hunter2"),
            ("AWS_REGION", "\"hunter2\""),
            ("AWS_SESSION_TOKEN", "hunter2\nmore"),
            ("AWS_SECRET_ACCESS_KEY", "hunter2"),
            ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "hunter2"),
        ] {
            let message = read(&[(name, value)], false).err().unwrap().to_string();
            assert!(message.starts_with(name) && !message.contains("hunter2"), "{message}");
        }
    }

    #[test]
    fn an_endpoint_that_the_url_overrules_is_not_judged() {
        assert!(read(&[("AWS_ENDPOINT_URL", "host:9000")], true).unwrap().setting(Setting::Endpoint).is_none());
    }
}
