//! Sits between the S3 client and the network, for what the client does not send, does not pass on or cannot take.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, ETAG, IF_MATCH, IF_NONE_MATCH, LAST_MODIFIED};
use http::response::Parts;
use http::{HeaderValue, Method, StatusCode};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use object_store::{ClientOptions, PutMode};
use tokio::time::{Instant, sleep};

use super::explain::element;
use super::idle::{IdleLimit, assembles};
use super::listing;
use super::setback::Setback;
use super::throttling::{Window, is_throttling};
use super::variables::check_region;
use crate::store::progress::note_progress;

/// How long one request is sent again while the store throttles it. Its signature lasts for 15 minutes.
const THROTTLING_PATIENCE: Duration = Duration::from_secs(10 * 60);
/// How much of an unexpected answer an error quotes.
const QUOTED_LETTERS: usize = 400;

tokio::task_local! {
    static CONDITION: PutMode;
}

/// Runs a copy, or the completion of an upload, under a condition. The client has no way to give them one.
pub(in crate::store) fn on_condition<F: Future>(mode: PutMode, request: F) -> impl Future<Output = F::Output> {
    CONDITION.scope(mode, request)
}

#[derive(Clone, Debug)]
pub(super) struct Transport {
    pub network: HttpClient,
    pub window: Arc<Window>,
    pub idle: Arc<IdleLimit>,
    /// The one that requests are signed for.
    pub region: String,
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        add_condition(&mut request)?;
        let (began, mut refusals) = (Instant::now(), 0);
        loop {
            let turn = Arc::new(self.window.turn().await);
            let answer = self.idle.exchange(&self.network, request.clone(), turn.clone()).await;
            let (mut head, body) = answer.map_err(resend_if_interrupted)?.into_parts();
            self.idle.observed.take_in(&head.headers);
            // Nothing uses it, and the client fails on one that a gateway has spelt in another way.
            head.headers.remove(LAST_MODIFIED);

            let is_object = request.method() == Method::GET && head.status.is_success() && !lists(&request);
            if is_object && head.headers.contains_key(CONTENT_LENGTH) {
                turn.note_good_answer();
                return Ok(HttpResponse::from_parts(head, body));
            }
            let body = body.bytes().await?;
            let text = if is_object { "".into() } else { String::from_utf8_lossy(&body) };
            if !is_throttling(head.status, &head.headers, &text) {
                turn.note_good_answer();
                return self.interpret(&request, head, &text, body.clone());
            }
            let delay = turn.note_throttling(&head.headers, refusals);
            if began.elapsed() + delay > THROTTLING_PATIENCE {
                let message = format!("the store has asked to slow down for {}s", began.elapsed().as_secs());
                return Err(HttpError::new_boxed(HttpErrorKind::Unknown, message.into()));
            }
            refusals += 1;
            note_progress();
            // The turn is kept meanwhile, or the next request in line would take the place of this one.
            sleep(delay).await;
        }
    }
}

impl Transport {
    fn interpret(
        &self,
        request: &HttpRequest,
        mut head: Parts,
        text: &str,
        body: Bytes,
    ) -> Result<HttpResponse, HttpError> {
        let set_back = |setback: Setback| Err(HttpError::new(HttpErrorKind::Unknown, setback));
        let code = element(text, "Code");
        if let Some(region) = self.other_region(&head, text) {
            return set_back(Setback::Region(region));
        }
        if code == Some("RequestTimeout") {
            // S3 gives status 400 for an upload that has paused, and means it to be sent again.
            head.status = StatusCode::REQUEST_TIMEOUT;
        } else if head.status == StatusCode::NOT_IMPLEMENTED {
            // The client would send it again, as after any other 5xx.
            head.status = StatusCode::BAD_REQUEST;
        } else if lists(request) && !head.status.is_server_error() && code != Some("NoSuchBucket") {
            if !head.status.is_success() || !listing::is_listing(text) {
                let quoted: String = text.chars().take(QUOTED_LETTERS).collect();
                return set_back(Setback::NoListing(format!("{} {quoted}", head.status)));
            }
            if !listing::leads_on(text, parameter(request, "continuation-token").as_deref()) {
                let message =
                    "the listing breaks off without a token for its next page, so the store lacks ListObjectsV2";
                return Err(HttpError::new_boxed(HttpErrorKind::Unknown, message.into()));
            }
            if let Some(name) = element(text, "Name") {
                self.idle.observed.bucket_name.get_or_init(|| name.to_owned());
            }
            return Ok(HttpResponse::from_parts(head, listing::without_strays(text).into()));
        } else if assembles(request) && head.status.is_success() && text.contains("<Error>") {
            // The status was sent before the work was done.
            let has_lost = matches!(code, Some("PreconditionFailed" | "ConditionalRequestConflict"));
            head.status = if has_lost { StatusCode::PRECONDITION_FAILED } else { StatusCode::INTERNAL_SERVER_ERROR };
        }
        // The client insists on these two headers, which a gateway can drop.
        if request.method() == Method::GET {
            head.headers.insert(CONTENT_LENGTH, body.len().into());
        } else if request.method() == Method::PUT && request.uri().query().is_none() {
            head.headers.entry(ETAG).or_insert(HeaderValue::from_static("\"\""));
        }
        Ok(HttpResponse::from_parts(head, body.into()))
    }

    /// The bucket's region, if the answer turns the request down for having gone to another.
    fn other_region(&self, head: &Parts, text: &str) -> Option<String> {
        let named = head.headers.get("x-amz-bucket-region").and_then(|region| region.to_str().ok());
        let region = named.or_else(|| element(text, "Region")).filter(|region| check_region(region).is_ok())?;
        let is_wrong =
            head.status.is_redirection() || (head.status == StatusCode::BAD_REQUEST && region != self.region);
        is_wrong.then(|| region.to_owned())
    }
}

fn parameter(request: &HttpRequest, name: &str) -> Option<String> {
    let mut pairs = url::form_urlencoded::parse(request.uri().query()?.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

fn lists(request: &HttpRequest) -> bool {
    parameter(request, "list-type").is_some()
}

/// A signature need not cover these headers, so they can be added to a signed request.
fn add_condition(request: &mut HttpRequest) -> Result<(), HttpError> {
    let (name, value) = match CONDITION.try_get() {
        Ok(PutMode::Create) if assembles(request) => (IF_NONE_MATCH, "*".to_owned()),
        Ok(PutMode::Update(version)) if assembles(request) => (IF_MATCH, version.e_tag.unwrap_or_default()),
        _ => return Ok(()),
    };
    let value = value.parse().map_err(|cause| HttpError::new(HttpErrorKind::Unknown, cause))?;
    request.headers_mut().insert(name, value);
    Ok(())
}

/// A server resets connections that it finds idle, and the client would not send a conditional write again after
/// that. It does so after a 500, so every caller is ready for a write that lands twice.
fn resend_if_interrupted(error: HttpError) -> HttpError {
    if error.kind() == HttpErrorKind::Interrupted { HttpError::new(HttpErrorKind::Request, error) } else { error }
}
