//! Time-outs that count only the time in which a request moves nothing.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use object_store::PutPayload;
use object_store::client::{HttpClient, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody};
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::throttling::Turn;
use crate::store::observed::Observed;
use crate::store::progress::note_progress;

/// An upload's progress is seen in pieces of this size.
const PIECE: usize = 64 << 10;
/// What has been handed to a socket can lie in buffers for long, unseen. It is taken to leave them at this many bytes
/// a second. A peer that is gone is noticed sooner, by TCP.
const SLOWEST_LINK: u64 = 16 << 10;
/// A store may be silent for this long while it copies an object or joins its parts.
const ASSEMBLY: Duration = Duration::from_secs(240);
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct IdleLimit {
    pub limit: Duration,
    pub observed: Arc<Observed>,
    /// The bytes of all uploads under way, which share the link.
    pub uploading: AtomicU64,
}

fn timed_out(idle: Duration) -> HttpError {
    HttpError::new_boxed(HttpErrorKind::Timeout, format!("timed out: nothing has moved for {}s", idle.as_secs()).into())
}

/// A piece of a request's body. The HTTP client drops it once the socket has taken it.
struct Piece(Bytes, Arc<AtomicU64>);

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.1.fetch_add(1, Relaxed);
    }
}

/// Counts an upload among those under way.
struct UnderWay<'a>(&'a AtomicU64, u64);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl IdleLimit {
    /// Sends a request, and waits for the head of the answer. `turn` ends with the answer's body.
    pub async fn exchange(
        &self,
        network: &HttpClient,
        mut request: HttpRequest,
        turn: Arc<Turn>,
    ) -> Result<HttpResponse, HttpError> {
        let (len, pieces_sent) = (request.body().content_length() as u64, Arc::<AtomicU64>::default());
        if len > PIECE as u64 {
            let mut pieces = Vec::new();
            while let Some(frame) = request.body_mut().frame().await {
                let bytes = frame?.into_data().unwrap_or_default();
                let piece = |piece| Bytes::from_owner(Piece(bytes.slice_ref(piece), pieces_sent.clone()));
                pieces.extend(bytes.chunks(PIECE).map(piece));
            }
            *request.body_mut() = PutPayload::from_iter(pieces).into();
        }
        self.uploading.fetch_add(len, Relaxed);
        let _under_way = UnderWay(&self.uploading, len);

        let mut patience = if assembles(&request) { self.limit.max(ASSEMBLY) } else { self.limit };
        let (mut answer, mut moved_at) = (std::pin::pin!(network.execute(request)), Instant::now());
        loop {
            if let Ok(answer) = timeout(LOOK_INTERVAL, &mut answer).await {
                let (head, body) = answer?.into_parts();
                let body =
                    IdleBody { body, limit: patience, observed: self.observed.clone(), waiting: None, _turn: turn };
                return Ok(HttpResponse::from_parts(head, HttpResponseBody::new(body)));
            }
            if len > 0 {
                patience = patience.max(self.limit + Duration::from_secs(self.uploading.load(Relaxed) / SLOWEST_LINK));
            }
            if pieces_sent.swap(0, Relaxed) > 0 {
                moved_at = Instant::now();
                self.observed.note_movement();
                note_progress();
            } else if moved_at.elapsed() >= patience {
                return Err(timed_out(patience));
            }
        }
    }
}

/// Whether the request has the store make an object out of what it holds already.
pub(super) fn assembles(request: &HttpRequest) -> bool {
    let completes =
        request.method() == "POST" && request.uri().query().is_some_and(|query| query.contains("uploadId="));
    completes || request.headers().contains_key("x-amz-copy-source")
}

struct IdleBody {
    body: HttpResponseBody,
    limit: Duration,
    observed: Arc<Observed>,
    /// Runs only while the reader waits, since a reader that pauses is no fault of the link.
    waiting: Option<Pin<Box<Sleep>>>,
    _turn: Arc<Turn>,
}

impl Body for IdleBody {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) {
            self.waiting = None;
            self.observed.note_movement();
            note_progress();
            return Poll::Ready(frame);
        }
        let limit = self.limit;
        ready!(self.waiting.get_or_insert_with(|| Box::pin(sleep(limit))).as_mut().poll(context));
        Poll::Ready(Some(Err(timed_out(limit))))
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
