//! How often a job is asked whether it has ended.

use std::time::Duration;

use crate::runtime::Runtime;

const FIRST: Duration = Duration::from_millis(100);
const SHORTEST_LIMIT: Duration = Duration::from_millis(250);
const LONGEST: Duration = Duration::from_secs(15);

/// Delays that double, with jitter, but add no more than a quarter of a second, or a tenth, to a job's time.
#[derive(Debug)]
pub struct Polling {
    runtime: Runtime,
    delay: Duration,
    waited: Duration,
}

impl Polling {
    pub fn new(runtime: Runtime) -> Self {
        Self { runtime, delay: FIRST, waited: Duration::ZERO }
    }

    pub async fn wait(&mut self) {
        tokio::time::sleep(self.runtime.jitter(self.delay)).await;
        self.waited += self.delay;
        self.delay = (self.delay * 2).min((self.waited / 10).clamp(SHORTEST_LIMIT, LONGEST));
    }
}
