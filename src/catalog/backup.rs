//! A copy of the last good configuration, for an instance that starts after a broken edit.
//!
//! Cloud Run starts instances all the time, so a copy in memory alone would not last.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

use super::{ConfigLocation, Files};
use crate::ledger::{FileKey, State};
use crate::store::{Condition, ErrorKind, Result};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Copy {
    version: u32,
    /// In base64, by the path that the configuration gives.
    files: BTreeMap<String, String>,
}

pub(super) struct Backup {
    state: State,
    name: String,
}

impl Backup {
    pub fn new(state: State, location: &ConfigLocation) -> Self {
        Self { name: state.name(&format!("schemas/{}", FileKey::of_url(&location.to_string()))), state }
    }

    pub async fn keep(&self, files: &Files) -> Result<()> {
        let files = files
            .iter()
            .filter_map(|(path, file)| Some((path.clone(), STANDARD.encode(file.as_ref().ok()?))));
        let copy =
            serde_json::to_vec(&Copy { version: VERSION, files: files.collect() }).expect("it is plain data");
        let over = match self.state.store.get(&self.name).await? {
            Some((kept, _)) if kept == copy => return Ok(()),
            Some((_, generation)) => Condition::Generation(generation),
            None => Condition::Absent,
        };
        match self.state.store.put(&self.name, copy.into(), over).await {
            // Another instance has read the same edit.
            Err(error) if error.kind == ErrorKind::Changed => Ok(()),
            put => put.map(drop),
        }
    }

    pub async fn restore(&self) -> Result<Option<Files>> {
        let kept = self.state.store.get(&self.name).await?;
        let copy = kept.and_then(|(kept, _)| serde_json::from_slice::<Copy>(&kept).ok());
        let decode =
            |(path, file)| (path, STANDARD.decode(file).map(Into::into).map_err(|error| error.to_string()));
        Ok(copy
            .filter(|copy| copy.version == VERSION)
            .map(|copy| copy.files.into_iter().map(decode).collect()))
    }
}
