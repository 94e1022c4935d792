//! A load job whose rows are local files: a resumable upload, in bounded memory.

use std::io;

use bytes::Bytes;
use google_cloud_bigquery_v2::model;
use google_cloud_gax::error::Error as CallError;
use http::StatusCode;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, LOCATION, RANGE};
use tokio::fs::File;
use tokio::io::AsyncReadExt as _;

use super::BigQuery;
use super::client::CallResult;
use super::error::Purpose;
use crate::warehouse::{Error, ErrorKind, JobRef, Load, Result, SourceFormat};

/// A multiple of 256 KiB, as Google demands, that a slow line sends within one call's timeout.
const CHUNK: usize = 4 << 20;

impl BigQuery {
    pub(super) async fn upload(
        &self,
        id: &JobRef,
        configuration: model::JobConfiguration,
        load: &Load,
    ) -> Result<model::Job> {
        if load.format != SourceFormat::Ndjson && load.sources.len() > 1 {
            return Err(Error::new(ErrorKind::Invalid, "only NDJSON files can share an upload; set --state"));
        }
        for source in &load.sources {
            if let Err(cause) = tokio::fs::metadata(source).await {
                let kind = if cause.kind() == io::ErrorKind::NotFound {
                    ErrorKind::NotFound
                } else {
                    ErrorKind::Denied
                };
                return Err(Error::new(kind, format!("cannot read {source}")).caused_by(cause));
            }
        }
        let job =
            model::Job::new().set_job_reference(self.job_reference(id)).set_configuration(configuration);
        let http = &self.clients().await?.http;
        // A repeat starts a new session. If the last one did start the job, its id is refused.
        let attempt = || async {
            let session = self.open_session(http, &job).await?;
            self.send_chunks(http, &session, Sources::new(load)).await
        };
        self.call(&Purpose::run(format!("upload the rows of job {}", id.id)), attempt).await
    }

    async fn open_session(&self, http: &reqwest::Client, job: &model::Job) -> CallResult<String> {
        let url = format!("{}/upload/bigquery/v2/projects/{}/jobs", self.access.endpoint, self.project);
        let reply = self.send(http.post(url).query(&[("uploadType", "resumable")]).json(job)).await?;
        let session = reply.headers().get(LOCATION).and_then(|url| url.to_str().ok());
        session.map(str::to_owned).ok_or_else(|| CallError::deser("the reply names no upload session"))
    }

    async fn send_chunks(
        &self,
        http: &reqwest::Client,
        session: &str,
        mut sources: Sources<'_>,
    ) -> CallResult<model::Job> {
        let (mut unsent, mut offset) = (Vec::new(), 0);
        loop {
            // One byte more than a chunk tells whether the chunk is the last.
            sources.fill(&mut unsent, CHUNK + 1).await.map_err(CallError::io)?;
            let length = unsent.len().min(CHUNK);
            let end = offset + length;
            let range = match unsent.len() {
                0 => format!("bytes */{end}"),
                1..=CHUNK => format!("bytes {offset}-{}/{end}", end - 1),
                _ => format!("bytes {offset}-{}/*", end - 1),
            };
            let request = http.put(session).header(CONTENT_RANGE, range).header(CONTENT_LENGTH, length);
            let reply = self.send(request.body(unsent[..length].to_vec())).await?;
            if reply.status() != StatusCode::PERMANENT_REDIRECT {
                return serde_json::from_slice(reply.body()).map_err(CallError::deser);
            }
            let kept = persisted(&reply).filter(|&kept| offset < kept && kept <= end);
            let kept = kept.ok_or_else(|| CallError::io("the upload made no progress"))?;
            unsent.drain(..kept - offset);
            offset = kept;
        }
    }
}

/// How many bytes the server holds, which can be fewer than were sent.
fn persisted(reply: &http::Response<Bytes>) -> Option<usize> {
    let last = reply.headers().get(RANGE)?.to_str().ok()?.strip_prefix("bytes=0-")?;
    last.parse::<usize>().ok()?.checked_add(1)
}

/// The bytes of a job's files, one after another.
struct Sources<'a> {
    paths: std::slice::Iter<'a, String>,
    open: Option<File>,
    are_lines: bool,
    /// Whether the last byte read left a line open, which must not run on into the next file.
    in_line: bool,
}

impl<'a> Sources<'a> {
    fn new(load: &'a Load) -> Self {
        Self {
            paths: load.sources.iter(),
            open: None,
            are_lines: load.format == SourceFormat::Ndjson,
            in_line: false,
        }
    }

    /// Appends to `buffer` until it has `length` bytes or the files end.
    async fn fill(&mut self, buffer: &mut Vec<u8>, length: usize) -> io::Result<()> {
        while buffer.len() < length {
            let Some(file) = &mut self.open else {
                let Some(path) = self.paths.next() else { break };
                self.open = Some(File::open(path).await?);
                continue;
            };
            if file.take((length - buffer.len()) as u64).read_to_end(buffer).await? > 0 {
                self.in_line = self.are_lines && buffer.last() != Some(&b'\n');
            } else {
                self.open = None;
                buffer.extend(std::mem::take(&mut self.in_line).then_some(b'\n'));
            }
        }
        Ok(())
    }
}
