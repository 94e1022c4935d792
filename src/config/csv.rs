//! The `csv` key: how delimited text is written.

/// What is `None` is detected. The quote and the escape are ASCII.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CsvOptions {
    pub dialect: Option<Export>,
    pub delimiter: Option<Delimiter>,
    /// `None` if cells are never quoted.
    pub quote: Option<u8>,
    /// `None` if a quote is escaped only by doubling it.
    pub escape: Option<u8>,
    /// Whether spaces around a cell are dropped.
    pub trim: bool,
    /// Lines that start with this are dropped.
    pub comment: Option<String>,
    pub skip_rows: usize,
    pub header: Option<bool>,
    /// What stands before the names on the header's line, such as `#Fields:`.
    pub header_prefix: Option<String>,
    /// How many rows make up the names.
    pub header_rows: usize,
    /// Whether each row starts with a cell for which the header has none.
    pub row_names: bool,
    /// Rows to drop below the header. Unless it is given, a row of units there rejects the file.
    pub skip_after_header: Option<usize>,
    /// Whether a row may end early, or have further empty cells.
    pub jagged_rows: bool,
    /// Patterns for the rows to drop wherever they stand.
    pub drop_rows: Vec<String>,
    /// Patterns for the rows to drop from the end. An empty list also allows what looks like a total.
    pub footer: Option<Vec<String>>,
    pub null_values: Vec<String>,
    pub decimal_comma: Option<bool>,
}

impl Default for CsvOptions {
    fn default() -> Self {
        Self {
            dialect: None,
            delimiter: None,
            quote: Some(b'"'),
            escape: None,
            trim: false,
            comment: None,
            skip_rows: 0,
            header: None,
            header_prefix: None,
            header_rows: 1,
            row_names: false,
            skip_after_header: None,
            jagged_rows: false,
            drop_rows: Vec::new(),
            footer: None,
            null_values: Vec::new(),
            decimal_comma: None,
        }
    }
}

/// A database whose export has its own marks for null, quotes and escapes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Export {
    CloudSql,
    Postgres,
    MySql,
    Hive,
}

impl Export {
    /// What it writes when it is told nothing but perhaps a delimiter.
    pub fn options(self, delimiter: Option<Delimiter>) -> CsvOptions {
        let (usual, quote, escape) = match self {
            Self::CloudSql => (b',', Some(b'"'), None),
            // Whoever names another delimiter to MySQL also has the text enclosed.
            Self::MySql if delimiter.is_some_and(|given| given != b'\t'.into()) => {
                (b',', Some(b'"'), Some(b'\\'))
            }
            Self::Postgres | Self::MySql => (b'\t', None, Some(b'\\')),
            Self::Hive => (0x01, None, None),
        };
        let delimiter = delimiter.or(Some(usual.into()));
        CsvOptions { dialect: Some(self), delimiter, quote, escape, ..CsvOptions::default() }
    }

    /// The cell that stands for null.
    pub fn null(self) -> &'static [u8] {
        if self == Self::CloudSql { b"\"N" } else { b"\\N" }
    }
}

/// What stands between two cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delimiter {
    bytes: [u8; Self::LONGEST],
    length: u8,
}

impl Delimiter {
    pub const LONGEST: usize = 8;
    /// Any run of spaces and tabs. It has no bytes.
    pub const WHITESPACE: Self = Self { bytes: [0; _], length: 0 };

    /// `None` if `text` is empty, too long, or holds a line break.
    pub fn new(text: &[u8]) -> Option<Self> {
        let mut bytes = [0; Self::LONGEST];
        bytes.get_mut(..text.len())?.copy_from_slice(text);
        let is_legal = !text.is_empty() && !text.contains(&b'\n') && !text.contains(&b'\r');
        is_legal.then_some(Self { bytes, length: text.len() as u8 })
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

impl From<u8> for Delimiter {
    fn from(mark: u8) -> Self {
        Self { bytes: [mark, 0, 0, 0, 0, 0, 0, 0], length: 1 }
    }
}
