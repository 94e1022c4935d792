//! Whether a feed has been silent for longer than its `expect_every`.

use std::future::ready;

use futures::TryStreamExt;
use jiff::{SignedDuration, Timestamp};
use serde::Serialize;

use crate::ledger::{PastBatch, Receipt, Result, TableLedger};
use crate::loader::Feed;
use crate::message::duration;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Silence {
    pub expect_every: SignedDuration,
    /// `None` if none of the latest batches has loaded a file.
    pub last_load: Option<Timestamp>,
}

impl Silence {
    /// `None` if the feed is not late. A file counts when it has come, whatever became of it.
    pub async fn of(ledger: &TableLedger, feed: &Feed, now: Timestamp) -> Result<Option<Self>> {
        let Some(expect_every) = feed.table.expect_every else { return Ok(None) };
        let since = now.saturating_sub(expect_every).unwrap_or(Timestamp::MIN);
        let last_load = last_load(&ledger.head().await?.recent);
        if last_load.is_some_and(|at| at >= since) || ledger.reader().has_staged_since(since).await? {
            return Ok(None);
        }
        // A file that needed no job is in no batch.
        let has_come = |receipt: &Receipt| receipt.at >= since && receipt.amendment.is_none();
        let loads = ledger.histories().scan(None, Some(since));
        let is_heard = loads.try_any(|load| ready(load.attempts.first().is_some_and(has_come))).await?;
        Ok((!is_heard).then_some(Self { expect_every, last_load }))
    }

    pub fn describe(&self, now: Timestamp) -> String {
        let last = match self.last_load {
            Some(at) => format!("the last one loaded {} ago", duration(now.duration_since(at))),
            None => "none has come in that time".into(),
        };
        format!("a file is expected every {}, and {last}", duration(self.expect_every))
    }
}

pub(super) fn last_load(batches: &[PastBatch]) -> Option<Timestamp> {
    batches.iter().find(|batch| batch.failure.is_none() && batch.action.is_none()).map(|batch| batch.ended_at)
}
