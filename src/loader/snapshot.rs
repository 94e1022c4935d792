//! Which snapshot the parts of a folder make, given those that they have been in before. No I/O.

use std::time::Duration;

use jiff::Timestamp;

use crate::ledger::{File, FileSet, LoadHistory, Outcome, digest};

/// An id has two halves of this length: one stands for the parts, and one for the marker.
const HALF: usize = 16;

/// A file of the table, or of one partition, that is below the marker.
pub(super) struct Member<'a> {
    /// Its upload, which a rewrite does not change.
    pub original: &'a File,
    /// The loads of its name since that upload.
    pub loads: &'a [LoadHistory],
    pub is_excluded: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Snapshot {
    /// `is_new` if no part has been tried under this marker.
    Load { set: FileSet, created: Timestamp, is_new: bool },
    /// The marker stands for more parts than are there now, so these must not replace any rows.
    Incomplete(Before),
}

/// What became of a snapshot while it was complete.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Before {
    HeldBack,
    Outdated,
    Loaded,
}

/// A part's load in an earlier snapshot.
struct Recorded<'a> {
    id: &'a str,
    parts: usize,
    created: Timestamp,
    ended: Before,
}

impl Member<'_> {
    /// Grows whenever a person excludes the file or asks for it again.
    fn decisions(&self) -> u64 {
        let receipts = self.loads.iter().flat_map(|load| &load.attempts);
        let exclusions = receipts.filter(|receipt| receipt.outcome.excludes()).count() as u64;
        (2 * exclusions).saturating_sub(self.is_excluded.into())
    }

    fn recorded(&self) -> impl Iterator<Item = Recorded<'_>> {
        self.loads.iter().filter_map(|load| {
            let first = load.attempts.iter().find(|receipt| receipt.set.is_some())?;
            let Some(FileSet::Snapshot { id, parts }) = &first.set else { return None };
            let ended = match load.last()?.outcome {
                _ if load.loaded().is_some() => Before::Loaded,
                Outcome::Outdated => Before::Outdated,
                _ => Before::HeldBack,
            };
            Some(Recorded { id, parts: *parts, created: first.file.created, ended })
                .filter(|recorded| recorded.created >= self.original.created)
        })
    }
}

/// `members` are sorted by their URLs. With `is_partition`, the marker can stand above other partitions too.
pub(super) fn snapshot(members: &[Member<'_>], marker: &File, is_partition: bool) -> Snapshot {
    let included = || members.iter().filter(|member| !member.is_excluded);
    let orders: Vec<_> = included().map(|member| member.original.upload_order()).collect();
    let decisions: u64 = members.iter().map(Member::decisions).sum();
    let half = |value: serde_json::Value| digest(value.to_string().as_bytes())[..HALF].to_owned();
    let (of_parts, of_marker) =
        (half(serde_json::json!([orders, decisions])), half(serde_json::json!(marker.upload_order())));
    let (id, parts) = (format!("{of_parts}{of_marker}"), orders.len());
    // A person's decision makes a snapshot that follows the one before, and still precedes the next export.
    let created = orders.iter().map(|order| order.0).fold(marker.created, Timestamp::max)
        + Duration::from_nanos(decisions);

    let recorded: Vec<_> = included().flat_map(Member::recorded).collect();
    let newest = recorded.iter().max_by_key(|recorded| recorded.created);
    // Writing the marker again must not load the partitions that have not changed.
    if let Some(same) = newest.filter(|newest| is_partition && newest.id.starts_with(&of_parts)) {
        let set = FileSet::Snapshot { id: same.id.into(), parts };
        return Snapshot::Load { set, created: same.created, is_new: false };
    }
    let of_this_marker = || recorded.iter().filter(|recorded| recorded.id.ends_with(&of_marker));
    let had_more = |recorded: &&Recorded<'_>| (recorded.created, recorded.parts) > (created, parts);
    match of_this_marker().filter(had_more).map(|recorded| recorded.ended).max() {
        Some(before) => Snapshot::Incomplete(before),
        None => {
            let is_new = of_this_marker().next().is_none();
            Snapshot::Load { set: FileSet::Snapshot { id, parts }, created, is_new }
        }
    }
}
