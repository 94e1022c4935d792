//! What the ledger can tell about a table or a file, in a number of calls that history does not raise.

use std::cmp::Reverse;

use jiff::Timestamp;
use serde::Serialize;

use super::head::{PastBatch, PastReload, Pending, Reload, Work};
use super::markers::Markers;
use super::store::{LedgerStore, RecordKey, all};
use super::{Budget, File, FileKey, HeldEvents, LoadId, Outcome, Receipt, Result, WaitingFolder};
use crate::schema::TableId;
use crate::store::Object;

/// The most receipts that are read for one answer.
const MOST_RECEIPTS: usize = 20;

#[derive(Debug, Serialize)]
pub struct TableStatus {
    pub waiting: usize,
    pub waiting_since: Option<Timestamp>,
    /// The events that `serve --hold` has acknowledged and still has to finish, counting no further than one page.
    pub held: usize,
    /// The job of the batch that is not settled yet.
    pub running: Option<String>,
    /// Why the last job or the held events failed, if nothing has loaded since.
    pub trouble: Option<String>,
    /// The jobs that could start now; `None` if there is no limit.
    pub jobs_left: Option<u32>,
    /// What `jobs_left` refills to.
    #[serde(skip)]
    pub most_jobs_left: u32,
    pub batches: Vec<PastBatch>,
    /// Some of the files that were rejected in whole or in part, the latest first.
    #[serde(skip)]
    pub retriable: Vec<Receipt>,
    /// How many such files there are, counting no further than one page of a listing.
    pub rejected_files: usize,
    pub more_rejected_files: bool,
    /// The folders whose files wait for their `wait_for` marker, the longest-waiting first.
    pub waiting_folders: Vec<WaitingFolder>,
    pub unfinished_reload: Option<Reload>,
    pub last_reload: Option<PastReload>,
}

/// What has become of the uploads of one object.
#[derive(Debug)]
pub struct FileHistory {
    /// The latest first.
    pub receipts: Vec<Receipt>,
    /// The uploads that are staged, and since when.
    pub waiting: Vec<(File, Timestamp)>,
}

/// Reads a table's ledger for a person.
pub struct LedgerReader<'a> {
    table: &'a TableId,
    store: &'a LedgerStore,
    markers: &'a Markers,
}

impl<'a> LedgerReader<'a> {
    pub(super) fn new(table: &'a TableId, store: &'a LedgerStore, markers: &'a Markers) -> Self {
        Self { table, store, markers }
    }

    pub async fn status(&self, budget: Budget, now: Timestamp) -> Result<TableStatus> {
        let (seen, markers, mut retriable) = futures::try_join!(
            self.store.head(),
            self.store.list(RecordKey::Markers),
            self.store.first_page(RecordKey::Retriables)
        )?;
        let (head, held) = (seen.head, HeldEvents::new(self.store.state(), Some(&self.table.to_string())));
        let failing = held.timer().await?.and_then(|timer| timer.failing);
        let jobs_left = budget.jobs.left(head.full_at, now);
        let ids = self.latest(&mut retriable.objects);
        let receipts = all(ids.iter().map(|id| self.store.record(RecordKey::Retriable(id)))).await?;
        Ok(TableStatus {
            waiting: markers.len(),
            waiting_since: markers.iter().map(|marker| marker.created).min(),
            held: held.count().await?,
            running: head.batch.and_then(|batch| match batch.work {
                Work::Amend(amendment) => Some(amendment.job_id()),
                work => Some(work.plan()?.job.id.clone()),
            }),
            trouble: head.pause.map(|pause| pause.reason).or(failing.map(|failing| failing.reason)),
            jobs_left,
            most_jobs_left: budget.jobs.left(now, now).unwrap_or(0),
            batches: head.recent,
            retriable: receipts.into_iter().flatten().collect(),
            rejected_files: retriable.objects.len(),
            more_rejected_files: retriable.next.is_some(),
            waiting_folders: self.waiting_folders().await?,
            unfinished_reload: head.reload,
            last_reload: head.last_reload,
        })
    }

    /// Whether a file that was staged at or after `time` still waits.
    pub async fn has_staged_since(&self, time: Timestamp) -> Result<bool> {
        Ok(self.store.list(RecordKey::Markers).await?.iter().any(|marker| marker.created >= time))
    }

    pub async fn history(&self, file: &FileKey) -> Result<FileHistory> {
        // Markers first: one that is closed meanwhile then shows as a receipt.
        let waiting = self.waiting(Some(file)).await?.into_iter();
        let waiting: Vec<_> = waiting.map(|(pending, since)| (pending.marker.file, since)).collect();
        let ids = self.latest(&mut self.store.first_page(RecordKey::ReceiptsOf(file)).await?.objects);
        let receipts = all(ids.iter().map(|id| self.markers.receipt(id))).await?;
        let mut receipts: Vec<_> = receipts.into_iter().flatten().collect();
        // A reference to a shared load is news only for an upload that had no attempt of its own.
        let is_reference = |receipt: &Receipt| matches!(receipt.outcome, Outcome::SameAs(_));
        let tried = receipts.iter().filter(|receipt| !is_reference(receipt)).map(|receipt| &receipt.file);
        let tried: Vec<_> =
            tried.chain(waiting.iter().map(|(file, _)| file)).map(|file| file.generation).collect();
        receipts.retain(|receipt| !is_reference(receipt) || !tried.contains(&receipt.file.generation));
        Ok(FileHistory { receipts, waiting })
    }

    pub async fn waiting_folders(&self) -> Result<Vec<WaitingFolder>> {
        let listed = self.store.list(RecordKey::WaitingFolders).await?;
        let folders =
            all(listed.iter().map(|object| self.store.record(RecordKey::Path(self.store.path_of(object)))))
                .await?;
        let mut folders: Vec<WaitingFolder> = folders.into_iter().flatten().collect();
        folders.sort_by_key(|folder| folder.since);
        Ok(folders)
    }

    /// The markers that are written, of one file or of all, and since when each waits.
    pub async fn waiting(&self, file: Option<&FileKey>) -> Result<Vec<(Pending, Timestamp)>> {
        let listed = self.markers.list(file.map_or(RecordKey::Markers, RecordKey::MarkersOf)).await?;
        let markers = all(listed.iter().map(|marker| self.markers.read(&marker.id))).await?;
        Ok(markers
            .into_iter()
            .zip(listed)
            .filter_map(|(marker, listed)| Some((marker?, listed.since)))
            .collect())
    }

    fn latest(&self, objects: &mut [Object]) -> Vec<LoadId> {
        objects.sort_by_key(|object| Reverse(object.created));
        objects.iter().filter_map(|object| self.store.id_of(object)).take(MOST_RECEIPTS).collect()
    }

    /// Every load that was rejected in whole or in part and not retried since; with `file`, of that one.
    pub async fn retriable(&self, file: Option<&FileKey>) -> Result<Vec<(LoadId, Receipt)>> {
        let key = file.map_or(RecordKey::Retriables, RecordKey::RetriablesOf);
        let ids: Vec<_> =
            self.store.list(key).await?.iter().filter_map(|object| self.store.id_of(object)).collect();
        let receipts = all(ids.iter().map(|id| self.store.record(RecordKey::Retriable(id)))).await?;
        Ok(ids.into_iter().zip(receipts).filter_map(|(id, receipt)| Some((id, receipt?))).collect())
    }
}
