//! The bad rows of a file that loaded: into the rejects table, and back out for a retry.

use std::sync::Arc;

use super::file_load::FileLoad;
use super::pipe::{self, StageError, StageResult};
use crate::config::rejects_fields;
use crate::convert::Extents;
use crate::ledger::{
    BadRows, Error, Marker, Method, Outcome, Receipt, Result, StagedRows, TableLedger, WriteSpec,
};
use crate::schema::{Layout, TableSpec};
use crate::store::Object;
use crate::warehouse::SourceFormat;

const LOST: &str = "the record of its bad rows was deleted from the state";

impl FileLoad {
    /// The rejects table has a ledger like any other, which makes its rows exactly once too.
    pub(super) fn rejects_ledger(&self) -> Arc<TableLedger> {
        self.loader.ledger.table(&self.feed.table.id.rejects(), self.feed.budget)
    }

    /// Stages the bad rows that the receipt names. They come from the same conversion as the rows
    /// that were loaded, whichever revision made that.
    pub(super) async fn stage_bad_rows(&self, receipt: &Receipt) -> Result<Marker> {
        let kept = match receipt.outcome.bad_rows() {
            Some(bad_rows) => self.kept(bad_rows).await?.map(|object| (object, bad_rows.rows)),
            None => None,
        };
        let Some((kept, rows)) = kept else {
            return Ok(Marker::without_rows(receipt.file.clone(), Outcome::Rejected { reason: LOST.into() }));
        };
        let rejects = self.rejects_ledger();
        // Bad rows hold the same data as good ones, so they get the same key.
        let layout = Layout { kms_key: self.feed.table.layout.kms_key.clone(), ..Layout::default() };
        let spec = TableSpec { fields: rejects_fields(), layout };
        let write_spec = rejects.prepare(WriteSpec { spec, method: Method::Append }).await?;
        let staged = self.loader.runtime.fresh_name();
        let state = rejects.store();
        let _permit = self.loader.permit(0).await;
        state.copy(&state.url(&kept.name), kept.generation, &rejects.rows_name(&staged)).await?;
        Ok(Marker {
            file: receipt.file.clone(),
            outcome: Outcome::Loaded { rows: Some(rows), bad_rows: None },
            staged: Some(staged),
            rows: Some(StagedRows {
                spec: write_spec,
                format: SourceFormat::Ndjson,
                replaces: None,
                partitions: Vec::new(),
            }),
        })
    }

    /// Where the records that were bad start in the file.
    pub(super) async fn bad_row_positions(&self, bad_rows: &BadRows) -> StageResult<Extents> {
        let kept = self.kept(bad_rows).await?.ok_or_else(|| StageError::Rejected(LOST.into()))?;
        let input = self.ledger.store().open(&kept).await.map_err(Error::from)?;
        let positions = pipe::read(&self.loader.runtime, input, |rows| Extents::of_bad_rows(rows));
        positions.await.map_err(|stop| match stop {
            StageError::Source(error) => StageError::Ledger(error.into()),
            other => other,
        })
    }

    async fn kept(&self, bad_rows: &BadRows) -> Result<Option<Object>> {
        Ok(self.ledger.store().stat(&self.ledger.bad_rows_name(&bad_rows.kept), None).await?)
    }
}
