//! A table's head: the one object through which instances agree on what happens next.
//!
//! Everything here is a pure step from one head to the next. A decision only counts once the new
//! head has been swapped in, and nobody acts on it before. These types are a stored format.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{LoadId, Marker, Outcome};
use crate::schema::{Field, MergeKeys, Partitioning, TableId};
use crate::warehouse::{JobRef, SourceFormat};

const RECENT_BATCHES: usize = 10;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// Longer than two tokens take to refill, so that a broken table does not drain its budget.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// Counts the swaps, so that no two heads have the same bytes.
    pub turn: u64,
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
    Load(Plan),
    /// Loads no rows in the way that just failed. If that fails too, the files are not at fault.
    Control(Plan),
    /// Gives the files this outcome.
    Close(Outcome),
    /// Deletes the markers, so that the files are staged again.
    Withdraw,
}

impl Work {
    pub fn plan(&self) -> Option<&Plan> {
        match self {
            Self::Load(plan) | Self::Control(plan) => Some(plan),
            Self::Close(_) | Self::Withdraw => None,
        }
    }
}

/// Everything that any instance needs in order to submit the same job.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub job: JobRef,
    pub fields: Vec<Field>,
    pub format: SourceFormat,
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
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

/// What a failed job is put down to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Something that passes by itself, or that the next seal fixes, such as a dropped table.
    Passing,
    /// A permission or a quota.
    Lasting,
    /// The staged rows of these files are gone.
    Vanished(Vec<Pending>),
    /// The warehouse located bad data in these files.
    Blamed(Vec<Pending>),
    /// The warehouse refuses a job that reads no file: a control, or a MERGE.
    Table,
    /// The warehouse refuses something, and does not say what.
    Unknown,
}

impl Head {
    /// The head once the batch's job has succeeded, or its work without a job is done.
    #[must_use]
    pub fn after_success(mut self, now: Timestamp) -> Self {
        let Some(batch) = self.take_batch(now, None) else { return self };
        if let Work::Load(_) = batch.work {
            self.pause = None;
        }
        if let Some(search) = &mut self.search {
            match batch.work {
                Work::Control(_) => search.table_works = true,
                _ => search.suspects.retain(|id| batch.files.iter().all(|file| file.id != *id)),
            }
        }
        self.search.take_if(|search| search.suspects.is_empty());
        self
    }

    /// The head once the batch's job is known to have failed.
    #[must_use]
    pub fn after_failure(mut self, cause: Cause, message: &str, now: Timestamp) -> Self {
        let Some(Batch { files, .. }) = self.take_batch(now, Some(message)) else { return self };
        let rejected =
            || Work::Close(Outcome::Rejected { reason: format!("the warehouse refused it: {message}") });
        match cause {
            Cause::Passing => self.pause(false, message, now),
            Cause::Lasting => self.pause(true, message, now),
            Cause::Vanished(files) => self.batch = Some(Batch { files, work: Work::Withdraw }),
            Cause::Blamed(files) => self.batch = Some(Batch { files, work: rejected() }),
            Cause::Table => {
                // The fix may be a new configuration, which only reaches files that are staged again.
                self.search = None;
                self.batch = Some(Batch { files, work: Work::Withdraw });
                self.pause(true, message, now);
            }
            Cause::Unknown => {
                let suspects: Vec<_> = files.iter().map(|file| file.id.clone()).collect();
                let failed_alone = suspects.len() == 1;
                let before = self.search.take().filter(|search| search.table_works);
                // Guilt takes two failures alone with a good control between them, so that one
                // spell of trouble with the table, whenever it starts or ends, rejects nobody.
                if before.as_ref().is_some_and(|search| search.failed_alone && search.suspects == suspects) {
                    self.batch = Some(Batch { files, work: rejected() });
                } else {
                    let table_works = before.is_some() && !failed_alone;
                    self.search = Some(Search { suspects, table_works, failed_alone });
                }
            }
        }
        self
    }

    fn take_batch(&mut self, now: Timestamp, failure: Option<&str>) -> Option<Batch> {
        let batch = self.batch.take()?;
        let (job, files) = match &batch.work {
            Work::Load(plan) => (plan.job.id.clone(), batch.files.len()),
            Work::Control(plan) => (plan.job.id.clone(), 0),
            Work::Close(_) | Work::Withdraw => return Some(batch),
        };
        self.recent.insert(0, PastBatch { job, files, ended_at: now, failure: failure.map(str::to_owned) });
        self.recent.truncate(RECENT_BATCHES);
        Some(batch)
    }

    fn pause(&mut self, lasting: bool, reason: &str, now: Timestamp) {
        let failures = self.pause.as_ref().map_or(0, |pause| pause.failures).saturating_add(1);
        let length = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(failures)).min(LONGEST_PAUSE);
        self.pause = Some(Pause { until: now + length, failures, reason: reason.to_owned(), lasting });
    }
}
