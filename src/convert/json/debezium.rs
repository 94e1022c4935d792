//! `envelope: debezium`: each record is a change event, which writes a row, deletes one, or both.

use memchr::memmem;

use super::error::{RecordResult, shown_value};
use super::values::Values;
use super::walk;
use crate::config::{Column, Envelope, Fill, Table, UnknownFields, Write};
use crate::convert::SetupError;
use crate::convert::bytes::{Label, byte};
use crate::convert::error::DataError;
use crate::convert::plan::Plan;
use crate::convert::row::Output;
use crate::schema::{MergeKeys, Mode};

/// What PostgreSQL's connector sends for a large value that an update left as it was.
const UNAVAILABLE: &[u8] = b"\"__debezium_unavailable_value\"";
/// What a connector sends for the columns of a deleted row that it does not know.
const FILLERS: [&str; 6] = ["null", "0", "0.0", "false", "\"\"", "\"1970-01-01"];

/// Where the parts of an event start.
#[derive(Default)]
pub struct Event {
    /// The object that has `op` and `source`.
    start: usize,
    /// The row that the event writes.
    pub after: Option<usize>,
    /// The row that it deletes, or that it updates.
    before: Option<usize>,
}

impl Event {
    /// The event at `at`. A tombstone or a message has no rows.
    pub fn read(text: &[u8], at: usize) -> RecordResult<Self> {
        let refuse = |reason: String| Err(DataError::new(reason).into());
        if byte(text, at) == b'n' {
            return Ok(Self::default());
        }
        let [op, before, after, payload] =
            walk::find_members(text, at, ["op", "before", "after", "payload"])?;
        let op = match (op, payload) {
            (Some(op), _) => op,
            (None, Some(payload)) => return Self::read(text, payload),
            (None, None) => {
                let found = shown_value(text, at);
                return refuse(format!(
                    "expected a change event, which has `op`, found {found}; check `envelope`"
                ));
            }
        };
        let [before, after] = [before, after].map(|row| row.filter(|&row| byte(text, row) == b'{'));
        match (&text[op..walk::skip(text, op)?], before, after) {
            (b"\"r\"" | b"\"c\"", _, Some(_)) => Ok(Self { start: at, after, before: None }),
            (b"\"u\"", _, Some(_)) => Ok(Self { start: at, after, before }),
            (b"\"d\"", Some(_), _) => Ok(Self { start: at, after: None, before }),
            (b"\"m\"", ..) => Ok(Self::default()),
            (b"\"r\"" | b"\"c\"" | b"\"u\"", ..) => refuse("the change event has no object in `after`".into()),
            (b"\"d\"", ..) => refuse("the delete event has no object in `before`, so its key is unknown".into()),
            (b"\"t\"", ..) => refuse(
                "the event truncates its table, which a merge cannot do; empty the table, and load a new snapshot".into(),
            ),
            _ => refuse(format!("the event's `op` is {}, and only r, c, u, d and m are known", shown_value(text, op))),
        }
    }
}

/// What is the same for every event of a table.
#[derive(Debug)]
pub struct ChangeRules {
    /// Reads only those columns of a row that a delete needs. Its top-level slots are the table's.
    delete_plan: Plan,
    /// The columns that come from the event and not from its row, with their paths.
    event_columns: Vec<(usize, Vec<String>)>,
    /// The column of `order_by`, if it comes from the row.
    order_by: Option<usize>,
    deleted: Label,
}

impl ChangeRules {
    /// `None` unless the table's records are change events.
    pub fn new(plan: &Plan) -> Result<Option<Self>, SetupError> {
        let table = &plan.table;
        let (Some(Envelope::Debezium), Write::Merge(keys)) = (table.envelope, &table.write) else {
            return Ok(None);
        };
        let order_by = keys.order_by.as_deref().map(|name| plan.column(name)).transpose()?;
        let mut needed: Vec<_> = plan.primary_key.iter().copied().chain(order_by).collect();
        for slot in needed.clone() {
            if let Fill::Lookup { lookup, .. } = table.columns[slot].fill {
                needed.push(plan.column(&table.lookups[lookup].on)?);
            }
        }
        let for_delete = |(slot, column): (usize, &Column)| {
            let mut column = column.clone();
            if column.field.mode == Mode::Required {
                column.field.mode = Mode::Nullable;
            }
            if matches!(column.fill, Fill::Name | Fill::Key(_)) && !needed.contains(&slot) {
                column.fill = Fill::Nothing;
            }
            column
        };
        let columns = table.columns.iter().enumerate().map(for_delete).collect();
        let event_column = |(slot, column): (usize, &Column)| match &column.fill {
            Fill::Event(path) => Some((slot, path.clone())),
            _ => None,
        };
        Ok(Some(Self {
            delete_plan: Plan::new(&Table {
                columns,
                unknown_fields: UnknownFields::Ignore,
                ..table.clone()
            })?,
            event_columns: table.columns.iter().enumerate().filter_map(event_column).collect(),
            order_by: order_by.filter(|&slot| matches!(table.columns[slot].fill, Fill::Name | Fill::Key(_))),
            deleted: Label::new(MergeKeys::DELETED),
        }))
    }

    /// Begins a row, and writes the object at `row` and the columns that come from the event.
    fn write_row(
        &self,
        values: &mut Values<'_>,
        event: &Event,
        text: &[u8],
        row: usize,
        out: &mut Vec<u8>,
    ) -> RecordResult<()> {
        values.begin_row(out);
        values.members(Plan::TOP, values.row.stamps[0], text, row, out)?;
        for (index, path) in &self.event_columns {
            let slot = &values.plan.slots[*index];
            match walk::find_path(text, event.start, path)? {
                Some(value) => drop(values.member(*index, values.row.stamps, text, value..value, out)?),
                None if slot.mode == Mode::Required => return Err(slot.missing().into()),
                None => {
                    let path = path.join(".");
                    return Err(slot
                        .error(format!("the change event has no {path}; check the column's `from`"))
                        .into());
                }
            }
        }
        Ok(())
    }
}

/// One thread's converter of change events.
pub struct Changes<'p> {
    rules: &'p ChangeRules,
    deletes: Values<'p>,
}

impl<'p> Changes<'p> {
    pub fn new(rules: &'p ChangeRules) -> Self {
        let mut deletes = Values::new(&rules.delete_plan);
        deletes.row.is_delete = true;
        Self { rules, deletes }
    }

    /// Writes the rows of the event at `at`, and returns where it ends.
    pub fn record(
        &mut self,
        values: &mut Values<'_>,
        at: usize,
        output: &mut Output<'_>,
    ) -> RecordResult<usize> {
        let text = output.piece.text;
        let (end, event) = (walk::skip(text, at)?, Event::read(text, at)?);
        if let Some(before) = event.before
            && event.after.map_or(Ok(true), |after| self.changes_key(text, before, after))?
        {
            self.delete(&event, before, output)?;
        }
        if let Some(after) = event.after {
            let start = output.buffer.rows.len();
            self.rules.write_row(values, &event, text, after, &mut output.buffer.rows)?;
            if memmem::find(&output.buffer.rows[start..], UNAVAILABLE).is_some() {
                return Err(DataError::new(
                    "the event has __debezium_unavailable_value in place of a value, which would overwrite the real one; \
                     set REPLICA IDENTITY FULL on the source table",
                )
                .into());
            }
            output.end_row(&mut values.row, 1)?;
        }
        Ok(end)
    }

    /// Whether an update names an old key, and that is not the new one.
    fn changes_key(&mut self, text: &[u8], before: usize, after: usize) -> RecordResult<bool> {
        let mut key = |row| -> RecordResult<Vec<Option<Vec<u8>>>> {
            let (values, mut out) = (&mut self.deletes, Vec::new());
            values.begin_row(&mut out);
            values.members(Plan::TOP, values.row.stamps[0], text, row, &mut out)?;
            Ok(values
                .plan
                .primary_key
                .iter()
                .map(|&slot| values.row.value(slot, &out).map(Vec::from))
                .collect())
        };
        let old = key(before)?;
        Ok(old.iter().any(Option::is_some) && old != key(after)?)
    }

    fn delete(&mut self, event: &Event, before: usize, output: &mut Output<'_>) -> RecordResult<()> {
        let (text, out) = (output.piece.text, &mut output.buffer.rows);
        self.rules.write_row(&mut self.deletes, event, text, before, out)?;
        // With a filler for its order, the delete would lose against the row that it is to delete.
        if let Some(slot) = self.rules.order_by
            && match self.deletes.row.value(slot, out) {
                Some(order) => is_filler(order) && self.holds_only_key(text, before)?,
                None => true,
            }
        {
            let reason = "the deleted row has no value for `order_by`; order by a column that comes from the event, \
                          such as one with `from: source.lsn` or `from: source.ts_ms`";
            return Err(self.deletes.plan.slots[slot].error(reason).into());
        }
        self.rules.deleted.copy_to(out);
        out.extend_from_slice(b"true,");
        Ok(output.end_row(&mut self.deletes.row, 0)?)
    }

    fn holds_only_key(&self, text: &[u8], row: usize) -> RecordResult<bool> {
        let mut known = 0;
        walk::members(text, row, |_, value| known += usize::from(!is_filler(&text[value])))?;
        Ok(known <= self.deletes.plan.primary_key.len())
    }
}

fn is_filler(json: &[u8]) -> bool {
    let [plain @ .., epoch] = FILLERS.map(str::as_bytes);
    plain.contains(&json) || json.starts_with(epoch)
}
