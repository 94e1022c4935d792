//! The bad rows of a file that loaded: into the rejects table, and back out for a retry.

use std::sync::Arc;

use super::pipe::{self, Staged, Stop};
use super::trip::Trip;
use crate::config::rejects_fields;
use crate::convert::Extents;
use crate::ledger::{Cargo, Error, Marker, Method, Outcome, Receipt, Refused, Result, Shape, TableLedger};
use crate::schema::{Layout, TableSpec};
use crate::store::Object;
use crate::warehouse::SourceFormat;

const LOST: &str = "the record of its bad rows was deleted from the state";

impl Trip {
    /// The rejects table has a ledger like any other, which makes its rows exactly once too.
    pub(super) fn rejects_ledger(&self) -> Arc<TableLedger> {
        self.loader.ledger.table(&self.feed.table.id.rejects(), self.feed.budget)
    }

    /// Stages the bad rows that the receipt names. They come from the same conversion as the rows
    /// that were loaded, whichever revision made that.
    pub(super) async fn stage_bad_rows(&self, receipt: &Receipt) -> Result<Marker> {
        let kept = match receipt.outcome.refused() {
            Some(refused) => self.kept(refused).await?.map(|object| (object, refused.rows)),
            None => None,
        };
        let Some((kept, rows)) = kept else {
            return Ok(Marker::verdict(receipt.file.clone(), Outcome::Rejected { reason: LOST.into() }));
        };
        let rejects = self.rejects_ledger();
        // Bad rows hold the same data as good ones, so they get the same key.
        let layout = Layout { kms_key: self.feed.table.layout.kms_key.clone(), ..Layout::default() };
        let spec = TableSpec { fields: rejects_fields(), layout };
        let shape = rejects.prepare(Shape { spec, method: Method::Append }).await?;
        let staged = self.loader.runtime.fresh_name();
        let state = rejects.store();
        let _turn = self.loader.turn(0).await;
        state.copy(&state.url(&kept.name), kept.generation, &rejects.rows_name(&staged)).await?;
        Ok(Marker {
            file: receipt.file.clone(),
            outcome: Outcome::Loaded { rows: Some(rows), refused: None },
            staged: Some(staged),
            cargo: Some(Cargo {
                shape,
                format: SourceFormat::Ndjson,
                replaces: None,
                partitions: Vec::new(),
            }),
        })
    }

    /// Where the records that were refused lie in the file.
    pub(super) async fn refused_positions(&self, refused: &Refused) -> Staged<Extents> {
        let kept = self.kept(refused).await?.ok_or_else(|| Stop::Rejected(LOST.into()))?;
        let input = self.ledger.store().open(&kept).await.map_err(Error::from)?;
        let positions = pipe::read(&self.loader.runtime, input, |rows| Extents::of_bad_rows(rows));
        positions.await.map_err(|stop| match stop {
            Stop::Source(error) => Stop::Ledger(error.into()),
            other => other,
        })
    }

    async fn kept(&self, refused: &Refused) -> Result<Option<Object>> {
        Ok(self.ledger.store().stat(&self.ledger.refused_name(&refused.kept), None).await?)
    }
}
