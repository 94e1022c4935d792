//! Exactly once, inside the job quota: pending files, batches, receipts and the job budget.
//!
//! All state is small objects written with generation preconditions. Nothing holds a lock or a
//! lease, and every step can be repeated, so any instance can finish what another began.
//! `docs/exactly-once.md` gives the protocol and the reason for each step.
//!
//! The decisions are pure functions in [`protocol`]. [`seal`] gathers what they need, [`settle`] carries
//! them out, and [`driver`] repeats the two while requests wait. [`TableLedger`] is what the loader sees.

mod budget;
mod driver;
mod head;
mod id;
mod jobs;
mod markers;
mod protocol;
mod records;
mod schema_sync;
mod seal;
mod settle;
mod status;
mod store;
mod table;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use jiff::Timestamp;

pub use budget::Budget;
pub use id::{FileKey, LoadId};
pub use records::{BadRows, File, Marker, Method, Outcome, Receipt, StagedRows, WriteSpec, ranges};
pub use status::TableStatus;
pub use store::State;
pub use table::TableLedger;

use crate::runtime::{Runtime, lock};
use crate::schema::TableId;
use crate::warehouse::{self, Warehouse};

pub type Result<T> = std::result::Result<T, Error>;

/// The ledgers of all tables.
pub struct Ledger {
    state: State,
    warehouse: Arc<dyn Warehouse>,
    runtime: Runtime,
    tables: Mutex<BTreeMap<TableId, Arc<TableLedger>>>,
}

impl Ledger {
    pub fn new(state: State, warehouse: Arc<dyn Warehouse>, runtime: Runtime) -> Self {
        Self { state, warehouse, runtime, tables: Mutex::default() }
    }

    pub fn warehouse(&self) -> &dyn Warehouse {
        &*self.warehouse
    }

    /// The table's ledger, which from now on keeps to `budget`.
    pub fn table(&self, id: &TableId, budget: Budget) -> Arc<TableLedger> {
        let open = || {
            TableLedger::new(
                id.clone(),
                self.state.clone(),
                Arc::clone(&self.warehouse),
                self.runtime.clone(),
            )
        };
        let table = Arc::clone(lock(&self.tables).entry(id.clone()).or_insert_with(|| Arc::new(open())));
        table.set_budget(budget);
        table
    }
}

/// Why a load is not finished. None of these is the file's fault, and none loses anything:
/// the same load can be asked for again.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Store(Arc<crate::store::Error>),
    #[error(transparent)]
    Warehouse(Arc<warehouse::Error>),
    #[error("{table} cannot take these rows: {why}")]
    Conflict { table: TableId, why: String },
    #[error("loads into {table} fail, and are next tried at {until:.0}: {reason}")]
    Paused { table: TableId, until: Timestamp, reason: String },
    #[error("cannot read the ledger's record {url}: {why}")]
    Unreadable { url: String, why: String },
    #[error("the work was interrupted: {0}")]
    Interrupted(&'static str),
}

impl From<crate::store::Error> for Error {
    fn from(error: crate::store::Error) -> Self {
        Self::Store(Arc::new(error))
    }
}

impl From<warehouse::Error> for Error {
    fn from(error: warehouse::Error) -> Self {
        Self::Warehouse(Arc::new(error))
    }
}
