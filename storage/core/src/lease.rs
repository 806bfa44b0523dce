//! A lease on one dataset, so that two daemons do not do the same work. Only the pointer's CAS protects data: a
//! lease that is held twice wastes work and nothing more.
//!
//! Two machines' clocks may be hours apart. So a daemon takes a lease over when it has itself watched it go unrenewed
//! for its whole length, whatever time the lease names.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::process::Process;
use crate::{Clock, Entropy, Error, Key, Result, Store, Swap, document};

/// Clocks that differ by no more than this count as agreeing.
const USUAL_SKEW: Duration = Duration::from_secs(5);
/// How often a command looks at a lease that it watches.
const WATCH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Claim {
    owner: String,
    /// By the owner's clock.
    expires_at_ms: u64,
    /// Zero once the lease has been given back. The first release does not write this.
    #[serde(default)]
    duration_ms: Option<u64>,
    /// Lets a restarted daemon see that its predecessor is dead, without waiting for the expiry.
    #[serde(default)]
    process: Option<Process>,
}

/// Who takes leases.
#[derive(Clone)]
pub struct Owner {
    name: String,
    pub(crate) process: Option<Process>,
}

impl Owner {
    /// An owner that is tied to no process, so that others cannot see when it has died.
    pub fn named(name: String) -> Owner {
        Owner { name, process: None }
    }

    /// An owner named by host, process id and a random suffix. Others on this machine can see when it has died.
    pub fn this_process(entropy: &Entropy) -> Owner {
        let (host, id) = (rustix::system::uname().nodename().to_string_lossy().into_owned(), std::process::id());
        Owner { name: format!("{host}:{id}:{:08x}", entropy.draw() as u32), process: Process::this() }
    }
}

/// Who has a lease.
#[derive(Clone, Debug, PartialEq)]
pub enum LeaseState {
    /// We do.
    Held,
    /// Another process does.
    Elsewhere {
        /// Its name.
        owner: String,
        /// How long it has left, unless it renews.
        remaining: Duration,
    },
}

/// The content that the lease had at our latest look, and since when we have seen no other.
struct Sighting {
    content: Bytes,
    since: Instant,
    /// Its expiry is past, or further off than its length allows: nobody renews it, or the clocks disagree.
    is_doubtful: bool,
}

/// One process's handle on the lease of one Ref.
#[derive(Clone)]
pub struct Lease {
    store: Store,
    key: Key,
    owner: Owner,
    clock: Arc<dyn Clock>,
    entropy: Entropy,
    /// Locked for the length of each call, so that a slow renewal cannot undo a release.
    sighting: Arc<Mutex<Option<Sighting>>>,
}

impl Lease {
    /// A handle that has not looked at the store yet.
    pub fn new(store: &Store, ref_name: &str, owner: &Owner, clock: Arc<dyn Clock>, entropy: Entropy) -> Result<Lease> {
        Ok(Lease {
            store: store.clone(),
            key: Key::new(format!("compactd/leases/{ref_name}.json"))?,
            owner: owner.clone(),
            clock,
            entropy,
            sighting: Arc::default(),
        })
    }

    /// The same handle, over a new connection to the same store.
    pub fn through(&self, store: &Store) -> Lease {
        Lease { store: store.clone(), ..self.clone() }
    }

    /// Takes or renews the lease for `duration` from now, unless someone else has it.
    pub async fn hold(&self, duration: Duration) -> Result<LeaseState> {
        self.try_to_hold(duration, &mut *self.sighting.lock().await).await
    }

    /// As [`Lease::hold`], for a command that asks once. If the clock cannot tell whether the holder lives, this
    /// watches the lease until it is renewed or has run out.
    pub async fn hold_for_command(&self, duration: Duration) -> Result<LeaseState> {
        let mut sighting = self.sighting.lock().await;
        let mut first_seen = None;
        loop {
            let state = self.try_to_hold(duration, &mut sighting).await?;
            let (LeaseState::Elsewhere { remaining, .. }, Some(seen)) = (&state, &*sighting) else { return Ok(state) };
            let was_renewed = *first_seen.get_or_insert(seen.since) != seen.since;
            if was_renewed || !seen.is_doubtful {
                return Ok(state);
            }
            sleep(WATCH_INTERVAL.min(*remaining)).await;
        }
    }

    /// Whether the lease names another process, which has not given it back. This writes nothing.
    pub async fn is_claimed_by_another(&self) -> Result<bool> {
        let Some(stored) = self.store.get(&self.key, document::MAX_BYTES).await? else { return Ok(false) };
        let mut sighting = self.sighting.lock().await;
        Ok(self.other_holder(&stored.bytes, Duration::MAX, &mut sighting).is_some())
    }

    /// Lets the lease expire now, if it is ours.
    pub async fn release(&self) -> Result<()> {
        let _one_call_at_a_time = self.sighting.lock().await;
        let Some(stored) = self.store.get(&self.key, document::MAX_BYTES).await? else { return Ok(()) };
        if self.decode(&stored.bytes).is_none_or(|claim| claim.owner != self.owner.name) {
            return Ok(());
        }
        let lock = self.store.lock_directory_of(&self.key).await?;
        match self.store.swap(&lock, &self.key, Some(&stored), &self.encode(Duration::ZERO)?).await? {
            Swap::Done | Swap::Rejected => Ok(()),
            Swap::Unknown(error) => Err(error),
        }
    }

    async fn try_to_hold(&self, duration: Duration, sighting: &mut Option<Sighting>) -> Result<LeaseState> {
        self.store.check_conditional_writes(&self.entropy).await?;
        // After a swap that did not clearly land, the second look tells who has the lease.
        let mut doubt = Error::io("write", &self.key, "the lease keeps changing");
        for _ in 0..2 {
            let stored = self.store.get(&self.key, document::MAX_BYTES).await?;
            if let Some(stored) = &stored
                && let Some(elsewhere) = self.other_holder(&stored.bytes, duration, sighting)
            {
                return Ok(elsewhere);
            }
            // Only now, since the lock may need space, and a full disk must not hide another holder.
            let lock = self.store.lock_directory_of(&self.key).await?;
            match self.store.swap(&lock, &self.key, stored.as_ref(), &self.encode(duration)?).await? {
                Swap::Done => return Ok(LeaseState::Held),
                Swap::Rejected => {}
                Swap::Unknown(error) => doubt = error,
            }
        }
        Err(doubt)
    }

    /// The other process whose claim `content` is, unless that claim is over.
    fn other_holder(
        &self,
        content: &Bytes,
        own_duration: Duration,
        sighting: &mut Option<Sighting>,
    ) -> Option<LeaseState> {
        let claim = self.decode(content)?;
        if claim.owner == self.owner.name || claim.process.as_ref().is_some_and(Process::is_known_to_be_dead) {
            return None;
        }
        let length = claim.duration_ms.map(Duration::from_millis);
        let left_by_clock = Duration::from_millis(claim.expires_at_ms).saturating_sub(self.clock.now());
        sighting.take_if(|seen| seen.content != *content);
        let seen = sighting.get_or_insert_with(|| Sighting {
            content: content.clone(),
            since: Instant::now(),
            is_doubtful: length
                .is_some_and(|length| left_by_clock.is_zero() || left_by_clock > length.saturating_add(USUAL_SKEW)),
        });
        let mut remaining = length.unwrap_or(own_duration).saturating_sub(seen.since.elapsed());
        // Without a length, only the expiry tells a lease that was given back.
        if length.is_none() {
            remaining = remaining.min(left_by_clock);
        }
        (!remaining.is_zero()).then_some(LeaseState::Elsewhere { owner: claim.owner, remaining })
    }

    /// An unreadable lease is nobody's; otherwise it would stop all work for good.
    fn decode(&self, content: &[u8]) -> Option<Claim> {
        document::decode(&self.key, content).ok()
    }

    fn encode(&self, duration: Duration) -> Result<Vec<u8>> {
        document::encode(&Claim {
            owner: self.owner.name.clone(),
            expires_at_ms: (self.clock.now() + duration).as_millis() as u64,
            duration_ms: Some(duration.as_millis() as u64),
            process: self.owner.process.clone(),
        })
    }
}

#[cfg(test)]
mod tests {
    use object_store::memory::InMemory;

    use super::*;
    use crate::{Location, StoreOptions};

    const LENGTH: Duration = Duration::from_secs(30);
    const NOON: u64 = 1_800_000_000;
    const HOURS_9: u64 = 9 * 3600;

    struct SkewedClock(Instant, Duration);

    impl Clock for SkewedClock {
        fn now(&self) -> Duration {
            self.1 + self.0.elapsed()
        }
    }

    fn leases(first_clock: u64) -> [Lease; 2] {
        let store = Store::over(Location::Directory("/".into()), Arc::new(InMemory::new()), &StoreOptions::default());
        [("first", first_clock), ("second", NOON)].map(|(name, seconds)| {
            let clock = Arc::new(SkewedClock(Instant::now(), Duration::from_secs(seconds)));
            Lease::new(&store, "main", &Owner::named(name.to_owned()), clock, Entropy::seeded(seconds)).unwrap()
        })
    }

    #[tokio::test(start_paused = true)]
    async fn a_lease_lasts_while_it_is_renewed_and_one_length_more_whatever_the_clocks_say() {
        for clock in [NOON - HOURS_9, NOON, NOON + HOURS_9] {
            let [first, second] = leases(clock);
            for _ in 0..9 {
                assert_eq!(first.hold(LENGTH).await.unwrap(), LeaseState::Held);
                assert_ne!(second.hold(LENGTH).await.unwrap(), LeaseState::Held);
                sleep(LENGTH / 3).await;
            }
            sleep(LENGTH * 2 / 3).await;
            assert_eq!(second.hold(LENGTH).await.unwrap(), LeaseState::Held);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_lease_that_was_given_back_is_free_at_once() {
        let [first, second] = leases(NOON + HOURS_9);
        first.hold(LENGTH).await.unwrap();
        second.release().await.unwrap();
        assert_ne!(second.hold(LENGTH).await.unwrap(), LeaseState::Held);
        first.release().await.unwrap();
        assert_eq!(second.hold(LENGTH).await.unwrap(), LeaseState::Held);
    }

    #[tokio::test(start_paused = true)]
    async fn a_command_watches_only_a_lease_that_the_clock_cannot_judge() {
        let cases = [(NOON, false, Duration::ZERO), (NOON + HOURS_9, true, LENGTH), (NOON - HOURS_9, true, LENGTH)];
        for (clock, is_taken, wait) in cases {
            let ([first, second], start) = (leases(clock), Instant::now());
            first.hold(LENGTH).await.unwrap();
            let state = second.hold_for_command(LENGTH).await.unwrap();
            assert_eq!((state == LeaseState::Held, start.elapsed()), (is_taken, wait));
        }
    }
}
