//! Extract jobs. A shard of Parquet or Avro holds only the name of its format.

use std::io::Write as _;

use flate2::write::GzEncoder;
use serde_json::Value;

use super::queries::ANONYMOUS;
use super::reply::{ensure, not_found};
use super::tables::{full_name, kind, mode};
use super::{Answer, Outcome, State, text, wire};

impl State {
    pub(super) fn extract(&mut self, job: &Value) -> Outcome<()> {
        let (source, url) = (self.source(&job["sourceTable"])?, text(job, "/destinationUris/0"));
        ensure(
            url.starts_with("gs://") && url.matches('*').count() == 1,
            "A large table needs one wildcard",
        )?;
        let (format, gzip) =
            (job["destinationFormat"].as_str().unwrap_or("CSV"), job["compression"] == "GZIP");
        let is_flat = source.fields.iter().all(|field| kind(field) != "RECORD" && mode(field) != "REPEATED");
        ensure(is_flat || format != "CSV", "Operation cannot be performed on a nested schema")?;
        ensure(!gzip || format != "AVRO", "Avro cannot be compressed with GZIP")?;
        for shard in 0..self.shards {
            let rows = (shard * source.total / self.shards..(shard + 1) * source.total / self.shards)
                .map(&*source.row);
            let mut content = match format {
                "CSV" => csv(&source.fields, rows, job["printHeader"] != false),
                "NEWLINE_DELIMITED_JSON" => rows.flat_map(|row| format!("{row}\n").into_bytes()).collect(),
                other => other.into(),
            };
            if gzip {
                let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
                encoder.write_all(&content).unwrap();
                content = encoder.finish().unwrap();
            }
            self.buckets.write(&url.replace('*', &format!("{shard:012}")), content);
        }
        Ok(())
    }

    fn source(&mut self, table: &Value) -> Outcome<Answer> {
        if table["datasetId"] != ANONYMOUS {
            return self.whole_table(&full_name(table)?);
        }
        let job = self.jobs.iter().find(|job| job.resource["jobReference"]["jobId"] == table["tableId"]);
        job.and_then(|job| job.result.as_deref().cloned()).ok_or_else(|| not_found("Table of a result"))
    }
}

fn csv(fields: &[Value], rows: impl Iterator<Item = Value>, header: bool) -> Vec<u8> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    if header {
        writer.write_record(fields.iter().map(|field| text(field, "/name"))).unwrap();
    }
    for row in rows {
        let values = fields.iter().map(|field| wire::member(&row, field));
        writer
            .write_record(
                values.map(|value| if value.is_null() { String::new() } else { wire::scalar_text(value) }),
            )
            .unwrap();
    }
    writer.into_inner().unwrap()
}
