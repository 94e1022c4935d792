//! Exports that BigQuery writes. No row passes through this process.

use std::io::Write as _;

use flate2::write::GzEncoder;
use jiff::{SignedDuration, Timestamp};

use super::{Export, Exported, Rows, compose, select};
use crate::ledger::State;
use crate::query::{Error, Format, Printer, Result, Session, live_table};
use crate::schema::Field;
use crate::store::{self, Condition, Object, Store, list_all};
use crate::warehouse::{Extract, ExtractFormat, ExtractSource, JobRef, JobState, Query, Summary, Warehouse};

/// No export takes this long, so older temporary objects belong to one that was killed.
const ABANDONED_AFTER: SignedDuration = SignedDuration::from_hours(24);

pub async fn to_bucket(
    export: &Export,
    session: &Session<'_>,
    warehouse: &dyn Warehouse,
    store: &dyn Store,
) -> Result<Exported> {
    let run = Run { export, session, warehouse, store, id: JobRef::fresh().id };
    // The listing comes first, so that a wrong bucket is found out before a query is paid for.
    let is_sharded = export.target.name.contains('*');
    let before = if is_sharded { run.shards().await? } else { list_all(store, &scratch_root()).await? };
    let source = run.source().await?;
    let exported =
        if is_sharded { run.as_shards(&source, &before).await } else { run.as_one(&source, before).await };
    Ok(Exported { summary: source.summary, ..exported? })
}

/// Below [`State::FOLDER`], so that nothing in it is loaded.
fn scratch_root() -> String {
    format!("{}/export/", State::FOLDER)
}

/// Rows that an extract job can read.
struct Extractable {
    rows: ExtractSource,
    fields: Vec<Field>,
    summary: Option<Summary>,
}

struct Run<'a> {
    export: &'a Export,
    session: &'a Session<'a>,
    warehouse: &'a dyn Warehouse,
    store: &'a dyn Store,
    id: String,
}

impl Run<'_> {
    async fn source(&self) -> Result<Extractable> {
        let Export { rows, target, spreadsheet_safe, max_bytes_billed } = self.export;
        let for_csv = |sql: &str, fields: &[Field]| {
            select::for_csv(sql, fields, *spreadsheet_safe).filter(|_| target.is_csv())
        };
        let query = match rows {
            Rows::Table(id) => {
                let spec = live_table(self.warehouse, id).await?.spec;
                let Some(sql) = for_csv(&select::whole_table(id, &spec), &spec.fields) else {
                    return Ok(Extractable {
                        rows: ExtractSource::Table(id.clone()),
                        fields: spec.fields,
                        summary: None,
                    });
                };
                Query::new(sql, Vec::new())
            }
            Rows::Query(query) if target.is_csv() => {
                let fields = self.session.queries.estimate(query).await?.fields;
                Query {
                    sql: for_csv(&query.sql, &fields).unwrap_or_else(|| query.sql.clone()),
                    ..query.clone()
                }
            }
            Rows::Query(query) => query.clone(),
        };
        let (job, summary) =
            self.session.finish(&Query { max_bytes_billed: *max_bytes_billed, ..query }).await?;
        Ok(Extractable {
            rows: ExtractSource::Result(job),
            fields: summary.fields.clone(),
            summary: Some(summary),
        })
    }

    async fn extract(&self, source: &Extractable, pattern: &str, format: ExtractFormat) -> Result<()> {
        let extract = Extract {
            source: source.rows.clone(),
            url: self.store.url(pattern),
            format,
            gzip: self.export.target.gzip,
        };
        let job = self.session.queries.extract(&self.id, &extract).await?;
        let ended = async || Ok(self.warehouse.job(&job).await?.filter(|state| *state != JobState::Running));
        match self.session.wait(&job, ended).await? {
            JobState::Failed(failure) => {
                Err(Error::Failed(format!("extract job {job} failed: {}", failure.message)))
            }
            _ => Ok(()),
        }
    }

    /// The objects that have a number in place of the target's `*`.
    async fn shards(&self) -> Result<Vec<Object>> {
        let (before, after) = self.export.target.around_number();
        // BigQuery pads the number to twelve digits.
        let mut objects = list_all(self.store, &format!("{before}0")).await?;
        objects.retain(|object| {
            let number = object.name[before.len()..].strip_suffix(after);
            number.is_some_and(|number| number.bytes().all(|byte| byte.is_ascii_digit()))
        });
        Ok(objects)
    }

    async fn as_shards(&self, source: &Extractable, before: &[Object]) -> Result<Exported> {
        self.extract(source, &self.export.target.name, self.export.target.format).await?;
        let mut exported = Exported::default();
        for shard in self.shards().await? {
            let earlier = before.binary_search_by(|earlier| earlier.name.cmp(&shard.name));
            let is_old = earlier.is_ok_and(|index| before[index].generation == shard.generation);
            if is_old { &mut exported.leftovers } else { &mut exported.files }
                .push(self.store.url(&shard.name));
        }
        Ok(exported)
    }

    /// `scratches` are the temporary objects of other exports.
    async fn as_one(&self, source: &Extractable, mut scratches: Vec<Object>) -> Result<Exported> {
        let scratch = format!("{}{}/", scratch_root(), self.id);
        let written = self.extract_and_join(source, &scratch).await;
        scratches.retain(|object| Timestamp::now().duration_since(object.created) > ABANDONED_AFTER);
        let cleared = async {
            scratches.extend(list_all(self.store, &scratch).await?);
            compose::delete_all(self.store, scratches.into_iter().map(|object| object.name).collect()).await
        };
        if let Err(error) = cleared.await {
            tracing::warn!(
                "temporary objects stay in {} until an export a day from now: {error}",
                self.store.url(&scratch)
            );
        }
        written.map(|()| Exported {
            files: vec![self.store.url(&self.export.target.name)],
            ..Exported::default()
        })
    }

    async fn extract_and_join(&self, source: &Extractable, scratch: &str) -> Result<()> {
        let target = &self.export.target;
        let format = if target.is_csv() { ExtractFormat::Csv { header: false } } else { target.format };
        self.extract(source, &format!("{scratch}shard-*"), format).await?;
        let header = format!("{scratch}header");
        match self.store.put(&header, self.header(&source.fields)?.into(), Condition::Absent).await {
            // Nobody else has this name, so it was a write whose reply was lost.
            Err(error) if error.kind != store::ErrorKind::Changed => return Err(error.into()),
            _ => {}
        }
        let shards = list_all(self.store, &format!("{scratch}shard-")).await?;
        let parts = [header].into_iter().chain(shards.into_iter().map(|shard| shard.name)).collect();
        if self.session.interrupt.is_cancelled() {
            return Err(Error::Interrupted);
        }
        Ok(compose::join(self.store, parts, scratch, &target.name).await?)
    }

    /// It is empty for NDJSON. Gzip streams that follow each other are one gzip stream.
    fn header(&self, fields: &[Field]) -> Result<Vec<u8>> {
        let mut text = Vec::new();
        if self.export.target.is_csv() {
            Printer::new(Format::Csv, fields).spreadsheet_safe(self.export.spreadsheet_safe).flush(&mut text);
        }
        if !self.export.target.gzip {
            return Ok(text);
        }
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
        encoder.write_all(&text)?;
        Ok(encoder.finish()?)
    }
}
