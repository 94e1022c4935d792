//! Reads rows back: runs a query, and streams its result page by page.

mod bookmark;
mod output;
mod paging;
pub mod parameter;
mod reader;
mod resume;
mod search;

use std::io;

pub use output::{Format, Printer};
pub use reader::{DEFAULT_PAGE_SIZE, Reader, Session};
pub use resume::Resume;
pub use search::{ALIAS as TABLE_ALIAS, Search};

use crate::schema::TableId;
use crate::store;
use crate::warehouse::{self, LiveTable, Warehouse};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Warehouse(#[from] warehouse::Error),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("cannot write the rows")]
    Output(#[from] io::Error),
    /// The options ask for something that cannot be done.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(String),
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    pub fn is_of_kind(&self, kind: warehouse::ErrorKind) -> bool {
        matches!(self, Self::Warehouse(error) if error.kind == kind)
    }
}

/// A table that must exist.
pub async fn live_table(warehouse: &dyn Warehouse, id: &TableId) -> Result<LiveTable> {
    let missing = || {
        Error::Failed(format!(
            "there is no table {id}; one in another dataset is written DATASET.TABLE, and `bqloader tables` lists them"
        ))
    };
    warehouse.table(id).await?.ok_or_else(missing)
}
