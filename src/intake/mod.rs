//! From an event or a file to the loads that it calls for, if any.

mod event;

use std::sync::Arc;

use futures::future::join_all;

pub use self::event::{Event, Upload};
use crate::backend::{self, Backend};
use crate::catalog::{Catalog, Feeds, Routing};
use crate::ledger::State;
use crate::loader::{BatchBarrier, Loader, OutcomeKind, Report, Source};
use crate::message::describe;

pub struct Intake {
    pub backend: Backend,
    pub catalog: Catalog,
    pub loader: Arc<Loader>,
    /// The only buckets to read; any if there are none.
    buckets: Vec<String>,
}

impl Intake {
    pub fn new(backend: Backend, catalog: Catalog, buckets: Vec<String>) -> backend::Result<Self> {
        Ok(Self { loader: backend.loader()?, backend, catalog, buckets })
    }

    /// Does all that an event calls for, and reports on each table that it concerns.
    pub async fn event(&self, event: Event, barrier: Option<BatchBarrier>) -> Vec<Report> {
        let Upload { bucket, name, generation } = match event {
            Event::Uploaded(upload) => upload,
            Event::Other(kind) => return alone("", OutcomeKind::Ignored, format!("{kind} is not an upload")),
        };
        let url = format!("gs://{bucket}/{name}");
        if !self.buckets.is_empty() && !self.buckets.contains(&bucket) {
            return alone(
                &url,
                OutcomeKind::Ignored,
                "its bucket is not among those named by --bucket".into(),
            );
        }
        let source = match self.backend.upload(&bucket, &name, generation) {
            Ok(source) => source,
            Err(error) => return alone(&url, OutcomeKind::Failed, describe(&error)),
        };
        match self.catalog.latest().await {
            Ok(feeds) => {
                let routing =
                    self.exempt(&source, &feeds).map_or_else(|| feeds.matching(&name), |why| Err(why.into()));
                self.load(source, routing, barrier).await
            }
            Err(error) => alone(&source.url, OutcomeKind::Failed, describe(&error)),
        }
    }

    /// Why a file is no data, whatever table its name matches.
    pub fn exempt(&self, source: &Source, feeds: &Feeds) -> Option<&'static str> {
        if source.name.ends_with('/') {
            Some("it is a folder's placeholder")
        } else if source.name.split('/').any(|part| part == State::FOLDER) {
            Some("it is one of bqloader's own objects")
        } else if self.catalog.location().holds(&source.store.url(&source.key), &feeds.files) {
            Some("it is part of bqloader's configuration")
        } else {
            None
        }
    }

    pub async fn load(&self, source: Source, routing: Routing, barrier: Option<BatchBarrier>) -> Vec<Report> {
        let feeds = match routing {
            Ok(feeds) => feeds,
            Err(why) => return alone(&source.url, OutcomeKind::Ignored, why),
        };
        let loads =
            join_all(feeds.iter().map(|feed| self.loader.load(feed, source.clone(), barrier.clone())));
        drop(barrier);
        loads.await
    }
}

fn alone(object: &str, outcome: OutcomeKind, why: String) -> Vec<Report> {
    vec![Report::without_table(object, outcome, why)]
}
