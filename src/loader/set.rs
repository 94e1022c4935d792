//! Which files a `wait_for` marker stands for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use super::snapshot::{Before, Member, Snapshot, snapshot};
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
    pub set: FileSet,
    /// Its load, if it is a part of a snapshot.
    pub id: Option<LoadId>,
    /// The time of the snapshot as a whole.
    pub created: Timestamp,
}

/// A file below a marker, and what the ledger knows of it.
struct Examined {
    source: Source,
    object: Object,
    /// Its upload, which a rewrite does not change.
    original: File,
    /// The loads of its name, as far as they matter.
    loads: Vec<LoadHistory>,
    is_excluded: bool,
    is_late: bool,
}

/// The files below a marker.
#[derive(Default)]
pub(super) struct Folder {
    pub parts: Vec<Part>,
    /// The files that were uploaded after the marker, and so wait for it to be written again.
    pub late: Vec<Source>,
    /// What is left of snapshots of which a part has been deleted.
    pub incomplete: Vec<(Source, Before)>,
    /// Whether it has a snapshot of which no part has been tried.
    pub has_new_snapshot: bool,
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
        let _permit = self.permit(&feed.table.id, 0).await;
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
        let examined = listed.into_iter().map(|(source, object)| {
            self.examine(feed, &written, Source { forced: marker.source.forced, ..source }, object)
        });
        let mut files: Vec<_> =
            stream::iter(examined.collect::<Vec<_>>()).buffered(CALLS_AT_ONCE).try_collect().await?;
        if came_first(&written, &files) {
            files.iter_mut().for_each(|file| file.is_late = false);
        }

        let mut found = Folder::default();
        if !feed.loads_snapshots() {
            let id = digest(folder_of(&marker.source.url).as_bytes());
            let set = FileSet::Folder { id, until: self.runtime.now() + STAGING_TIME };
            for Examined { source, object, original, is_late, .. } in files {
                if is_late {
                    found.late.push(source);
                } else {
                    found.parts.push(Part {
                        source,
                        object,
                        set: set.clone(),
                        id: None,
                        created: original.created,
                    });
                }
            }
        } else if files.iter().any(|file| file.is_late) {
            // A later file may have overwritten a part, and then the rest is no snapshot.
            found.late.extend(files.into_iter().filter(|file| !file.is_excluded).map(|file| file.source));
        } else {
            found.add_snapshots(feed, &written, files);
        }
        found.parts.sort_by_key(|part| part.object.created);
        Ok(found)
    }

    async fn examine(
        self: &Arc<Self>,
        feed: &Feed,
        marker: &File,
        source: Source,
        mut object: Object,
    ) -> Result<Examined> {
        let (ledger, is_snapshot) = (self.ledger(feed), feed.loads_snapshots());
        let source = Source { generation: Some(object.generation), ..self.as_known(&ledger, source).await? };
        let mut original = source.file(&object);
        if is_snapshot || original.created > marker.created {
            object = source.readable(object.generation).await?.unwrap_or(object);
            original = ledger.histories().original(source.file(&object)).await?;
        }
        let (is_newer, mut loads) = (original.created > marker.created, Vec::new());
        if is_snapshot || is_newer {
            let since = Some(original.created).filter(|_| !is_newer);
            loads = ledger.histories().scan(Some(&FileKey::of_url(&source.url)), since).try_collect().await?;
        }
        let own = LoadId::of_generation(&source.url, original.generation);
        let is_excluded = is_snapshot && ledger.histories().resolve(&own).await?.exclusion().is_some();
        let is_late = is_newer && !is_excluded && !corrects(&loads, &original, marker);
        Ok(Examined { source, object, original, loads, is_excluded, is_late })
    }
}

/// Whether the marker was copied ahead of its files, and so was not written for other ones.
fn came_first(marker: &File, files: &[Examined]) -> bool {
    let was_there = |file: &Examined| {
        let mut uploads = file.loads.iter().flat_map(|load| &load.attempts).map(|receipt| &receipt.file);
        file.original.created <= marker.created || uploads.any(|upload| upload.created <= marker.created)
    };
    !files.iter().any(was_there)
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

impl Folder {
    /// Makes a snapshot of the files of the table, or of each partition.
    fn add_snapshots(&mut self, feed: &Feed, marker: &File, files: Vec<Examined>) {
        let mut by_partition = BTreeMap::<_, Vec<_>>::new();
        for file in files {
            by_partition.entry(feed.table.partition_of(&file.source.name).ok()).or_default().push(file);
        }
        for (partition, mut files) in by_partition {
            files.sort_by(|a, b| a.original.url.cmp(&b.original.url));
            let members = files.iter().map(|Examined { original, loads, is_excluded, .. }| Member {
                original,
                loads,
                is_excluded: *is_excluded,
            });
            let snapshot = snapshot(&members.collect::<Vec<_>>(), marker, partition.flatten().is_some());
            for Examined { source, object, .. } in files.into_iter().filter(|file| !file.is_excluded) {
                match &snapshot {
                    Snapshot::Incomplete(before) => self.incomplete.push((source, *before)),
                    Snapshot::Load { set, created, is_new } => {
                        let id = Some(LoadId::of_part(&source.url, set.id()));
                        self.parts.push(Part { source, object, set: set.clone(), id, created: *created });
                        self.has_new_snapshot |= is_new;
                    }
                }
            }
        }
    }
}
