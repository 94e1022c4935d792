//! Virtual time and no threads, so that a run depends on its seed alone.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use jiff::Timestamp;
use tokio::time::Instant;

use crate::runtime::{BlockingPool, Clock, Runtime};

/// Wall time that advances with tokio's paused clock.
#[derive(Clone, Copy, Debug)]
pub struct VirtualClock {
    wall: Timestamp,
    start: Instant,
}

impl VirtualClock {
    pub fn starting_at(wall: Timestamp) -> Self {
        Self { wall, start: Instant::now() }
    }
}

impl Clock for VirtualClock {
    fn now(&self) -> Timestamp {
        self.wall + self.start.elapsed()
    }
}

/// Runs blocking work in the task that awaits it.
#[derive(Debug)]
struct Inline;

impl BlockingPool for Inline {
    fn spawn(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        async { work() }.boxed()
    }

    /// The steps run one after another, so a queue must hold a whole file.
    fn queue_length(&self) -> usize {
        1 << 20
    }

    fn cores(&self) -> usize {
        1
    }
}

pub fn runtime(now: Timestamp, seed: u64) -> Runtime {
    Runtime::new(Arc::new(VirtualClock::starting_at(now)), Arc::new(Inline), seed)
}
