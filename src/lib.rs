//! Loads files from Cloud Storage into BigQuery, exactly once.
//!
//! The interface is the `bqloader` command and `schemas.yaml`; [`run`] is that command.
//! `docs/architecture.md` says how the modules stand to each other.

mod audit;
mod backend;
mod catalog;
mod cli;
mod config;
mod convert;
mod doctor;
mod export;
mod google;
mod hold;
mod infer;
mod intake;
mod ledger;
mod loader;
mod message;
mod query;
mod runtime;
mod schema;
mod server;
mod singer;
mod status;
mod store;
mod terminal;
#[cfg(test)]
mod testing;
mod undo;
mod warehouse;

pub use cli::run;
