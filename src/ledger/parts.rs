//! The folder in which a large file is staged, in parts that outlast the process which wrote them.
//!
//! Several processes may stage one load at once. Each names its parts apart, and saves a checkpoint
//! after each. A checkpoint lists all parts before it, and counts only while every one of them is there.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::store::{LedgerStore, RecordKey};
use super::{LoadId, Result, digest};
use crate::store::{self, ByteStream, ErrorKind};

/// The objects that a conversion has filled, in the file's order, by their paths below `rows/`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Parts {
    pub rows: Vec<String>,
    pub bad_rows: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Saved<T> {
    pub parts: Parts,
    /// What is needed to go on after them.
    pub checkpoint: T,
}

pub struct PartsFolder {
    store: LedgerStore,
    /// Its path below `rows/`, with a slash at the end.
    path: String,
    /// How the names of the checkpoints end that this conversion can go on from.
    ending: String,
}

impl PartsFolder {
    /// `conversion` must differ between any two ways of converting the load that could give other rows.
    pub(super) fn new(store: LedgerStore, load: &LoadId, conversion: &str) -> Self {
        let ending = format!(".{}.checkpoint", digest(conversion.as_bytes()));
        Self { store, path: Self::path_of(load), ending }
    }

    pub fn path_of(load: &LoadId) -> String {
        format!("{}/", digest(load.to_string().as_bytes()))
    }

    /// How the names start of what the process `writer` stores for the part of this number.
    pub fn stem(&self, number: usize, writer: &str) -> String {
        format!("{}{number:06}.{writer}", self.path)
    }

    pub async fn save<T: Serialize>(&self, stem: &str, saved: &Saved<T>) -> Result<()> {
        self.store.write(RecordKey::Rows(&format!("{stem}{}", self.ending)), saved, None).await.map(drop)
    }

    /// The furthest checkpoint that counts.
    pub async fn latest<T: DeserializeOwned>(&self) -> Result<Option<Saved<T>>> {
        let present = self.list().await?;
        for path in present.iter().rev().filter(|path| path.ends_with(&self.ending)) {
            if let Some((saved @ Saved { .. }, _)) = self.store.read_or_discard(RecordKey::Rows(path)).await?
                && saved.parts.rows.iter().chain(&saved.parts.bad_rows).all(|part| present.contains(part))
            {
                return Ok(Some(saved));
            }
        }
        Ok(None)
    }

    /// The bytes of these parts, one after another.
    pub fn read(&self, parts: Vec<String>) -> ByteStream {
        let ledger = self.store.clone();
        let open = move |part: String| {
            let (store, name) = (Arc::clone(&ledger.state().store), ledger.name(RecordKey::Rows(&part)));
            async move {
                let gone =
                    || store::Error::new(ErrorKind::NotFound, format!("{} has vanished", store.url(&name)));
                store.open(&store.stat(&name, None).await?.ok_or_else(gone)?).await
            }
        };
        stream::iter(parts).then(open).try_flatten().boxed()
    }

    /// Has the next conversion start at the beginning. The parts stay, since a marker may name them.
    pub async fn forget_checkpoints(&self) -> Result<()> {
        for path in self.list().await?.iter().filter(|path| path.ends_with(&self.ending)) {
            self.store.delete(RecordKey::Rows(path), None).await?;
        }
        Ok(())
    }

    async fn list(&self) -> Result<BTreeSet<String>> {
        let (objects, rows) =
            (self.store.list(RecordKey::Rows(&self.path)).await?, self.store.name(RecordKey::AllRows));
        Ok(objects.iter().filter_map(|object| object.name.strip_prefix(&rows)).map(str::to_owned).collect())
    }
}
