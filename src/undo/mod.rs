//! Taking things back: `unload`, `dismiss` and `reload`.
//!
//! Each command first makes a plan, which changes nothing. Running it seals amendments in the
//! table's head, so it is safe beside the service, and whoever comes next finishes what a kill cut short.

pub mod contents;
mod exclude;
mod loads;
mod rebuild;
mod reload;
mod rows;
mod selector;

use std::time::Duration;

pub use exclude::{Exclusion, ExclusionPlan, Removal};
pub use loads::{Known, KnownLoads, Loads, Standing};
pub use reload::{Reload, ReloadPlan, Reloaded};
pub use rows::{Counts, Expected};
pub use selector::Selector;

use crate::ledger;

pub type Result<T> = std::result::Result<T, Error>;

/// Is told how many files are done, and how many there are.
pub type Progress<'a> = &'a (dyn Fn(usize, usize) + Sync);

/// How many calls about single files are under way at once.
pub const CALLS_AT_ONCE: usize = 64;
/// How often an amendment whose job fails is tried before the command gives up.
const JOB_TRIES: usize = 3;
/// How long a command keeps batches from being sealed. That doubles while the service is faster.
const FIRST_RESERVATION: Duration = Duration::from_secs(20);
const LONGEST_RESERVATION: Duration = Duration::from_secs(900);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Ledger(#[from] ledger::Error),
    /// The command cannot be done as it was asked for. The table is as it was.
    #[error("{0}")]
    Refused(String),
    /// Running the command again goes on from here.
    #[error("{0}; run the same command again to resume")]
    Unfinished(String),
}

impl From<crate::warehouse::Error> for Error {
    fn from(error: crate::warehouse::Error) -> Self {
        Self::Ledger(error.into())
    }
}

impl From<crate::store::Error> for Error {
    fn from(error: crate::store::Error) -> Self {
        Self::Ledger(error.into())
    }
}
