//! A request taken apart, and a refusal in Google's form.

use std::collections::HashMap;

use axum::Json;
use axum::extract::Query;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use percent_encoding::percent_decode_str;
use serde_json::json;

pub type Outcome<T = Response> = Result<T, Refusal>;

#[derive(Debug)]
pub struct Refusal {
    status: u16,
    reason: Option<&'static str>,
    message: String,
}

pub fn refuse(status: u16, message: impl Into<String>) -> Refusal {
    let reason = (status == 412).then_some("conditionNotMet");
    Refusal { status, reason, message: message.into() }
}

impl Refusal {
    pub fn because(self, reason: &'static str) -> Self {
        Self { reason: Some(reason), ..self }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Self { status, reason, message } = self;
        let error = json!({ "code": status, "message": message, "errors": [{ "reason": reason, "message": message }] });
        (StatusCode::from_u16(status).unwrap(), Json(json!({ "error": error }))).into_response()
    }
}

pub struct Request {
    pub method: Method,
    /// Decoded one by one, so a name with a slash that was not escaped falls apart.
    pub segments: Vec<String>,
    pub body: Bytes,
    query: HashMap<String, String>,
    headers: HeaderMap,
}

impl Request {
    pub async fn read(request: axum::extract::Request) -> Outcome<Self> {
        let (head, body) = request.into_parts();
        let decode = |segment| percent_decode_str(segment).decode_utf8_lossy().into_owned();
        Ok(Self {
            method: head.method,
            segments: head.uri.path().split('/').skip(1).map(decode).collect(),
            body: axum::body::to_bytes(body, usize::MAX).await.map_err(|_| refuse(400, "Broken body."))?,
            query: Query::try_from_uri(&head.uri).map_err(|_| refuse(400, "Broken query."))?.0,
            headers: head.headers,
        })
    }

    pub fn allow(&self, parameters: &[&str]) -> Outcome<()> {
        match self.query.keys().find(|key| !parameters.contains(&key.as_str())) {
            Some(key) => Err(refuse(400, format!("This call takes no parameter {key}."))),
            None => Ok(()),
        }
    }

    pub fn text(&self, parameter: &str) -> Option<&str> {
        self.query.get(parameter).map(String::as_str)
    }

    pub fn number(&self, parameter: &str) -> Outcome<Option<u64>> {
        let parse = |text: &str| text.parse::<i64>().ok().and_then(|number| number.try_into().ok());
        let invalid = || refuse(400, format!("Invalid long value for {parameter}."));
        self.text(parameter).map(|text| parse(text).ok_or_else(invalid)).transpose()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

/// The object that a call is about. For a listing, `name` is the prefix.
#[derive(Clone)]
pub struct Target {
    pub bucket: String,
    pub name: String,
}
