//! The end of a marker: its receipt, and the removal of what it leaves behind.

use std::collections::BTreeSet;
use std::time::Duration;

use super::book::{Place, all};
use super::head::Pending;
use super::{Error, LoadId, Marker, Outcome, Receipt, Result, TableLedger};

/// The age at which staged rows that no marker names are taken to be left over from a crash.
const ORPHAN_AGE: Duration = Duration::from_secs(24 * 3_600);

impl TableLedger {
    /// Closes a marker that needs no job, and so no batch.
    pub(super) async fn close_alone(&self, file: &Pending) -> Result<Receipt> {
        let receipt = self.write_receipt(file, &file.marker.outcome, None).await?;
        self.retire(file, &receipt).await?;
        Ok(receipt)
    }

    /// Closes a batch's markers, each with `outcome` or else with its own.
    pub(super) async fn close(
        &self,
        files: &[Pending],
        outcome: Option<&Outcome>,
        job: Option<&str>,
    ) -> Result<()> {
        let write =
            files.iter().map(|file| self.write_receipt(file, outcome.unwrap_or(&file.marker.outcome), job));
        let receipts = all(write).await?;
        all(files.iter().zip(&receipts).map(|(file, receipt)| self.retire(file, receipt))).await?;
        Ok(())
    }

    /// Returns the receipt that stands, which is an earlier one if there is any.
    async fn write_receipt(&self, file: &Pending, outcome: &Outcome, job: Option<&str>) -> Result<Receipt> {
        let receipt = Receipt {
            file: file.marker.file.clone(),
            outcome: outcome.clone(),
            at: self.runtime.now(),
            job: job.map(str::to_owned),
        };
        if self.book.write(Place::Receipt(&file.id), &receipt, None).await?.is_some() {
            return Ok(receipt);
        }
        self.receipt(&file.id).await?.ok_or(Error::Interrupted("a receipt was deleted"))
    }

    /// Removes a marker that has a receipt. It goes last, so that a crash leaves a reason to return.
    async fn retire(&self, file: &Pending, receipt: &Receipt) -> Result<()> {
        if receipt.outcome.is_retriable() {
            self.book.write(Place::Retriable(&file.id), receipt, None).await?;
        }

        self.discard(&file.id, &file.marker).await?;
        self.book.delete(Place::Marker(&file.id), Some(file.generation)).await
    }

    /// Retires the markers that have a receipt by now, and tells of each whether it had. A marker can be
    /// written after its load was finished, by an instance that was slow.
    pub(super) async fn retire_finished<'a>(
        &self,
        files: impl IntoIterator<Item = &'a Pending>,
    ) -> Result<Vec<bool>> {
        let retire = async |file: &'a Pending| match self.receipt(&file.id).await? {
            Some(receipt) => self.retire(file, &receipt).await.map(|()| true),
            None => Ok(false),
        };
        all(files.into_iter().map(retire)).await
    }

    /// Completes the closing of a load that has a receipt, in case a crash has cut that short.
    pub async fn ensure_closed(&self, id: &LoadId) -> Result<()> {
        self.retire_finished(&self.pending(id).await?).await.map(drop)
    }

    /// Takes a marker back. Only its own generation: the file may have been staged again since.
    pub(super) async fn withdraw(&self, file: &Pending) -> Result<()> {
        self.book.delete(Place::Marker(&file.id), Some(file.generation)).await?;
        self.discard(&file.id, &file.marker).await
    }

    /// Deletes what was staged for a marker whose rows no job will read again. Its bad rows stay if
    /// the load's receipt names them.
    pub(super) async fn discard(&self, id: &LoadId, marker: &Marker) -> Result<()> {
        let Some(staged) = &marker.staged else { return Ok(()) };
        if marker.outcome.refused().is_some()
            && self.receipt(id).await?.is_none_or(|receipt| receipt.outcome != marker.outcome)
        {
            self.book.delete(Place::Refused(staged), None).await?;
        }
        self.book.delete(Place::Rows(staged), None).await
    }

    /// Removes what crashes have left, given all the table's `markers`: those that are finished, and
    /// old staged rows that none of them names.
    pub(super) async fn sweep(&self, markers: Vec<&Pending>) -> Result<()> {
        let in_use: BTreeSet<_> = markers.iter().filter_map(|file| file.marker.staged.as_deref()).collect();
        self.retire_finished(markers).await?;
        let cutoff = self.runtime.now() - ORPHAN_AGE;
        let rows = self.book.list(Place::AllRows).await?;
        let old =
            rows.iter().filter(|rows| rows.created < cutoff).filter_map(|rows| rows.name.rsplit('/').next());
        let delete = old.filter(|&staged| !in_use.contains(staged)).map(async |staged| {
            self.book.delete(Place::Rows(staged), None).await?;
            self.book.delete(Place::Refused(staged), None).await
        });
        all(delete).await.map(drop)
    }
}
