//! The wall clock and the random source. Both are passed in, so that a simulated run replays from its seed.
//! Waiting and measuring use tokio's clock, which a simulation pauses.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use rand::rngs::{SysRng, Xoshiro256PlusPlus};
use rand::{Rng, SeedableRng};

use crate::{Error, Result};

pub trait Clock: Send + Sync {
    /// Time since the Unix epoch.
    fn now(&self) -> Duration;

    fn now_nanos(&self) -> u64 {
        u64::try_from(self.now().as_nanos()).unwrap_or(u64::MAX)
    }
}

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
    pub fn seeded(seed: u64) -> Entropy {
        Entropy(Arc::new(Mutex::new(Xoshiro256PlusPlus::seed_from_u64(seed))))
    }

    pub fn from_system() -> Result<Entropy> {
        let generator = Xoshiro256PlusPlus::try_from_rng(&mut SysRng)
            .map_err(|cause| Error::io("read", "the system's random source", cause))?;
        Ok(Entropy(Arc::new(Mutex::new(generator))))
    }

    pub fn draw(&self) -> u64 {
        self.0.lock().next_u64()
    }

    /// A number in `[0, 1)`.
    pub fn fraction(&self) -> f64 {
        (self.draw() >> 11) as f64 / (1u64 << 53) as f64
    }
}
