//! A table's head: the one object through which instances agree on what happens next.
//!
//! A decision only counts once the new head has been swapped in, and nobody acts on it before.
//! These types are a stored format.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{LoadId, Marker, Outcome};
use crate::schema::{Field, Layout, MergeKeys, Partitioning, TableId};
use crate::warehouse::{JobRef, SourceFormat, Versions};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// Counts the swaps, so that no two heads have the same bytes.
    #[serde(rename = "turn")]
    pub sequence: u64,
    /// The batch that must be settled before another is sealed.
    pub batch: Option<Batch>,
    /// When the job budget will be full again.
    pub full_at: Timestamp,
    #[serde(default)]
    pub spent: Spent,
    /// The project's token for the next job.
    pub grant: Option<Grant>,
    pub pause: Option<Pause>,
    pub search: Option<Search>,
    /// The files of the batches that the warehouse has refused without naming one, as far as they still wait.
    #[serde(default)]
    pub doubted: Vec<LoadId>,
    /// Whether the last job was for such files.
    #[serde(default)]
    pub searched_last: bool,
    pub swept_at: Timestamp,
    /// The newest first.
    pub recent: Vec<PastBatch>,
    /// The newest configuration that a batch was sealed under.
    pub config: Option<PinnedConfig>,
    pub epoch: Option<Epoch>,
    /// The epoch before, until a job of this one has succeeded. It resumes if an edit is taken back by then.
    pub former_epoch: Option<Epoch>,
    /// No batch is sealed before this time, so that a command can get one in.
    pub reserved_until: Option<Timestamp>,
    /// The reload that is being built.
    pub reload: Option<Reload>,
    pub last_reload: Option<PastReload>,
    /// In the ledger of a table that a reload builds: the amendment that has taken it over. No batch follows.
    pub closed_by: Option<String>,
}

impl Head {
    /// The tables that hold the versions of a merge's keys.
    pub fn versions(&self) -> Vec<TableId> {
        self.epoch.iter().chain(&self.former_epoch).filter_map(|epoch| epoch.versions.clone()).collect()
    }
}

/// When each of the table's other token buckets will be full again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spent {
    pub search: Timestamp,
    pub partition_changes: Timestamp,
    pub project_share: Timestamp,
}

/// One token of the project's budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// From when a table may use it that is within its even share.
    pub earliest: Timestamp,
    /// From when any table may.
    pub spare_at: Timestamp,
}

/// One version of a feed's configuration.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revision {
    /// Differs if anything differs that could change what is loaded.
    pub digest: String,
    /// Where it was read from. Whoever reads the same location later gets the same or a newer version.
    pub location: String,
    pub edited_at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PinnedConfig {
    pub revision: Revision,
    pub used_at: Timestamp,
}

/// A time in which the table is written in one way. What tells an older upload from a newer one,
/// the `newest/` records or the table of versions, is kept for one epoch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epoch {
    pub name: String,
    /// A digest of the way of writing.
    pub method: String,
    /// When it began, if there were loads before. The order of those is only in their receipts.
    pub since: Option<Timestamp>,
    pub versions: Option<TableId>,
    /// A file that was merged after a newer one from before the epoch, so that its keys may be wrong.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub out_of_order: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reload {
    pub name: String,
    /// A digest of what was asked for. A command that asks for the same resumes this reload.
    pub request: String,
    pub started_at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PastReload {
    pub name: String,
    pub ended_at: Timestamp,
    /// The table that keeps the old rows for a while.
    pub backup: Option<TableId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    pub files: Vec<Pending>,
    pub work: Work,
    /// Older files that have lost their place once the job has succeeded.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub outdates: Vec<Pending>,
}

impl Batch {
    pub fn new(files: Vec<Pending>, work: Work) -> Self {
        Self { files, work, outdates: Vec::new() }
    }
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
    /// Gives each file the outcome at its index.
    CloseEach(Vec<Outcome>),
    /// Stages the files again under today's configuration, and replaces their markers.
    Restage,
    /// Changes what finished loads have left, because a person asked for that.
    Amend(Amendment),
}

impl Work {
    pub fn plan(&self) -> Option<&JobPlan> {
        match self {
            Self::Load(plan) | Self::Control(plan) => Some(plan),
            _ => None,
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
    Supersede(Box<SupersedePlan>),
}

impl JobKind {
    /// The temporary table that the rows go through, if they do.
    pub fn scratch(&self) -> Option<&TableId> {
        match self {
            Self::Merge(job) => Some(&job.scratch),
            Self::Supersede(job) => Some(&job.scratch),
            Self::Append | Self::Replace { .. } => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SupersedePlan {
    pub scratch: TableId,
    /// The objects whose earlier rows are deleted.
    pub objects: Vec<String>,
    pub filter_on: Option<Partitioning>,
    pub kms_key: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MergePlan {
    pub scratch: TableId,
    pub keys: MergeKeys,
    pub filter_on: Option<Partitioning>,
    pub kms_key: Option<String>,
    pub versions: Option<Versions>,
}

/// Jobs that change the table's rows, and the receipts that are written once they have succeeded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amendment {
    pub name: String,
    /// The command that asked for it.
    pub action: String,
    pub location: Option<String>,
    pub rows: RowChange,
    /// How many receipts there are. They are stored in pages beside the head.
    pub receipts: usize,
}

impl Amendment {
    /// The id of its job, or the start of the ids if it has several.
    pub fn job_id(&self) -> String {
        format!("bqloader_{}", self.name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RowChange {
    Keep,
    /// Deletes the rows of these objects and generations.
    Delete {
        uploads: Vec<(String, u64)>,
        filter_on: Option<Partitioning>,
    },
    Swap(Box<Swap>),
}

/// Replaces the table with the one that a reload has built.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Swap {
    pub reload: String,
    /// The generation of the new table's head that the receipts were worked out from.
    pub built_generation: Option<u64>,
    pub epoch: Option<Epoch>,
    /// Whether the receipts must tell the order of the loaded files, since the epoch's records do not.
    pub rescans_order: bool,
    /// `None` if the table is missing.
    pub backup: Option<TableId>,
    /// Whether the table must be dropped first, because its layout changes.
    pub drops_first: bool,
    /// Counts the failures after that drop. From then on there is no way back, so the swap is repeated.
    pub failures: u32,
    /// What the table is given once it has the new rows.
    pub settings: Layout,
    pub access: Option<serde_json::Value>,
    pub revision: Option<Revision>,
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
    /// Whether the one suspect, or the one snapshot, has failed in a job of its own.
    pub failed_alone: bool,
    /// How often it has done so again, each time after a good control job.
    #[serde(default)]
    pub repeats: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PastBatch {
    pub job: String,
    pub files: usize,
    pub ended_at: Timestamp,
    pub failure: Option<String>,
    /// The command, if it was no load.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub action: Option<String>,
}
