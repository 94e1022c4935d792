//! From an event or a file to the loads that it calls for, if any.

mod environment;
mod event;

use std::sync::Arc;

use futures::future::join_all;

use self::environment::Surroundings;
pub use self::event::Event;
use crate::backend::{self, Backend};
use crate::catalog::{Catalog, Feeds, Routing};
use crate::doctor::probe;
use crate::ledger::Upload;
use crate::loader::{BatchBarrier, Feed, Loader, OutcomeKind, Report, Request, Source};
use crate::message::describe;

pub struct Intake {
    pub backend: Arc<Backend>,
    pub catalog: Arc<Catalog>,
    pub loader: Arc<Loader>,
    /// The only buckets to read; any if there are none.
    buckets: Vec<String>,
}

impl Intake {
    pub fn new(backend: Backend, catalog: Catalog, buckets: Vec<String>) -> backend::Result<Self> {
        let (backend, catalog) = (Arc::new(backend), Arc::new(catalog));
        let environment = Surroundings { backend: Arc::clone(&backend), catalog: Arc::clone(&catalog) };
        Ok(Self { loader: backend.loader(Arc::new(environment))?, backend, catalog, buckets })
    }

    /// Does all that an event calls for, and reports on each table that it concerns.
    pub async fn event(&self, event: Event, barrier: Option<BatchBarrier>) -> Vec<Report> {
        match event {
            Event::Uploaded(upload) => self.upload(&upload, barrier).await,
            Event::Other(kind) => alone("", OutcomeKind::Ignored, format!("{kind} is not an upload")),
        }
    }

    /// Loads an upload into each table that it concerns.
    pub async fn upload(&self, upload: &Upload, barrier: Option<BatchBarrier>) -> Vec<Report> {
        let Upload { bucket, name, generation } = upload;
        let url = format!("gs://{bucket}/{name}");
        if !self.buckets.is_empty() && !self.buckets.contains(bucket) {
            return alone(
                &url,
                OutcomeKind::Ignored,
                "its bucket is not among those named by --bucket".into(),
            );
        }
        if let Some(id) = probe::id_in(name) {
            return vec![Box::pin(probe::answer(&self.backend, &self.catalog, upload, id)).await];
        }
        let source = match self.backend.upload(bucket, name, *generation) {
            Ok(source) => source,
            Err(error) => return alone(&url, OutcomeKind::Failed, describe(&error)),
        };
        let feeds = match self.catalog.latest().await {
            Ok(feeds) => feeds,
            Err(error) => return alone(&source.url, OutcomeKind::Failed, describe(&error)),
        };
        let routing = self.route(&source, &feeds, None);
        // The edit may add a table for this file, so its event must not be forgotten.
        let is_data = || environment::exempt(&source, &self.backend, &self.catalog, &feeds).is_none();
        let unrouted = feeds.broken_edit.as_ref().filter(|_| is_data()).map(|error| {
            let why = format!(
                "the edit of {} is broken, and may be meant for this file: {error}",
                self.catalog.location()
            );
            Report::without_table(&source.url, OutcomeKind::Failed, why)
        });
        match unrouted {
            Some(unrouted) if routing.is_err() => vec![unrouted],
            _ => {
                let mut reports = self.load(source, routing, Request::Load, barrier).await;
                // Refusing it would stop the feeds that work, unless the event is held.
                reports.extend(unrouted.filter(|_| self.backend.settings().holds));
                reports
            }
        }
    }

    /// The feeds that a file concerns, at every entrance alike. With `table`, only that one.
    pub fn route(&self, source: &Source, feeds: &Feeds, table: Option<&Arc<Feed>>) -> Routing {
        match environment::exempt(source, &self.backend, &self.catalog, feeds) {
            Some(why) => Err(why.into()),
            None => feeds.concerned(&source.name, table),
        }
    }

    pub async fn load(
        &self,
        source: Source,
        routing: Routing,
        request: Request,
        barrier: Option<BatchBarrier>,
    ) -> Vec<Report> {
        let feeds = match routing {
            Ok(feeds) => feeds,
            Err(why) => return alone(&source.url, OutcomeKind::Ignored, why),
        };
        let loads = join_all(
            feeds.iter().map(|feed| self.loader.load(feed, source.clone(), request, barrier.clone())),
        );
        drop(barrier);
        loads.await
    }
}

fn alone(object: &str, outcome: OutcomeKind, why: String) -> Vec<Report> {
    vec![Report::without_table(object, outcome, why)]
}
