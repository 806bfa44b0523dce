//! The wall clock and the random source. Both are passed in, so that a simulated run replays from its seed.
//! Waiting and measuring use tokio's clock, which a simulation pauses.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use rand::rngs::{SysRng, Xoshiro256PlusPlus};
use rand::{Rng, SeedableRng};

use crate::{Error, Result};

/// The time of day, for what is stored or compared with stored times. It may jump.
pub trait Clock: Send + Sync {
    /// Time since the Unix epoch.
    fn now(&self) -> Duration;

    /// Nanoseconds since the Unix epoch, or `u64::MAX` if there are more.
    fn now_nanos(&self) -> u64 {
        u64::try_from(self.now().as_nanos()).unwrap_or(u64::MAX)
    }
}

/// The machine's own clock. A time before the Unix epoch reads as zero.
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Duration {
        SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
    }
}

/// A shared stream of random numbers, for unique names and jitter.
#[derive(Clone)]
pub struct Entropy(Arc<Mutex<Xoshiro256PlusPlus>>);

impl Entropy {
    /// A stream that is the same in every run with this seed.
    pub fn seeded(seed: u64) -> Entropy {
        Entropy(Arc::new(Mutex::new(Xoshiro256PlusPlus::seed_from_u64(seed))))
    }

    /// A stream seeded by the operating system, so that no two processes share it.
    pub fn from_system() -> Result<Entropy> {
        let generator = Xoshiro256PlusPlus::try_from_rng(&mut SysRng)
            .map_err(|cause| Error::io("read", "the system's random source", cause))?;
        Ok(Entropy(Arc::new(Mutex::new(generator))))
    }

    /// The next 64 bits, which are not fit for secrets.
    pub fn draw(&self) -> u64 {
        self.0.lock().next_u64()
    }

    /// A number in `[0, 1)`.
    pub fn fraction(&self) -> f64 {
        (self.draw() >> 11) as f64 / (1u64 << 53) as f64
    }
}
