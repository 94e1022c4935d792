//! A table's head: the one object through which instances agree on what happens next.
//!
//! A decision only counts once the new head has been swapped in, and nobody acts on it before.
//! These types are a stored format.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{LoadId, Marker, Outcome};
use crate::schema::{Field, MergeKeys, Partitioning, TableId};
use crate::warehouse::{JobRef, SourceFormat};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// Counts the swaps, so that no two heads have the same bytes.
    #[serde(rename = "turn")]
    pub sequence: u64,
    /// The batch that must be settled before another is sealed.
    pub batch: Option<Batch>,
    /// When the job budget will be full again.
    pub full_at: Timestamp,
    pub pause: Option<Pause>,
    pub search: Option<Search>,
    pub swept_at: Timestamp,
    /// The newest first.
    pub recent: Vec<PastBatch>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    pub files: Vec<Pending>,
    pub work: Work,
}

/// A marker as it was when its batch was sealed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pending {
    pub id: LoadId,
    pub generation: u64,
    pub marker: Marker,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Work {
    /// Loads the files.
    Load(JobPlan),
    /// Loads no rows in the way that just failed. If that fails too, the files are not at fault.
    Control(JobPlan),
    /// Gives the files this outcome.
    Close(Outcome),
    /// Deletes the markers, so that the files are staged again.
    Withdraw,
}

impl Work {
    pub fn plan(&self) -> Option<&JobPlan> {
        match self {
            Self::Load(plan) | Self::Control(plan) => Some(plan),
            Self::Close(_) | Self::Withdraw => None,
        }
    }
}

/// Everything that any instance needs in order to submit the same job.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobPlan {
    pub job: JobRef,
    pub fields: Vec<Field>,
    pub format: SourceFormat,
    #[serde(rename = "action")]
    pub kind: JobKind,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JobKind {
    Append,
    Replace { partition: Option<String> },
    Merge(Box<MergePlan>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MergePlan {
    pub scratch: TableId,
    pub keys: MergeKeys,
    pub filter_on: Option<Partitioning>,
    pub kms_key: Option<String>,
}

/// Why no job starts before `until`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pause {
    pub until: Timestamp,
    /// The failed jobs since the last one that loaded rows.
    pub failures: u32,
    pub reason: String,
    /// Whether a person or a quota must act, so that waiting in a request is pointless.
    pub lasting: bool,
}

/// The search for a file that the warehouse refuses without naming it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Search {
    /// Files of which at least one is thought to be refused.
    pub suspects: Vec<LoadId>,
    /// Whether a control job has shown that the table takes loads.
    pub table_works: bool,
    /// Whether the one suspect has failed in a job of its own.
    pub failed_alone: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PastBatch {
    pub job: String,
    pub files: usize,
    pub ended_at: Timestamp,
    pub failure: Option<String>,
}
