//! What has become of files since some time.

use std::cmp::Reverse;
use std::sync::Arc;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use serde::Serialize;

use crate::ledger::{LoadHistory, Outcome, Receipt, Result, TableLedger};
use crate::loader::{Feed, Loader, OutcomeKind, Report};

/// A receipt, as it is shown.
#[derive(Serialize)]
pub struct Entry {
    pub at: Timestamp,
    #[serde(flatten)]
    pub report: Report,
}

impl Entry {
    pub fn new(feed: &Feed, receipt: &Receipt) -> Self {
        Self { at: receipt.at, report: Report::of_receipt(&feed.table.id, receipt) }
    }
}

/// One feed's receipts from `since` on, in no order.
pub(super) fn entries<'a>(
    ledger: &'a TableLedger,
    feed: &'a Feed,
    since: Timestamp,
) -> impl Stream<Item = Result<Entry>> + Send + 'a {
    // A reload writes a receipt for every file, though none has come.
    let is_news = move |receipt: &Receipt| {
        let is_rewritten = receipt.amendment.is_some() && !receipt.outcome.excludes();
        receipt.at >= since && !is_rewritten && !matches!(receipt.outcome, Outcome::SameAs(_))
    };
    let of_load = move |load: LoadHistory| {
        stream::iter(
            load.attempts.into_iter().filter(is_news).map(move |receipt| Ok(Entry::new(feed, &receipt))),
        )
    };
    ledger.histories().scan(None, Some(since)).map_ok(of_load).try_flatten()
}

/// What some receipts add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Totals {
    pub loaded_files: u64,
    pub loaded_rows: u64,
    pub rejected_files: u64,
}

impl Totals {
    pub(super) fn of(report: &Report) -> Self {
        Self {
            loaded_files: (report.outcome == OutcomeKind::Loaded).into(),
            loaded_rows: report.rows.unwrap_or(0),
            rejected_files: (report.outcome == OutcomeKind::Rejected).into(),
        }
    }
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.loaded_files += other.loaded_files;
        self.loaded_rows += other.loaded_rows;
        self.rejected_files += other.rejected_files;
    }
}

/// The latest loads of some feeds. Its memory depends on its limit, and not on how many there are.
#[derive(Serialize)]
pub struct Listing {
    pub since: Timestamp,
    /// Of all loads, listed or not.
    #[serde(flatten)]
    pub totals: Totals,
    /// How many earlier loads the limit has left out.
    pub omitted: usize,
    /// The earliest first.
    pub loads: Vec<Entry>,
}

impl Listing {
    pub async fn gather(
        loader: &Loader,
        feeds: &[Arc<Feed>],
        since: Timestamp,
        limit: usize,
    ) -> Result<Self> {
        let mut listing = Self { since, totals: Totals::default(), omitted: 0, loads: Vec::new() };
        let ledgers: Vec<_> = feeds.iter().map(|feed| loader.ledger(feed)).collect();
        let each = ledgers.iter().zip(feeds).map(|(ledger, feed)| entries(ledger, feed, since).boxed());
        let mut all = stream::iter(each).flatten_unordered(super::TABLES_AT_ONCE);
        while let Some(entry) = all.try_next().await? {
            listing.totals += Totals::of(&entry.report);
            listing.loads.push(entry);
            if listing.loads.len() > limit.saturating_mul(2) {
                listing.keep_latest(limit);
            }
        }
        listing.keep_latest(limit);
        listing.loads.reverse();
        Ok(listing)
    }

    fn keep_latest(&mut self, limit: usize) {
        fn order(entry: &Entry) -> impl Ord {
            Reverse((entry.at, &entry.report.object, &entry.report.table))
        }
        self.loads.sort_unstable_by(|a, b| order(a).cmp(&order(b)));
        self.omitted += self.loads.len().saturating_sub(limit);
        self.loads.truncate(limit);
    }
}
