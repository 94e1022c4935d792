//! Finds the records that `where` leaves out, before anything else in them can make them bad rows.
//!
//! A probe is a conversion that reads only the column of one condition, and writes nothing.

use super::pipeline::{ChunkResult, Piece, RowBuffer, Worker};
use crate::config::{Condition, Fill, Mask, Table, UnknownFields};
use crate::schema::Mode;

/// The table that the probe of `condition` converts for. It keeps every column, so that keys and
/// cells are matched as in the table itself.
pub fn table(table: &Table, condition: &Condition) -> Table {
    let mut probe = table.clone();
    let is_looked_up = (table.columns.iter())
        .any(|column| column.field.is_named(&condition.column) && matches!(column.fill, Fill::Lookup { .. }));
    probe.lookups.retain(|_| is_looked_up);
    for column in &mut probe.columns {
        if column.field.mode == Mode::Required {
            column.field.mode = Mode::Nullable;
        }
        let is_key = probe.lookups.iter().any(|lookup| column.field.is_named(&lookup.on));
        match column.fill {
            _ if is_key || column.field.is_named(&condition.column) => {}
            Fill::Name | Fill::Key(_) => column.mask = Some(Mask::Redact),
            Fill::Lookup { .. } if is_looked_up => {}
            _ => column.fill = Fill::Nothing,
        }
    }
    Table { conditions: vec![condition.clone()], unknown_fields: UnknownFields::Ignore, ..probe }
}

/// A worker that passes over the records which one of its probes leaves out.
pub struct Probing<W> {
    worker: W,
    probes: Vec<W>,
    scratch: RowBuffer,
}

impl<W> Probing<W> {
    pub fn new(worker: W, probes: Vec<W>) -> Self {
        Self { worker, probes, scratch: RowBuffer::default() }
    }
}

impl<W: Worker> Worker for Probing<W> {
    type State = W::State;

    fn work(&mut self, piece: Piece<'_>, state: W::State, buffer: &mut RowBuffer) -> ChunkResult<W::State> {
        buffer.left_out_records.clear();
        for probe in &mut self.probes {
            // What stops a probe stops the conversion at the same place.
            let _ = probe.work(piece, state, &mut self.scratch);
            buffer.left_out_records.append(&mut self.scratch.left_out_records);
            self.scratch.clear();
        }
        buffer.left_out_records.sort_unstable();
        self.worker.work(piece, state, buffer)
    }
}
