//! The built binary, as its users run it. One test binary, since each costs a link.

mod after_load;
mod audit;
mod changes;
mod check;
mod cloud;
mod cloud_load;
mod cloud_undo;
mod crashes;
mod doctor;
mod export;
#[path = "../../src/testing/fake/mod.rs"]
mod fake;
mod formats;
mod guidance;
mod guide;
mod infer;
mod inputs;
mod load;
mod merge;
mod operate;
mod query;
mod readme;
mod serve;
mod singer;
mod snapshots;
mod sql;
mod status;
mod support;
mod undo;
mod uploads;
