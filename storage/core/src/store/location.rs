//! The URLs that name a store.

use std::fmt;
use std::path::{Component, Path, PathBuf};

use url::Url;

use crate::{Error, Result};

/// Where a store is. It prints as a URL.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Location {
    /// A root on a file system of this machine.
    Directory(PathBuf),
    /// A place in an S3 bucket.
    Bucket {
        /// The scheme and host of an `http(s)://` URL. For `s3://`, the `AWS_*` variables say where the bucket is.
        origin: Option<String>,
        /// The rest of the URL, decoded and without a `/` at either end. For `s3://` it starts with the bucket.
        path: String,
    },
}

impl Location {
    /// Takes a path, `file://…`, `s3://bucket/prefix` or an `http(s)://` URL to which objects' names are appended.
    /// A relative path starts at `base`.
    pub fn parse(text: &str, base: &Path) -> Result<Location> {
        let text = text.trim();
        let Some((scheme, rest)) = text.split_once("://") else {
            return Location::directory(text, base);
        };
        match scheme.to_ascii_lowercase().as_str() {
            "file" => {
                // The SDK takes the path as it stands; a URL from anywhere else has it percent-encoded.
                let decoded = Url::parse(text).ok().and_then(|url| url.to_file_path().ok());
                match decoded.filter(|path| !base.join(rest).exists() && path.exists()) {
                    Some(path) => Location::directory(path, base),
                    None => Location::directory(rest, base),
                }
            }
            "s3" | "http" | "https" => Location::bucket(text),
            _ => Err(Error::usage("unknown URL scheme; use a path, file://, s3://, http:// or https://")),
        }
    }

    /// The same store with its symbolic links followed, so that two names for one directory are equal.
    pub fn resolved(&self) -> Location {
        match self {
            Location::Directory(path) => Location::Directory(path.canonicalize().unwrap_or_else(|_| path.clone())),
            bucket => bucket.clone(),
        }
    }

    fn directory(path: impl AsRef<Path>, base: &Path) -> Result<Location> {
        if path.as_ref().as_os_str().is_empty() {
            return Err(Error::usage("the URL is empty"));
        }
        Ok(Location::Directory(base.join(path).components().filter(|part| *part != Component::CurDir).collect()))
    }

    // No message here repeats the URL: it may hold a secret.
    fn bucket(text: &str) -> Result<Location> {
        let url = Url::parse(text).map_err(|cause| Error::usage(format!("the URL is not valid: {cause}")))?;
        if !url.username().is_empty() || url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
            return Err(Error::usage(
                "the URL must not hold credentials or a query; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
            ));
        }
        let path = object_store::path::Path::from_url_path(url.path())
            .map_err(|_| Error::usage("the URL's path has an empty, `.` or `..` segment"))?;
        if url.scheme() != "s3" {
            let origin = url.origin().ascii_serialization();
            origin
                .parse::<http::Uri>()
                .map_err(|cause| Error::usage(format!("the URL's host is not valid: {cause}")))?;
            return Ok(Location::Bucket { origin: Some(origin), path: path.into() });
        }
        if url.port().is_some() {
            return Err(Error::usage(
                "an s3:// URL names a bucket and has no port; use http://host:port/bucket/prefix",
            ));
        }
        let bucket = url.host_str().unwrap_or_default();
        if bucket.is_empty() || !bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
            return Err(Error::usage("the URL names no bucket; use s3://bucket/prefix or https://host/bucket/prefix"));
        }
        Ok(Location::Bucket { origin: None, path: format!("{bucket}/{path}").trim_end_matches('/').to_owned() })
    }
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Location::Directory(path) => write!(out, "{}", path.display()),
            Location::Bucket { origin: None, path } => write!(out, "s3://{path}"),
            Location::Bucket { origin: Some(origin), path } if path.is_empty() => write!(out, "{origin}"),
            Location::Bucket { origin: Some(origin), path } => write!(out, "{origin}/{path}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &str) -> Result<String> {
        Location::parse(text, Path::new("/etc/compactd")).map(|location| location.to_string())
    }

    #[test]
    fn spellings_of_one_place_agree() {
        for text in ["/etc/compactd/my data", "my data/", "./my data", "file:///etc/compactd/my data/"] {
            assert_eq!(shown(text).unwrap(), "/etc/compactd/my data");
        }
        assert_eq!(shown("s3://bucket/a/b/").unwrap(), "s3://bucket/a/b");
        assert_eq!(shown("HTTP://127.0.0.1:9000/bucket/").unwrap(), "http://127.0.0.1:9000/bucket");
        assert_eq!(shown("https://bucket.example/").unwrap(), "https://bucket.example");
    }

    #[test]
    fn a_server_is_not_taken_for_a_bucket() {
        assert!(shown("s3://127.0.0.1:9000/bucket").unwrap_err().to_string().contains("http://"));
    }

    #[test]
    fn a_secret_in_the_url_is_refused_and_not_repeated() {
        for text in ["https://key:hunter2@host/bucket", "https://host/bucket?token=hunter2", "ftp://a:hunter2@host"] {
            assert!(!shown(text).unwrap_err().to_string().contains("hunter2"));
        }
    }
}
