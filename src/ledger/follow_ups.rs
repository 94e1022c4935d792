//! The records of `after_load.notify` and `after_load.archive`.

use serde::{Deserialize, Serialize};

use super::store::{LedgerStore, RecordKey};
use super::{File, FileKey, LoadId, Result};

/// An upload that has been moved to the archive.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Archived {
    pub original: File,
    pub copy: File,
}

pub struct FollowUps<'a>(pub(super) &'a LedgerStore);

impl FollowUps<'_> {
    /// Records that the outcome of `attempt` is to be published. This comes before its marker is written.
    pub async fn owe_notice(&self, file: &FileKey, attempt: &LoadId) -> Result<()> {
        self.0.write(RecordKey::OwedNotice(file, attempt), &(), None).await.map(drop)
    }

    /// The attempts for any upload of `file` whose outcomes have not been published.
    pub async fn owed_notices(&self, file: &FileKey) -> Result<Vec<LoadId>> {
        let (key, folder) = (RecordKey::OwedNotices(file), self.0.name(RecordKey::OwedNotices(file)));
        let objects = self.0.list(key).await?;
        Ok(objects
            .iter()
            .filter_map(|object| object.name[folder.len()..].to_owned().try_into().ok())
            .collect())
    }

    pub async fn forget_notice(&self, file: &FileKey, attempt: &LoadId) -> Result<()> {
        self.0.delete(RecordKey::OwedNotice(file, attempt), None).await
    }

    pub async fn archived(&self, url: &str, generation: u64) -> Result<Option<Archived>> {
        self.0.shared().record(RecordKey::Archived(url, generation)).await
    }

    /// Records where an upload is now. This comes before its original is deleted.
    pub async fn record_archived(&self, archived: &Archived) -> Result<()> {
        let (store, key) =
            (self.0.shared(), RecordKey::Archived(&archived.original.url, archived.original.generation));
        // A local file can come back with the same content, and so with the same generation.
        let earlier = store.stat(key).await?.map(|object| object.generation);
        store.write(key, archived, earlier).await.map(drop)
    }
}
