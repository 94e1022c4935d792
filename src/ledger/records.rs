//! What the ledger stores about one file. These types are a stored format: see `store::VERSION`.

use std::ops::Not;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::LoadId;
use crate::schema::{Comparison, MergeKeys, TableSpec, compare};
use crate::store::Fingerprint;
use crate::warehouse::SourceFormat;

/// One version of a source file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct File {
    /// `gs://bucket/name`, or a path.
    pub url: String,
    /// The name that tables are matched against.
    pub name: String,
    pub generation: u64,
    pub created: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<Box<Fingerprint>>,
    /// Whether a person chose the table, so that it does not matter whether the name matches it.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub forced: bool,
}

impl File {
    /// Sorts a later upload after an earlier one.
    pub fn upload_order(&self) -> (Timestamp, &str, u64) {
        (self.created, &self.url, self.generation)
    }

    #[cfg(test)]
    pub fn example(url: &str, generation: u64, created: Timestamp) -> Self {
        Self { url: url.into(), name: url.into(), generation, created, fingerprint: None, forced: false }
    }

    pub fn is_local(&self) -> bool {
        crate::store::parse_url(&self.url).is_none()
    }

    pub fn has_bytes_of(&self, other: &Self) -> bool {
        self.fingerprint.as_ref().zip(other.fingerprint.as_ref()).is_some_and(|(a, b)| a.content == b.content)
    }

    /// Whether one of the two generations is the other, moved to another storage class or key.
    pub fn is_rewrite_of(&self, other: &Self) -> bool {
        self.has_bytes_of(other) && self.fingerprint != other.fingerprint
    }
}

/// A claim to decide a load's outcome. Whoever creates the marker decides, so two revisions that
/// disagree about a file cannot both have their way.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marker {
    pub file: File,
    /// What the receipt will say, unless the warehouse refuses the rows.
    pub outcome: Outcome,
    /// The name from `Runtime::fresh_name` that the rows were written under, if any were.
    pub staged: Option<String>,
    /// The paths below `rows/` of the objects that hold the rows. Without any, it is the one named `staged`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<String>,
    /// The [`PartsFolder`](super::PartsFolder) of a large file, which goes when the marker does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub folder: Option<String>,
    /// `None` if the outcome needs no job.
    #[serde(rename = "cargo")]
    pub rows: Option<StagedRows>,
    /// The [`Revision::digest`](super::Revision::digest) of the feed that the rows were staged under.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub set: Option<FileSet>,
    /// Whether the rows take the place of those that earlier attempts have loaded.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub resets: bool,
    /// Whether the feed has `after_load.sql`, so that the file's batch owes a statement.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub owes_sql: bool,
}

/// Files that load in one job, because their feed has `wait_for`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FileSet {
    /// Files that replace rows. None of them loads unless all do.
    Snapshot { id: String, parts: usize },
    /// Files that add or merge rows. They wait for the process that stages them, or else until `until`.
    Folder { id: String, until: Timestamp },
}

impl FileSet {
    pub fn id(&self) -> &str {
        let (Self::Snapshot { id, .. } | Self::Folder { id, .. }) = self;
        id
    }

    pub fn is_snapshot(&self) -> bool {
        matches!(self, Self::Snapshot { .. })
    }
}

/// A folder whose files wait for their `wait_for` marker.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WaitingFolder {
    pub folder: String,
    pub since: Timestamp,
    pub reason: String,
}

impl Marker {
    /// A marker for an outcome that involves no rows.
    pub fn without_rows(file: File, outcome: Outcome) -> Self {
        let (staged, parts, folder, rows) = Default::default();
        Self {
            file,
            outcome,
            staged,
            parts,
            folder,
            rows,
            config: None,
            set: None,
            resets: false,
            owes_sql: false,
        }
    }

    /// The paths below `rows/` that a job reads.
    pub(super) fn sources(&self) -> &[String] {
        if self.parts.is_empty() { self.staged.as_slice() } else { &self.parts }
    }
}

/// What a job must know about a file's staged rows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StagedRows {
    /// Names the [`WriteSpec`] that the rows were made for.
    #[serde(rename = "shape")]
    pub spec: String,
    pub format: SourceFormat,
    /// The decorator of the partition that the rows replace.
    pub replaces: Option<String>,
    /// The partitions that the rows fall into, as inclusive ranges of their numbers.
    pub partitions: Vec<(i64, i64)>,
    /// Whether the file looks like a failed export, which must not replace rows by itself.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub is_empty: bool,
    /// The size of the file that the rows come from; 0 if it was not recorded.
    #[serde(default)]
    pub bytes: u64,
}

impl StagedRows {
    pub fn new(spec: String, format: SourceFormat) -> Self {
        Self { spec, format, replaces: None, partitions: Vec::new(), is_empty: false, bytes: 0 }
    }
}

/// A table and the way to write to it, as one revision of the configuration has them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteSpec {
    pub spec: TableSpec,
    pub method: Method,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    Append,
    /// Appends, and removes the rows of the earlier uploads of the same name.
    Latest,
    Replace,
    ReplacePartition,
    Merge {
        keys: MergeKeys,
        /// Columns of the spec whose values in the table stay as they are.
        kept: Vec<String>,
        /// Where the temporary table goes, if not beside its target.
        scratch_dataset: Option<String>,
    },
}

impl WriteSpec {
    /// What stands between the live table and rows of this spec.
    pub fn compare(&self, live: &TableSpec) -> Comparison {
        let mut found = compare(&self.spec, live);
        if self.method == Method::ReplacePartition
            && self.spec.layout.partitioning != live.layout.partitioning
        {
            found
                .conflicts
                .push("`partition_path` needs the partitioning that the table has; declare that".into());
        }
        found
    }
}

impl Method {
    pub(super) fn replaces(&self) -> bool {
        matches!(self, Self::Replace | Self::ReplacePartition)
    }
}

/// The lasting record that a load is finished.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub file: File,
    pub outcome: Outcome,
    pub at: Timestamp,
    pub job: Option<String>,
    /// Whether the attempts before this one no longer count.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub resets: bool,
    /// The name of the amendment that wrote this receipt, if a load did not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub amendment: Option<String>,
    /// The snapshot that the file is a part of.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub set: Option<FileSet>,
    /// The least number of a partition that the rows went to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_partition: Option<i64>,
}

impl Receipt {
    pub fn new(file: File, outcome: Outcome, at: Timestamp) -> Self {
        Self {
            file,
            outcome,
            at,
            job: None,
            resets: false,
            amendment: None,
            set: None,
            first_partition: None,
        }
    }

    /// Format 1 recorded the date of a local file even if that was in the future.
    pub fn uploaded_at(&self) -> Timestamp {
        if self.file.is_local() { self.file.created.min(self.at) } else { self.file.created }
    }

    pub fn is_loaded(&self) -> bool {
        matches!(self.outcome, Outcome::Loaded { .. })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Loaded {
        /// Unknown for a file that went to the warehouse unread.
        rows: Option<u64>,
        #[serde(rename = "refused")]
        bad_rows: Option<BadRows>,
        /// The rows that `where` did not keep.
        #[serde(default, skip_serializing_if = "is_zero")]
        left_out: u64,
    },
    Rejected {
        reason: String,
    },
    /// The generation was overwritten or deleted before it was read.
    Gone,
    /// A newer upload has taken this one's place.
    Outdated,
    /// Another load stands for this upload, and may not have ended yet.
    SameAs(LoadId),
    /// The feed does not load this file now. It may later, once the configuration has changed.
    Skipped {
        reason: String,
    },
    /// A person took the file's rows out of the table.
    Unloaded,
    /// A person said that the file, or what is left of it, is not to be loaded.
    Dismissed,
}

impl Outcome {
    /// The rows that a partly loaded file left out.
    pub fn bad_rows(&self) -> Option<&BadRows> {
        match self {
            Self::Loaded { bad_rows, .. } => bad_rows.as_ref(),
            _ => None,
        }
    }

    /// Whether a person has kept the file out.
    pub fn excludes(&self) -> bool {
        matches!(self, Self::Unloaded | Self::Dismissed)
    }

    /// Whether some or all of the file waits for a person to fix something and retry.
    pub fn is_retriable(&self) -> bool {
        matches!(self, Self::Rejected { .. }) || self.bad_rows().is_some()
    }
}

/// The bad rows of a file that loaded. They are kept, since a retry loads these and no others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BadRows {
    pub rows: u64,
    /// The name from `Runtime::fresh_name` that they are kept under.
    pub kept: String,
    #[serde(rename = "first_problem")]
    pub first_error: String,
}

/// Packs ascending numbers into inclusive ranges.
pub fn ranges(numbers: impl IntoIterator<Item = i64>) -> Vec<(i64, i64)> {
    let mut ranges: Vec<(i64, i64)> = Vec::new();
    for number in numbers {
        match ranges.last_mut() {
            Some((_, end)) if end.checked_add(1) == Some(number) => *end = number,
            _ => ranges.push((number, number)),
        }
    }
    ranges
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}
