//! Exactly once, inside the job quota: pending files, batches, receipts and the job budget.
//!
//! All state is small objects written with generation preconditions. Nothing holds a lock or a
//! lease, and every step can be repeated, so any instance can finish what another began.
//! `docs/exactly-once.md` gives the protocol and the reason for each step.
//!
//! The decisions are pure functions in [`protocol`]. [`seal`] gathers what they need, [`settle`] carries
//! them out, and [`driver`] repeats the two while requests wait. [`amend`] changes what
//! finished loads have left. [`TableLedger`] is what the rest of the crate sees.

mod amend;
mod apply;
mod binding;
mod budget;
mod driver;
mod feed;
mod follow_ups;
mod grants;
mod head;
mod held;
mod history;
mod id;
mod jobs;
mod markers;
mod order;
mod parts;
mod protocol;
mod records;
mod repair;
mod schema_sync;
mod seal;
mod settle;
mod statements;
mod status;
mod store;
mod sweep;
mod table;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use jiff::Timestamp;

pub use amend::{Amended, Change, Guard};
pub use apply::BACKUP_LIFE;
pub use binding::{LABEL, Site};
pub use budget::Budget;
pub use feed::{CurrentFeed, FeedSource};
pub use follow_ups::Archived;
pub use head::{Head, PastBatch, Pending, Reload, Revision, RowChange, Swap};
pub use held::{Duties, Failing, HeldEvents, HeldKey, Timer, Upload};
pub use history::LoadHistory;
pub use id::{FileKey, LoadId, digest};
pub use parts::{Parts, PartsFolder, Saved};
pub use protocol::seal::MOST_SOURCES;
pub use records::{
    BadRows, File, FileSet, Marker, Method, Outcome, Receipt, StagedRows, WaitingFolder, WriteSpec, ranges,
};
pub use repair::Record;
pub use statements::OwedStatements;
pub use status::TableStatus;
pub use store::State;
pub use table::{Finish, TableLedger};

use crate::runtime::{Runtime, lock};
use crate::schema::TableId;
use crate::warehouse::{self, Warehouse};

pub type Result<T> = std::result::Result<T, Error>;

/// What the ledgers of all tables share.
#[derive(Clone)]
struct Context {
    pub state: State,
    pub warehouse: Arc<dyn Warehouse>,
    pub runtime: Runtime,
    /// Whether a request gives up with [`Error::Busy`] where it would wait long for a job.
    pub is_impatient: bool,
}

/// The ledgers of all tables.
pub struct Ledger {
    context: Context,
    /// Without a site, the tables are not tied to this ledger.
    site: Option<Site>,
    tables: Mutex<BTreeMap<TableId, Arc<TableLedger>>>,
}

impl Ledger {
    pub fn new(state: State, warehouse: Arc<dyn Warehouse>, runtime: Runtime, site: Option<Site>) -> Self {
        let context = Context { state, warehouse, runtime, is_impatient: false };
        Self { context, site, tables: Mutex::default() }
    }

    /// Has requests give up with [`Error::Busy`] where they would wait long for a job, or not.
    #[must_use]
    pub fn impatient(mut self, is_impatient: bool) -> Self {
        self.context.is_impatient = is_impatient;
        self
    }

    /// A ledger that has only the table which the reload `name` builds for `table`.
    pub fn of_reload(&self, table: &TableId, name: &str) -> Self {
        let built = TableLedger::of_reload(table, name, &self.context);
        let tables = Mutex::new([(built.id().clone(), Arc::new(built))].into());
        Self { context: self.context.clone(), site: None, tables }
    }

    pub fn warehouse(&self) -> &dyn Warehouse {
        &*self.context.warehouse
    }

    /// The table's ledger, which from now on keeps to `budget`.
    pub fn table(&self, id: &TableId, budget: Budget) -> Arc<TableLedger> {
        let open = || Arc::new(TableLedger::new(id, &self.context, self.site.clone()));
        let table = Arc::clone(lock(&self.tables).entry(id.clone()).or_insert_with(open));
        table.set_budget(budget);
        table
    }
}

/// The table that the reload `name` builds for `table`.
pub fn reload_table(table: &TableId, name: &str) -> TableId {
    apply::built_table(table, name)
}

/// Why a load is not finished. None of these is the file's fault, and none loses anything:
/// the same load can be asked for again.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Store(Arc<crate::store::Error>),
    #[error(transparent)]
    Warehouse(Arc<warehouse::Error>),
    #[error("{table} cannot accept these rows: {why}")]
    Conflict { table: TableId, why: String },
    #[error("loads into {table} fail, and are next tried at {until:.0}: {reason}")]
    Paused { table: TableId, until: Timestamp, reason: String },
    #[error("it is staged, and waits for a job of {table}, which can start at {until:.0}")]
    Busy { table: TableId, until: Timestamp },
    #[error("the ledger's record {url} is damaged ({why}); `bqloader audit --fix` repairs it")]
    Damaged { url: String, path: String, why: String },
    #[error("the ledger's record {url} has format {version}, which needs a newer bqloader")]
    NewerFormat { url: String, version: u32 },
    #[error(
        "{table} is being loaded under a newer configuration ({location}, edited at {edited_at:.0}); \
         use that one, or try again once it has been unused for ten minutes"
    )]
    NewerConfig { table: TableId, location: String, edited_at: Timestamp },
    /// The table and the ledger do not belong together.
    #[error("{0}")]
    Unbound(String),
    #[error("{0}")]
    Config(String),
    #[error(
        "its outcome is on record, and any rows are in the table, but `after_load.{step}` failed and will be tried again"
    )]
    AfterLoad { step: &'static str, source: Box<Self> },
    #[error("a reload is replacing the table")]
    Swapping,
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
