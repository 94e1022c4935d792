//! Chooses the delimiter, the quote and the comments under which a file's start makes most sense.

use std::collections::HashMap;

use memchr::memmem;

use super::cells::{Class, class, is_usual_name, wholeness};
use super::outline::Outline;
use crate::config::{CsvOptions, Delimiter, Export};
use crate::convert::csv::{DELIMITERS, Dialect, OwnedCell, Sample, SampleRow, first_row_start};
use crate::convert::pipeline::Piece;
use crate::convert::position::{after_line_end, line_end};

const COMMENT_MARKS: [&str; 4] = ["#", "//", "-- ", "% "];
const HEADER_PREFIXES: [&str; 3] = ["#Fields:", "#fields:", "#fields"];

/// One way to read a file, and what its first rows come to.
pub struct Reading {
    pub options: CsvOptions,
    pub dialect: Dialect,
    pub sample: Sample,
    pub outline: Outline,
    score: f64,
}

/// What is not to be detected.
pub struct Given<'a> {
    pub options: &'a CsvOptions,
    /// Whether the key of this name under `csv` is given.
    pub has: &'a dyn Fn(&str) -> bool,
}

/// The best reading, and another delimiter that fits nearly as well.
pub fn choose(piece: Piece<'_>, given: &Given<'_>) -> (Reading, Option<Delimiter>) {
    let (start, announced) = first_row_start(piece.text, given.options.skip_rows);
    let text = &piece.text[start..];
    let delimiters = match given.options.delimiter.or(announced) {
        Some(known) => vec![(known, 1.0)],
        None => delimiters(text),
    };
    let mut readings = Vec::new();
    for (delimiter, likelihood) in delimiters {
        for (options, factor) in variants(text, delimiter, given) {
            let mut reading = Reading::new(piece, start, delimiter, options, given);
            let is_known = given.options.delimiter.or(announced).is_some();
            reading.score =
                factor * reading.fitness(piece.text, if is_known { None } else { Some(likelihood) }, given);
            readings.push(reading);
        }
    }
    // The sort is stable, so of equals the more usual stays first.
    readings.sort_by(|a, b| b.score.total_cmp(&a.score));
    let best = readings.remove(0);
    let is_rival = |other: &&Reading| {
        let [mark, best_mark] = [other, &best].map(|reading| reading.dialect.delimiter);
        let is_other_split =
            other.outline.width > 1 && memmem::find(best_mark.as_bytes(), mark.as_bytes()).is_none();
        other.score > 0.75 * best.score && is_other_split
    };
    let rival = readings.iter().find(is_rival).map(|other| other.dialect.delimiter);
    (best, rival)
}

/// The delimiters to try, each with how likely it is.
fn delimiters(text: &[u8]) -> Vec<(Delimiter, f64)> {
    let occurs = |delimiter: &Delimiter| memmem::find(text, delimiter.as_bytes()).is_some();
    // One that does not occur reads the file as a single column.
    let absent =
        DELIMITERS.iter().chain(b"\x1F").map(|&mark| Delimiter::from(mark)).find(|mark| !occurs(mark));
    let usual = [
        (",", 1.0),
        ("\t", 1.0),
        (";", 1.0),
        ("|", 0.98),
        ("\u{1}", 1.0),
        ("\u{1F}", 1.0),
        ("  ", 0.62),
        (" ", 0.6),
    ];
    let usual =
        usual.iter().filter_map(|&(mark, likelihood)| Some((Delimiter::new(mark.as_bytes())?, likelihood)));
    let mut all: Vec<_> =
        usual.chain(frequent_marks(text)).filter(|(delimiter, _)| occurs(delimiter)).collect();
    all.extend(text.contains(&b' ').then_some((Delimiter::WHITESPACE, 0.59)));
    all.extend(absent.map(|mark| (mark, 1.0)));
    all.sort_by_key(|&(delimiter, _)| delimiter != b','.into());
    all
}

/// The runs of punctuation that most lines have, such as `~|~` or `::`.
fn frequent_marks(text: &[u8]) -> Vec<(Delimiter, f64)> {
    let text = String::from_utf8_lossy(&text[..text.len().min(32 << 10)]);
    let lines: Vec<_> = text.split(['\n', '\r']).filter(|line| !line.trim().is_empty()).take(100).collect();
    let mut counts = HashMap::new();
    for line in &lines {
        let is_no_mark = |c: char| {
            (c.is_alphanumeric() && c != 'þ') || " \"'-+._()[]{}/\\%$£€&?\u{FFFD}\u{A0}".contains(c)
        };
        let mut runs: Vec<_> = line.split(is_no_mark).filter(|run| !run.is_empty()).collect();
        runs.sort_unstable();
        runs.dedup();
        runs.into_iter().for_each(|run| *counts.entry(run).or_insert(0) += 1);
    }
    // Empty cells make runs of the usual delimiters.
    let is_usual =
        |run: &str| run.contains([',', ';', '\t', '\u{1}', '\u{1F}']) && !run.contains('|') || run == "|";
    let mut frequent: Vec<_> =
        counts.into_iter().filter(|&(run, count)| 2 * count >= lines.len() && !is_usual(run)).collect();
    frequent.sort_unstable_by_key(|&(run, count)| (std::cmp::Reverse(count), run));
    let likelihood = |run: &str| {
        if run.len() > 1 || run.contains(|c: char| c.is_control() || c == '~' || c == '^') {
            0.97
        } else {
            0.58
        }
    };
    frequent
        .iter()
        .take(4)
        .filter_map(|(run, _)| Some((Delimiter::new(run.as_bytes())?, likelihood(run))))
        .collect()
}

/// The ways of quoting and padding that `text` gives cause to try, each with how likely it is.
fn variants(text: &[u8], delimiter: Delimiter, given: &Given<'_>) -> Vec<(CsvOptions, f64)> {
    let mark = delimiter.as_bytes();
    let has = |parts: &[&[u8]]| memmem::find(text, &parts.concat()).is_some();
    let starts_cell = |start: &[u8]| {
        text.starts_with(start) || [mark, b"\n", b"\r", b" "].iter().any(|before| has(&[before, start]))
    };
    let is_cell = |cell: &[u8]| {
        [mark, b"\n", b"\r"].iter().any(|after| starts_cell(&[cell, after].concat())) || text.ends_with(cell)
    };
    let base = CsvOptions {
        delimiter: Some(delimiter),
        trim: given.options.trim || mark == b"  ",
        ..given.options.clone()
    };
    let mut all = vec![(base.clone(), 1.0)];
    if !["dialect", "quote", "escape"].iter().any(|key| (given.has)(key)) {
        let has_only_escapes = || {
            text.split(|&byte| byte == b'\\').skip(1).try_fold(false, |is_escaped, rest| match rest.first() {
                _ if is_escaped => Some(false),
                None => Some(true),
                Some(next) => (b"Nntr0bfvZ.\"'\n\t,".contains(next)).then_some(false),
            })
        };
        let export = match mark {
            b"\x01" => Some(Export::Hive),
            b"\t" if is_cell(b"\\N") && has_only_escapes().is_some() => Some(Export::Postgres),
            b"," if is_cell(b"\"N") => Some(Export::CloudSql),
            b"," if is_cell(b"\\N") && has(&[b"\""]) && has_only_escapes().is_some() => Some(Export::MySql),
            _ => None,
        };
        if let Some(CsvOptions { dialect, quote, escape, .. }) =
            export.map(|export| export.options(Some(delimiter)))
        {
            let factor = if dialect == Some(Export::CloudSql) { 0.999 } else { 1.001 };
            all.push((CsvOptions { dialect, quote, escape, ..base.clone() }, factor));
        }
    }
    let is_free = |key| !(given.has)(key) && !(given.has)("dialect");
    if is_free("quote") {
        all.extend(starts_cell(b"'").then(|| (CsvOptions { quote: Some(b'\''), ..base.clone() }, 0.99)));
        all.extend(starts_cell(b"\"").then(|| (CsvOptions { quote: None, ..base.clone() }, 0.98)));
    }
    if is_free("escape") {
        let needs_escape = |quote: Option<u8>| {
            quote.is_some_and(|quote| has(&[&[b'\\', quote]])) || (!mark.is_empty() && has(&[b"\\", mark]))
        };
        let escaped =
            all.iter().filter(|(options, _)| options.dialect.is_none() && needs_escape(options.quote));
        all.extend(
            escaped
                .map(|(options, factor)| {
                    (CsvOptions { escape: Some(b'\\'), ..options.clone() }, factor * 0.99)
                })
                .collect::<Vec<_>>(),
        );
    }
    if !(given.has)("trim")
        && !mark.is_empty()
        && mark[0] != b' '
        && (has(&[mark, b" "]) || has(&[b" ", mark]))
    {
        all.extend(
            all.clone()
                .into_iter()
                .map(|(options, factor)| (CsvOptions { trim: true, ..options }, factor * 1.002)),
        );
    }
    all
}

impl Reading {
    fn new(
        piece: Piece<'_>,
        start: usize,
        delimiter: Delimiter,
        options: CsvOptions,
        given: &Given<'_>,
    ) -> Self {
        let dialect = Dialect::new(delimiter, &options);
        let read = |options: CsvOptions| {
            let sample = Sample::new(piece, start, dialect, &options);
            let starts_at_top = (given.has)("skip_rows") || options.header_prefix.is_some();
            let outline = Outline::new(&sample.rows, options.header, starts_at_top);
            Self { options, dialect, sample, outline, score: 0.0 }
        };
        let lines = || {
            std::iter::successors(Some(start), |&at| {
                Some(after_line_end(piece.text, line_end(piece.text, at)?))
            })
        };
        let lines_with =
            |prefix: &'static str| lines().filter(move |&at| piece.text[at..].starts_with(prefix.as_bytes()));
        let Some(mark) = COMMENT_MARKS
            .into_iter()
            .find(|mark| !(given.has)("comment") && lines_with(mark).next().is_some())
        else {
            return read(options);
        };
        let commented = CsvOptions { comment: Some(mark.trim().into()), ..options.clone() };
        let may_add_prefix = options.header != Some(false) && options.header_prefix.is_none();
        if let Some(prefix) =
            HEADER_PREFIXES.into_iter().find(|prefix| may_add_prefix && lines_with(prefix).next().is_some())
        {
            return read(CsvOptions { header_prefix: Some(prefix.into()), header: Some(true), ..commented });
        }
        let reading = read(commented);
        let rows = &reading.sample.rows;
        let is_in_row = |&at: &usize| rows.iter().any(|row| (row.start..row.end).contains(&at));
        let comments: Vec<_> = lines_with(mark.trim()).take(1_000).filter(|at| !is_in_row(at)).collect();
        if rows.is_empty()
            || comments.is_empty()
            || comments.iter().any(|&at| reading.could_be_row(piece, at, mark))
        {
            // Such a line may also be the header, and the comments above it are then titles.
            return read(options);
        }
        let last_on_top =
            comments.iter().copied().rfind(|&at| at < rows[0].start && reading.outline.data == 0);
        let names = last_on_top.and_then(|at| {
            dialect
                .owned_row(
                    piece,
                    at + mark.len() + usize::from(piece.text[at + mark.len()..].starts_with(b" ")),
                )
                .ok()
        });
        let names_columns = names.is_some_and(|(names, _)| {
            let is_name =
                |name: &OwnedCell| class(name) == Class::Text && name.trimmed().split(' ').count() <= 3;
            names.len() == reading.outline.width && names.len() > 1 && names.iter().all(is_name)
        });
        match last_on_top {
            Some(at)
                if names_columns
                    && may_add_prefix
                    && comments.last() == Some(&at)
                    && !(given.has)("skip_rows") =>
            {
                let skip_rows = piece.place(at).position.line as usize - 1;
                let options = CsvOptions {
                    header_prefix: Some(mark.trim().into()),
                    header: Some(true),
                    skip_rows,
                    ..options
                };
                let sample = Sample::new(piece, at, dialect, &options);
                Self {
                    outline: Outline::new(&sample.rows, Some(true), true),
                    options,
                    dialect,
                    sample,
                    score: 0.0,
                }
            }
            _ => reading,
        }
    }

    /// Whether the line at `at`, which starts with `mark`, has the cells of a row, as `#ff0000,red` has.
    fn could_be_row(&self, piece: Piece<'_>, at: usize, mark: &str) -> bool {
        let Ok((cells, _)) = self.dialect.owned_row(piece, at) else { return false };
        let is_prose =
            piece.text[at + mark.trim().len()..].starts_with(b" ") || cells[0].trimmed().ends_with(':');
        let fit = self.outline.fit(&cells);
        let width = self.sample.rows.get(self.outline.header.start).map_or(0, |row| row.cells.len());
        (cells.len() == self.outline.width || cells.len() == width)
            && (!is_prose || (fit.matches > 0 && fit.conflicts == 0))
    }

    /// From 0 to 1, how much the sample looks like a table. `likelihood` is that of a delimiter that is only a guess.
    fn fitness(&self, text: &[u8], likelihood: Option<f64>, given: &Given<'_>) -> f64 {
        let (rows, outline) = (&self.sample.rows, &self.outline);
        let table = &rows[outline.header.start..];
        let is_padded = |row: &SampleRow| {
            let line = &text[row.start..row.end];
            let pads = |at: &usize| {
                line[..*at].ends_with(b" ")
                    || line[at + self.dialect.delimiter.as_bytes().len()..].starts_with(b" ")
            };
            memmem::find_iter(line, self.dialect.delimiter.as_bytes()).filter(pads).count() + 1
                >= row.cells.len().max(2)
        };
        let shown = if outline.header.is_empty() { table } else { &table[..1] };
        let adds_trim =
            self.options.trim && !given.options.trim && self.dialect.delimiter.as_bytes() != b"  ";
        if table.is_empty()
            || (adds_trim && !shown.iter().all(|row| is_padded(row) || row.cells.len() == 1))
            || (adds_trim && outline.width == 1)
        {
            return 0.0;
        }
        let credit = |(index, row): (usize, &SampleRow)| match row.cells.len() {
            _ if row.is_broken => 0.0,
            width if width == outline.width => 1.0,
            _ if index < outline.data => 0.7,
            1 => 0.3,
            _ => 0.5,
        };
        let count = (rows.len() + usize::from(self.sample.is_fatal) * rows.len().max(3)) as f64;
        let evenness = rows.iter().enumerate().map(credit).sum::<f64>() / count;
        let cells = || table.iter().flat_map(|row| &row.cells);
        // A line break in a cell is rare, and what a stray quote makes of whole rows.
        let swallowed = table.iter().filter(|row| swallows_rows(row, self.dialect, outline.width)).count();
        let whole = cells().map(|cell| wholeness(cell, self.options.dialect.is_some())).sum::<f64>()
            / cells().count() as f64
            * (1.0 - swallowed as f64 / count);
        let typed = outline.typed_columns() as f64 / outline.width as f64;
        let has_titles_only = outline.header.is_empty() && outline.data > 0;
        let plausibility = match likelihood {
            None => 1.0,
            _ if outline.width == 1 => 0.5 + 0.45 * typed,
            _ if rows.len() > 2 && rows.iter().filter(|row| row.cells.len() > 1).count() == 1 => 0.1,
            // Spaces and colons are in any text, so they need even rows, and values that are no text.
            Some(..0.7) if evenness < 0.8 || rows.len() < 2 => 0.0,
            Some(..0.7)
                if typed < if outline.header.is_empty() { 0.34 } else { 0.01 }
                    && !self.has_named_columns() =>
            {
                0.0
            }
            Some(likelihood) if has_titles_only => likelihood * if typed > 0.0 { 0.7 } else { 0.4 },
            Some(likelihood) => likelihood,
        };
        if self.ignores_real_quotes(given) { 0.0 } else { evenness * whole * plausibility }
    }

    /// Whether quotes are taken for text, although in most rows that have them they pair up.
    fn ignores_real_quotes(&self, given: &Given<'_>) -> bool {
        let pairs_up = |row: &SampleRow| {
            let opening = row.cells.iter().position(|cell| cell.text.starts_with(b"\""))?;
            Some(row.cells[opening..].iter().any(|cell| cell.text.len() > 1 && cell.text.ends_with(b"\"")))
        };
        let lead = self
            .sample
            .rows
            .iter()
            .filter_map(pairs_up)
            .map(|is_pair| if is_pair { 1 } else { -1 })
            .sum::<i32>();
        self.options.quote.is_none() && !(given.has)("quote") && !(given.has)("dialect") && lead > 0
    }

    /// Whether the header is beyond doubt one name for each column, and at least two rows follow it.
    fn has_named_columns(&self) -> bool {
        let Self { sample: Sample { rows, .. }, outline, .. } = self;
        let names = rows[outline.header.clone()].iter().flat_map(|row| &row.cells);
        let is_aligned = self.dialect.delimiter.as_bytes() == b"  ";
        let is_even = rows[outline.header.start..].iter().all(|row| row.cells.len() == outline.width);
        let usual = names.filter(|name| is_usual_name(name)).count();
        self.options.header_prefix.is_some()
            || (is_even && rows.len() > outline.data + 1 && usual >= if is_aligned { 1 } else { 3 })
    }
}

/// Whether the row has several lines, each of which would be a whole row if quotes were text.
pub fn swallows_rows(row: &SampleRow, dialect: Dialect, width: usize) -> bool {
    let delimiters = |text: &[u8]| memmem::find_iter(text, dialect.delimiter.as_bytes()).count();
    let breaks = |text: &[u8]| memchr::memchr_iter(b'\n', text).count();
    let swallows = |cell: &OwnedCell| {
        (cell.quoted || dialect.escape.is_some())
            && breaks(&cell.text) > 0
            && delimiters(&cell.text) == breaks(&cell.text) * (width - 1)
    };
    width > 1 && row.cells.iter().any(swallows) && row.cells.iter().filter(|cell| cell.quoted).count() == 1
}
