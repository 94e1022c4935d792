//! Aligned columns for any number of rows: a block at a time, in columns that only ever widen.

use std::io::{self, Write};

use unicode_width::{UnicodeWidthChar as _, UnicodeWidthStr as _};

use super::{Screen, Tone};
use crate::message::printable;

/// A block ends at whichever of these it reaches first.
const BLOCK_ROWS: usize = 1_000;
const BLOCK_BYTES: usize = 1 << 20;

/// Where lines have no limit, a longer value is printed whole, but its neighbours are not padded to match.
const WIDEST: usize = 80;
/// Text is not cut to less than this.
const NARROWEST: usize = 12;
const GAP: usize = 2;

/// How a column's values are placed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    /// To the left, and cut short if the screen is too narrow.
    Text,
    /// To the left, and never cut.
    Whole,
    /// To the right, and never cut.
    Number,
}

#[derive(Debug)]
pub struct Cell {
    text: String,
    tone: Tone,
}

impl Cell {
    pub fn new(text: &str, tone: Tone) -> Self {
        Self { text: printable(text).into_owned(), tone }
    }
}

impl<T: AsRef<str>> From<T> for Cell {
    fn from(text: T) -> Self {
        Self::new(text.as_ref(), Tone::Plain)
    }
}

#[derive(Debug)]
struct Column {
    name: String,
    width: usize,
    fit: Fit,
}

#[derive(Debug)]
pub struct Table {
    pub screen: Screen,
    columns: Vec<Column>,
    held: Vec<Vec<Cell>>,
    held_bytes: usize,
    has_cut: bool,
}

impl Table {
    pub fn new<'a>(columns: impl IntoIterator<Item = (&'a str, Fit)>, screen: Screen) -> Self {
        let column = |(name, fit)| {
            let name = printable(name).into_owned();
            Column { width: name.width(), name, fit }
        };
        let columns = columns.into_iter().map(column).collect();
        Self { screen, columns, held: Vec::new(), held_bytes: 0, has_cut: false }
    }

    /// Writes a header and `rows`, which are all in memory.
    pub fn print<Row: IntoIterator<Item = Cell>>(
        mut self,
        rows: impl IntoIterator<Item = Row>,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        rows.into_iter().for_each(|row| _ = self.hold(row));
        let mut text = Vec::new();
        self.release(true, &mut text);
        out.write_all(&text)
    }

    /// Takes a row, and tells whether there is room for another.
    pub fn hold(&mut self, cells: impl IntoIterator<Item = Cell>) -> bool {
        let (cells, widest) = (Vec::from_iter(cells), self.screen.width.unwrap_or(WIDEST));
        for (column, Cell { text, .. }) in self.columns.iter_mut().zip(&cells) {
            column.width = column.width.max(text.width().min(widest));
            self.held_bytes += column.width.max(text.len()) + size_of::<Cell>();
        }
        self.held.push(cells);
        self.held.len() < BLOCK_ROWS && self.held_bytes < BLOCK_BYTES
    }

    /// Whether any value was too long for the screen.
    pub fn has_cut(&self) -> bool {
        self.has_cut
    }

    pub fn release(&mut self, with_header: bool, out: &mut Vec<u8>) {
        let rows = std::mem::take(&mut self.held);
        self.held_bytes = 0;
        let Some(widths) = self.widths() else {
            return rows.iter().for_each(|row| self.record(row, out));
        };
        let fits: Vec<_> = self.columns.iter().map(|column| column.fit).collect();
        if with_header {
            let names =
                Vec::from_iter(self.columns.iter().map(|column| Cell::new(&column.name, Tone::Strong)));
            let rules =
                Vec::from_iter(widths.iter().map(|&width| Cell::new(&"-".repeat(width), Tone::Quiet)));
            [names, rules].iter().for_each(|row| self.line(row, &widths, &fits, out));
        }
        rows.iter().for_each(|row| self.line(row, &widths, &fits, out));
    }

    /// The widths that fit the screen, with the widest texts cut first. `None` if there are none.
    fn widths(&self) -> Option<Vec<usize>> {
        let up_to = |most: usize| {
            let width = move |column: &Column| {
                if column.fit == Fit::Text { column.width.min(most) } else { column.width }
            };
            self.columns.iter().map(width)
        };
        let Some(screen) = self.screen.width else { return Some(up_to(usize::MAX).collect()) };
        let fits = |&most: &usize| up_to(most).map(|width| width + GAP).sum::<usize>() <= screen + GAP;
        (NARROWEST..=screen.max(NARROWEST)).rev().find(fits).map(|most| up_to(most).collect())
    }

    /// A row that has too many columns for one line, with a line for each.
    fn record(&mut self, row: &[Cell], out: &mut Vec<u8>) {
        let screen = self.screen.width.unwrap_or(WIDEST);
        let names = self.columns.iter().map(|column| column.name.width()).max().unwrap_or(0).min(screen / 2);
        for (index, cell) in row.iter().enumerate() {
            let Column { name, fit, .. } = &self.columns[index];
            let fits = [Fit::Text, if *fit == Fit::Text { Fit::Text } else { Fit::Whole }];
            let cells = [Cell::new(name, Tone::Strong), Cell::new(&cell.text, cell.tone)];
            self.line(&cells, &[names, screen.saturating_sub(names + GAP)], &fits, out);
        }
        out.push(b'\n');
    }

    fn line(&mut self, cells: &[Cell], widths: &[usize], fits: &[Fit], out: &mut Vec<u8>) {
        // Spaces are owed until there is text after them, so that no line ends in padding.
        let mut owed = 0;
        for ((cell, &width), &fit) in cells.iter().zip(widths).zip(fits) {
            let cut =
                (self.screen.width.is_some() && fit == Fit::Text).then(|| cut(&cell.text, width)).flatten();
            self.has_cut |= cut.is_some();
            let text = cut.as_ref().unwrap_or(&cell.text);
            let padding = width.saturating_sub(text.width());
            let (before, after) = if fit == Fit::Number { (padding, 0) } else { (0, padding) };
            owed += before;
            if !text.is_empty() {
                out.extend(std::iter::repeat_n(b' ', std::mem::take(&mut owed)));
                out.extend(self.screen.paint(text, cell.tone).as_bytes());
            }
            owed += after + GAP;
        }
        out.push(b'\n');
    }
}

/// The start of `text` and an ellipsis, if all of it is wider than `width`.
fn cut(text: &str, width: usize) -> Option<String> {
    let mut used = 1;
    let start = text.chars().take_while(move |letter| {
        used += letter.width().unwrap_or(0);
        used <= width
    });
    (text.width() > width).then(|| start.chain(['…']).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed(width: Option<usize>, has_colour: bool) -> String {
        let columns = [("name", Fit::Text), ("day", Fit::Whole), ("n", Fit::Number)];
        let rows = [["日本語の長い名前がここに", "2026-01-31", "12345"], ["b", "2026-02-01", "7"]];
        let mut out = Vec::new();
        Table::new(columns, Screen { width, has_colour })
            .print(rows.map(|row| row.map(Cell::from)), &mut out)
            .unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn only_text_is_cut_to_fit_the_screen() {
        assert_eq!(printed(Some(43), false), printed(None, false));
        let lines = [
            "name           day             n",
            "-------------  ----------  -----",
            "日本語の長い…  2026-01-31  12345",
            "b              2026-02-01      7",
        ];
        assert_eq!(Vec::from_iter(printed(Some(32), false).lines()), lines);
    }

    #[test]
    fn columns_that_cannot_fit_get_a_line_each() {
        let expected =
            "name  日本語の長い…\nday   2026-01-31\nn     12345\n\nname  b\nday   2026-02-01\nn     7\n\n";
        assert_eq!(printed(Some(20), false), expected);
    }

    #[test]
    fn colour_moves_nothing() {
        let coloured = printed(Some(32), true);
        assert!(coloured.starts_with("\x1b[1mname\x1b[0m"));
        assert_eq!(
            regex::Regex::new("\x1b.*?m").unwrap().replace_all(&coloured, ""),
            printed(Some(32), false)
        );
    }
}
