//! What the ledger needs to know of a table's feed. The loader implements it.

use std::sync::Arc;

use async_trait::async_trait;

use super::{File, Marker, Pending, Result, Revision, WriteSpec};

#[async_trait]
pub trait FeedSource: Send + Sync {
    /// The feed with every edit that was made before this call.
    async fn current(&self) -> Result<Arc<dyn CurrentFeed>>;
}

#[async_trait]
pub trait CurrentFeed: Send + Sync {
    fn revision(&self) -> &Revision;

    /// Whether the feed loads a file of this name.
    fn accepts(&self, file: &File) -> bool;

    /// The decorator of the partition that this file replaces, if it replaces one.
    fn partition_of(&self, file: &File) -> Option<String>;

    async fn spec(&self) -> Result<WriteSpec>;

    /// The marker that this feed gives a waiting file, whose rows were staged for `spec`.
    async fn stage_again(&self, file: &Pending, spec: Option<&WriteSpec>) -> Result<Marker>;

    /// Stores where the bad rows `kept` were in their file, so that their text can be deleted.
    async fn keep_extents(&self, kept: &str) -> Result<()>;
}
