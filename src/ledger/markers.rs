//! A marker's life in the store: from the claim to the receipt, and the removal of what it leaves behind.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;

use super::head::Pending;
use super::store::{LedgerStore, RecordKey, all};
use super::{Error, LoadId, Marker, Outcome, Receipt, Result};
use crate::runtime::Runtime;

/// Staged rows that are this old, and that no marker names, are left over from a crash.
const ORPHAN_AGE: Duration = Duration::from_secs(24 * 3_600);

/// The markers and receipts of one table.
#[derive(Clone)]
pub(super) struct Markers {
    store: LedgerStore,
    runtime: Runtime,
}

/// A marker as a listing shows it.
pub(super) struct Listed {
    pub id: LoadId,
    pub generation: u64,
    pub since: Timestamp,
}

impl Markers {
    pub fn new(store: LedgerStore, runtime: Runtime) -> Self {
        Self { store, runtime }
    }

    pub async fn list(&self, key: RecordKey<'_>) -> Result<Vec<Listed>> {
        let objects = self.store.list(key).await?.into_iter();
        let listed = objects.filter_map(|object| {
            Some(Listed {
                id: self.store.id_of(&object)?,
                generation: object.generation,
                since: object.created,
            })
        });
        Ok(listed.collect())
    }

    pub async fn read(&self, id: &LoadId) -> Result<Option<Pending>> {
        let found = self.store.read(RecordKey::Marker(id)).await?;
        Ok(found.map(|(marker, generation)| Pending { id: id.clone(), generation, marker }))
    }

    /// Writes `marker` unless the load has one, and returns the marker that counts. `None` if that
    /// was gone again before it could be read.
    pub async fn claim(&self, id: &LoadId, marker: Marker) -> Result<Option<Pending>> {
        if let Some(generation) = self.store.write(RecordKey::Marker(id), &marker, None).await? {
            return Ok(Some(Pending { id: id.clone(), generation, marker }));
        }
        // The marker in the way may be this one, after a lost reply. Then its rows must stay.
        let winner = self.read(id).await?;
        if winner.as_ref().is_some_and(|winner| winner.marker.staged != marker.staged) {
            self.discard(id, &marker).await?;
        }
        Ok(winner)
    }

    pub async fn receipt(&self, id: &LoadId) -> Result<Option<Receipt>> {
        self.store.record(RecordKey::Receipt(id)).await
    }

    /// Closes a marker that needs no job, and so no batch.
    pub async fn close_alone(&self, file: &Pending) -> Result<Receipt> {
        let receipt = self.write_receipt(file, &file.marker.outcome, None).await?;
        self.retire(file, &receipt).await?;
        Ok(receipt)
    }

    /// Closes a batch's markers, each with `outcome` or else with its own.
    pub async fn close(&self, files: &[Pending], outcome: Option<&Outcome>, job: Option<&str>) -> Result<()> {
        let write =
            files.iter().map(|file| self.write_receipt(file, outcome.unwrap_or(&file.marker.outcome), job));
        let receipts = all(write).await?;
        all(files.iter().zip(&receipts).map(|(file, receipt)| self.retire(file, receipt))).await?;
        Ok(())
    }

    /// Returns the receipt that counts, which is an earlier one if there is any.
    async fn write_receipt(&self, file: &Pending, outcome: &Outcome, job: Option<&str>) -> Result<Receipt> {
        let receipt = Receipt {
            file: file.marker.file.clone(),
            outcome: outcome.clone(),
            at: self.runtime.now(),
            job: job.map(str::to_owned),
        };
        if self.store.write(RecordKey::Receipt(&file.id), &receipt, None).await?.is_some() {
            return Ok(receipt);
        }
        self.receipt(&file.id).await?.ok_or(Error::Interrupted("a receipt was deleted"))
    }

    /// Removes a marker that has a receipt. The marker goes last, so that the next driver finds
    /// what a crash has left undone.
    async fn retire(&self, file: &Pending, receipt: &Receipt) -> Result<()> {
        if receipt.outcome.is_retriable() {
            self.store.write(RecordKey::Retriable(&file.id), receipt, None).await?;
        }
        self.discard(&file.id, &file.marker).await?;
        self.store.delete(RecordKey::Marker(&file.id), Some(file.generation)).await
    }

    /// Retires the markers that have a receipt by now, and tells of each whether it had one. A slow
    /// instance can write a marker after its load was finished.
    pub async fn retire_finished<'a>(
        &self,
        files: impl IntoIterator<Item = &'a Pending>,
    ) -> Result<Vec<bool>> {
        let retire = async |file: &'a Pending| match self.receipt(&file.id).await? {
            Some(receipt) => self.retire(file, &receipt).await.map(|()| true),
            None => Ok(false),
        };
        all(files.into_iter().map(retire)).await
    }

    /// Takes a marker back. Only its own generation is deleted: the file may have been staged again since.
    pub async fn withdraw(&self, file: &Pending) -> Result<()> {
        self.store.delete(RecordKey::Marker(&file.id), Some(file.generation)).await?;
        self.discard(&file.id, &file.marker).await
    }

    /// Deletes what was staged for a marker whose rows no job will read again. Its bad rows stay if
    /// the load's receipt names them.
    async fn discard(&self, id: &LoadId, marker: &Marker) -> Result<()> {
        let Some(staged) = &marker.staged else { return Ok(()) };
        if marker.outcome.bad_rows().is_some()
            && self.receipt(id).await?.is_none_or(|receipt| receipt.outcome != marker.outcome)
        {
            self.store.delete(RecordKey::BadRows(staged), None).await?;
        }
        self.store.delete(RecordKey::Rows(staged), None).await
    }

    /// Removes what crashes have left, given all the table's `markers`: those that are finished, and
    /// old staged rows that none of them names.
    pub async fn sweep(&self, markers: Vec<&Pending>) -> Result<()> {
        let in_use: BTreeSet<_> = markers.iter().filter_map(|file| file.marker.staged.as_deref()).collect();
        self.retire_finished(markers).await?;
        let cutoff = self.runtime.now() - ORPHAN_AGE;
        let rows = self.store.list(RecordKey::AllRows).await?;
        let old =
            rows.iter().filter(|rows| rows.created < cutoff).filter_map(|rows| rows.name.rsplit('/').next());
        let delete = old.filter(|&staged| !in_use.contains(staged)).map(async |staged| {
            self.store.delete(RecordKey::Rows(staged), None).await?;
            self.store.delete(RecordKey::BadRows(staged), None).await
        });
        all(delete).await.map(drop)
    }
}
