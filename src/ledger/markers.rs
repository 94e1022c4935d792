//! A marker's life in the store: from the claim to the receipt, and the removal of what it leaves behind.

use jiff::Timestamp;

use super::head::Pending;
use super::store::{LedgerStore, RecordKey, all};
use super::{Error, FileSet, LoadId, Marker, Outcome, Receipt, Result};
use crate::runtime::Runtime;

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

/// A file whose receipt has been written.
pub(super) struct Closed {
    pub file: Pending,
    pub receipt: Receipt,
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
        if let Some(winner) = &winner {
            self.discard(id, &marker, Some(&winner.marker)).await?;
        }
        Ok(winner)
    }

    pub async fn receipt(&self, id: &LoadId) -> Result<Option<Receipt>> {
        self.store.record(RecordKey::Receipt(id)).await
    }

    /// Puts `marker` in the place of `old`, unless another instance has replaced that already.
    pub async fn replace(&self, old: &Pending, marker: Marker) -> Result<()> {
        let written = self.store.write(RecordKey::Marker(&old.id), &marker, Some(old.generation)).await?;
        let winner = match written {
            Some(_) => marker.clone(),
            // A marker that is gone may have been loaded. What it leaves behind is then swept.
            None => match self.read(&old.id).await? {
                Some(winner) => winner.marker,
                None => return Ok(()),
            },
        };
        for marker in [&old.marker, &marker] {
            self.discard(&old.id, marker, Some(&winner)).await?;
        }
        Ok(())
    }

    /// Closes a marker that needs no job, and so no batch.
    pub async fn close_alone(&self, file: &Pending) -> Result<Receipt> {
        let receipt = self.write_receipt(file, &file.marker.outcome, None).await?;
        self.retire(file, &receipt).await?;
        Ok(receipt)
    }

    /// Gives the files of a batch their outcomes. Their markers are then still to be retired.
    pub async fn write_receipts(
        &self,
        files: Vec<(&Pending, &Outcome)>,
        job: Option<&str>,
    ) -> Result<Vec<Closed>> {
        let write = |(file, outcome)| async move {
            Ok(Closed { receipt: self.write_receipt(file, outcome, job).await?, file: file.clone() })
        };
        all(files.into_iter().map(write)).await
    }

    /// Returns the receipt that counts, which is an earlier one if there is any.
    async fn write_receipt(&self, file: &Pending, outcome: &Outcome, job: Option<&str>) -> Result<Receipt> {
        let marker = &file.marker;
        let is_loaded = matches!(outcome, Outcome::Loaded { .. });
        let partitions = marker.rows.iter().flat_map(|rows| &rows.partitions);
        let receipt = Receipt {
            job: job.filter(|_| is_loaded).map(str::to_owned),
            resets: marker.resets && is_loaded,
            set: marker.set.clone().filter(FileSet::is_snapshot),
            first_partition: partitions.map(|&(first, _)| first).find(|&first| first >= 0),
            ..Receipt::new(marker.file.clone(), outcome.clone(), self.runtime.now())
        };
        if self.store.write(RecordKey::Receipt(&file.id), &receipt, None).await?.is_some() {
            return Ok(receipt);
        }
        self.receipt(&file.id).await?.ok_or(Error::Interrupted("a receipt was deleted"))
    }

    /// Removes a marker that has a receipt. While it is there, the next driver finds what a crash has
    /// left undone. Only its rows need no such care, since they are swept.
    pub async fn retire(&self, file: &Pending, receipt: &Receipt) -> Result<()> {
        if receipt.outcome.is_retriable() {
            self.store.write(RecordKey::Retriable(&file.id), receipt, None).await?;
        }
        let marker = self.store.delete(RecordKey::Marker(&file.id), Some(file.generation));
        futures::try_join!(self.discard(&file.id, &file.marker, None), marker).map(drop)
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
        self.discard(&file.id, &file.marker, None).await
    }

    /// Deletes what was staged for a marker whose rows no job will read again, unless the marker
    /// that counts, `winner`, has it too. Its bad rows stay if the load's receipt names them.
    pub async fn discard(&self, id: &LoadId, marker: &Marker, winner: Option<&Marker>) -> Result<()> {
        let is_own =
            |part: fn(&Marker) -> &Option<String>| winner.is_none_or(|winner| part(winner) != part(marker));
        if let Some(staged) = marker.staged.as_ref().filter(|_| is_own(|marker| &marker.staged)) {
            if marker.outcome.bad_rows().is_some()
                && self.receipt(id).await?.is_none_or(|receipt| receipt.outcome != marker.outcome)
            {
                self.store.delete(RecordKey::BadRows(staged), None).await?;
            }
            if let (None, [rows]) = (&marker.folder, marker.sources()) {
                self.store.delete(RecordKey::Rows(rows), None).await?;
            }
        }
        match marker.folder.as_ref().filter(|_| is_own(|marker| &marker.folder)) {
            Some(folder) => self.store.delete_all(RecordKey::Rows(folder)).await,
            None => Ok(()),
        }
    }
}
