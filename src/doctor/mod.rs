//! Finds out whether a deployment works, by doing on a small scale what a load does.
//!
//! A check is an async function from a [`Doctor`] to [`Finding`]s, and is listed in [`Doctor::examine`].
//! It leaves nothing behind, and gives each failure the [`fix`] that ends it.

mod after_load;
mod conformance;
mod credentials;
mod datasets;
mod finding;
mod fix;
mod lifecycle;
pub mod probe;
mod scratch;
mod service;
mod sources;
mod state;
mod tables;
mod trial;

use std::sync::Arc;

use futures::future::join_all;
use futures::{FutureExt as _, StreamExt as _, stream};

pub use self::credentials::missing as missing_credentials;
pub use self::finding::{Finding, Status};
use self::fix::Member;
pub use self::service::bucket_name;
use crate::backend::{self, Backend};
use crate::catalog::{self, Feeds};
use crate::google::RestError;
use crate::loader::Feed;
use crate::{store, warehouse};

/// How many buckets, datasets or tables one check looks at together.
const AT_ONCE: usize = 8;

type Result<T = ()> = std::result::Result<T, Error>;

/// What is to be examined, and as whom.
pub struct Doctor<'a> {
    backend: &'a Backend,
    feeds: catalog::Result<Arc<Feeds>>,
    /// The dataset to try if no feed names any.
    dataset: String,
    /// The source buckets.
    buckets: Vec<String>,
    /// Whom the roles that are missing must be granted to.
    member: Member,
}

impl<'a> Doctor<'a> {
    /// Fails with the one finding that makes all others pointless: that there are no credentials.
    pub async fn new(
        backend: &'a Backend,
        catalog: &catalog::Catalog,
        dataset: &str,
        buckets: Vec<String>,
    ) -> std::result::Result<Self, Finding> {
        let member = credentials::sign_in(backend).await?;
        Ok(Self { backend, feeds: catalog.latest().await, dataset: dataset.into(), buckets, member })
    }

    /// Runs every check with the credentials of this process.
    pub async fn examine(&self) -> Vec<Finding> {
        let checks = [
            credentials::check(self).boxed(),
            tables::check(self).boxed(),
            state::check(self).boxed(),
            sources::check(self).boxed(),
            datasets::check(self).boxed(),
            after_load::check(self).boxed(),
        ];
        join_all(checks).await.concat()
    }

    fn feeds(&self) -> &[Arc<Feed>] {
        self.feeds.as_ref().map_or(&[], |feeds| &feeds.all)
    }

    /// The project in which jobs run; empty for the local back end.
    fn project(&self) -> &str {
        self.backend.settings().project.as_deref().unwrap_or_default()
    }
}

/// Runs a few of `tasks` at a time, and returns their results in order.
fn each<F: Future>(tasks: impl IntoIterator<Item = F>) -> impl Future<Output = Vec<F::Output>> {
    // Collected first: an iterator's closure, held across an await, would not count as `Send`.
    stream::iter(Vec::from_iter(tasks)).buffered(AT_ONCE).collect()
}

/// Why a step of a check did not succeed.
#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Backend(#[from] backend::Error),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    Warehouse(#[from] warehouse::Error),
    #[error(transparent)]
    Rest(#[from] RestError),
    #[error("a job failed: {}", .0.message)]
    Job(warehouse::Failure),
    /// Every call succeeded, with a result that it must not have. The text names nothing of the user's.
    #[error("{0}")]
    Unexpected(String),
}

impl Error {
    /// The status with which a plain call was refused.
    fn status(&self) -> Option<u16> {
        if let Self::Rest(error) = self { error.status() } else { None }
    }
}

/// Fails with `complaint` unless `holds`.
fn expect(holds: bool, complaint: &str) -> Result {
    if holds { Ok(()) } else { Err(Error::Unexpected(complaint.into())) }
}
