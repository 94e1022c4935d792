//! A CSV file or a sheet that no schema describes yet: how to read it, and what its columns hold.

mod body;
mod cells;
mod decisions;
mod outline;
mod reading;

use std::collections::HashSet;

use self::body::{Body, Findings};
pub use self::decisions::{Remarks, settle_numbers};
use self::outline::Outline;
use self::reading::{Given, Reading};
use super::Survey;
use crate::config::names::MOST_COLUMNS;
use crate::config::{CsvOptions, Delimiter};
use crate::convert::Error;
use crate::convert::csv::{DELIMITERS, Dropped, OwnedCell, SampleRow};
use crate::convert::input::{Source, Text, refuse};
use crate::convert::names::distinct_headers;
use crate::convert::pipeline::{Ending, Piece};
use crate::convert::position::{TextOffset, after_line_end};
use crate::convert::visit::{self, CsvData};

const FIRST_BYTES: usize = 64 << 10;
const MOST_BYTES: usize = 8 << 20;

/// One text's header, and how its rows are read.
struct Plan {
    options: CsvOptions,
    /// The header's names; empty if there is none.
    names: Vec<String>,
    /// How many cells a row may fill.
    width: usize,
    data: CsvData,
    outline: Outline,
    has_decimal_comma: bool,
    ends_whole: bool,
}

impl Survey {
    pub(super) fn add_csv(
        &mut self,
        mut text: Text<'_>,
        source: &Source,
        is_member: bool,
    ) -> Result<(), Error> {
        let is_sheet = matches!(source, Source::Sheet(_));
        let Some(plan) = self.plan(&mut text, source)? else { return Ok(()) };
        let Plan { mut options, names, width, data, outline, has_decimal_comma, ends_whole } = plan;
        let is_spaced = matches!(data.dialect.delimiter.as_bytes(), [] | [b' ', ..]);
        let (finds_footer, finds_totals) =
            (options.footer.is_none(), !self.is_given("csv.drop_rows") && options.footer != Some(Vec::new()));
        let allows_short_rows =
            if self.is_given("csv.jagged_rows") { options.jagged_rows } else { !is_spaced };
        let mut body = Body::new(&outline, data.dialect, &mut self.observer, has_decimal_comma);
        let least_width = if names.is_empty() {
            width
        } else {
            names.iter().rposition(|name| !name.is_empty()).map_or(1, |last| last + 1)
        };
        (body.names, body.width, body.least_width) = (&names, width, least_width);
        (body.quotes_text, body.allows_short_rows, body.finds_totals) =
            (is_sheet, allows_short_rows, finds_totals);
        self.encoding = visit::csv_rows(text, data, |row| body.add(row))?.or(self.encoding);
        let findings = body.finish(finds_footer, ends_whole);

        let is_even = findings.short_rows == 0
            && (findings.long_rows == 0
                || (findings.long_rows == findings.rows && findings.rows > 1 && outline.width == width + 1));
        options.jagged_rows |= !is_even && !self.is_given("csv.jagged_rows");
        options.comment = options
            .comment
            .or(findings.has_comments.then(|| "#".into()).filter(|_| !self.is_given("csv.comment")));
        options.drop_rows.extend(findings.subtotals.iter().cloned());
        options.footer = options.footer.or(Some(findings.footer.clone()).filter(|footer| !footer.is_empty()));
        self.remarks.kept_total = self.remarks.kept_total.take().or(findings.kept_total.clone());
        self.remarks.second_table = self.remarks.second_table.take().or(findings.second_table.clone());
        self.remarks.is_sheet = is_sheet;
        self.broken_rows += findings.broken_rows;
        // Sums that run across several tables show nothing, so such a file gets a second try that drops no row.
        self.misread_rows += findings.misread_rows
            + u64::from(findings.second_table.is_some() && !findings.subtotals.is_empty());
        self.add_columns(&names, width, findings, is_member)?;
        self.merge_options(options)
    }

    /// `None` if the text has no rows.
    fn plan(&mut self, text: &mut Text<'_>, source: &Source) -> Result<Option<Plan>, Error> {
        let is_sheet = matches!(source, Source::Sheet(_));
        let mut options = source.csv_options(&self.start.csv);
        // The first file settles whether there is a header.
        options.header = options.header.or(self.table.csv.header);
        let is_fixed = |key: &str| is_sheet && ["dialect", "quote", "escape", "trim"].contains(&key);
        let has =
            |key: &str| is_fixed(key) || self.is_given(&format!("csv.{key}")) || self.assumed.contains(&key);
        let given = Given { options: &options, has: &has };
        let mut length = FIRST_BYTES;
        let (piece, (reading, rival)) = loop {
            let is_whole = text.peek(length)?.len() < length;
            let piece = Piece {
                text: text.peek(length)?,
                start: TextOffset::START,
                ending: if is_whole { Ending::File } else { Ending::Ragged },
            };
            let chosen = reading::choose(piece, &given);
            if is_whole || chosen.0.sample.is_full || chosen.0.sample.rows.len() >= 20 || length >= MOST_BYTES
            {
                break (piece, chosen);
            }
            length *= 8;
        };
        if reading.sample.rows.is_empty() {
            let reason =
                "no row can be read; look for a quote that is never closed, or give --quote or --delimiter";
            return if reading.sample.is_whole { Ok(None) } else { Err(refuse(reason)) };
        }
        if reading.sample.rows.len() == 1 && piece.text.contains(&0x1E) {
            return Err(refuse("its rows end with the byte 0x1E; write a line break after each"));
        }
        let is_certain = reading.outline.is_certain;
        let plan = Plan::new(piece, reading, &given);
        if self.parts == 1 {
            (self.remarks.rival_delimiter, self.remarks.is_header_certain) = (rival, is_certain);
        }
        self.remarks.lacks_names |= !plan.names.is_empty() && plan.width > plan.names.len();
        Ok(Some(plan))
    }

    fn add_columns(
        &mut self,
        names: &[String],
        width: usize,
        mut findings: Findings,
        is_member: bool,
    ) -> Result<(), Error> {
        let mut headers = names.to_vec();
        headers.resize(width, String::new());
        findings.columns.resize(width, None);
        let keys = distinct_headers(&headers);
        let known = keys
            .iter()
            .filter(|key| self.members.keys().any(|(other, _)| other.eq_ignore_ascii_case(key)))
            .count();
        if is_member && self.parts > 1 && 2 * known <= width.min(self.members.list.len()) {
            return Err(refuse(
                "its header is unlike that of the files before it; pick the files of one table with --members",
            ));
        }
        self.members.begin_object();
        for ((key, header), kinds) in keys.iter().zip(&headers).zip(findings.columns) {
            // Borders and trailing delimiters make columns that have neither a name nor a value.
            if kinds.is_none() && header.is_empty() && !names.is_empty() {
                continue;
            }
            let index = self.members.index(key.as_bytes(), MOST_COLUMNS).ok_or_else(|| {
                refuse(format!("the first row has a very long cell, or more than the {MOST_COLUMNS} that a table has room for"))
            })?;
            let seen = &mut self.members.list[index].seen;
            seen.kinds = seen.kinds.joined(kinds.unwrap_or_default());
        }
        Ok(())
    }

    /// Makes the table's options serve one more file.
    fn merge_options(&mut self, new: CsvOptions) -> Result<(), Error> {
        let known = &mut self.table.csv;
        if self.parts == 1 {
            *known = new;
            return Ok(());
        }
        let is_detected = |delimiter: Option<Delimiter>| {
            delimiter.is_none_or(|mark| DELIMITERS.map(Delimiter::from).contains(&mark))
        };
        if known.delimiter != new.delimiter && self.members.list.len() > 1 {
            if !is_detected(known.delimiter) || !is_detected(new.delimiter) {
                return Err(refuse(
                    "its delimiter is not that of the files before it; infer a table for each kind",
                ));
            }
            known.delimiter = None;
        }
        if known.quote == CsvOptions::default().quote && known.dialect.is_none() && known.escape.is_none() {
            (known.dialect, known.quote, known.escape) = (new.dialect, new.quote, new.escape);
        }
        known.comment = known.comment.take().or(new.comment);
        known.skip_rows = known.skip_rows.min(new.skip_rows);
        known.jagged_rows |= new.jagged_rows;
        let add_new = |known: &mut Vec<String>, mut new: Vec<String>| {
            new.retain(|pattern| !known.contains(pattern));
            known.append(&mut new);
        };
        add_new(&mut known.drop_rows, new.drop_rows);
        if let Some(footer) = new.footer {
            add_new(known.footer.get_or_insert_default(), footer);
        }
        Ok(())
    }
}

impl Plan {
    fn new(piece: Piece<'_>, reading: Reading, given: &Given<'_>) -> Self {
        let Reading { mut options, dialect, mut sample, outline, .. } = reading;
        let (first, has_header) = (outline.header.start, !outline.header.is_empty());
        if first > 0 {
            options.skip_rows = piece.place(sample.rows[first].start).position.line as usize - 1;
        }
        options.header = Some(has_header);
        sample.rows.drain(..first);
        let mut names = Vec::new();
        let mut dropped = Dropped::new(dialect, &options);
        let mut data = 0;
        if has_header {
            if !(given.has)("header_rows") {
                options.header_rows = outline.header.len();
            }
            let units = (outline.data - first).saturating_sub(options.header_rows);
            options.skip_after_header = options.skip_after_header.or(Some(units).filter(|&rows| rows > 0));
            data = 1 + options.skip_after_header.unwrap_or(0);
            if !(given.has)("row_names") && options.header_rows == 1 {
                options.row_names = has_row_names(
                    &sample.rows[0],
                    sample.rows.get(data..).unwrap_or_default(),
                    outline.width,
                );
            }
            sample.assemble_header(&options);
            names = sample.rows[0].texts();
            if let Some(dropped) = &mut dropped {
                dropped.header = Some(piece.text[sample.rows[0].start..sample.rows[0].end].to_vec());
            }
        }
        let (above, rows) = sample.rows.split_at(data.min(sample.rows.len()));
        let start = above.last().map_or_else(|| rows[0].start, |row| after_line_end(piece.text, row.end));
        // A few rows with a cell too many are bad rows, and many show further columns.
        let mut used: Vec<_> = rows.iter().filter(|row| !row.is_broken).map(SampleRow::used).collect();
        used.sort_unstable();
        let usual = if has_header {
            used.get(used.len().saturating_sub(1) / 2)
        } else {
            used.get(used.len() * 9 / 10)
        };
        let least = if has_header { names.len() } else { outline.width };
        let width = if usual.is_some_and(|&usual| usual > least) { used[used.len() - 1] } else { least };
        options.jagged_rows |= has_header && width > names.len();
        let shows =
            |mark| rows.iter().flat_map(|row| &row.cells).any(|cell| cells::shows_decimal_mark(cell, mark));
        let has_decimal_comma = options.decimal_comma.unwrap_or_else(|| shows(b',') && !shows(b'.'));
        let ends_whole = sample.is_whole && matches!(piece.text.last(), Some(b'\n' | b'\r'));
        let data = CsvData { dialect, dropped, start: piece.place(start), width };
        Self { options, names, width, data, outline, has_decimal_comma, ends_whole }
    }
}

/// R writes no name for the first column, which has a different text or the row's number in each row.
fn has_row_names(header: &SampleRow, rows: &[SampleRow], width: usize) -> bool {
    let firsts: HashSet<_> = rows.iter().map(|row| &row.cells[0].text).collect();
    let starts_at_zero = rows.first().is_some_and(|row| row.cells[0].text == b"0");
    let is_name = |(index, row): (usize, &SampleRow)| {
        row.cells[0].quoted
            || row.cells[0].text == (index + usize::from(!starts_at_zero)).to_string().as_bytes()
    };
    let has_id =
        cells::is_usual_name(&header.cells[0]) && header.cells[0].trimmed().to_lowercase().ends_with("id");
    header.cells.len() + 1 == width
        && firsts.len() == rows.len()
        && rows.iter().all(|row| row.cells.len() == width)
        && rows.iter().any(|row| row.used() == width)
        && rows.iter().enumerate().all(is_name)
        && (header.cells.iter().all(|cell| cell.quoted) || !has_id)
}

/// Whether the first of some rows of JSON values names the others.
pub fn starts_with_header(rows: Vec<Vec<String>>) -> bool {
    let row = |(index, texts): (usize, Vec<String>)| {
        let cells =
            texts.into_iter().map(|text| OwnedCell { text: text.into_bytes(), quoted: false }).collect();
        SampleRow { cells, start: index, end: index, is_broken: false, follows_gap: false }
    };
    let rows: Vec<_> = rows.into_iter().filter(|texts| !texts.is_empty()).enumerate().map(row).collect();
    !rows.is_empty() && !Outline::new(&rows, None, true).header.is_empty()
}
