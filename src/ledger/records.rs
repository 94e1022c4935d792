//! What the ledger stores about one file. These types are a stored format: see `store::VERSION`.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::LoadId;
use crate::schema::{Comparison, MergeKeys, TableSpec, compare};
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
}

impl File {
    /// Sorts a later upload after an earlier one.
    pub(super) fn upload_order(&self) -> (Timestamp, &str, u64) {
        (self.created, &self.url, self.generation)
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
    /// `None` if the outcome needs no job.
    #[serde(rename = "cargo")]
    pub rows: Option<StagedRows>,
}

impl Marker {
    /// A marker for an outcome that involves no rows.
    pub fn without_rows(file: File, outcome: Outcome) -> Self {
        Self { file, outcome, staged: None, rows: None }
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
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Loaded {
        /// Unknown for a file that went to the warehouse unread.
        rows: Option<u64>,
        #[serde(rename = "refused")]
        bad_rows: Option<BadRows>,
    },
    Rejected {
        reason: String,
    },
    /// The generation was overwritten or deleted before it was read.
    Gone,
    /// A newer file has replaced the rows that this one was to replace.
    Outdated,
    /// Under `dedupe: content` or `name`, the load that stands for this upload. It may not have ended.
    SameAs(LoadId),
}

impl Outcome {
    /// The rows that a partly loaded file left out.
    pub fn bad_rows(&self) -> Option<&BadRows> {
        match self {
            Self::Loaded { bad_rows, .. } => bad_rows.as_ref(),
            _ => None,
        }
    }

    /// Whether no further attempt can follow one that ended so.
    pub(super) fn is_final(&self) -> bool {
        matches!(self, Self::Loaded { bad_rows: None, .. } | Self::SameAs(_))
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
