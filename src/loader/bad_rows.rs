//! The bad rows of a file that loaded: into the rejects table, and back out for a retry.

use std::io::{BufRead, BufReader, Read};

use serde::{Deserialize, Serialize};

use super::Loader;
use super::file_load::FileLoad;
use super::pipe::{self, StageError, StageResult};
use super::writer::Writer;
use crate::config::rejects_fields;
use crate::convert::{self, Extents, Sink};
use crate::ledger::{
    BadRows, Error, Marker, Method, Outcome, Receipt, Result, StagedRows, TableLedger, WriteSpec,
};
use crate::schema::{Field, Layout, TableSpec};
use crate::store::Object;
use crate::warehouse::SourceFormat;

const LOST: &str = "the record of its bad rows has expired, or was deleted from the state";
const WITHHELD: &str = "withheld, since the table has policy tags; `bqloader check FILE` tells it";

#[derive(Serialize, Deserialize)]
struct StoredExtents {
    extents: Extents,
}

impl FileLoad {
    /// Stages the bad rows that the receipt names. They come from the same conversion as the rows
    /// that were loaded, whichever revision made that.
    pub(super) async fn stage_rejects(&self, receipt: &Receipt) -> Result<Marker> {
        let kept = match receipt.outcome.bad_rows() {
            Some(bad_rows) => {
                text_of(&self.ledger, &bad_rows.kept).await?.map(|object| (object, bad_rows.rows))
            }
            None => None,
        };
        let (Some((kept, rows)), Some(rejects)) = (kept, self.ledger.rejects()) else {
            return Ok(Marker::without_rows(receipt.file.clone(), Outcome::Rejected { reason: LOST.into() }));
        };
        // Bad rows hold the same data as good ones, so they get the same key, and no weaker protection.
        let live = self.loader.warehouse().table(&self.feed.table.id).await?.map(|live| live.spec);
        let (live, declared) = (live.unwrap_or_default(), self.feed.table.spec());
        let mut columns =
            [&live.fields, &declared.fields].into_iter().flat_map(|all| Field::descendants(all));
        let is_tagged = columns.any(|column| !column.policy_tags.is_empty());
        let layout = Layout { kms_key: live.layout.kms_key.or(declared.layout.kms_key), ..Layout::default() };
        let spec = TableSpec { fields: rejects_fields(), layout };
        let spec = rejects.prepare(WriteSpec { spec, method: Method::Append }).await?;
        let (staged, state) = (self.loader.runtime.fresh_name(), rejects.store());
        let _permit = self.loader.permit(&self.feed.table.id, 0).await;
        if is_tagged {
            let input = state.open(&kept).await?;
            let (runtime, progress) = (&self.loader.runtime, &self.progress);
            let writer = Writer {
                runtime,
                ledger: rejects,
                progress,
                staged: &staged,
                gzip_threads: None,
                in_parts: None,
            };
            writer.write(input, without_text).await.map_err(unreadable)?;
        } else {
            state.copy(&state.url(&kept.name), kept.generation, &rejects.rows_name(&staged)).await?;
        }
        Ok(Marker {
            staged: Some(staged),
            rows: Some(StagedRows::new(spec, SourceFormat::Ndjson)),
            ..Marker::without_rows(
                receipt.file.clone(),
                Outcome::Loaded { rows: Some(rows), bad_rows: None, left_out: 0 },
            )
        })
    }

    /// Where the bad rows lie in the file.
    pub(super) async fn extents(&self, bad_rows: &BadRows) -> StageResult<Extents> {
        if let Some(extents) = self.loader.read_extents(&self.ledger, &bad_rows.kept).await? {
            return Ok(extents);
        }
        let stored: Option<StoredExtents> = self.ledger.extents(&bad_rows.kept).await?;
        stored.map(|stored| stored.extents).ok_or_else(|| StageError::Rejected(LOST.into()))
    }
}

impl Loader {
    pub(super) async fn keep_extents(&self, ledger: &TableLedger, kept: &str) -> Result<()> {
        let _permit = self.permit(ledger.id(), 0).await;
        match self.read_extents(ledger, kept).await? {
            Some(extents) => ledger.keep_extents(kept, &StoredExtents { extents }).await,
            None => Ok(()),
        }
    }

    /// `None` if the text of the bad rows is no longer there.
    async fn read_extents(&self, ledger: &TableLedger, kept: &str) -> Result<Option<Extents>> {
        let Some(text) = text_of(ledger, kept).await? else { return Ok(None) };
        let input = ledger.store().open(&text).await?;
        pipe::read(&self.runtime, input, |rows| Extents::of_bad_rows(rows))
            .await
            .map(Some)
            .map_err(unreadable)
    }
}

/// Copies bad rows without the columns that quote the file. A column can have only one policy tag,
/// so no tag could protect the text of a whole record.
fn without_text(
    rows: &mut (dyn Read + Send),
    sink: &mut (dyn Sink + Send),
) -> std::result::Result<(), convert::Error> {
    for line in BufReader::new(rows).lines() {
        let row = line.and_then(|line| Ok(serde_json::from_str(&line)?));
        let mut row: serde_json::Map<_, _> = row.map_err(convert::Error::Read)?;
        row.remove("raw");
        row.insert("reason".into(), WITHHELD.into());
        sink.rows(format!("{}\n", serde_json::Value::Object(row)).as_bytes())
            .map_err(convert::Error::Write)?;
    }
    Ok(())
}

fn unreadable(error: StageError) -> Error {
    match error {
        StageError::Source(error) => error.into(),
        StageError::Ledger(error) => error,
        _ => Error::Interrupted("the stored bad rows cannot be read"),
    }
}

async fn text_of(ledger: &TableLedger, kept: &str) -> Result<Option<Object>> {
    Ok(ledger.store().stat(&ledger.bad_rows_name(kept), None).await?)
}
