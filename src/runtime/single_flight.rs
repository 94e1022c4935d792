//! Work that many callers ask for at once, done once.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};

use super::lock;

/// The work under way, by key.
pub struct SingleFlight<K, V>(Arc<Mutex<BTreeMap<K, SharedResult<V>>>>);

/// The result of a piece of work, or `None` if it panicked or the runtime is shutting down.
pub type SharedResult<V> = Shared<BoxFuture<'static, Option<V>>>;

impl<K, V> Default for SingleFlight<K, V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K, V> SingleFlight<K, V>
where
    K: Ord + Clone + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Joins the work under way for `key`, or starts `work`, which then runs to its end even if
    /// every caller stops waiting. Also tells whether `work` was started.
    pub fn join(&self, key: K, work: impl Future<Output = V> + Send + 'static) -> (SharedResult<V>, bool) {
        let mut running = lock(&self.0);
        if let Some(result) = running.get(&key) {
            return (result.clone(), false);
        }
        let (all, own_key) = (Arc::clone(&self.0), key.clone());
        let task = tokio::spawn(async move {
            let result = std::panic::AssertUnwindSafe(work).catch_unwind().await;
            lock(&all).remove(&own_key);
            result.ok()
        });
        let result = task.map(|joined| joined.ok().flatten()).boxed().shared();
        running.insert(key, result.clone());
        (result, true)
    }

    /// Returns once no work is under way.
    pub async fn idle(&self) {
        loop {
            let Some(result) = lock(&self.0).values().next().cloned() else { return };
            result.await;
        }
    }
}
