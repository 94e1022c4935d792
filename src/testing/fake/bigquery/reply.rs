//! Errors, in Google's two forms: as a reply, and inside a job.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

#[derive(Clone, Debug)]
pub struct Refusal {
    pub status: u16,
    pub reason: &'static str,
    pub message: String,
    /// The source that holds bad data.
    pub location: Option<String>,
}

impl Refusal {
    pub fn new(status: u16, reason: &'static str, message: impl Into<String>) -> Self {
        Self { status, reason, message: message.into(), location: None }
    }

    pub fn as_job_error(&self) -> Value {
        json!({"reason": self.reason, "message": self.message, "location": self.location})
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let errors = [json!({"domain": "global", "reason": self.reason, "message": self.message})];
        let body = json!({"error": {"code": self.status, "message": self.message, "errors": errors}});
        (StatusCode::from_u16(self.status).unwrap(), Json(body)).into_response()
    }
}

pub fn invalid(message: impl Into<String>) -> Refusal {
    Refusal::new(400, "invalid", message)
}

pub fn not_found(what: &str) -> Refusal {
    Refusal::new(404, "notFound", format!("Not found: {what}"))
}

pub fn duplicate(what: &str) -> Refusal {
    Refusal::new(409, "duplicate", format!("Already Exists: {what}"))
}

/// Refuses with `message` unless `holds`.
pub fn ensure(holds: bool, message: impl Into<String>) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(invalid(message)) }
}
