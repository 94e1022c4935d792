//! The commands that a person runs. Each gives `None` if it must be run again.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;

use super::feeds::table_name;
use super::fleet::{INBOX, Instance};
use crate::audit::{Audit, Finding};
use crate::loader::{BatchBarrier, OutcomeKind, Report, Request};
use crate::undo::{Error, Exclusion, Reload, Result, Selector};

fn selector(name: &str) -> Selector {
    Selector {
        urls: vec![format!("gs://{INBOX}/{name}")],
        is_prefix: name.ends_with('/'),
        glob: None,
        generation: None,
    }
}

fn all_ended(reports: &[Report]) -> Option<()> {
    reports.iter().all(|report| report.outcome != OutcomeKind::Failed).then_some(())
}

/// Nothing in a run gives a command a reason to refuse.
fn ended<T>(result: Result<T>) -> Option<T> {
    match result {
        Err(Error::Refused(why)) => panic!("a command was refused: {why}"),
        result => result.ok(),
    }
}

impl Instance {
    pub async fn retry(&self, table: usize) -> Option<()> {
        let (feed, barrier) = (self.feed(table).await?, BatchBarrier::default());
        let listed = self.loader.ledger(&feed).reader().retriable(None).await.ok()?;
        let retries = join_all(
            listed
                .iter()
                .map(|(id, receipt)| self.loader.retry(&feed, &receipt.file, id, Some(barrier.clone()))),
        );
        drop(barrier);
        all_ended(&retries.await)
    }

    pub async fn load_all(&self, table: usize) -> Option<()> {
        let (feed, barrier) = (self.feed(table).await?, BatchBarrier::default());
        let sources = self.sources(&feed, &format!("{}/", table_name(table))).await?.into_iter();
        let loads = join_all(
            sources.map(|source| self.loader.load(&feed, source, Request::Load, Some(barrier.clone()))),
        );
        drop(barrier);
        all_ended(&loads.await)
    }

    /// `name` is an object's, or a folder's.
    pub async fn exclude(&self, table: usize, name: &str, unloads: bool) -> Option<()> {
        let feed = self.feed(table).await?;
        let mut sources = self.sources(&feed, name).await?;
        sources
            .retain(|source| !feed.is_marker(&source.name) && (name.ends_with('/') || source.name == name));
        let (loader, selectors) = (&self.loader, &[selector(name)]);
        let exclusion = Exclusion {
            loader,
            feed: &feed,
            selectors,
            sources: &sources,
            before: None,
            unloads,
            without_missing: true,
        };
        let plan = ended(exclusion.plan().await)?;
        if plan.is_empty() {
            ended(exclusion.finish_interrupted().await)?;
        } else {
            ended(exclusion.run(plan, &|_, _| {}).await)?;
        }
        Some(())
    }

    pub async fn reload(&self, table: usize) -> Option<()> {
        let feed = self.feed(table).await?;
        let reload = Reload {
            loader: &self.loader,
            feed: &feed,
            from: None,
            without_missing: true,
            unloads: &BTreeSet::new(),
        };
        ended(reload.plan().await)?;
        ended(reload.run(&|_, _| {}).await).map(drop)
    }

    pub async fn audit(&self, table: usize) -> Option<Vec<Finding>> {
        let (feed, prefix) = (self.feed(table).await?, format!("{}/", table_name(table)));
        let sources = self.sources(&feed, &prefix).await?;
        let audit = Audit {
            loader: &self.loader,
            feed: &feed,
            selectors: &[selector(&prefix)],
            sources: &sources,
            grace: Duration::ZERO,
        };
        match audit.read_ledger().await.ok()? {
            Some((loads, damaged)) => Some(audit.run(loads, damaged).await.ok()?.findings),
            None => Some(Vec::new()),
        }
    }
}
