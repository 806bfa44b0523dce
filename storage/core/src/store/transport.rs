//! Sits between the S3 client and the network, for what the client does not pass on or cannot take.
//!
//! The client fails a whole listing on one key that is no path, and takes a folder marker for a file. It also drops the
//! headers that tell the store's time and whether the bucket keeps old versions.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use async_trait::async_trait;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Key;

/// What the answers of a store have shown of it.
#[derive(Debug, Default)]
pub(super) struct Observed {
    /// The store's clock, and when it showed that.
    time: Mutex<Option<(Duration, Instant)>>,
    keeps_versions: AtomicBool,
}

impl Observed {
    pub fn note_time(&self, since_epoch: Duration) {
        *self.time.lock() = Some((since_epoch, Instant::now()));
    }

    pub fn time(&self) -> Option<Duration> {
        self.time.lock().map(|(time, seen_at)| time + seen_at.elapsed())
    }

    pub fn keeps_versions(&self) -> bool {
        self.keeps_versions.load(Relaxed)
    }

    fn take_in(&self, response: &HttpResponse) {
        let header = |name: &str| response.headers().get(name)?.to_str().ok();
        if let Some(date) = header("date").and_then(|date| httpdate::parse_http_date(date).ok()) {
            // The header has whole seconds, and this is the latest that it can mean.
            self.note_time(date.duration_since(UNIX_EPOCH).unwrap_or_default() + Duration::from_secs(1));
        }
        if header("x-amz-version-id").is_some_and(|id| id != "null") || header("x-amz-delete-marker") == Some("true") {
            self.keeps_versions.store(true, Relaxed);
        }
    }
}

#[derive(Debug)]
pub(super) struct Connector(pub Arc<Observed>);

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Transport {
            network: ReqwestConnector::default().connect(options)?,
            observed: self.0.clone(),
        }))
    }
}

#[derive(Debug)]
struct Transport {
    network: HttpClient,
    observed: Arc<Observed>,
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let is_listing = request.uri().query().is_some_and(|query| query.split('&').any(|pair| pair == "list-type=2"));
        let response = self.network.execute(request).await?;
        self.observed.take_in(&response);
        if !is_listing || !response.status().is_success() {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let listing = without_strays(&String::from_utf8_lossy(&body.bytes().await?));
        Ok(HttpResponse::from_parts(head, listing.into()))
    }
}

/// A page of a listing, without the entries whose names no object of ours can have.
fn without_strays(listing: &str) -> String {
    let is_key = |name: &str| Key::new(name).is_ok();
    let listing = keep_elements(listing, "Contents", "Key", is_key);
    keep_elements(&listing, "CommonPrefixes", "Prefix", |name| name.strip_suffix('/').is_some_and(is_key))
}

/// Drops each `element` whose `child` is not wanted. Text is escaped, so a name cannot pass for a tag.
fn keep_elements(xml: &str, element: &str, child: &str, is_wanted: impl Fn(&str) -> bool) -> String {
    let (start, end) = (format!("<{element}>"), format!("</{element}>"));
    let (child_start, child_end) = (format!("<{child}>"), format!("</{child}>"));
    let (mut kept, mut rest) = (String::with_capacity(xml.len()), xml);
    while let Some((before, (content, after))) =
        rest.split_once(&start).and_then(|(before, from)| Some((before, from.split_once(&end)?)))
    {
        kept.push_str(before);
        let name = content.split_once(&child_start).and_then(|(_, from)| from.split_once(&child_end));
        // What has no name at all is left for the client to refuse.
        if name.is_none_or(|(name, _)| quick_xml::escape::unescape(name).is_ok_and(|name| is_wanted(&name))) {
            kept.extend([&start, content, &end]);
        }
        rest = after;
    }
    kept + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(keys: &[&str], prefixes: &[&str]) -> String {
        let contents: String =
            keys.iter().map(|key| format!("<Contents><Key>{key}</Key><Size>0</Size></Contents>")).collect();
        let common: String = prefixes
            .iter()
            .map(|prefix| format!("<CommonPrefixes><Prefix>{prefix}</Prefix></CommonPrefixes>"))
            .collect();
        format!("<List><Prefix></Prefix>{contents}{common}<NextContinuationToken>a//</NextContinuationToken></List>")
    }

    #[test]
    fn only_the_names_that_are_no_keys_go() {
        let keys = ["refs/", "refs/main", "a//b", "/a", "a/../b", "Icon&#x0D;", "it&#39;s &amp; more"];
        let cleaned = without_strays(&listing(&keys, &["a/", "a//", "/"]));
        assert_eq!(cleaned, listing(&["refs/main", "it&#39;s &amp; more"], &["a/"]));
    }
}
