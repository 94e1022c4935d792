//! How the feeds are doing, from their ledgers: for `status`, for its page, and for `audit`.

mod activity;
mod chart;
mod loads;
mod page;
mod rejections;
mod silence;

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use serde::Serialize;

pub use self::loads::{Entry, Listing};
pub use self::page::{CONTENT_SECURITY_POLICY, Page};
pub use self::rejections::Rejection;
pub use self::silence::Silence;
use crate::ledger::{OwedStatements, Result, TableStatus};
use crate::loader::{Feed, Loader};
use crate::message::{Commands, count, duration};

pub const TABLES_AT_ONCE: usize = 16;
const FILES_AT_ONCE: usize = 8;

/// In the order of urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "&str")]
pub enum Health {
    /// Its jobs or its `after_load.sql` fail, or it has a rejected file that is neither fixed nor dismissed.
    Failing,
    /// It has been silent for longer than its `expect_every`.
    Late,
    Healthy,
}

impl From<Health> for &str {
    fn from(health: Health) -> Self {
        match health {
            Health::Failing => "failing",
            Health::Late => "late",
            Health::Healthy => "healthy",
        }
    }
}

/// How one feed stands.
#[derive(Serialize)]
pub struct Overview {
    pub table: String,
    pub health: Health,
    pub late: Option<Silence>,
    /// The batches that wait for `after_load.sql`.
    pub owed_sql: Option<OwedStatements>,
    #[serde(flatten)]
    pub status: TableStatus,
    /// Files that were rejected in whole or in part, the latest first.
    pub rejected: Vec<Rejection>,
}

/// How many of a feed's rejected files an overview lists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rejected {
    Latest,
    /// Unless they are more than one page of a listing.
    All,
}

impl Overview {
    pub async fn of_all(
        loader: &Loader,
        feeds: &[Arc<Feed>],
        listed: Rejected,
        now: Timestamp,
    ) -> Result<Vec<Self>> {
        let overviews = Vec::from_iter(feeds.iter().map(|feed| Self::of(loader, feed, listed, now)));
        stream::iter(overviews).buffered(TABLES_AT_ONCE).try_collect().await
    }

    async fn of(loader: &Loader, feed: &Feed, listed: Rejected, now: Timestamp) -> Result<Self> {
        let ledger = loader.ledger(feed);
        let status = ledger.reader().status(feed.budget, now).await?;
        let mut receipts = status.retriable.clone();
        if listed == Rejected::All && status.rejected_files > receipts.len() && !status.more_rejected_files {
            receipts =
                ledger.reader().retriable(None).await?.into_iter().map(|(_, receipt)| receipt).collect();
            receipts.sort_by_key(|receipt| std::cmp::Reverse(receipt.at));
        }
        let rejected = Vec::from_iter(receipts.iter().map(|receipt| Rejection::of(&ledger, feed, receipt)));
        let rejected: Vec<_> = stream::iter(rejected).buffered(FILES_AT_ONCE).try_collect().await?;
        let late = Silence::of(&ledger, feed, now).await?;
        let owed_sql = match feed.table.after_load.sql {
            Some(_) => ledger.statements().owed().await?,
            None => None,
        };
        let health = match late {
            _ if owed_sql.as_ref().is_some_and(|owed| owed.failure.is_some()) => Health::Failing,
            _ if status.trouble.is_some() || rejected.iter().any(Rejection::is_failure) => Health::Failing,
            Some(_) => Health::Late,
            None => Health::Healthy,
        };
        Ok(Self { table: feed.table.id.to_string(), health, late, owed_sql, status, rejected })
    }

    /// When a job last loaded files, as far as the latest batches tell.
    pub fn last_load(&self) -> Option<Timestamp> {
        silence::last_load(&self.status.batches)
    }

    /// What is wrong or waits, apart from rejected files.
    pub fn concerns(&self, commands: &Commands, now: Timestamp) -> Vec<Concern> {
        let (status, ago) = (&self.status, |since| duration(now.duration_since(since)));
        let concern = |text, command| Concern { text, command };
        let mut concerns = Vec::new();
        concerns.extend(status.trouble.iter().map(|why| concern(format!("loads fail: {why}"), None)));
        concerns.extend(self.owed_sql.iter().map(|OwedStatements { batches, since, failure }| {
            let why = failure.as_ref().map_or_else(String::new, |why| format!(", and failed: {why}"));
            let jobs = count(*batches, "load job");
            concern(
                format!("`after_load.sql` has yet to run for {jobs}, the first {} ago{why}", ago(*since)),
                None,
            )
        }));
        concerns.extend(self.late.iter().map(|late| concern(format!("late: {}", late.describe(now)), None)));
        concerns.extend(status.waiting_since.map(|since| {
            let why = match (&status.trouble, &status.running, status.jobs_left) {
                (Some(_), ..) => "until loads work again",
                (_, Some(_), _) => "for the job that is running",
                (.., Some(0)) => "for the job budget to refill",
                _ => "for the next job, which any load or event of this table starts",
            };
            concern(
                format!(
                    "{} staged, the oldest {} ago, and waiting {why}",
                    count(status.waiting, "file"),
                    ago(since)
                ),
                None,
            )
        }));
        concerns.extend((status.held > 0).then(|| {
            let held = count(status.held, "event");
            concern(format!("at least {held} held; `serve --hold` keeps trying their files"), None)
        }));
        concerns.extend(status.waiting_folders.iter().map(|waiting| {
            concern(
                format!("{:.0}  the files in {} wait: {}", waiting.since, waiting.folder, waiting.reason),
                None,
            )
        }));
        concerns.extend(status.unfinished_reload.iter().map(|reload| {
            let text = format!(
                "{:.0}  a reload began and has not ended; the same command resumes it",
                reload.started_at
            );
            concern(text, Some(commands.line(&["reload"], &[&self.table])))
        }));
        concerns
    }

    /// How many rejected files there are, such as `3` or `1000+`.
    pub fn rejected_files(&self) -> String {
        format!("{}{}", self.status.rejected_files, if self.status.more_rejected_files { "+" } else { "" })
    }
}

pub struct Concern {
    pub text: String,
    pub command: Option<String>,
}
