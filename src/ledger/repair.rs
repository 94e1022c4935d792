//! Finds the records that cannot be read, and sets them aside.

use futures::TryStreamExt;
use serde::de::DeserializeOwned;

use super::binding::{Identity, identity_of};
use super::head::Head;
use super::store::{LedgerStore, RecordKey, all};
use super::{Error, File, LoadId, Marker, Receipt, Result, WaitingFolder, WriteSpec};
use crate::runtime::Runtime;

/// A record that is damaged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub url: String,
    /// Its path in the table's folder.
    path: String,
    pub why: String,
}

impl Record {
    /// The record that `error` is about, or `error` itself if it is about something else.
    pub fn of_error(error: Error) -> Result<Self> {
        match error {
            Error::Damaged { url, path, why } => Ok(Self { url, path, why }),
            other => Err(other),
        }
    }

    pub fn is_head(&self) -> bool {
        self.path == "head"
    }

    /// The attempt that this is the receipt of, if it is a receipt.
    pub fn receipt_id(&self) -> Option<LoadId> {
        self.path.strip_prefix("receipts/")?.to_owned().try_into().ok()
    }
}

pub struct Repairer<'a> {
    store: &'a LedgerStore,
    runtime: &'a Runtime,
}

impl<'a> Repairer<'a> {
    pub(super) fn new(store: &'a LedgerStore, runtime: &'a Runtime) -> Self {
        Self { store, runtime }
    }

    /// The damaged records other than receipts, which a scan of the histories finds.
    pub async fn damaged(&self) -> Result<Vec<Record>> {
        let found = futures::try_join!(
            self.damaged_in::<Head>("head"),
            self.damaged_in::<Identity>("identity"),
            self.damaged_in::<Marker>("pending/"),
            self.damaged_in::<Receipt>("retriable/"),
            self.damaged_in::<WriteSpec>("shapes/"),
            self.damaged_in::<File>("newest/"),
            self.damaged_in::<WaitingFolder>("waiting/"),
        )?;
        Ok(<[_; 7]>::from(found).concat())
    }

    async fn damaged_in<T: DeserializeOwned + Send>(&self, prefix: &str) -> Result<Vec<Record>> {
        let (mut pages, mut damaged) = (self.store.pages(RecordKey::Path(prefix)), Vec::new());
        while let Some(page) = pages.try_next().await? {
            let check = page.iter().map(async |object| {
                match self.store.record::<T>(RecordKey::Path(self.store.path_of(object))).await {
                    Ok(_) => Ok(None),
                    Err(error) => Record::of_error(error).map(Some),
                }
            });
            damaged.extend(all(check).await?.into_iter().flatten());
        }
        Ok(damaged)
    }

    /// Moves a damaged record to `damaged/`. A receipt needs a `replacement`, or its file would load again.
    /// The ledger's identity is found again by the table's `label`.
    pub async fn set_aside(
        &self,
        record: &Record,
        replacement: Option<&Receipt>,
        label: Option<&str>,
    ) -> Result<()> {
        let key = RecordKey::Path(&record.path);
        let Some(object) = self.store.stat(key).await? else { return Ok(()) };
        let still_damaged = match record.path.split('/').next() {
            Some("head") => self.store.head().await.is_err(),
            Some("receipts") => self.store.record::<Receipt>(key).await.is_err(),
            _ => self.damaged().await?.iter().any(|other| other.path == record.path),
        };
        if !still_damaged {
            return Ok(());
        }
        let kept = format!("damaged/{}/{}", self.runtime.fresh_name(), record.path);
        self.store.copy(&object, RecordKey::Path(&kept)).await?;
        if record.path.starts_with("newest/") && self.store.head().await.is_ok() {
            self.end_epoch().await?;
        }
        match replacement {
            Some(receipt) => self.store.write(key, receipt, Some(object.generation)).await.map(drop),
            None => self.store.delete(key, Some(object.generation)).await,
        }?;
        if let Some(label) = label.filter(|_| record.path == "identity")
            && let Some(identity) = identity_of(self.store, label).await?
        {
            self.store.write(key, &identity, None).await?;
        }
        // A load's entry in the list of those to retry is a copy of its receipt.
        let listed = record.path.strip_prefix("retriable/").and_then(|id| id.to_owned().try_into().ok());
        if let Some(id) = listed.or_else(|| record.receipt_id())
            && let Ok(Some(receipt)) = self.store.record::<Receipt>(RecordKey::Receipt(&id)).await
            && receipt.outcome.is_retriable()
        {
            self.store.write(RecordKey::Retriable(&id), &receipt, None).await?;
        }
        Ok(())
    }

    /// Has the next batch learn the order of the uploads from the receipts.
    async fn end_epoch(&self) -> Result<()> {
        loop {
            let stored = self.store.head().await?;
            if self
                .store
                .swap_head(Head { epoch: None, former_epoch: None, ..stored.head }, stored.generation)
                .await?
                .is_some()
            {
                return Ok(());
            }
        }
    }

    /// Ends a waiting file's attempt with `receipt`. Only for when the head is lost, and with it any batch.
    pub async fn close(&self, id: &LoadId, receipt: &Receipt) -> Result<()> {
        if self.store.write(RecordKey::Receipt(id), receipt, None).await?.is_some()
            && receipt.outcome.is_retriable()
        {
            self.store.write(RecordKey::Retriable(id), receipt, None).await?;
        }
        Ok(())
    }
}
