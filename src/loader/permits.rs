//! Limits how many files a process reads at once, and shares that limit fairly between tables.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::sleep;

use crate::runtime::lock;
use crate::schema::TableId;
use crate::store::{self, ByteStream};

/// In bytes a second, read and written together. A transfer that is slower gives way to another table.
const SLOW: u64 = 1 << 20;
/// A download that is slower than this gives way to its own table too.
const STALLED: u64 = 64 << 10;

/// A table first waits for its own limit, and then joins the one queue of all tables. So however
/// many files it has, only a few of them stand before another table's.
pub(super) struct Permits {
    all: Semaphore,
    per_table: usize,
    /// Is notified when a file has to wait.
    queued: Notify,
    tables: Mutex<BTreeMap<TableId, Arc<TableQueue>>>,
}

struct TableQueue {
    permits: Arc<Semaphore>,
    /// Each file that waits has a clone: of the first always, and of the second while it is in the queue of all tables.
    waiting: Arc<()>,
    waiting_for_all: Arc<()>,
}

pub(super) struct Permit<'a> {
    permits: &'a Permits,
    table: Arc<TableQueue>,
    _held: (Option<OwnedSemaphorePermit>, Option<SemaphorePermit<'a>>),
}

impl Permits {
    pub fn new(all: usize, per_table: usize) -> Self {
        Self { all: Semaphore::new(all), per_table, queued: Notify::new(), tables: Mutex::default() }
    }

    fn is_exhausted_for(&self, table: &TableQueue) -> bool {
        self.all.available_permits() == 0 || table.permits.available_permits() == 0
    }

    pub async fn acquire(&self, table: &TableId) -> Permit<'_> {
        let new = || {
            let permits = Arc::new(Semaphore::new(self.per_table));
            Arc::new(TableQueue { permits, waiting: Arc::default(), waiting_for_all: Arc::default() })
        };
        let table = Arc::clone(lock(&self.tables).entry(table.clone()).or_insert_with(new));
        let _waiting = Arc::clone(&table.waiting);
        if self.is_exhausted_for(&table) {
            self.queued.notify_waiters();
        }
        let own = Arc::clone(&table.permits).acquire_owned().await.ok();
        let _waiting_for_all = Arc::clone(&table.waiting_for_all);
        Permit { permits: self, _held: (own, self.all.acquire().await.ok()), table }
    }
}

impl Permit<'_> {
    /// Returns once a transfer has been slow for a whole `period`, while other files wait for its permit.
    pub async fn should_give_way(&self, progress: &Progress, period: Duration) {
        loop {
            let queued = self.permits.queued.notified();
            if !self.permits.is_exhausted_for(&self.table) {
                queued.await;
            }
            let before = progress.bytes.load(Relaxed);
            sleep(period).await;
            let speed = (progress.bytes.load(Relaxed) - before) / period.as_secs();
            let (downloads, uploads) =
                (progress.awaits_download.load(Relaxed), progress.awaits_upload.load(Relaxed));
            let is_stalled = downloads && speed < STALLED;
            let is_other = |queue: &&Arc<TableQueue>| !Arc::ptr_eq(queue, &self.table);
            let others_wait = || {
                lock(&self.permits.tables)
                    .values()
                    .filter(is_other)
                    .any(|queue| Arc::strong_count(&queue.waiting_for_all) > 1)
            };
            // Work that waits for memory keeps its permit: its thread would go on waiting all the same.
            let is_slow = (downloads || uploads) && speed < SLOW;
            if (is_stalled && Arc::strong_count(&self.table.waiting) > 1) || (is_slow && others_wait()) {
                return;
            }
        }
    }
}

/// How far the work under a permit has come.
#[derive(Default)]
pub(super) struct Progress {
    bytes: AtomicU64,
    awaits_download: AtomicBool,
    awaits_upload: AtomicBool,
}

impl Progress {
    fn add(&self, bytes: usize) {
        self.bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// Runs `send`, which blocks until the upload has room for so many `bytes`.
    pub fn uploading<T>(&self, bytes: usize, send: impl FnOnce() -> T) -> T {
        self.awaits_upload.store(true, Relaxed);
        let sent = send();
        self.awaits_upload.store(false, Relaxed);
        self.add(bytes);
        sent
    }

    /// Opens a download, whose bytes count as progress.
    pub async fn download(
        self: &Arc<Self>,
        open: impl Future<Output = store::Result<ByteStream>>,
    ) -> store::Result<ByteStream> {
        self.awaits_download.store(true, Relaxed);
        open.await.map(|download| self.watch(download))
    }

    fn watch(self: &Arc<Self>, mut download: ByteStream) -> ByteStream {
        let progress = Arc::clone(self);
        stream::poll_fn(move |context| {
            let polled = download.poll_next_unpin(context);
            progress.awaits_download.store(polled.is_pending(), Relaxed);
            polled.map_ok(|chunk| {
                progress.add(chunk.len());
                chunk
            })
        })
        .boxed()
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::time::timeout;

    use super::*;

    const PERIOD: Duration = Duration::from_secs(10);

    fn table(name: &str) -> TableId {
        TableId::new("d", name)
    }

    #[tokio::test]
    async fn a_table_with_many_files_is_passed_by_one_with_a_few() {
        let (permits, many, few) = (Permits::new(2, 2), table("many"), table("few"));
        let (first, _second) = (permits.acquire(&many).await, permits.acquire(&many).await);
        let (mut third, mut other) = (Box::pin(permits.acquire(&many)), Box::pin(permits.acquire(&few)));
        assert!((&mut third).now_or_never().is_none() && (&mut other).now_or_never().is_none());
        drop(first);
        assert!((&mut third).now_or_never().is_none() && (&mut other).now_or_never().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn only_slow_work_gives_way_and_only_if_someone_waits() {
        let cases = [
            (None, 0, false),
            (Some("b"), 0, true),
            (Some("b"), SLOW, false),
            (Some("a"), STALLED, false),
            (Some("a"), 0, true),
        ];
        for (waiter, speed, expected) in cases {
            let (permits, progress) = (Permits::new(1, 1), Arc::new(Progress::default()));
            let permit = permits.acquire(&table("a")).await;
            let waiting = async {
                if let Some(name) = waiter {
                    permits.acquire(&table(name)).await;
                }
            };
            let chunks = stream::repeat(())
                .then(move |()| sleep(PERIOD / 100).map(move |()| Ok(vec![0; speed as usize / 8].into())));
            let work = futures::future::join(waiting, progress.watch(chunks.boxed()).count());
            let gives_way = tokio::select! {
                given = timeout(5 * PERIOD, permit.should_give_way(&progress, PERIOD)) => given.is_ok(),
                _ = work => unreachable!(),
            };
            assert_eq!(gives_way, expected, "{waiter:?} {speed}");
        }
    }
}
