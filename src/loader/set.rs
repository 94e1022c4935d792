//! Which files a `wait_for` marker stands for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use super::{Feed, Loader, Source};
use crate::ledger::{File, FileKey, FileSet, LoadHistory, LoadId, Outcome, Receipt, Result, digest};
use crate::store::{ErrorKind, Object};

/// How long other processes leave a folder's staged files alone, so that they load in one job.
const STAGING_TIME: Duration = Duration::from_secs(3_600);
const CALLS_AT_ONCE: usize = 32;

/// A marker that is there.
#[derive(Clone)]
pub(super) struct SetMarker {
    pub source: Source,
    pub object: Object,
}

/// A file of a set.
pub(super) struct Part {
    pub source: Source,
    pub object: Object,
    /// The time and the generation of its upload, which a rewrite does not change.
    original: File,
    pub set: FileSet,
    /// Its load, if it is a part of a snapshot.
    pub id: Option<LoadId>,
    /// The time of the snapshot as a whole.
    pub created: Timestamp,
}

/// The files below a marker.
#[derive(Default)]
pub(super) struct Folder {
    pub parts: Vec<Part>,
    /// The files that were uploaded after the marker, and so wait for it to be written again.
    pub late: Vec<Source>,
}

/// The start of `name` up to its last `/`.
pub(super) fn folder_of(name: &str) -> &str {
    &name[..name.rfind(['/', std::path::MAIN_SEPARATOR]).map_or(0, |slash| slash + 1)]
}

impl Loader {
    /// The markers in the folder of `part` and in the folders above it, the nearest first.
    pub(super) async fn markers_above(&self, feed: &Feed, part: &Source) -> Result<Vec<SetMarker>> {
        let (Some(wait_for), Some(environment)) = (&feed.table.wait_for, &self.environment) else {
            return Ok(Vec::new());
        };
        let ends = part.name.rmatch_indices('/').map(|(slash, _)| slash + 1).chain([0]);
        let mut markers = Vec::new();
        let _permit = self.permit(0).await;
        for folder in ends.map(|end| &part.name[..end]).collect::<Vec<_>>() {
            let found = match wait_for.literal() {
                Some(name) => part.bucket.stat(&format!("{folder}{name}"), None).await.map(Vec::from_iter),
                None => part.bucket.list_folder(folder, &|name| wait_for.matches(name)).await,
            };
            let found =
                found.or_else(
                    |error| if error.kind == ErrorKind::Invalid { Ok(Vec::new()) } else { Err(error) },
                )?;
            markers.extend(found.into_iter().max_by_key(|marker| marker.created).map(|object| {
                let source = Source { forced: part.forced, ..environment.object(&part.bucket, &object.name) };
                SetMarker { source, object }
            }));
        }
        Ok(markers)
    }

    pub(super) async fn folder(self: &Arc<Self>, feed: &Feed, marker: &SetMarker) -> Result<Folder> {
        let environment = self.environment()?;
        let (ledger, folder) = (self.ledger(feed), folder_of(&marker.source.name));
        let mut listed = environment.list(&marker.source.bucket, folder).await?;
        listed.retain(|(source, _)| feed.excludes(&source.name, marker.source.forced).is_none());
        let written = ledger.histories().original(marker.source.file(&marker.object)).await?;
        let set = FileSet::Folder {
            id: digest(folder_of(&marker.source.url).as_bytes()),
            until: self.runtime.now() + STAGING_TIME,
        };

        let examined = listed.into_iter().map(|(source, object)| {
            self.examine(feed, &written, Source { forced: marker.source.forced, ..source }, object, &set)
        });
        let examined: Vec<_> =
            stream::iter(examined.collect::<Vec<_>>()).buffered(CALLS_AT_ONCE).try_collect().await?;
        let mut found = Folder::default();
        for (part, is_late) in examined.into_iter().flatten() {
            if is_late { found.late.push(part.source) } else { found.parts.push(part) }
        }
        if feed.loads_snapshots() {
            // A later file may have overwritten a part, and then the rest is no snapshot.
            if !found.late.is_empty() {
                found.late.extend(found.parts.drain(..).map(|part| part.source));
            }
            into_snapshots(feed, &written, &mut found.parts);
        }
        found.parts.sort_by_key(|part| part.object.created);
        Ok(found)
    }

    /// A listed file as a part, and whether it came after `marker`. `None` if a person has excluded it from a snapshot.
    async fn examine(
        self: &Arc<Self>,
        feed: &Feed,
        marker: &File,
        source: Source,
        mut object: Object,
        set: &FileSet,
    ) -> Result<Option<(Part, bool)>> {
        let ledger = self.ledger(feed);
        let source = Source { generation: Some(object.generation), ..self.as_known(&ledger, source).await? };
        let mut original = source.file(&object);
        if feed.loads_snapshots() || original.created > marker.created {
            object = source.readable(object.generation).await?.unwrap_or(object);
            original = ledger.histories().original(source.file(&object)).await?;
        }
        let own = LoadId::of_generation(&source.url, original.generation);
        if feed.loads_snapshots() && ledger.histories().resolve(&own).await?.exclusion().is_some() {
            return Ok(None);
        }
        let is_late = original.created > marker.created
            && !corrects(
                &ledger.histories().of_file(&FileKey::of_url(&source.url)).await?,
                &original,
                marker,
            );
        Ok(Some((
            Part { created: original.created, source, object, original, set: set.clone(), id: None },
            is_late,
        )))
    }
}

/// Whether `file` takes the place of a part that was rejected under this marker. `loads` are those of its name.
fn corrects(loads: &[LoadHistory], file: &File, marker: &File) -> bool {
    let under_marker = |receipt: &&Receipt| {
        receipt.at >= marker.created && (receipt.set.is_none() || receipt.file.created >= marker.created)
    };
    let others =
        loads.iter().filter_map(LoadHistory::last).filter(|last| last.file.generation != file.generation);
    let outcomes: Vec<_> = others.filter(under_marker).map(|last| &last.outcome).collect();
    outcomes.iter().any(|outcome| matches!(outcome, Outcome::Rejected { .. }))
        && !outcomes.iter().any(|outcome| matches!(outcome, Outcome::Loaded { .. }))
}

/// Makes a snapshot of the parts of the table, or of each partition.
fn into_snapshots(feed: &Feed, marker: &File, parts: &mut [Part]) {
    let mut by_partition = BTreeMap::<_, Vec<&mut Part>>::new();
    for part in parts {
        by_partition.entry(feed.table.partition_of(&part.source.name).ok()).or_default().push(part);
    }
    for (partition, mut parts) in by_partition {
        parts.sort_by(|a, b| a.original.url.cmp(&b.original.url));
        // One marker can stand above many partitions. Writing it again must not load those that have not changed.
        let marker_order = partition.flatten().is_none().then(|| marker.upload_order());
        let orders: Vec<_> =
            parts.iter().map(|part| part.original.upload_order()).chain(marker_order).collect();
        let id = digest(&serde_json::to_vec(&orders).expect("they are plain data"));
        let created = orders.iter().map(|order| order.0).fold(marker.created, Timestamp::max);
        let set = FileSet::Snapshot { id: id.clone(), parts: parts.len() };
        for part in parts {
            (part.id, part.set, part.created) =
                (Some(LoadId::of_part(&part.source.url, &id)), set.clone(), created);
        }
    }
}
