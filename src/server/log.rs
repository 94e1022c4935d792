//! Log lines in Cloud Logging's form: one JSON object a line, on standard output.

use std::fmt::Debug;
use std::io::Write;

use http::HeaderMap;
use jiff::Timestamp;
use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use crate::loader::{OutcomeKind, Report};
use crate::message::count;

/// Writes each event with the trace of the request that it belongs to.
pub struct CloudLogging {
    pub project: Option<String>,
}

struct Trace(String);

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for CloudLogging {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let mut fields = Fields::default();
        attributes.record(&mut fields);
        if let (Some(Value::String(trace)), Some(span)) = (fields.0.get("trace"), context.span(id)) {
            let project = self.project.as_deref().unwrap_or("local");
            span.extensions_mut().insert(Trace(format!("projects/{project}/traces/{trace}")));
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let severity = match *event.metadata().level() {
            Level::ERROR => "ERROR",
            Level::WARN => "WARNING",
            _ => "INFO",
        };
        let mut line = Fields::default();
        line.0.insert("severity".into(), severity.into());
        line.0.insert("time".into(), Timestamp::now().to_string().into());
        event.record(&mut line);
        let mut spans = context.event_scope(event).into_iter().flatten();
        if let Some(trace) =
            spans.find_map(|span| span.extensions().get::<Trace>().map(|trace| trace.0.clone()))
        {
            line.0.insert("logging.googleapis.com/trace".into(), trace.into());
        }
        // A log that nobody reads any more is no reason to stop loading.
        let _ = std::io::stdout().write_all(format!("{}\n", Value::Object(line.0)).as_bytes());
    }
}

#[derive(Default)]
struct Fields(Map<String, Value>);

impl Visit for Fields {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

/// The id in `traceparent`, or else in `X-Cloud-Trace-Context`.
pub fn trace_id(headers: &HeaderMap) -> Option<&str> {
    let header = |name| headers.get(name)?.to_str().ok();
    let ids = [
        header("traceparent").and_then(|value| value.split('-').nth(1)),
        header("x-cloud-trace-context").and_then(|value| value.split(['/', ';']).next()),
    ];
    ids.into_iter().flatten().find(|id| id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// The one line for a file and a table.
pub fn report(report: &Report) {
    let Report {
        outcome,
        object,
        generation,
        table,
        rows,
        bad_rows,
        left_out,
        job,
        detail,
        bytes,
        staging_took,
        took,
        ..
    } = report;
    let name: &str = (*outcome).into();
    let summary = match (rows, table, detail) {
        (Some(rows), Some(table), _) => format!("{} in {table}", count(*rows, "row")),
        (_, _, Some(detail)) => detail.clone(),
        (_, table, None) => table.clone().unwrap_or_default(),
    };
    let [staging_ms, duration_ms] =
        [staging_took, took].map(|time| time.as_millis().try_into().unwrap_or(u64::MAX));
    // A level is part of an event's static description, so each needs a call of its own.
    macro_rules! line {
        ($level:expr) => {
            tracing::event!(
                $level,
                outcome = name,
                table,
                object,
                generation,
                rows,
                bad_rows,
                left_out,
                left_out,
                bytes,
                job,
                detail,
                staging_ms,
                duration_ms,
                "{name} {object}: {summary}"
            )
        };
    }
    match outcome {
        OutcomeKind::Rejected => line!(Level::ERROR),
        OutcomeKind::Failed => line!(Level::WARN),
        OutcomeKind::Loaded if *bad_rows > 0 => line!(Level::WARN),
        _ => line!(Level::INFO),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_comes_from_either_header_and_is_only_ever_an_id() {
        const ID: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
        let trace = |name: &'static str, value: String| {
            trace_id(&HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]))
                .map(str::to_owned)
        };
        assert_eq!(trace("traceparent", format!("00-{ID}-00f067aa0ba902b7-01")).as_deref(), Some(ID));
        assert_eq!(trace("x-cloud-trace-context", format!("{ID}/1;o=1")).as_deref(), Some(ID));
        assert_eq!(trace("x-cloud-trace-context", "../other".into()), None);
    }
}
