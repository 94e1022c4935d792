//! The protocol's decisions, as pure functions of the head and the markers.

pub mod config;
pub mod seal;
pub mod search;
pub mod settle;
#[cfg(test)]
mod tests;
pub mod wait;
