//! Time and chance, behind one handle, so that a simulation can replay a run from its seed.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZero;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

#[derive(Clone, Debug)]
pub struct Host {
    /// In a simulation, the wall time at a point of tokio's virtual time.
    epoch: Option<(Timestamp, Instant)>,
    rng: Arc<Mutex<fastrand::Rng>>,
}

impl Host {
    pub fn real() -> Self {
        // `RandomState` is keyed by the operating system; fastrand's own seed is only the time.
        Self::new(None, RandomState::new().hash_one(std::process::id()))
    }

    #[cfg(test)]
    pub fn simulated(now: Timestamp, seed: u64) -> Self {
        Self::new(Some((now, Instant::now())), seed)
    }

    fn new(epoch: Option<(Timestamp, Instant)>, seed: u64) -> Self {
        Self { epoch, rng: Arc::new(Mutex::new(fastrand::Rng::with_seed(seed))) }
    }

    /// Whether threads are ruled out, because their timing would make runs differ.
    pub fn is_simulated(&self) -> bool {
        self.epoch.is_some()
    }

    pub fn now(&self) -> Timestamp {
        self.epoch.map_or_else(Timestamp::now, |(wall, start)| wall + start.elapsed())
    }

    /// How long it is until `when`; zero if that is past.
    pub fn until(&self, when: Timestamp) -> Duration {
        when.duration_since(self.now()).try_into().unwrap_or_default()
    }

    /// A name that nobody has used, made of characters that suit objects, tables and jobs.
    pub fn fresh_name(&self) -> String {
        format!("{:016x}_{}", lock(&self.rng).u64(..), self.now().as_microsecond())
    }

    /// A random time between half of `most` and all of it.
    pub fn jitter(&self, most: Duration) -> Duration {
        most.mul_f64(0.5 + lock(&self.rng).f64() / 2.0)
    }
}

/// How many threads can run at once, within any limit that the container sets.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZero::get)
}

/// Locks a mutex whose content is valid between any two statements, so that poison means nothing.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
