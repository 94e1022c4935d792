//! Resumable uploads of a load job's rows.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::Value;

use super::reply::{ensure, invalid};
use super::{Fault, Outcome, PROJECT, Request, State};

const GRAIN: usize = 256 << 10;

pub struct Upload {
    job: Value,
    content: Vec<u8>,
}

impl State {
    pub(super) fn open_upload(&mut self, request: &Request) -> Outcome<Response> {
        ensure(request.query.get("uploadType").is_some_and(|kind| kind == "resumable"), "Bad uploadType")?;
        let url = format!(
            "{}/upload/bigquery/v2/projects/{PROJECT}/jobs?upload_id={}",
            self.endpoint,
            self.uploads.len()
        );
        self.uploads.push(Upload { job: request.body.clone(), content: Vec::new() });
        Ok([("location", url)].into_response())
    }

    pub(super) fn upload_chunk(&mut self, request: &Request) -> Outcome<Response> {
        let upload = &mut self.uploads[request.query["upload_id"].parse::<usize>().unwrap()];
        let range =
            request.content_range.as_deref().and_then(|range| range.strip_prefix("bytes ")?.split_once('/'));
        let (span, total) = range.ok_or_else(|| invalid("Bad Content-Range"))?;
        let (start, end) = (upload.content.len(), upload.content.len() + request.bytes.len());
        let expected = if start == end { "*".into() } else { format!("{start}-{}", end - 1) };
        ensure(span == expected, format!("Content-Range is {span}, not {expected}"))?;
        if total != "*" {
            ensure(total == end.to_string(), "The upload's size is wrong")?;
            let (job, content) = (upload.job.clone(), [&upload.content[..], &request.bytes].concat());
            return self.insert_job(job, Some(&content), &request.fault).map(|job| Json(job).into_response());
        }
        ensure(end > start && request.bytes.len().is_multiple_of(GRAIN), "A chunk is a multiple of 256 KiB")?;
        let kept = if matches!(request.fault, Fault::KeepPart) { GRAIN } else { request.bytes.len() };
        upload.content.extend(&request.bytes[..kept]);
        Ok((StatusCode::PERMANENT_REDIRECT, [("range", format!("bytes=0-{}", start + kept - 1))])
            .into_response())
    }
}
