//! Loads the files of a feed that has `wait_for`. The event of a marker, or of any file below it, loads them all.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use futures::future::join_all;
use tracing::Instrument;

use super::file_load::{FileLoad, Task};
use super::set::{Folder, Part, SetMarker, folder_of};
use super::snapshot::Before;
use super::{BatchBarrier, Feed, Identified, Loader, OutcomeKind, Report, Request, Source};
use crate::ledger::{Error, File, FileSet, MOST_SOURCES, Marker, Outcome, Pending, Result};
use crate::message::count;
use crate::store::Object;

/// What became of the files below a marker, by their URLs.
pub(super) type SetReports = Arc<BTreeMap<String, Report>>;

impl Loader {
    pub(super) async fn load_with_set(
        self: &Arc<Self>,
        feed: &Arc<Feed>,
        source: Source,
        request: Request,
        barrier: Option<BatchBarrier>,
    ) -> Result<Report> {
        self.ledger(feed).bind().await?;
        // A set has a barrier of its own. This one only makes sure that the files which are asked for
        // again have all lost their exclusion before any of them looks at its folder.
        let barrier = barrier.filter(|_| request == Request::Again);
        if request == Request::Again && !feed.is_marker(&source.name) {
            let known = self.preview_alone(feed, &source).await?.map(|report| report.outcome);
            if matches!(known, Some(OutcomeKind::Unloaded | OutcomeKind::Dismissed)) {
                self.start(feed, source.clone(), Task::alone(request)).await;
            }
        }
        if let Some(barrier) = barrier {
            barrier.wait().await;
        }
        let report = |outcome, detail: &str| Report {
            detail: Some(detail.into()),
            ..Report::new(&source.url, Some(&feed.table.id), outcome)
        };
        let alone = Task::alone(request);
        if feed.is_marker(&source.name) {
            let Some(object) = source.live().await? else {
                let staged = self.finish_staged(feed, &source).await?;
                return Ok(summary(&staged, report(OutcomeKind::Superseded, "the marker is gone")));
            };
            let mut reports =
                self.load_set(feed, SetMarker { source: source.clone(), object }, request).await?;
            if reports.values().any(|report| report.outcome == OutcomeKind::Waiting && report.load.is_none())
            {
                Arc::make_mut(&mut reports).extend(self.finish_staged(feed, &source).await?);
            }
            return Ok(summary(
                &reports,
                report(OutcomeKind::Ignored, "it marks a folder that has no file for this table"),
            ));
        }
        // A part that the ledger has an answer for needs no look at its folder, and nor do the bad rows of an appended one.
        let known = self.preview_alone(feed, &source).await?.map(|report| report.outcome);
        let is_settled = match known {
            Some(OutcomeKind::AlreadyLoaded) => request == Request::Load || !feed.loads_snapshots(),
            Some(OutcomeKind::Rejected) => request == Request::Load && !feed.loads_snapshots(),
            Some(_) => request != Request::Again,
            None => false,
        };
        let live = source.live().await?.map(|live| live.generation);
        if is_settled || (known.is_none() && live.is_none()) {
            return Ok(self.start(feed, source, alone).await);
        }
        if live.is_none() || source.generation.is_some_and(|wanted| Some(wanted) != live) {
            return Ok(report(
                OutcomeKind::Superseded,
                "it was overwritten or deleted before its folder loaded",
            ));
        }

        let (ledger, folder) = (self.ledger(feed), folder_of(&source.url));
        let mut is_noted = false;
        loop {
            let mut waiting = None;
            for marker in self.markers_above(feed, &source).await? {
                match self.load_set(feed, marker, request).await?.get(&source.url) {
                    Some(found) if found.outcome != OutcomeKind::Waiting || found.load.is_some() => {
                        return Ok(found.clone());
                    }
                    found => waiting = waiting.or(found.cloned()),
                }
            }
            let waiting = waiting.unwrap_or_else(|| report(OutcomeKind::Waiting, &no_marker(feed)));
            if is_noted {
                return Ok(waiting);
            }
            // The marker may have been handled between the look for it and this record, so look once more.
            ledger.note_waiting_folder(folder, waiting.detail.as_deref().unwrap_or_default()).await?;
            is_noted = true;
        }
    }

    /// Loads what an earlier event of `marker` has staged, although the folder has changed since.
    /// Reports on the files that this has ended, or that have failed.
    async fn finish_staged(
        self: &Arc<Self>,
        feed: &Arc<Feed>,
        marker: &Source,
    ) -> Result<BTreeMap<String, Report>> {
        let (waiting, mut loads) = (self.ledger(feed).reader().waiting(None).await?, Vec::new());
        for (Pending { id, marker: Marker { file, set, .. }, .. }, _) in waiting {
            if set.is_some() && Path::new(&file.url).starts_with(folder_of(&marker.url)) {
                let id = id.is_of_part().then(|| id.first_attempt());
                let task = Task { request: Request::Load, id, set, barrier: None };
                loads.push(self.start(feed, self.environment()?.recorded(&file)?, task));
            }
        }
        let reports =
            join_all(loads).await.into_iter().filter(|report| report.outcome != OutcomeKind::Waiting);
        Ok(reports.map(|report| (report.object.clone(), report)).collect())
    }

    /// What a file without a receipt waits for, if anything.
    pub(super) async fn preview_with_set(&self, feed: &Feed, source: &Source) -> Result<Option<String>> {
        let Some(object) = source.live().await?.filter(|_| feed.table.wait_for.is_some()) else {
            return Ok(None);
        };
        let markers = self.markers_above(feed, source).await?;
        Ok(match markers.iter().map(|marker| marker.object.created).max() {
            None => Some(no_marker(feed)),
            Some(written) => (written < object.created).then(|| after_marker(feed)),
        })
    }

    async fn load_set(
        self: &Arc<Self>,
        feed: &Arc<Feed>,
        marker: SetMarker,
        request: Request,
    ) -> Result<SetReports> {
        let key = (feed.table.id.clone(), marker.source.url.clone(), marker.object.created, request);
        let (loader, feed) = (Arc::clone(self), Arc::clone(feed));
        let work = async move { loader.run_set(&feed, &marker, request).await.map(Arc::new) };
        self.running_sets
            .join(key, work.in_current_span())
            .0
            .await
            .ok_or(Error::Interrupted("the load stopped short"))?
    }

    async fn run_set(
        self: &Arc<Self>,
        feed: &Arc<Feed>,
        marker: &SetMarker,
        request: Request,
    ) -> Result<BTreeMap<String, Report>> {
        let Folder { parts, late, incomplete, .. } = self.folder(feed, marker).await?;
        let ledger = self.ledger(feed);
        let waiting = |source: &Source, why: String| {
            (
                source.url.clone(),
                Report {
                    detail: Some(why),
                    ..Report::new(&source.url, Some(&feed.table.id), OutcomeKind::Waiting)
                },
            )
        };
        let mut reports: BTreeMap<_, _> =
            late.iter().map(|source| waiting(source, after_marker(feed))).collect();
        let mut still_waiting: BTreeMap<_, _> =
            late.iter().map(|source| (folder_of(&source.url), after_marker(feed))).collect();
        for (source, before) in &incomplete {
            let (url, report) = waiting(source, part_is_gone(feed));
            let outcome = match before {
                Before::Loaded => OutcomeKind::AlreadyLoaded,
                Before::Outdated => OutcomeKind::Superseded,
                Before::HeldBack => {
                    still_waiting.insert(folder_of(&source.url), part_is_gone(feed));
                    OutcomeKind::Waiting
                }
            };
            reports.insert(url, Report { outcome, ..report });
        }
        if parts
            .iter()
            .any(|part| matches!(part.set, FileSet::Snapshot { parts, .. } if parts > MOST_SOURCES))
        {
            let why = format!(
                "the snapshot has more than the {MOST_SOURCES} files that one job can load; export it in fewer parts"
            );
            ledger.note_waiting_folder(folder_of(&marker.source.url), &why).await?;
            let rejected = parts.iter().map(|part| waiting(&part.source, why.clone()));
            return Ok(rejected
                .map(|(url, report)| (url, Report { outcome: OutcomeKind::Rejected, ..report }))
                .collect());
        }
        if !parts.is_empty() {
            // Only with this record can a rewrite of the marker be told from a new one.
            let reason = "it is the marker that `wait_for` names".into();
            self.plain(feed, &marker.source, &marker.object).record_once(Outcome::Skipped { reason }).await?;
        }

        // The newest files are those that are still to be loaded, so they must be in one group.
        for group in parts.rchunks(MOST_SOURCES) {
            reports.extend(
                self.load_parts(feed, group, request)
                    .await?
                    .into_iter()
                    .zip(group)
                    .map(|(report, part)| (part.source.url.clone(), report)),
            );
        }
        let folders: BTreeSet<_> = parts
            .iter()
            .map(|part| &part.source)
            .chain([&marker.source])
            .map(|source| folder_of(&source.url))
            .collect();
        for folder in folders.into_iter().filter(|folder| !still_waiting.contains_key(folder)) {
            ledger.forget_waiting_folder(folder).await?;
        }
        for (folder, why) in still_waiting {
            ledger.note_waiting_folder(folder, &why).await?;
        }
        Ok(reports)
    }

    async fn load_parts(
        self: &Arc<Self>,
        feed: &Arc<Feed>,
        parts: &[Part],
        request: Request,
    ) -> Result<Vec<Report>> {
        // A snapshot that has loaded with bad rows can only be retried as a whole.
        let mut redone = BTreeSet::new();
        for (part, id) in parts
            .iter()
            .filter_map(|part| Some((part, part.id.as_ref()?)))
            .filter(|_| request != Request::Load)
        {
            let load = self.ledger(feed).histories().read(id).await?;
            redone.extend((load.loaded().is_some() && load.is_retriable()).then(|| part.set.id()));
        }
        let barrier = BatchBarrier::default();
        let loads = parts.iter().map(|part| {
            // Asking for one file again must not bring back the others that were excluded.
            let request =
                if redone.contains(part.set.id()) { Request::Redo } else { request.min(Request::Retry) };
            self.load_part(
                feed,
                part,
                Task {
                    request,
                    id: part.id.clone(),
                    set: Some(part.set.clone()),
                    barrier: Some(barrier.clone()),
                },
            )
        });
        let loads = join_all(loads.collect::<Vec<_>>());
        drop(barrier);
        let mut reports = loads.await;

        let blocker = reports.iter().find(|report| {
            matches!(
                report.outcome,
                OutcomeKind::Rejected
                    | OutcomeKind::Superseded
                    | OutcomeKind::Unloaded
                    | OutcomeKind::Dismissed
            )
        });
        let why = blocker.map(|report| format!("its snapshot is held back by {}", report.object));
        for (report, part) in
            reports.iter_mut().zip(parts).filter(|(report, _)| report.outcome == OutcomeKind::Waiting)
        {
            // The part that was staged last may have taken this one along since.
            let task = Task { request: Request::Load, id: part.id.clone(), set: None, barrier: None };
            let mut load = FileLoad::new(
                Arc::clone(self),
                Arc::clone(feed),
                part.as_source(),
                part.object.generation,
                task,
            );
            match load.preview().await?.filter(|_| why.is_none()) {
                Some(_) => *report = load.run().await,
                None if why.is_some() => report.detail.clone_from(&why),
                None => {
                    *report =
                        report.clone().failed(&Error::Interrupted("not every part of its snapshot is staged"))
                }
            }
        }
        Ok(reports)
    }

    async fn load_part(self: &Arc<Self>, feed: &Arc<Feed>, part: &Part, task: Task) -> Report {
        if let Some(id) = &part.id
            && let Err(error) = self.plain(feed, &part.source, &part.object).point_to(id).await
        {
            return Report::new(&part.source.url, Some(&feed.table.id), OutcomeKind::Failed).failed(&error);
        }
        self.start(feed, part.as_source(), task).await
    }

    /// The loads of the files that `marker` stands for.
    pub(super) async fn identify_set(
        self: &Arc<Self>,
        feed: &Arc<Feed>,
        marker: Source,
    ) -> Result<Vec<Identified>> {
        let mut found = Vec::new();
        for part in self.live_folder(feed, &marker).await?.parts {
            let mut load = self.plain(feed, &part.source, &part.object);
            let (id, file) = match &part.id {
                Some(id) => load.point_to(id).await.map(|()| (id.clone(), part.file()))?,
                None => load.identify().await?,
            };
            found.push(Identified { id, file, set: Some(part.set).filter(FileSet::is_snapshot) });
        }
        Ok(found)
    }

    /// The nearest marker that stands for `file`.
    pub async fn marker_of(&self, feed: &Feed, file: &File) -> Result<Option<Source>> {
        let markers = self.markers_above(feed, &self.environment()?.recorded(file)?).await?;
        Ok(markers.into_iter().next().map(|marker| marker.source))
    }

    /// Whether `marker` stands for a snapshot of which no part has been tried. Changes nothing.
    pub async fn marks_new_snapshot(self: &Arc<Self>, feed: &Feed, marker: &Source) -> Result<bool> {
        Ok(self.live_folder(feed, marker).await?.has_new_snapshot)
    }

    /// The loads of the snapshots that `marker` stands for. Changes nothing.
    pub async fn preview_snapshots(
        self: &Arc<Self>,
        feed: &Feed,
        marker: &Source,
    ) -> Result<Vec<Identified>> {
        let parts = self.live_folder(feed, marker).await?.parts.into_iter();
        Ok(parts
            .filter_map(|part| Some(Identified { file: part.file(), id: part.id?, set: Some(part.set) }))
            .collect())
    }

    async fn live_folder(self: &Arc<Self>, feed: &Feed, marker: &Source) -> Result<Folder> {
        match marker.live().await? {
            Some(object) => self.folder(feed, &SetMarker { source: marker.clone(), object }).await,
            None => Ok(Folder::default()),
        }
    }

    fn plain(self: &Arc<Self>, feed: &Arc<Feed>, source: &Source, object: &Object) -> FileLoad {
        let task = Task::alone(Request::Load);
        FileLoad::new(Arc::clone(self), Arc::clone(feed), source.clone(), object.generation, task)
            .with_object(Some(object.clone()))
    }
}

impl Part {
    fn file(&self) -> File {
        File { created: self.created, ..self.source.file(&self.object) }
    }

    /// A part of a snapshot is as old as its snapshot.
    fn as_source(&self) -> Source {
        if self.id.is_some() { self.source.clone().with_record(&self.file()) } else { self.source.clone() }
    }
}

fn marker_name(feed: &Feed) -> &str {
    feed.table.wait_for.as_ref().map_or("", |marker| marker.text())
}

fn no_marker(feed: &Feed) -> String {
    format!("it loads once {} is in its folder or in one above", marker_name(feed))
}

fn after_marker(feed: &Feed) -> String {
    format!(
        "its folder has files that are newer than {}; they load once that is written again",
        marker_name(feed)
    )
}

fn part_is_gone(feed: &Feed) -> String {
    format!("a part of its snapshot has gone; the rest loads once {} is written again", marker_name(feed))
}

/// The report on a marker: the worst that became of its files. `empty` is the report if there are none.
fn summary(reports: &BTreeMap<String, Report>, empty: Report) -> Report {
    let Some(worst) = reports.values().max_by_key(|report| report.outcome) else { return empty };
    let alike: Vec<_> = reports.values().filter(|report| report.outcome == worst.outcome).collect();
    let detail = match (worst.outcome, &worst.detail) {
        (OutcomeKind::Loaded | OutcomeKind::AlreadyLoaded, _) | (_, None) => {
            format!("it marks {}", count(alike.len(), "file"))
        }
        (_, Some(why)) => format!("{}: {why}", worst.object),
    };
    Report {
        outcome: worst.outcome,
        rows: alike.iter().map(|report| report.rows).sum(),
        bad_rows: alike.iter().map(|report| report.bad_rows).sum(),
        job: worst.job.clone(),
        retry_at: alike.iter().filter_map(|report| report.retry_at).min(),
        detail: Some(detail),
        ..empty
    }
}
