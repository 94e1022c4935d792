//! Strict stand-ins for Google's HTTP APIs, on loopback.
//!
//! The unit tests, the integration tests and the benchmarks each use a part of this.
#![allow(dead_code)]

pub mod bigquery;
pub mod resources;
pub mod storage;
