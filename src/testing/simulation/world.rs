//! Everything that outlives an instance: objects, tables, jobs, the clock and the random numbers.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use serde_json::{Map, Value};

use super::runtime::VirtualClock;
use crate::runtime::Clock;
use crate::schema::{TableId, TableSpec};
use crate::warehouse::{FailureKind, JobState};

#[derive(Debug)]
pub struct World {
    pub rng: fastrand::Rng,
    pub faults: Faults,
    pub objects: Objects,
    pub tables: Tables,
    /// The calls to Cloud Storage, by what they are billed as.
    pub calls: BTreeMap<&'static str, u64>,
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
        Duration::from_millis(self.rng.u64(10..=30))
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
}

#[derive(Clone, Debug)]
pub struct Stored {
    pub content: Bytes,
    pub generation: u64,
    pub created: Timestamp,
}

pub type Row = Map<String, Value>;

#[derive(Debug, Default)]
pub struct Tables {
    pub live: BTreeMap<TableId, Table>,
    /// How often each row was written, by its table and its `id`, or a bad row's raw text.
    /// A dropped table does not change it.
    pub written: BTreeMap<(TableId, String), u32>,
    /// The first `id` of each replacement, in order, by the partition that it replaced.
    pub replacements: BTreeMap<Option<String>, Vec<String>>,
    /// When the load jobs of each table were submitted.
    pub loads: BTreeMap<TableId, Vec<Timestamp>>,
    /// Jobs that broke one of Google's limits, which no job of a loader may do.
    pub violations: Vec<String>,
    /// What makes every job fail for now, and whether it is refused at once.
    pub outage: Option<(FailureKind, bool)>,
    /// Whether a failed job names the source that it refused.
    pub blames: bool,
    /// Whether a MERGE fails if it has rows, as it does while others update the table.
    pub refuses_merges: bool,
    /// The `id` of each row that was merged, in order.
    pub merged: Vec<String>,
    /// How long a job takes; a random time if `None`.
    pub job_time: Option<Duration>,
    pub jobs: BTreeMap<String, JobState>,
    pub etags: u64,
}

#[derive(Debug, Default)]
pub struct Table {
    pub spec: TableSpec,
    pub expires: Option<Timestamp>,
    pub etag: u64,
    /// Only a temporary table keeps its rows.
    pub rows: Vec<Row>,
}
