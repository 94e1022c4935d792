//! Everything that outlives an instance: objects, tables, jobs, the clock and the random numbers.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use serde_json::{Map, Value};

use super::feeds::{Feeds, table_name};
use super::runtime::VirtualClock;
use crate::ledger::Upload;
use crate::loader::Sizes;
use crate::runtime::Clock;
use crate::schema::{TableId, TableSpec};
use crate::warehouse::{Failure, FailureKind, JobState};

#[derive(Debug)]
pub struct World {
    pub rng: fastrand::Rng,
    pub faults: Faults,
    pub objects: Objects,
    pub tables: Tables,
    /// The calls to Cloud Storage, by what they are billed as.
    pub calls: BTreeMap<&'static str, u64>,
    /// The configuration in the bucket.
    pub feeds: Option<Feeds>,
    /// The events of the reminders that the service has raised, until they are picked up for delivery.
    pub reminders: Vec<Upload>,
    /// What has been published to any topic.
    pub notices: Vec<Value>,
    /// Those of the instances that start from now on.
    pub sizes: Sizes,
    /// How long a call takes; a random time if `None`.
    pub call_time: Option<Duration>,
    clock: VirtualClock,
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: fastrand::Rng::with_seed(seed),
            faults: Faults::default(),
            objects: Objects::default(),
            tables: Tables::default(),
            calls: BTreeMap::new(),
            feeds: None,
            reminders: Vec::new(),
            notices: Vec::new(),
            sizes: Sizes::default(),
            call_time: None,
            clock: VirtualClock::starting_at(Timestamp::constant(1_800_000_000, 0)),
        }
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn happens(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.rng.f64() < chance
    }

    pub fn seconds(&mut self, range: Range<u64>) -> Duration {
        Duration::from_millis(self.rng.u64(range.start * 1_000..range.end * 1_000))
    }

    /// One way, so that a call takes 40 ms on average.
    pub fn latency(&mut self) -> Duration {
        self.call_time.map_or_else(|| Duration::from_millis(self.rng.u64(10..=30)), |time| time / 2)
    }
}

/// The chance of each fault, for each call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// The call fails, or its reply is lost, or it takes effect long after it has timed out.
    pub call: f64,
    pub kill: f64,
    pub freeze: f64,
}

/// Live objects by their URLs.
#[derive(Debug, Default)]
pub struct Objects {
    pub live: BTreeMap<String, Stored>,
    pub generations: u64,
    /// Whether the inbox keeps the generations that are overwritten.
    pub keeps_versions: bool,
    pub versions: BTreeMap<u64, Stored>,
    pub last_upload: Timestamp,
    /// The objects on a page of a listing, if not as many as Cloud Storage gives at most.
    pub page_size: Option<usize>,
    /// How long an upload takes, beyond its call.
    pub upload_time: Duration,
    /// The parts of large files that were stored, and where each download from the inbox began.
    pub uploads: Vec<String>,
    pub download_offsets: Vec<u64>,
}

#[derive(Clone, Debug)]
pub struct Stored {
    pub content: Bytes,
    pub generation: u64,
    pub created: Timestamp,
    pub storage_class: &'static str,
}

pub type Row = Map<String, Value>;

/// A row's `id`, or a bad row's raw text.
pub fn row_key(row: &Row) -> String {
    let value = row.get("raw").or(row.get("id"));
    value.map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned)).unwrap_or_default()
}

#[derive(Debug, Default)]
pub struct Tables {
    pub live: BTreeMap<TableId, Table>,
    /// How often each row was written, by its table and its [`row_key`]. Nothing lowers it.
    pub written: BTreeMap<(TableId, String), u32>,
    /// The targets of the copy jobs.
    pub copies: Vec<TableId>,
    /// When the load jobs of each table were submitted.
    pub loads: BTreeMap<TableId, Vec<Timestamp>>,
    /// When a load job has added rows to each table, and how many.
    pub additions: BTreeMap<TableId, Vec<(Timestamp, usize)>>,
    /// When each table's partitions were changed, once for each.
    pub partition_changes: BTreeMap<TableId, Vec<Timestamp>>,
    /// The tables on which the service lacks a permission.
    pub denied: BTreeSet<TableId>,
    /// How many load jobs with rows are still to find their id used up by another process.
    pub withdrawals: usize,
    /// Jobs that broke one of Google's limits, which no job of a loader may do.
    pub violations: Vec<String>,
    /// What makes every job fail for now, and whether it is refused at once.
    pub outage: Option<(FailureKind, bool)>,
    /// Whether a failed job names the source that it refused.
    pub blames: bool,
    /// Whether a MERGE fails if it has rows, as it does while others update the table.
    pub refuses_merges: bool,
    /// The statements of `after_load.sql` that have taken effect, and whether those fail for now.
    pub statements: Vec<crate::warehouse::Query>,
    pub refuses_statements: bool,
    /// How long a job takes; a random time if `None`.
    pub job_time: Option<Duration>,
    pub jobs: BTreeMap<String, JobState>,
    /// When someone last asked how a job stands.
    pub last_asked: Timestamp,
    pub etags: u64,
}

impl Tables {
    /// How often a reload has replaced the table at this index.
    pub fn copied_to(&self, table: usize) -> usize {
        self.copies.iter().filter(|target| target.name == table_name(table)).count()
    }
}

#[derive(Debug, Default)]
pub struct Table {
    pub spec: TableSpec,
    pub expires: Option<Timestamp>,
    pub etag: u64,
    pub rows: Vec<Row>,
}

pub fn failure(kind: FailureKind, message: &str) -> Failure {
    Failure { kind, message: message.into(), blamed: Vec::new() }
}
