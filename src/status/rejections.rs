//! The files that `retry` would try again.

use std::future::ready;

use futures::TryStreamExt;
use serde::Serialize;

use super::Entry;
use crate::config::Write;
use crate::ledger::{FileKey, LoadHistory, Receipt, Result, TableLedger};
use crate::loader::{Feed, OutcomeKind};

/// A file that was rejected in whole or in part.
#[derive(Serialize)]
pub struct Rejection {
    #[serde(flatten)]
    pub entry: Entry,
    /// Whether a later upload has loaded in its place, as a corrected file does.
    pub superseded: bool,
}

impl Rejection {
    pub(super) async fn of(ledger: &TableLedger, feed: &Feed, receipt: &Receipt) -> Result<Self> {
        let replaces_all = matches!(feed.table.write, Write::Replace { partition_path: None });
        let name = (!replaces_all).then(|| FileKey::of_url(&receipt.file.url));
        let is_later = |load: LoadHistory| {
            ready(
                load.loaded().is_some_and(|loaded| loaded.file.upload_order() > receipt.file.upload_order()),
            )
        };
        let entry = Entry::new(feed, receipt);
        let superseded = entry.report.outcome == OutcomeKind::Rejected
            && ledger.histories().scan(name.as_ref(), Some(receipt.uploaded_at())).try_any(is_later).await?;
        Ok(Self { entry, superseded })
    }

    /// Bad rows within `max_bad_rows` are what the feed allows for.
    pub fn is_failure(&self) -> bool {
        self.entry.report.outcome == OutcomeKind::Rejected && !self.superseded
    }
}
