//! `GET /status`.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::{Html, IntoResponse, Response};
use bytes::Bytes;
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::catalog::Feeds;
use crate::intake::Intake;
use crate::ledger::HeldEvents;
use crate::message::{Commands, count, describe};
use crate::status::{self, Page};

/// A page takes many calls to the state, so those who ask within this time share one.
const SHARED_FOR: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub enum Error {
    Backend(#[from] crate::backend::Error),
    Catalog(#[from] crate::catalog::Error),
    Ledger(#[from] crate::ledger::Error),
}

pub struct StatusPage {
    intake: Arc<Intake>,
    commands: Commands,
    last: Mutex<Option<(Instant, Bytes)>>,
}

impl StatusPage {
    pub fn new(intake: Arc<Intake>, commands: Commands) -> Self {
        Self { intake, commands, last: Mutex::default() }
    }

    async fn html(&self) -> Result<Bytes, Error> {
        let mut last = self.last.lock().await;
        if let Some((_, html)) = last.as_ref().filter(|(built, _)| built.elapsed() < SHARED_FOR) {
            return Ok(html.clone());
        }
        let feeds = self.intake.catalog.latest().await?;
        let mut page = Page::gather(&self.intake.loader, &feeds.all, None, self.commands.clone()).await?;
        page.warnings = warnings(&self.intake, &feeds).await?;
        Ok(last.insert((Instant::now(), page.render().into())).1.clone())
    }
}

pub(super) async fn get(State(page): State<Arc<StatusPage>>) -> Response {
    match page.html().await {
        Ok(html) => {
            let headers =
                [(CONTENT_SECURITY_POLICY, status::CONTENT_SECURITY_POLICY), (CACHE_CONTROL, "no-store")];
            (headers, Html(html)).into_response()
        }
        Err(error) => {
            let why = format!("cannot build the status page: {}", describe(&error));
            tracing::warn!("{why}");
            (StatusCode::SERVICE_UNAVAILABLE, why).into_response()
        }
    }
}

/// What is wrong beyond any one feed.
pub async fn warnings(intake: &Intake, feeds: &Feeds) -> Result<Vec<String>, Error> {
    let location = intake.catalog.location();
    let broken = feeds.broken_edit.iter().map(|why| format!("the last edit of {location} is broken: {why}"));
    let unrouted = HeldEvents::new(&intake.backend.state()?, None).count().await?;
    let held = (unrouted > 0).then(|| {
        format!("at least {} held since the configuration could not be read", count(unrouted, "event"))
    });
    Ok(broken.chain(held).collect())
}
