//! Measures a workbook before its decoder gets it, since that would take whatever memory the file asks for.
//!
//! This also checks each part against its checksum, which the decoder does not read far enough to do.

use std::io::{self, BufReader, Read};

use quick_xml::events::{BytesStart, Event};

use super::Kind;
use crate::convert::Error;
use crate::convert::input::archive::{Zip, each_in_zip};
use crate::convert::input::compression::Meter;
use crate::convert::input::damaged;
use crate::convert::input::{Bytes, read_up_to, refuse};
use crate::convert::limits::{WORKBOOK_BYTES, WORKBOOK_CELLS};

/// The XML of an OpenDocument workbook, which is several times as long as what is kept of it.
const ODS_BYTES: u64 = 4 * WORKBOOK_BYTES;
/// Styles take this many times more memory than texts of the same length.
const STYLE_WEIGHT: u64 = 6;
/// A sheet's XML is streamed, but one row of it is held.
const ROW_BYTES: usize = 8 << 20;

pub fn check(kind: Kind, zip: &mut Zip, meter: &Meter) -> Result<(), Error> {
    let mut held = 0;
    each_in_zip(zip, meter, &mut |path, content| {
        let path = path.to_ascii_lowercase();
        let is_unread = ["/media/", "/pivotcache/", "/drawings/", "/embeddings/", "pictures/", "calcchain."]
            .iter()
            .any(|part| path.contains(part));
        match kind {
            Kind::Ods if path == "content.xml" => return check_ods(content),
            Kind::Xlsx if path.contains("worksheets/") && path.ends_with(".xml") => {
                return check_rows(content);
            }
            Kind::Xlsb if path.contains("worksheets/") && path.ends_with(".bin") => {
                return length(content, u64::MAX).map(drop);
            }
            _ if is_unread => {}
            _ if path.contains("xl/styles.") => held += STYLE_WEIGHT * length(content, WORKBOOK_BYTES)?,
            _ => held += length(content, WORKBOOK_BYTES + 1)?,
        }
        if held > WORKBOOK_BYTES { Err(too_large("texts and styles", WORKBOOK_BYTES)) } else { Ok(()) }
    })
}

fn length(content: Bytes<'_>, most: u64) -> Result<u64, Error> {
    io::copy(&mut content.take(most), &mut io::sink()).map_err(|error| damaged("zip", error))
}

fn check_rows(mut content: Bytes<'_>) -> Result<(), Error> {
    let mut block = Vec::new();
    while read_up_to(&mut content, &mut block, ROW_BYTES)? {
        if memchr::memmem::find(&block, b"row>").or_else(|| memchr::memmem::find(&block, b"<row")).is_none() {
            return Err(too_large("XML in one row", ROW_BYTES as u64));
        }
        block.clear();
    }
    Ok(())
}

/// What the decoder will hold of an OpenDocument workbook, in which one element may stand for many cells.
#[derive(Default)]
struct Extent {
    /// Those of the sheets before this one.
    earlier_cells: u64,
    bytes: u64,
    /// The rows so far, and how far down and to the right there are values.
    rows: u64,
    height: u64,
    width: u64,
    /// The columns so far in this row, and how many the current cell stands for.
    columns: u64,
    row_repeats: u64,
    cell_repeats: u64,
}

impl Extent {
    fn enter(&mut self, element: &BytesStart<'_>) {
        let number = |name| {
            let found = element.try_get_attribute(name).ok().flatten();
            found.and_then(|attribute| attribute.value.parse::<u32>().ok()).map_or(1, u64::from)
        };
        match element.name().as_ref() {
            "table:table" => {
                *self = Self { earlier_cells: self.cells(), bytes: self.bytes, ..Self::default() }
            }
            "table:table-row" => {
                (self.row_repeats, self.columns) = (number("table:number-rows-repeated"), 0);
                self.rows += self.row_repeats;
            }
            "table:table-cell" | "table:covered-table-cell" => {
                self.cell_repeats = number("table:number-columns-repeated");
                self.columns += self.cell_repeats;
                let attributes = element.attributes_raw();
                if attributes.contains("value") || attributes.contains("formula") {
                    self.fill(attributes.len() as u64 / 4);
                }
            }
            "text:s" => self.fill(number("text:c")),
            _ => {}
        }
    }

    /// Notes that the current cell holds this many more bytes.
    fn fill(&mut self, bytes: u64) {
        (self.height, self.width) = (self.rows, self.width.max(self.columns));
        self.bytes = self.bytes.saturating_add(bytes.saturating_mul(self.row_repeats * self.cell_repeats));
    }

    fn cells(&self) -> u64 {
        self.earlier_cells.saturating_add(self.height.saturating_mul(self.width))
    }
}

fn check_ods(content: Bytes<'_>) -> Result<(), Error> {
    let mut reader = quick_xml::Reader::from_reader(BufReader::new(content.take(ODS_BYTES)));
    let (mut extent, mut buffer) = (Extent::default(), Vec::new());
    loop {
        buffer.clear();
        let event = reader.read_event_into(&mut buffer);
        match event {
            _ if reader.buffer_position() >= ODS_BYTES => return Err(too_large("XML", ODS_BYTES)),
            Ok(Event::Eof) => return Ok(()),
            Ok(Event::Start(element) | Event::Empty(element)) => extent.enter(&element),
            Ok(Event::Text(text)) if !text.trim().is_empty() => extent.fill(text.len() as u64),
            Ok(_) => {}
            Err(error) => return Err(damaged("workbook", io::Error::other(error))),
        }
        if extent.cells() > WORKBOOK_CELLS {
            let reason = format!(
                "the workbook has more than the limit of {WORKBOOK_CELLS} cells; save it as .xlsx or CSV"
            );
            return Err(refuse(reason));
        } else if extent.bytes > WORKBOOK_BYTES {
            return Err(too_large("text", WORKBOOK_BYTES));
        }
    }
}

fn too_large(what: &str, limit: u64) -> Error {
    refuse(format!(
        "the workbook has more than the limit of {} MiB of {what}; export the sheet as CSV",
        limit >> 20
    ))
}
