//! The steps of `after_load`, in their order: SQL, notices, and the move to the archive.
//!
//! A request fails unless all three are done. So its event comes again, finds the receipt, and does what is left.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::Report;
use super::file_load::FileLoad;
use crate::ledger::{Error, LoadHistory, LoadId, Outcome, Receipt, Result, digest};
use crate::schema::TableId;

const IN_URI: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

impl FileLoad {
    /// Comes before anyone can decide the outcome of `attempt`.
    pub(super) async fn owe_notice(&self, attempt: &LoadId) -> Result<()> {
        match self.feed.table.after_load.notify {
            Some(_) => self.ledger.follow_ups().owe_notice(&self.own_id(), attempt).await,
            None => Ok(()),
        }
    }

    pub(super) async fn after_load(&self, load: &LoadHistory) -> Result<()> {
        let failed = |step| move |error| Error::AfterLoad { step, source: Box::new(error) };
        let steps = &self.feed.table.after_load;
        if let Some(sql) = &steps.sql {
            for job in load.attempts.iter().filter_map(|receipt| receipt.job.as_deref()) {
                self.ledger.statements().finish(job, sql).await.map_err(failed("sql"))?;
            }
        }
        if let Some(topic) = &steps.notify {
            self.notify(topic, load).await.map_err(failed("notify"))?;
        }
        self.archive(load).await.map_err(failed("archive"))
    }

    async fn notify(&self, topic: &str, load: &LoadHistory) -> Result<()> {
        let (records, upload) = (self.ledger.follow_ups(), self.own_id());
        let is_own = load
            .last()
            .is_some_and(|last| last.file.generation == self.generation && last.file.url == self.source.url);
        for attempt in records.owed_notices(&upload).await? {
            let Some(receipt) = self.ledger.receipt(&attempt).await? else { continue };
            let was_read =
                attempt.first_attempt() == load.id && attempt.attempt_number() < load.attempts.len();
            match receipt.outcome {
                // It only leads to the load that has this upload's outcome.
                Outcome::SameAs(_) if is_own => {}
                // It ended after `load` was read, so its SQL may not have run. Its own request does both.
                Outcome::Loaded { .. } if !was_read => continue,
                _ => {
                    let notice = notice(&self.feed.table.id, &attempt, &receipt);
                    self.loader.environment()?.publish(topic, &notice).await?;
                }
            }
            records.forget_notice(&upload, &attempt).await?;
        }
        Ok(())
    }
}

/// The CloudEvent for one attempt. It is the same each time that it is made.
fn notice(table: &TableId, attempt: &LoadId, receipt: &Receipt) -> Value {
    let report = Report::of_receipt(table, receipt);
    json!({
        "specversion": "1.0",
        "id": digest(format!("{table} {attempt}").as_bytes()),
        "source": format!("//bqloader/tables/{}", utf8_percent_encode(&table.to_string(), IN_URI)),
        "type": format!("bqloader.file.{}", <&str>::from(report.outcome)),
        "subject": receipt.file.url,
        "time": receipt.at,
        "datacontenttype": "application/json",
        "data": report,
    })
}
