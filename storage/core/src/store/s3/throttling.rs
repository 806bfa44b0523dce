//! Slows down when the store asks for it. The number of requests under way is halved by each such answer, and grows
//! back by one for each round of good ones.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::explain::element;

/// R2 takes one write a second to a key, and Google Cloud Storage about the same.
const FIRST_DELAY: Duration = Duration::from_secs(1);
const LONGEST_DELAY: Duration = Duration::from_secs(16);
/// Well within the default `stall_timeout`.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(120);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
const CODES: [&str; 6] =
    ["SlowDown", "SlowDownRead", "SlowDownWrite", "RequestLimitExceeded", "Throttling", "TooManyRequests"];

/// Whether the store works, and asks to be given time. The code can come with status 200, when an object is assembled.
pub(super) fn is_throttling(status: StatusCode, headers: &HeaderMap, body: &str) -> bool {
    status == StatusCode::TOO_MANY_REQUESTS
        || (status == StatusCode::SERVICE_UNAVAILABLE && headers.contains_key("retry-after"))
        || element(body, "Code").is_some_and(|code| CODES.contains(&code))
}

/// The wait that the answer asks for, in seconds or as a date.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name: &str| headers.get(name)?.to_str().ok();
    let date = |name: &str| httpdate::parse_http_date(text(name)?).ok();
    match text("retry-after")?.trim().parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => date("retry-after")?.duration_since(date("date").unwrap_or_else(SystemTime::now)).ok(),
    }
}

#[derive(Debug)]
pub(super) struct Window {
    permits: Arc<Semaphore>,
    widest: usize,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    width: usize,
    /// Permits that are out, and are not to come back because the window has shrunk.
    surplus: usize,
    under_way: usize,
    good_answers: usize,
    turns: u64,
    /// Requests up to this turn were sent before the last halving, so their answers are no news.
    halved_at_turn: u64,
    warned_at: Option<Instant>,
}

/// The right to have one request under way.
pub(super) struct Turn {
    window: Arc<Window>,
    permit: Option<OwnedSemaphorePermit>,
    number: u64,
}

impl Window {
    pub fn new(widest: usize) -> Arc<Window> {
        let state = Mutex::new(State { width: widest, ..State::default() });
        Arc::new(Window { permits: Arc::new(Semaphore::new(widest)), widest, state })
    }

    pub async fn turn(self: &Arc<Window>) -> Turn {
        let permit = self.permits.clone().acquire_owned().await.ok();
        let mut state = self.state.lock();
        state.under_way += 1;
        state.turns += 1;
        Turn { window: self.clone(), permit, number: state.turns }
    }
}

impl Turn {
    pub fn note_good_answer(&self) {
        let mut state = self.window.state.lock();
        state.good_answers += 1;
        if state.good_answers < state.width || state.width == self.window.widest {
            return;
        }
        state.good_answers = 0;
        state.width += 1;
        match state.surplus {
            0 => self.window.permits.add_permits(1),
            _ => state.surplus -= 1,
        }
    }

    /// Returns how long to wait before the request is sent again, after `earlier` such answers to it.
    pub fn note_throttling(&self, headers: &HeaderMap, earlier: u32) -> Duration {
        let mut state = self.window.state.lock();
        // A lone request has met a limit on its key, which says nothing of the store's.
        if self.number > state.halved_at_turn && state.under_way > 1 {
            let width = (state.width.min(state.under_way) / 2).max(1);
            let cut = state.width - width;
            state.surplus += cut - self.window.permits.forget_permits(cut);
            state.width = width;
            state.halved_at_turn = state.turns;
        }
        state.good_answers = 0;
        if earlier > 0 && state.warned_at.is_none_or(|time| time.elapsed() > WARNING_INTERVAL) {
            state.warned_at = Some(Instant::now());
            tracing::warn!(requests_at_once = state.width, "the store asks to slow down; waiting and trying again");
        }
        let backoff = (FIRST_DELAY * 2u32.pow(earlier.min(8))).min(LONGEST_DELAY);
        let delay = retry_after(headers).unwrap_or_default().clamp(backoff, LONGEST_RETRY_AFTER);
        // Spreads the requests that were turned down together.
        delay + backoff / 32 * (1 + self.number % 16) as u32
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut state = self.window.state.lock();
        state.under_way -= 1;
        if let Some(permit) = self.permit.take()
            && state.surplus > 0
        {
            state.surplus -= 1;
            permit.forget();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn all_turns(window: &Arc<Window>) -> Vec<Turn> {
        std::iter::from_fn(|| window.turn().now_or_never()).collect()
    }

    fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
        pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    #[test]
    fn a_round_of_refusals_halves_the_window_once_and_good_answers_restore_it() {
        let window = Window::new(16);
        for expected in [16, 8, 4, 2, 1, 1] {
            let turns = all_turns(&window);
            assert_eq!(turns.len(), expected);
            for turn in &turns {
                turn.note_throttling(&HeaderMap::new(), 0);
            }
        }
        for expected in (1..=16).chain([16]) {
            let turns = all_turns(&window);
            assert_eq!(turns.len(), expected);
            turns.iter().for_each(Turn::note_good_answer);
        }
    }

    #[test]
    fn a_limit_on_one_key_leaves_the_window_alone() {
        let window = Window::new(16);
        window.turn().now_or_never().unwrap().note_throttling(&HeaderMap::new(), 0);
        assert_eq!(all_turns(&window).len(), 16);
    }

    #[test]
    fn the_wait_is_at_least_a_second_and_what_the_store_asks_for() {
        let dated = [("date", "Wed, 21 Oct 2026 07:28:00 GMT"), ("retry-after", "Wed, 21 Oct 2026 07:28:40 GMT")];
        let turn = Window::new(1).turn().now_or_never().unwrap();
        let seconds = |pairs: &[_], earlier| turn.note_throttling(&headers(pairs), earlier).as_secs();
        assert_eq!([seconds(&[], 0), seconds(&[], 2), seconds(&[("retry-after", "0")], 0)], [1, 4, 1]);
        assert_eq!([seconds(&[("retry-after", "7")], 0), seconds(&dated, 0)], [7, 40]);
        assert_eq!(seconds(&[("retry-after", "99999999999")], 0), 120);
    }
}
