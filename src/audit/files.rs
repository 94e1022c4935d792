//! Compares the bucket with the ledger.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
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
        let head = ledger.head().await?;
        if let Some(url) = head.epoch.and_then(|epoch| epoch.out_of_order) {
            let detail =
                "it was merged after newer files whose keys have no versions, so some keys may be wrong";
            audit.findings.push(Finding::of_file(Kind::OutOfOrder, &url, detail.into()));
        }
        let trouble = head.pause.map_or_else(String::new, |pause| format!("; loads fail: {}", pause.reason));
        let mut recent = 0;
        for (file, since) in waiting.iter().filter(|(file, _)| self.is_selected(&file.marker.file)) {
            let file = &file.marker.file;
            audit.missed.push(self.loader.environment()?.recorded(file)?);
            if *since + LONG_WAIT < now {
                let detail = format!("it has been staged since {since:.0}{trouble}");
                audit.findings.push(Finding::of_file(Kind::Waiting, &file.url, detail));
            } else {
                recent += 1;
            }
        }
        if recent > 0 {
            audit
                .notes
                .push(format!("{} staged in the last hour, and not loaded yet", count(recent, "file")));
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
            audit.missed.extend(finding.as_ref().map(|_| source.clone()));
            audit.findings.extend(finding);
        }

        self.check_markers(&staged, audit).await?;
        self.check_loads(loads, audit);
        Ok(())
    }

    /// Finds the markers whose event was lost although each of their parts has been dealt with.
    async fn check_markers(&self, staged: &BTreeSet<&str>, audit: &mut TableAudit) -> Result<()> {
        let is_marker = |source: &&Source| self.feed.loads_snapshots() && self.feed.is_marker(&source.name);
        for marker in self.sources.iter().filter(is_marker) {
            let folder = marker.url.rsplit_once('/').map_or("", |(folder, _)| folder);
            let mut open = staged.iter().copied().chain(audit.missed.iter().map(|source| &*source.url));
            if !open.any(|url| Path::new(url).starts_with(folder))
                && self.loader.marks_new_snapshot(self.feed, marker).await?
                && let Some(detail) =
                    self.overdue(marker, self.grace, "its snapshot has not been loaded").await?
            {
                audit.findings.push(Finding::of_file(Kind::NeverLoaded, &marker.url, detail));
                audit.missed.push(marker.clone());
            }
        }
        Ok(())
    }

    fn check_loads(&self, loads: &Loads, audit: &mut TableAudit) {
        let table = &self.feed.table;
        let (newest, holders) =
            (contents::newest_by_name(&loads.known), contents::holders(table, &loads.known));
        let partition =
            |known: &Known| table.partition_of(&known.file.name).ok().filter(|_| contents::replaces(table));
        let replaced_at: BTreeMap<_, _> =
            holders.iter().filter_map(|(_, known)| Some((partition(known)?, known.file.created))).collect();
        let is_replaced = |known: &Known| {
            partition(known)
                .and_then(|partition| replaced_at.get(&partition))
                .is_some_and(|&at| at >= known.file.created)
        };
        let is_matched = |known: &Known| self.feed.excludes(&known.file.name, known.file.forced).is_none();
        let selected = || loads.known.values().filter(|known| self.is_selected(&known.file));
        for known in selected().filter(|known| known.standing == Standing::Rejected && is_matched(known)) {
            if known.file.created >= newest[&*known.file.url] && !is_replaced(known) {
                let reason = known.reason.as_deref().unwrap_or_default().to_owned();
                audit.findings.push(Finding::of_file(Kind::Rejected, &known.file.url, reason));
            }
        }

        let held = || holders.iter().map(|&(_, known)| known).filter(|known| self.is_selected(&known.file));
        let bad_rows: u64 = held().filter(|known| known.is_retriable).map(|known| known.bad_rows).sum();
        if bad_rows > 0 {
            audit.notes.push(format!(
                "{} left out, within `max_bad_rows`; see {}",
                count(bad_rows, "bad row"),
                self.feed.table.id.rejects()
            ));
        }
        let mut unmatched = Vec::new();
        for known in
            held().filter(|known| !is_matched(known) && (known.rows != Some(0) || contents::replaces(table)))
        {
            match table.skips(&known.file.name) {
                Some(why) => audit.findings.push(Finding::of_file(Kind::SkippedFile, &known.file.url, why)),
                None => unmatched.push(&known.file.url),
            }
        }
        if !unmatched.is_empty() {
            audit.notes.push(format!(
                "it has the rows of {} that the feed would not load today, and that a reload would leave out: {}",
                count(unmatched.len(), "file"),
                some_of(unmatched)
            ));
        }
    }

    async fn check_file(&self, source: &Source, loads: &Loads) -> Result<Option<Finding>> {
        let own = source
            .generation
            .and_then(|generation| loads.known.get(&LoadId::of_generation(&source.url, generation)));
        if own.is_some_and(|own| own.is_loaded()) {
            return Ok(None);
        }
        let report = self.loader.preview(self.feed, source.clone(), Request::Load).await;
        let (kind, patience) = match report.outcome {
            OutcomeKind::WouldLoad => (Kind::NeverLoaded, self.grace),
            OutcomeKind::Waiting => (Kind::Waiting, self.grace.max(LONG_WAIT)),
            OutcomeKind::Rejected if source.is_misnamed => {
                return Ok(report.detail.map(|why| Finding::of_file(Kind::Rejected, &source.url, why)));
            }
            OutcomeKind::Failed => return Err(Error::Config(report.detail.unwrap_or_default())),
            _ => return Ok(None),
        };
        let why = report.detail.as_deref().unwrap_or("no load of it has ended");
        Ok(self
            .overdue(source, patience, why)
            .await?
            .map(|detail| Finding::of_file(kind, &report.object, detail)))
    }

    /// The detail of a finding, unless the file was uploaded within `patience`.
    async fn overdue(&self, source: &Source, patience: Duration, why: &str) -> Result<Option<String>> {
        let Some(object) = source.live().await? else { return Ok(None) };
        let is_overdue = patience.is_zero() || object.created + patience < self.loader.runtime().now();
        Ok(is_overdue.then(|| format!("it was uploaded at {:.0}, and {why}", object.created)))
    }
}
