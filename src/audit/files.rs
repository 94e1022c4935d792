//! Compares the bucket with the ledger.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};

use super::{Audit, Finding, Kind, TableAudit};
use crate::ledger::{Error, File, LoadId, Result};
use crate::loader::{OutcomeKind, Request, Source};
use crate::message::{count, some_of};
use crate::undo::{CALLS_AT_ONCE, Known, Loads, Standing, contents};

/// A healthy table makes no file wait this long, whatever its job budget.
const LONG_WAIT: Duration = Duration::from_secs(3_600);

impl Audit<'_> {
    fn is_selected(&self, file: &File) -> bool {
        self.selectors.iter().any(|selector| selector.matches(file))
    }

    pub(super) async fn check_files(&self, loads: &Loads, audit: &mut TableAudit) -> Result<()> {
        let (ledger, now) = (self.loader.ledger(self.feed), self.loader.runtime().now());
        let waiting = ledger.reader().waiting(None).await?;
        let trouble = ledger
            .head()
            .await?
            .pause
            .map_or_else(String::new, |pause| format!("; loads fail: {}", pause.reason));
        for (file, since) in waiting
            .iter()
            .filter(|(file, since)| *since + LONG_WAIT < now && self.is_selected(&file.marker.file))
        {
            let file = &file.marker.file;
            audit.findings.push(Finding::of_file(
                Kind::Waiting,
                &file.url,
                format!("it has been staged since {since:.0}{trouble}"),
            ));
            audit.missed.push(self.loader.environment()?.recorded(file)?);
        }

        let staged: BTreeSet<_> = waiting.iter().map(|(file, _)| &*file.marker.file.url).collect();
        let sources = self
            .sources
            .iter()
            .filter(|source| !staged.contains(&*source.url) && !self.feed.is_marker(&source.name));
        let mut looks = stream::iter(sources)
            .map(async |source| Result::Ok((source, self.check_file(source, loads).await?)))
            .buffered(CALLS_AT_ONCE);
        while let Some((source, finding)) = looks.try_next().await? {
            audit.missed.extend(
                finding.as_ref().filter(|finding| finding.kind == Kind::NeverLoaded).map(|_| source.clone()),
            );
            audit.findings.extend(finding);
        }

        let newest = contents::newest_by_name(&loads.known);
        let is_matched = |known: &Known| self.feed.excludes(&known.file.name, known.file.forced).is_none();
        let selected = || loads.known.values().filter(|known| self.is_selected(&known.file));
        for known in selected().filter(|known| known.standing == Standing::Rejected && is_matched(known)) {
            if known.file.created >= newest[&*known.file.url] {
                let reason = known.reason.as_deref().unwrap_or_default().to_owned();
                audit.findings.push(Finding::of_file(Kind::Rejected, &known.file.url, reason));
            }
        }

        let holders = contents::holders(&self.feed.table, &loads.known);
        let held = || holders.iter().map(|&(_, known)| known).filter(|known| self.is_selected(&known.file));
        let bad_rows: u64 = held().filter(|known| known.is_retriable).map(|known| known.bad_rows).sum();
        if bad_rows > 0 {
            audit.notes.push(format!(
                "{} left out, within `max_bad_rows`; see {}",
                count(bad_rows, "bad row"),
                self.feed.table.id.rejects()
            ));
        }
        let unmatched: Vec<_> = held()
            .filter(|known| !is_matched(known) && known.rows != Some(0))
            .map(|known| &known.file.url)
            .collect();
        if !unmatched.is_empty() {
            audit.notes.push(format!(
                "it has the rows of {} that the feed would not load today, and that a reload would leave out: {}",
                count(unmatched.len(), "file"),
                some_of(unmatched)
            ));
        }
        Ok(())
    }

    async fn check_file(&self, source: &Source, loads: &Loads) -> Result<Option<Finding>> {
        let own = source
            .generation
            .and_then(|generation| loads.known.get(&LoadId::of_generation(&source.url, generation)));
        if own.is_some_and(Known::is_loaded) {
            return Ok(None);
        }
        let report = self.loader.preview(self.feed, source.clone(), Request::Load).await;
        let (kind, patience) = match report.outcome {
            OutcomeKind::WouldLoad => (Kind::NeverLoaded, self.grace),
            OutcomeKind::Waiting => (Kind::Waiting, self.grace.max(LONG_WAIT)),
            OutcomeKind::Failed => return Err(Error::Config(report.detail.unwrap_or_default())),
            _ => return Ok(None),
        };
        let Some(object) = source.live().await? else { return Ok(None) };
        let is_overdue = patience.is_zero() || object.created + patience < self.loader.runtime().now();
        let why = report.detail.unwrap_or_else(|| "no load of it has ended".into());
        Ok(is_overdue.then(|| {
            Finding::of_file(
                kind,
                &report.object,
                format!("it was uploaded at {:.0}, and {why}", object.created),
            )
        }))
    }
}
