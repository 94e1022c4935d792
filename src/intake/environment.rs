//! The configuration and the buckets, as the loader sees them.

use std::sync::Arc;

use async_trait::async_trait;

use crate::backend::Backend;
use crate::catalog::{self, Catalog, Feeds};
use crate::ledger::{Error, File, Result, State};
use crate::loader::{Environment, Feed, Source};
use crate::message::describe;
use crate::schema::TableId;
use crate::store::{Object, Store, list_all};

pub(super) struct Surroundings {
    pub backend: Arc<Backend>,
    pub catalog: Arc<Catalog>,
}

/// Why a file is no data, whatever table its name matches.
pub(super) fn exempt(source: &Source, catalog: &Catalog, feeds: &Feeds) -> Option<&'static str> {
    if source.name.ends_with('/') {
        Some("it is a folder's placeholder")
    } else if source.name.split('/').any(|part| part == State::FOLDER) {
        Some("it is one of bqloader's own objects")
    } else if catalog.location().holds(&source.store.url(&source.key), &feeds.files) {
        Some("it is part of bqloader's configuration")
    } else {
        None
    }
}

fn unusable(error: catalog::Error) -> Error {
    Error::Config(describe(&error))
}

#[async_trait]
impl Environment for Surroundings {
    async fn feed(&self, table: &TableId) -> Result<Arc<Feed>> {
        let feeds = self.catalog.latest().await.map_err(unusable)?;
        let feed = feeds.all.iter().find(|feed| feed.table.id == *table);
        feed.cloned().ok_or_else(|| {
            Error::Config(format!("{table} has been removed from {}", self.catalog.location()))
        })
    }

    fn recorded(&self, file: &File) -> Result<Source> {
        self.backend.recorded(file).map_err(|error| Error::Config(describe(&error)))
    }

    fn object(&self, bucket: &Arc<dyn Store>, name: &str) -> Source {
        self.backend.object(bucket, name)
    }

    async fn list(&self, bucket: &Arc<dyn Store>, folder: &str) -> Result<Vec<(Source, Object)>> {
        let feeds = self.catalog.latest().await.map_err(unusable)?;
        let listed = list_all(&**bucket, folder)
            .await?
            .into_iter()
            .map(|object| (self.object(bucket, &object.name), object));
        // As in `load FOLDER`, hidden local files are left out. The local tables are among them.
        let is_hidden = |source: &Source| {
            source.is_local() && source.name[folder.len()..].split('/').any(|part| part.starts_with('.'))
        };
        Ok(listed
            .filter(|(source, _)| !is_hidden(source) && exempt(source, &self.catalog, &feeds).is_none())
            .collect())
    }
}
