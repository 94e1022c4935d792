//! How a table's loads stand, held in memory and kept up to date while the service goes on.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::StreamExt;
use jiff::Timestamp;

use crate::ledger::{
    File, FileKey, FileSet, LoadHistory, LoadId, Outcome, Receipt, Record, Result, TableLedger,
};
use crate::runtime::Runtime;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Standing {
    Loaded,
    Rejected,
    /// It never loaded, because a newer upload had taken its place.
    Outdated,
    /// It was gone before it was read, or the feed did not load it then.
    Absent,
    Unloaded,
    Dismissed,
    SameAs(LoadId),
    /// It has no receipt.
    New,
}

/// What is known of one load.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Known {
    pub file: File,
    pub standing: Standing,
    /// The rows that it has loaded. `None` if it went to the warehouse unread.
    pub rows: Option<u64>,
    /// The bad rows that it has left out.
    pub bad_rows: u64,
    /// Whether `retry` would try it again.
    pub is_retriable: bool,
    /// Whether it was dismissed before any attempt, as the files of another loader are.
    pub is_foreign: bool,
    /// Why it was rejected.
    pub reason: Option<Box<str>>,
    pub set: Option<Box<FileSet>>,
    pub first_partition: Option<i64>,
    /// When it was loaded, or else last tried.
    pub at: Timestamp,
}

impl Known {
    pub fn new(file: File, set: Option<FileSet>) -> Self {
        let (at, set) = (file.created, set.filter(FileSet::is_snapshot).map(Box::new));
        Self {
            file,
            standing: Standing::New,
            rows: Some(0),
            bad_rows: 0,
            is_retriable: false,
            is_foreign: false,
            reason: None,
            set,
            first_partition: None,
            at,
        }
    }

    /// `replaces` if the feed's files replace rows. Format 1 does not record that such a retry loaded the whole file.
    pub fn of(load: &LoadHistory, replaces: bool) -> Option<Self> {
        let receipt = load.loaded().or(load.last())?;
        let (standing, rows, reason) = match &receipt.outcome {
            Outcome::Loaded { rows, .. } => {
                (Standing::Loaded, if replaces { *rows } else { load.rows() }, None)
            }
            Outcome::Rejected { reason } => {
                (Standing::Rejected, Some(0), reason.lines().next().map(Into::into))
            }
            Outcome::Outdated => (Standing::Outdated, Some(0), None),
            Outcome::Gone | Outcome::Skipped { .. } => (Standing::Absent, Some(0), None),
            Outcome::Unloaded => (Standing::Unloaded, Some(0), None),
            Outcome::Dismissed => (Standing::Dismissed, Some(0), None),
            Outcome::SameAs(other) => (Standing::SameAs(other.clone()), Some(0), None),
        };
        Some(Self {
            file: File { created: receipt.uploaded_at(), ..receipt.file.clone() },
            standing,
            rows,
            bad_rows: receipt.outcome.bad_rows().map_or(0, |bad| bad.rows),
            is_retriable: load.is_retriable(),
            is_foreign: load.attempts.len() == 1 && receipt.outcome == Outcome::Dismissed,
            reason,
            set: load.attempts.iter().find_map(|receipt| receipt.set.clone().map(Box::new)),
            first_partition: load.current().iter().filter_map(|receipt| receipt.first_partition).min(),
            at: receipt.at,
        })
    }

    pub fn is_loaded(&self) -> bool {
        self.standing == Standing::Loaded
    }

    /// Whether it was read and decided about, and not as a part of a snapshot.
    pub fn was_tried_alone(&self) -> bool {
        self.set.is_none()
            && matches!(self.standing, Standing::Loaded | Standing::Outdated | Standing::Rejected)
    }

    /// The upload, as `_source_object` and `_source_generation` name it.
    pub fn upload(&self) -> (&str, u64) {
        (&self.file.url, self.file.generation)
    }

    /// A receipt for this load. With `resets`, its earlier attempts no longer count.
    pub fn receipt(&self, outcome: Outcome, resets: bool) -> Receipt {
        Receipt {
            resets,
            set: self.set.as_deref().cloned(),
            ..Receipt::new(self.file.clone(), outcome, self.at)
        }
    }
}

/// A map leaves up to half of its room unused, so it holds only pointers.
pub type KnownLoads = BTreeMap<LoadId, Box<Known>>;

pub struct Loads {
    ledger: Arc<TableLedger>,
    runtime: Runtime,
    replaces: bool,
    /// The files whose loads are read; all if `None`.
    files: Option<Vec<FileKey>>,
    read_at: Option<Timestamp>,
    pub known: KnownLoads,
    /// What the ledger says of the loads that are assumed to be new.
    overridden: KnownLoads,
}

impl Loads {
    /// Reads nothing yet.
    pub fn new(
        ledger: Arc<TableLedger>,
        runtime: Runtime,
        replaces: bool,
        files: Option<Vec<FileKey>>,
    ) -> Self {
        Self {
            ledger,
            runtime,
            replaces,
            files,
            read_at: None,
            known: BTreeMap::new(),
            overridden: BTreeMap::new(),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Known> {
        self.known.values().map(Box::as_ref)
    }

    /// Reads what has changed since the last call.
    pub async fn refresh(&mut self) -> Result<()> {
        self.read(Err).await
    }

    /// Like [`Self::refresh`], but goes on after a damaged receipt, and returns those.
    pub async fn refresh_past_damage(&mut self) -> Result<Vec<Record>> {
        let mut damaged = Vec::new();
        self.read(|error| Record::of_error(error).map(|record| damaged.push(record))).await?;
        Ok(damaged)
    }

    /// Treats a load as `new` until the ledger has something else to say of it than it has now.
    pub fn assume_new(&mut self, id: LoadId, new: Known) {
        self.overridden.extend(self.known.insert(id.clone(), new.into()).map(|recorded| (id, recorded)));
    }

    async fn read(&mut self, mut on_error: impl FnMut(crate::ledger::Error) -> Result<()>) -> Result<()> {
        let started = self.runtime.now();
        let files = self.files.as_ref().map_or_else(|| vec![None], |files| files.iter().map(Some).collect());
        for file in files {
            let mut loads = self.ledger.histories().scan(file, self.read_at);
            while let Some(load) = loads.next().await {
                match load {
                    Ok(load) => {
                        let known = Known::of(&load, self.replaces)
                            .map(Box::new)
                            .filter(|known| self.overridden.get(&load.id) != Some(known));
                        self.known.extend(known.map(|known| (load.id, known)));
                    }
                    Err(error) => on_error(error)?,
                }
            }
        }
        self.read_at = Some(started);
        Ok(())
    }
}
