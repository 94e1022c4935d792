//! Singer: a target and a tap that stand in for `target-bigquery` and `tap-bigquery`.
//!
//! Both are adapters. The target hands batches to the loader as files, and the tap reads a query.

pub mod about;
mod json_schema;
pub mod tap;
pub mod target;

use std::io;
use std::path::Path;

use serde::de::DeserializeOwned;

use crate::backend;

pub type Result<T> = std::result::Result<T, Error>;

/// The keys of a JSON object that nothing asks for.
type OtherKeys = serde_json::Map<String, serde_json::Value>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A config, catalog or state file is at fault.
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Backend(#[from] backend::Error),
    #[error("line {line}: {why}")]
    Message { line: u64, why: String },
    #[error("stream {stream}, line {line}: {why}")]
    Record { stream: String, line: u64, why: String },
    #[error("stream {stream}: {why}")]
    Stream { stream: String, why: String },
    #[error("stopped before the input ended; resume from the last state that was printed")]
    Stopped,
    #[error("cannot {0}")]
    Io(&'static str, #[source] io::Error),
}

impl Error {
    fn stream(stream: &str, cause: &dyn std::error::Error) -> Self {
        Self::Stream { stream: stream.to_owned(), why: crate::message::describe(cause) }
    }

    fn output(cause: io::Error) -> Self {
        Self::Io("write to standard output", cause)
    }
}

/// Reads a config, catalog or state file. An empty one, as a run without a STATE leaves, is `{}`.
pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let unusable = |why: String| Error::Usage(format!("cannot read {}: {why}", path.display()));
    let text = std::fs::read_to_string(path).map_err(|error| unusable(error.to_string()))?;
    let json = Some(text.trim_start_matches('\u{feff}')).filter(|json| !json.trim().is_empty());
    serde_json::from_str(json.unwrap_or("{}")).map_err(|error| unusable(error.to_string()))
}

/// Orchestrators write `null` for a setting that has no value.
fn or_default<'de, D, T>(json: D) -> std::result::Result<T, D::Error>
where
    D: serde::Deserializer<'de>,
    T: serde::Deserialize<'de> + Default,
{
    Ok(<Option<T> as serde::Deserialize>::deserialize(json)?.unwrap_or_default())
}

/// A warning for each key that is set to something.
fn without_effect<'a>(within: &'a str, keys: &'a OtherKeys) -> impl Iterator<Item = String> + 'a {
    let set = keys.iter().filter(|(_, value)| !value.is_null());
    set.map(move |(key, _)| format!("the config key {within}{key} has no effect"))
}
