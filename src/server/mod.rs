//! The HTTP service: `POST /` receives events, `GET /health` answers at once, and `GET /status` is optional.

mod log;
mod status_page;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use axum::extract::rejection::BytesRejection;
use axum::extract::{DefaultBodyLimit, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

pub use log::CloudLogging;
pub use status_page::{StatusPage, warnings};

use crate::hold::{Handler, Holder};
use crate::intake::{Event, Intake};
use crate::ledger::Upload;
use crate::loader::{OutcomeKind, Report};

const LARGEST_EVENT: usize = 1 << 20;
/// The time for work under way after SIGTERM, and then for the last replies. SIGKILL follows at 10 s.
const DRAIN: Duration = Duration::from_secs(8);
const LAST_REPLIES: Duration = Duration::from_secs(1);

struct Service {
    intake: Arc<Intake>,
    holder: Option<Holder>,
    /// How long a request may stay open.
    deadline: Duration,
    out_of_time: CancellationToken,
}

#[async_trait]
impl Handler for Service {
    async fn handle(&self, upload: &Upload) -> Vec<Report> {
        self.intake.upload(upload, None).await
    }

    fn finished(&self, report: &Report) {
        log::report(report);
    }
}

/// Serves until `stop`, and then drains.
pub async fn serve(
    listener: TcpListener,
    intake: Arc<Intake>,
    holder: Option<Holder>,
    status_page: Option<StatusPage>,
    deadline: Duration,
    stop: CancellationToken,
) -> io::Result<()> {
    let service = Arc::new(Service { intake, holder, deadline, out_of_time: CancellationToken::new() });
    let routes = Router::new()
        .route("/", post(take_event))
        .route("/health", get(async || Json(json!({"status": "ok"}))))
        .layer(DefaultBodyLimit::max(LARGEST_EVENT))
        .with_state(Arc::clone(&service));
    let routes = match status_page {
        Some(page) => routes.route("/status", get(status_page::get).with_state(Arc::new(page))),
        None => routes,
    };
    let drained = async {
        axum::serve(listener, routes).with_graceful_shutdown(stop.clone().cancelled_owned()).await?;
        service.intake.loader.idle().await;
        Ok(())
    };
    let cut_off = async {
        stop.cancelled().await;
        sleep(DRAIN).await;
        service.out_of_time.cancel();
        sleep(LAST_REPLIES).await;
    };
    tokio::select! {
        ended = drained => ended,
        () = cut_off => Ok(()),
    }
}

async fn take_event(
    State(service): State<Arc<Service>>,
    headers: HeaderMap,
    body: Result<Bytes, BytesRejection>,
) -> Response {
    let span = tracing::info_span!("request", trace = log::trace_id(&headers));
    let event = match body {
        Ok(body) => {
            Event::from_request(&headers, &body).map_err(|why| (StatusCode::BAD_REQUEST, why.to_string()))
        }
        Err(unread) => Err((unread.status(), unread.body_text())),
    };
    let event = match event {
        Ok(event) => event,
        Err((status, why)) => return span.in_scope(|| refuse(status, "invalid", &why)),
    };

    // A task of its own, so that the work and its log line outlive a caller that hangs up.
    let working = Arc::clone(&service);
    let work = async move {
        let reports = match (&working.holder, event) {
            (Some(holder), Event::Uploaded(upload)) => holder.event(&*working, &upload).await,
            (_, event) => working.intake.event(event, None).await,
        };
        reports.iter().for_each(log::report);
        reports
    };
    let work = timeout(service.deadline, tokio::spawn(work.instrument(span.clone())));
    let why = match service.out_of_time.run_until_cancelled(work).await {
        Some(Ok(Ok(reports))) => return reply(&reports),
        Some(Ok(Err(_))) => "the load stopped short",
        Some(Err(_)) => "the load is not finished at the request's deadline; the next delivery resumes it",
        None => "this instance is shutting down; the next delivery resumes the load",
    };
    span.in_scope(|| refuse(StatusCode::SERVICE_UNAVAILABLE, OutcomeKind::Failed.into(), why))
}

/// Acknowledges an event unless asking again could bring one of its loads further.
fn reply(reports: &[Report]) -> Response {
    let outcome = reports.iter().map(|report| report.outcome).max().unwrap_or(OutcomeKind::Ignored);
    let status =
        if outcome == OutcomeKind::Failed { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
    (status, Json(json!({"outcome": outcome, "results": reports}))).into_response()
}

fn refuse(status: StatusCode, outcome: &str, why: &str) -> Response {
    tracing::warn!(status = status.as_u16(), "{why}");
    (status, Json(json!({"outcome": outcome, "error": why}))).into_response()
}
