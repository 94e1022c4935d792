//! The clock, random numbers and threads. The simulation supplies its own, so that a seed replays a run.

mod allocator;
mod single_flight;

use std::fmt::Debug;
use std::hash::{BuildHasher, RandomState};
use std::num::NonZero;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::BoxFuture;
use jiff::Timestamp;

pub use allocator::use_one_arena;
pub use single_flight::SingleFlight;

pub trait Clock: Debug + Send + Sync {
    fn now(&self) -> Timestamp;
}

/// A way to run work that blocks, such as the converter, beside async tasks.
pub trait BlockingPool: Debug + Send + Sync {
    /// Starts `work` now, or at the latest when the returned future is first polled.
    fn spawn(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()>;

    /// How many chunks a queue to or from such work must hold so that neither end waits for ever.
    fn queue_length(&self) -> usize;

    /// How many threads a piece of work may use.
    fn cores(&self) -> usize;
}

#[derive(Debug)]
struct System;

impl Clock for System {
    fn now(&self) -> Timestamp {
        Timestamp::now()
    }
}

impl BlockingPool for System {
    fn spawn(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        tokio::task::spawn_blocking(work).map(drop).boxed()
    }

    fn queue_length(&self) -> usize {
        4
    }

    fn cores(&self) -> usize {
        cores()
    }
}

#[derive(Clone, Debug)]
pub struct Runtime {
    clock: Arc<dyn Clock>,
    pool: Arc<dyn BlockingPool>,
    rng: Arc<Mutex<fastrand::Rng>>,
}

impl Runtime {
    pub fn new(clock: Arc<dyn Clock>, pool: Arc<dyn BlockingPool>, seed: u64) -> Self {
        Self { clock, pool, rng: Arc::new(Mutex::new(fastrand::Rng::with_seed(seed))) }
    }

    pub fn system() -> Self {
        // `RandomState` is keyed by the operating system; fastrand's own seed is only the time.
        Self::new(Arc::new(System), Arc::new(System), RandomState::new().hash_one(std::process::id()))
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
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

    /// A random index into `length` items.
    pub fn index(&self, length: usize) -> usize {
        lock(&self.rng).usize(..length)
    }

    /// Runs `work` in the [`BlockingPool`]. The result is `None` if it panicked.
    pub fn spawn_blocking<T, W>(&self, work: W) -> impl Future<Output = Option<T>> + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce() -> T + Send + 'static,
    {
        let (sender, result) = oneshot::channel();
        let running = self.pool.spawn(Box::new(move || drop(sender.send(work()))));
        running.then(|()| result.map(Result::ok))
    }

    /// See [`BlockingPool::queue_length`].
    pub fn queue_length(&self) -> usize {
        self.pool.queue_length()
    }

    pub fn cores(&self) -> usize {
        self.pool.cores()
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
