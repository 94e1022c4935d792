//! The columns that come from elsewhere than a record's own values.

use super::Row;
use super::filter::Filter;
use super::lookup::Lookup;
use super::partition::Partitioner;
use crate::config::Fill;
use crate::convert::bytes::{Label, append, close, write_integer, write_string};
use crate::convert::error::{DataError, Unit, quoted};
use crate::convert::plan::{Kind, Plan, Slot};
use crate::convert::value::{Clue, Marks, ValueError, Wrote};
use crate::convert::{Options, Origin, Position, SetupError};
use crate::schema::{MergeKeys, Mode};

/// What is the same for every file of a table.
#[derive(Debug)]
pub struct Fills {
    lookups: Vec<Lookup>,
    filters: Vec<Filter>,
    is_probe: bool,
    pub(super) partitioner: Option<Partitioner>,
}

impl Fills {
    pub fn new(plan: &Plan, is_probe: bool) -> Result<Self, SetupError> {
        let lookups = (0..plan.table.lookups.len()).map(|index| Lookup::read(plan, index));
        let filters = plan.table.conditions.iter().map(|condition| Filter::new(plan, condition));
        Ok(Self {
            lookups: lookups.collect::<Result<_, _>>()?,
            filters: filters.collect::<Result<_, _>>()?,
            is_probe,
            partitioner: Partitioner::new(plan)?,
        })
    }
}

/// What is the same for every row of a file.
pub struct FileFills<'a> {
    pub plan: &'a Plan,
    pub(super) table: &'a Fills,
    pub(super) origin: &'a Origin,
    pub(super) options: &'a Options,
    pub part: PartPlace,
    /// Whether a row needs anything once its own values are written.
    pub(super) are_any: bool,
    sources: Vec<(usize, FillValue)>,
    /// Both order columns, up to the value of the second.
    merge_order: Option<Vec<u8>>,
}

/// Where the text that is being converted stands in its file, which may be an archive of several.
#[derive(Clone, Debug, Default)]
pub struct PartPlace {
    pub member: Option<String>,
    pub unit: Unit,
    /// The lines and bytes of the texts before it. Stored positions count on from these.
    pub lines_before: u64,
    pub bytes_before: u64,
}

impl PartPlace {
    pub(super) fn in_file(&self, position: Position) -> Position {
        Position { line: self.lines_before + position.line, ..position }
    }
}

enum FillValue {
    Constant(Vec<u8>),
    Line,
    Rescued,
}

impl<'a> FileFills<'a> {
    /// Fails if the object's name does not give the values that columns take from it.
    pub fn new(
        plan: &'a Plan,
        table: &'a Fills,
        origin: &'a Origin,
        options: &'a Options,
    ) -> Result<Self, DataError> {
        let mut sources = Vec::new();
        for (index, (column, slot)) in plan.table.columns.iter().zip(&plan.slots).enumerate() {
            let source = match &column.fill {
                Fill::Name | Fill::Key(_) | Fill::Event(_) | Fill::Lookup { .. } | Fill::Nothing => None,
                Fill::Rescued => Some(FillValue::Rescued),
                Fill::SourceLine => Some(FillValue::Line),
                Fill::SourceObject => constant(slot, &origin.url)?,
                Fill::SourceGeneration => constant(slot, &origin.generation.to_string())?,
                Fill::LoadedAt => constant(slot, &origin.now.to_string())?,
                Fill::Path(pattern) => {
                    let source = pattern
                        .capture(&origin.name)
                        .map(|text| constant(slot, &text))
                        .transpose()?
                        .flatten();
                    if source.is_none() && slot.mode == Mode::Required {
                        return Err(slot.error(format!(
                            "the column is REQUIRED, but {:?} finds no value in the object's name",
                            pattern.text
                        )));
                    }
                    source
                }
            };
            sources.extend(source.map(|source| (index, source)));
        }
        Ok(Self {
            plan,
            table,
            origin,
            options,
            part: PartPlace::default(),
            are_any: !sources.is_empty()
                || !table.lookups.is_empty()
                || !table.filters.is_empty()
                || table.partitioner.is_some()
                || !plan.primary_key.is_empty()
                || options.merge_order,
            sources,
            merge_order: options.merge_order.then(|| merge_order(origin)),
        })
    }

    /// Whether the conversion only finds the records that `where` leaves out.
    pub fn is_probe(&self) -> bool {
        self.table.is_probe
    }

    /// Adds the filled columns to the row that ends `out`, and tells whether `where` keeps it.
    /// `order` grows from row to row.
    #[inline]
    pub(super) fn write(
        &self,
        row: &mut Row,
        mut line: impl FnMut() -> u64,
        order: u64,
        out: &mut Vec<u8>,
    ) -> Result<bool, DataError> {
        for (slot, source) in &self.sources {
            if matches!(source, FillValue::Rescued) && row.rescued.is_empty() {
                continue;
            }
            self.plan.slots[*slot].label.copy_to(out);
            let start = out.len();
            match source {
                FillValue::Constant(value) => out.extend_from_slice(value),
                FillValue::Line => write_integer(line(), out),
                FillValue::Rescued => {
                    out.push(b'{');
                    append(&row.rescued, out);
                    close(out, b'}');
                }
            }
            row.set(*slot, row.stamps[1], start..out.len());
            out.push(b',');
        }
        for lookup in &self.table.lookups {
            lookup.write(self.plan, row, out)?;
        }
        if !self.table.filters.iter().all(|filter| filter.keeps(row, out)) {
            return Ok(false);
        } else if self.is_probe() {
            // The record stays, so the probe need not read on.
            return Err(DataError::new(""));
        }
        self.check_key(row, out)?;
        if let Some(start) = &self.merge_order {
            out.extend_from_slice(start);
            write_integer(order, out);
            out.push(b',');
        }
        Ok(true)
    }

    /// Rows without a key would all merge into one.
    fn check_key(&self, row: &Row, out: &[u8]) -> Result<(), DataError> {
        match &self.plan.primary_key[..] {
            key @ [first, ..] if key.iter().all(|&slot| row.value(slot, out).is_none()) => {
                Err(self.plan.slots[*first].error(
                    "the record has no value for `primary_key`, so there is no telling which row it is for",
                ))
            }
            _ => Ok(()),
        }
    }
}

fn constant(slot: &Slot, text: &str) -> Result<Option<FillValue>, DataError> {
    let mut value = Vec::new();
    let wrote = match &slot.kind {
        _ if slot.is_null_marker(text.as_bytes()) => Ok(Wrote::Null),
        Kind::Scalar(scalar) if slot.mode != Mode::Repeated => {
            match scalar.write(text.as_bytes(), Marks::PLAIN, &mut value) {
                Ok(Wrote::Tentative(Clue::EpochOrDigits)) => Err(Clue::DIGITS),
                wrote => wrote,
            }
        }
        _ => Err(ValueError::PLAIN),
    };
    let wrote = wrote
        .map_err(|why| slot.bad_value(&format!("{} in the object's name", quoted(text.as_bytes())), why))?;
    Ok((wrote != Wrote::Null).then_some(FillValue::Constant(value)))
}

fn merge_order(origin: &Origin) -> Vec<u8> {
    let file = MergeKeys::file_order(origin.created, &origin.url, origin.generation);
    let mut out = Vec::new();
    Label::new(MergeKeys::FILE_ORDER).copy_to(&mut out);
    write_string(file.as_bytes(), &mut out);
    out.push(b',');
    Label::new(MergeKeys::ROW_ORDER).copy_to(&mut out);
    out
}
