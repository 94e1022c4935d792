//! What tests of several modules share: fakes of Google's APIs, and the simulation.

pub mod fake;
mod simulation;
