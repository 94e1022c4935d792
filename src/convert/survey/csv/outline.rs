//! Tells the titles, the header and the units from the data, in a sample that no schema describes.
//!
//! The evidence for a header is text above columns of numbers or dates, or else how its cells are worded.
//! Without evidence the first row is data: a row too many is seen at once, and a lost one never.

use std::collections::HashSet;
use std::ops::Range;

use super::cells::{Class, class, is_usual_name, year};
use crate::convert::csv::summaries::is_rule;
use crate::convert::csv::{OwnedCell, SampleRow, describes_columns};

/// The header is looked for among this many rows.
const TITLE_ROWS: usize = 100;

/// The parts of a sample, as indexes of its rows.
#[derive(Clone, Debug)]
pub struct Outline {
    /// The commonest number of cells.
    pub width: usize,
    /// Empty if there is none. The rows before it are titles, and those between it and the data hold units.
    pub header: Range<usize>,
    pub data: usize,
    /// Whether the evidence for or against a header is more than its wording.
    pub is_certain: bool,
    /// For each place, what most of its values are, unless they are text.
    columns: Vec<Option<Typed>>,
}

#[derive(Clone, Copy, Debug)]
struct Typed {
    class: Class,
    are_years: bool,
}

/// How many of a row's cells are of their column's type, and how many are not.
#[derive(Clone, Copy, Default)]
pub struct Fit {
    pub matches: usize,
    pub conflicts: usize,
}

impl Outline {
    /// `has_header` is what the user says. If `starts_at_top`, there are no titles.
    pub fn new(rows: &[SampleRow], has_header: Option<bool>, starts_at_top: bool) -> Self {
        let width = usual_width(rows);
        let wide: Vec<_> = rows.iter().filter(|row| !row.is_broken && 2 * row.cells.len() > width).collect();
        let columns = (0..width).map(|place| typed_column(&wide, place)).collect();
        let mut outline = Self { width, header: 0..0, data: 0, is_certain: true, columns };
        let mut used: Vec<_> =
            rows.iter().filter(|row| row.cells.len() == width).map(SampleRow::used).collect();
        used.sort_unstable();
        // How far the fuller rows reach, but for a few.
        let used = used.get(used.len() * 4 / 5).copied().unwrap_or(0);
        let first_data = outline.first_plain_row(rows, used);
        let searched = &rows[..first_data.unwrap_or(0).min(if starts_at_top { 1 } else { TITLE_ROWS })];
        let top = if starts_at_top { 0 } else { outline.below_titles(rows, used) };
        let header = match (has_header, outline.typed_header(searched, rows, used)) {
            (Some(false), _) => None,
            (_, Some(index)) => Some(index),
            (Some(true), None) => Some(top),
            (None, None) if first_data.is_some_and(|first| first <= top) => None,
            (None, None) => {
                outline.is_certain = false;
                rows.get(top).is_some_and(|row| is_worded_as_header(row, &rows[top + 1..])).then_some(top)
            }
        };
        match header.filter(|&index| index < rows.len()) {
            Some(index) => outline.settle_header(rows, index),
            None => {
                // Without a header below them, only rows that are set apart or cannot be data are titles.
                let is_apart = rows.get(top).is_some_and(|row| row.follows_gap);
                let are_titles = is_apart
                    || (rows[..top].iter().all(|row| row.cells.len() < width)
                        && !is_jagged(&rows[top..], width));
                outline.data = if are_titles { top } else { 0 };
                let is_label =
                    |row: &&SampleRow| row.cells.len() != width && outline.fit(&row.cells).conflicts > 0;
                outline.data +=
                    rows[outline.data..].iter().take(usize::from(!starts_at_top)).filter(is_label).count();
                outline.header = outline.data..outline.data;
            }
        }
        outline
    }

    pub fn typed_columns(&self) -> usize {
        self.columns.iter().flatten().count()
    }

    pub fn fit(&self, row: &[OwnedCell]) -> Fit {
        let mut fit = Fit::default();
        let mut years = Vec::new();
        for (cell, column) in
            row.iter().zip(&self.columns).filter_map(|(cell, column)| Some((cell, (*column)?)))
        {
            match (class(cell), year(cell)) {
                (Class::Null, _) => {}
                (_, Some(year)) if !column.are_years => years.push(year),
                (class, _) if class == column.class => fit.matches += 1,
                _ => fit.conflicts += 1,
            }
        }
        // Years in even steps name columns, and any others are numbers like the rest.
        match years[..] {
            [first, second, ..]
                if (1..=10).contains(&first.abs_diff(second))
                    && years.windows(2).all(|pair| pair[1] - pair[0] == second - first) =>
            {
                fit.conflicts += years.len();
            }
            [_, _, ..] => fit.matches += years.len(),
            _ => {}
        }
        fit
    }

    /// The first row that is data beyond doubt.
    fn first_plain_row(&self, rows: &[SampleRow], used: usize) -> Option<usize> {
        let is_plain = |row: &SampleRow| {
            let fit = self.fit(&row.cells);
            fit.matches > 0
                && fit.matches >= fit.conflicts
                && 2 * row.filled() > used.min(row.cells.len() + 1).min(12)
                && !has_numbers_for_names(row, rows)
        };
        let first = rows.iter().position(|row| 2 * row.cells.len() > self.width && is_plain(row))?;
        // Pairs such as `Year,2024` above an empty row and a header are titles too.
        let restarts = |&index: &usize| {
            let (row, fit) = (&rows[index], self.fit(&rows[index].cells));
            let is_first_header = rows[..first].iter().all(|above| above.filled() < row.filled());
            row.follows_gap
                && fit.matches == 0
                && fit.conflicts == self.typed_columns()
                && row.filled() >= used
                && is_first_header
        };
        let header = (first + 1..rows.len().min(first + 15)).find(restarts);
        header
            .and_then(|header| (header + 1..rows.len()).find(|&index| is_plain(&rows[index])))
            .or(Some(first))
    }

    /// The likeliest of the rows `above` the data that have text where the data has none.
    fn typed_header(&self, above: &[SampleRow], rows: &[SampleRow], used: usize) -> Option<usize> {
        let merit = |(index, row): (usize, &SampleRow)| {
            let Fit { matches, conflicts } = self.fit(&row.cells);
            let is_units = index > 0
                && 2 * rows[index - 1].filled() > used
                && describes_columns(row, &rows[index + 1..]);
            let could_be = (conflicts > matches || has_numbers_for_names(row, rows))
                && 2 * row.filled() >= used.min(2 * row.cells.len().max(2));
            // Below many rows of its width that have several cells, it heads a second table at most.
            let is_first = rows[..index]
                .iter()
                .filter(|other| other.filled() > 2 && other.cells.len() == row.cells.len())
                .count()
                <= 8;
            let names = row.cells.iter().filter(|cell| is_usual_name(cell)).count();
            let is_like_data = row.cells.iter().any(|cell| class(cell) == Class::Typed);
            // Of equals the upper is taken, unless the lower cannot well be data.
            let order = if row.follows_gap || conflicts > 1 { index as isize } else { -(index as isize) };
            (could_be && is_first && !is_units && !row.is_broken && !is_rule(&row.cells)).then_some((
                (2 * row.filled().min(self.width) + names)
                    .saturating_sub(usize::from(is_like_data) + usize::from(row.used() > self.width)),
                order,
                index,
            ))
        };
        above.iter().enumerate().filter_map(merit).max().map(|(.., index)| index)
    }

    /// The first row that does not leave most cells out, as a title does.
    fn below_titles(&self, rows: &[SampleRow], used: usize) -> usize {
        let is_title = |row: &SampleRow| {
            let is_sparse = 2 * row.used() <= used
                || (row.filled() == 1 && used > 2)
                || row.cells.len() + 1 < used.min(4);
            row.is_broken
                || is_rule(&row.cells)
                || (is_sparse && (self.fit(&row.cells).matches == 0 || 2 * row.cells.len() <= used))
        };
        let first = rows.iter().take(TITLE_ROWS).position(|row| !is_title(row)).unwrap_or(0);
        let is_set_apart = |&index: &usize| {
            rows[index].follows_gap && rows[..index].iter().all(|above| above.filled() < rows[index].filled())
        };
        (first + 1..rows.len().min(first + 4))
            .find(is_set_apart)
            .filter(|_| self.typed_columns() == 0)
            .unwrap_or(first)
    }

    /// Finds a second row of the header at `index`, and the units below.
    fn settle_header(&mut self, rows: &[SampleRow], index: usize) {
        let (row, names) = (&rows[index], rows[index].texts());
        let is_ambiguous = |place: usize| {
            names.get(place).is_some_and(|name| {
                name.is_empty() || names.iter().filter(|other| *other == name).count() > 1
            })
        };
        let filled = |row: &SampleRow| -> Vec<usize> {
            (0..row.cells.len().min(200)).filter(|&place| !row.cells[place].is_blank()).collect()
        };
        let has_upper = index > 0 && !row.follows_gap && {
            let (upper, places) = (&rows[index - 1], filled(&rows[index - 1]));
            let groups =
                upper.texts().into_iter().filter(|text| !text.is_empty()).collect::<HashSet<_>>().len();
            groups > 1
                && !is_rule(&upper.cells)
                && upper.cells.len() + 1 >= row.used()
                && (places[0] > 0 || places.iter().any(|&place| place > 0 && is_ambiguous(place)))
        };
        let has_lower = !has_upper
            && rows.get(index + 1).is_some_and(|lower| {
                let fit = self.fit(&lower.cells);
                let settles = |&place: &usize| {
                    self.columns.get(place).is_some_and(Option::is_some) && is_ambiguous(place)
                };
                fit.matches == 0
                    && fit.conflicts > 1
                    && !lower.follows_gap
                    && !is_rule(&lower.cells)
                    && filled(lower).iter().any(settles)
            });
        self.header = index - usize::from(has_upper)..index + 1 + usize::from(has_lower);
        self.data = self.header.end;
        while let [row, below @ ..] = &rows[self.data..]
            && self.data < self.header.end + 3
            && (describes_columns(row, below) || self.has_words_for_values(row))
        {
            self.data += 1;
        }
    }

    /// Whether the row has text in each typed column and nothing in the others, as units in words have.
    fn has_words_for_values(&self, row: &SampleRow) -> bool {
        let conflicts = self.fit(&row.cells).conflicts;
        let are_words = row.cells.iter().all(|cell| matches!(class(cell), Class::Text | Class::Null));
        // A dash is the unit of a plain number.
        let are_dashes = row.cells.iter().all(|cell| cell.is_blank() || cell.trimmed() == "-");
        self.width > 1
            && (are_dashes
                || (are_words && conflicts == row.filled() && conflicts >= self.typed_columns().clamp(1, 2)))
    }
}

/// The commonest number of cells among the rows that have several; of equals the greater.
fn usual_width(rows: &[SampleRow]) -> usize {
    let mut widths: Vec<_> = rows.iter().map(|row| row.cells.len()).filter(|&width| width > 1).collect();
    widths.sort_unstable();
    widths
        .chunk_by(|a, b| a == b)
        .max_by_key(|same| (same.len() * same[0].min(4), same[0]))
        .map_or(1, |same| same[0])
}

/// Whether rows that end early stand among the others.
fn is_jagged(rows: &[SampleRow], width: usize) -> bool {
    let last_whole = rows.iter().rposition(|row| row.cells.len() >= width).unwrap_or(0);
    rows[..last_whole].iter().any(|row| row.cells.len() < width)
}

fn typed_column(rows: &[&SampleRow], place: usize) -> Option<Typed> {
    let cells = rows.iter().filter_map(|row| row.cells.get(place)).map(|cell| (cell, class(cell)));
    let cells: Vec<_> = cells.filter(|&(_, class)| class != Class::Null).collect();
    let (above, below) = cells.split_at(cells.iter().position(|&(_, class)| class != Class::Text)?);
    let count = |wanted| below.iter().filter(|&&(_, class)| class == wanted).count();
    let (numbers, typed, years) =
        (count(Class::Number), count(Class::Typed), below.iter().filter_map(|(cell, _)| year(cell)).count());
    // Of equals the lower counts, as the upper may be a header.
    let class = if numbers == typed {
        below.iter().rfind(|&&(_, class)| class != Class::Text)?.1
    } else if numbers > typed {
        Class::Number
    } else {
        Class::Typed
    };
    let values = numbers + typed;
    (2 * values >= below.len() && above.len() <= values + 3)
        .then_some(Typed { class, are_years: 2 * years > values })
}

/// Whether the first row is a header although it has numbers.
fn has_numbers_for_names(row: &SampleRow, rows: &[SampleRow]) -> bool {
    let (years, others): (Vec<_>, Vec<_>) = row.cells.iter().partition(|cell| year(cell).is_some());
    let names_years = years.len() > 1
        && !others.is_empty()
        && others.iter().all(|cell| is_usual_name(cell) && cell.text.len() > 1);
    row.start == rows[0].start && (names_years || counts_places(row, rows))
}

/// Whether the row numbers its cells from 0, as pandas names the columns that have no names.
fn counts_places(row: &SampleRow, rows: &[SampleRow]) -> bool {
    let has_index = row.cells[0].is_blank();
    let names = &row.cells[usize::from(has_index)..];
    let has_fractions = || {
        rows.iter()
            .flat_map(|row| &row.cells)
            .any(|cell| cell.text.contains(&b'.') && class(cell) == Class::Number)
    };
    names.len() > 1
        && names.iter().enumerate().all(|(place, name)| name.text == place.to_string().as_bytes())
        && (has_index || (names.len() > 2 && has_fractions()))
}

/// Whether a row of text names the text `below` it. Each column votes.
fn is_worded_as_header(row: &SampleRow, below: &[SampleRow]) -> bool {
    let style = |cell: &OwnedCell| {
        let text = cell.trimmed();
        let has = |test: fn(char) -> bool| text.contains(test);
        (
            has(char::is_numeric),
            has(|c| c == '@' || c == '/'),
            has(char::is_lowercase),
            text.starts_with(char::is_uppercase),
        )
    };
    let names = row.texts();
    let below: Vec<_> = below.iter().filter(|other| other.texts() != names).collect();
    let vote = |(place, cell): (usize, &OwnedCell)| {
        let values: Vec<_> = below
            .iter()
            .filter_map(|row| row.cells.get(place))
            .filter(|value| class(value) != Class::Null)
            .collect();
        let distinct: HashSet<_> = values.iter().map(|value| value.trimmed()).collect();
        let same_style = values.iter().filter(|value| style(value) == style(cell)).count();
        match style(cell) {
            // Over the index that pandas and R write, there is no name.
            _ if cell.is_blank() => i32::from(
                place == 0 && values.first().is_some_and(|first| matches!(&first.text[..], b"0" | b"1")),
            ),
            _ if is_usual_name(cell)
                && 2 * values.iter().filter(|value| is_usual_name(value)).count() <= values.len() =>
            {
                3
            }
            _ if distinct.contains(&cell.trimmed()) => -3,
            _ if class(cell) != Class::Text => -2,
            _ if is_usual_name(cell) && cell.text.len() > 1 && same_style == 0 => 1,
            (true, ..) | (_, true, ..) if same_style > 0 => -2,
            _ if values.is_empty() => {
                i32::from(!cell.trimmed().starts_with(char::is_uppercase) && !cell.text.contains(&b' '))
            }
            _ if same_style == 0 && values.iter().all(|value| style(value) == style(values[0])) => 2,
            _ => i32::from(values.len() >= 8 && 3 * distinct.len() <= values.len()),
        }
    };
    row.cells.iter().enumerate().map(vote).sum::<i32>() > 0
}
