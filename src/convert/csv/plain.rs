//! The tight loop that converts most of a CSV file: cells that are empty or hold a plain value.
//!
//! It reports no fault. Any other cell is left whole to the worker.

use fearless_simd::{Level, Simd, dispatch};

use super::dialect::Dialect;
use super::layout::Target;
use crate::convert::bytes::byte;
use crate::convert::plan::{Kind, Plan, Slot};
use crate::convert::row::{Row, Stage};
use crate::convert::value::{Extent, Shortcut};
use crate::convert::vector::{BLOCK, block, specials, window};
use crate::schema::Mode;

/// Where a run ends.
pub enum Stop {
    /// At the end of the row.
    After(usize),
    /// At the start of a cell that is not plain.
    Before(usize),
}

struct Run {
    cells: usize,
    written: usize,
    stop: Stop,
}

/// The way of plain cells through the rows of one file.
#[derive(Debug)]
pub struct PlainCells {
    dialect: Dialect,
    /// One for each place in a row, or none if no cell can be taken at face value.
    places: Vec<Place>,
    null_values: Vec<String>,
    /// Whether a cell may be padded, or stand for null, and so is more than it looks.
    is_fussy: bool,
}

#[derive(Debug)]
struct Place {
    slot: usize,
    shortcut: Shortcut,
    is_nullable: bool,
    is_watched: bool,
    /// The longest text that is sure to fit both a block and the column.
    short_text: usize,
}

impl Place {
    fn new(target: &Target, plan: &Plan) -> Self {
        if let &Target::Column { slot, marks } = target
            && let Slot { kind: Kind::Scalar(scalar), label, mode, is_watched, .. } = &plan.slots[slot]
            && *mode != Mode::Repeated
        {
            let shortcut = Shortcut::new(label.bytes(), scalar, marks);
            return Self {
                slot,
                shortcut,
                is_nullable: *mode == Mode::Nullable,
                is_watched: *is_watched,
                short_text: shortcut.most_bytes.min(BLOCK),
            };
        }
        Self { slot: 0, shortcut: Shortcut::NONE, is_nullable: false, is_watched: false, short_text: 0 }
    }
}

impl PlainCells {
    pub fn new(dialect: Dialect, targets: &[Target], plan: &Plan) -> Self {
        let Dialect { delimiter, quote, escape, .. } = dialect;
        // A value is measured before its cell's end is seen, so it must be unable to hold the delimiter.
        let is_usual = !(delimiter.is_ascii_alphanumeric() || b"-.:\"\\\0".contains(&delimiter))
            && quote.is_none_or(|quote| quote == b'"')
            && escape.is_none_or(|escape| escape == b'\\');
        let places = targets.iter().filter(|_| is_usual).map(|target| Place::new(target, plan)).collect();
        let null_values = plan.table.csv.null_values.clone();
        Self { dialect, places, is_fussy: dialect.padded || !null_values.is_empty(), null_values }
    }

    /// Converts cells from the one at `at` for as long as they are plain, and adds them to `count`,
    /// which is the number of the row's cells that have been read.
    #[inline(always)]
    pub fn convert(
        &self,
        count: &mut usize,
        text: &[u8],
        at: usize,
        row: &mut Row,
        out: &mut Vec<u8>,
    ) -> Stop {
        let (places, base) = (self.places.get(*count..).unwrap_or_default(), out.len());
        let run = dispatch!(Level::new(), simd => self.run(simd, places, text, at, row, base));
        *count += run.cells;
        row.unstage(run.written, out);
        run.stop
    }

    #[inline(always)]
    fn run<S: Simd>(
        &self,
        simd: S,
        places: &[Place],
        text: &[u8],
        mut at: usize,
        row: &mut Row,
        base: usize,
    ) -> Run {
        let (stamps, mut rest) = (row.stamps, places);
        let mut stage = row.stage(base, 0);
        let stop = loop {
            let [place, others @ ..] = rest else { break Stop::Before(at) };
            let before = stage.length;
            let Some((end, next)) = self.cell(simd, place, text, at, &mut stage) else {
                stage.length = before;
                break Stop::Before(at);
            };
            if place.is_watched {
                stage.fill(place.slot, stamps);
                stage.locate(place.slot, before + usize::from(place.shortcut.label_length));
            }
            rest = others;
            if next != self.dialect.delimiter {
                break Stop::After(end);
            }
            at = end + 1;
        };
        Run { cells: places.len() - rest.len(), written: stage.length, stop }
    }

    /// Returns where the cell ends, and the delimiter or line break there.
    #[inline(always)]
    fn cell<S: Simd>(
        &self,
        simd: S,
        place: &Place,
        text: &[u8],
        at: usize,
        stage: &mut Stage<'_>,
    ) -> Option<(usize, u8)> {
        let (dialect, shortcut) = (&self.dialect, &place.shortcut);
        let window = window(text, at)?;
        let value = block(window, 0)?;
        let extent = if shortcut.is_text() {
            let length = specials(simd, value, dialect.delimiter).trailing_zeros() as usize;
            (1..=place.short_text).contains(&length).then_some(Extent { read: length, kept: length })
        } else {
            shortcut.measure(simd, value)
        };
        if let Some(Extent { read, kept }) = extent
            && let Some(&next) = window.get(read)
            && dialect.ends_cell(next)
            && !self.is_fussy
        {
            stage.add(shortcut, value, kept)?;
            return Some((at + read, next));
        }
        self.any_cell(simd, place, text, at, stage)
    }

    /// The same for a cell that may be empty, long, quoted or padded.
    #[inline(always)]
    fn any_cell<S: Simd>(
        &self,
        simd: S,
        place: &Place,
        text: &[u8],
        at: usize,
        stage: &mut Stage<'_>,
    ) -> Option<(usize, u8)> {
        let (dialect, shortcut) = (&self.dialect, &place.shortcut);
        let at = dialect.after_padding(text, at);
        let window = window(text, at)?;
        if dialect.ends_cell(window[0]) {
            return place.is_nullable.then_some((at, window[0]));
        }
        let quotes = usize::from(window[0] == b'"' && dialect.quote.is_some());
        let (end, next) = if shortcut.is_text() {
            stage.open(shortcut)?;
            let (next, end) = match quotes {
                0 => stage.put_text(simd, text, at, dialect.delimiter)?,
                _ => quoted_text(simd, text, at + 1, stage)?,
            };
            stage.close(shortcut)?;
            (end - at <= shortcut.most_bytes).then_some((end, next))?
        } else {
            let value = block(window, quotes)?;
            let Extent { read, kept } = shortcut.measure(simd, value)?;
            stage.add(shortcut, value, kept)?;
            let length = read + 2 * quotes;
            (quotes == 0 || *window.get(length - 1)? == b'"')
                .then_some((at + length, *window.get(length)?))?
        };
        let is_null = !self.null_values.is_empty() && self.is_marker(&text[at + quotes..end - quotes]);
        (dialect.ends_cell(next) && !is_null).then_some((end, next))
    }

    /// Whether `raw` is one of the table's `null_values`.
    pub fn is_marker(&self, raw: &[u8]) -> bool {
        self.null_values.iter().any(|null| null.as_bytes() == raw.trim_ascii())
    }
}

/// Copies text from `at` up to its closing quote. Returns the byte after that, and its offset.
#[inline(always)]
fn quoted_text<S: Simd>(simd: S, text: &[u8], mut at: usize, stage: &mut Stage<'_>) -> Option<(u8, usize)> {
    loop {
        let (found, stop) = stage.put_text(simd, text, at, b'"')?;
        let (escape, length) = match (found, byte(text, stop + 1)) {
            (b'"', b'"') => (b"\\\"", 2),
            (b'"', next) => return Some((next, stop + 1)),
            (b'\n', _) => (b"\\n", 1),
            (b'\r', _) => (b"\\r", 1),
            _ => return None,
        };
        stage.put(escape, 2)?;
        at = stop + length;
    }
}
