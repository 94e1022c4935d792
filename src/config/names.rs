//! The names that BigQuery allows. Each check's error is the rule that the name breaks.

use std::sync::LazyLock;

use regex::Regex;

/// BigQuery's limit on a table's columns, nested ones included.
pub const MOST_COLUMNS: usize = 10_000;
/// BigQuery's limit on RECORDs within RECORDs.
pub const MOST_NESTING: usize = 15;
/// BigQuery's limit on the characters of a column's name.
pub const LONGEST_COLUMN: usize = 300;

const REJECTS: &str = "__rejects";
const LONGEST_TABLE: usize = 1024 - REJECTS.len();

/// The last is for the columns that order a merge.
const RESERVED_PREFIXES: [&str; 10] = [
    "_TABLE_",
    "_FILE_",
    "_PARTITION",
    "_ROW_TIMESTAMP",
    "__ROOT__",
    "_COLIDENTIFIER",
    "_CHANGE_SEQUENCE_NUMBER",
    "_CHANGE_TYPE",
    "_CHANGE_TIMESTAMP",
    "_BQLOADER_",
];

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("a valid pattern")
}

fn require(holds: bool, rule: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(rule()) }
}

fn is_word(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// A project of an older kind has a domain and a colon before its id.
pub fn check_project(name: &str) -> Result<(), String> {
    static LEGAL: LazyLock<Regex> =
        LazyLock::new(|| pattern(r"^([a-z0-9][a-z0-9.-]*:)?[a-z][a-z0-9-]{4,28}[a-z0-9]$"));
    require(LEGAL.is_match(name), || "use the project's id: 6 to 30 small letters, digits and `-`".into())
}

pub fn check_dataset(name: &str) -> Result<(), String> {
    require(is_word(name) && name.len() <= 1024, || "use up to 1024 ASCII letters, digits and `_`".into())
}

pub fn check_table(name: &str) -> Result<(), String> {
    static LEGAL: LazyLock<Regex> = LazyLock::new(|| pattern(r"^[\pL\pM\pN\p{Pc}\p{Pd} ]+$"));
    require(!name.contains('.'), || "a name has no dots; the dataset goes in `dataset`".into())?;
    require(is_word(name) || (LEGAL.is_match(name) && name.trim() == name), || {
        "use letters, digits, `_`, `-` and inner spaces".into()
    })?;
    require(name.len() <= LONGEST_TABLE, || format!("use at most {LONGEST_TABLE} bytes"))?;
    require(!name.to_lowercase().ends_with(REJECTS), || {
        format!("names that end in `{REJECTS}` are kept for bad rows")
    })
}

/// Allows what BigQuery calls flexible column names.
pub fn check_column(name: &str) -> Result<(), String> {
    static LEGAL: LazyLock<Regex> = LazyLock::new(|| pattern(r"^[\pL\pM\pN\p{Pc}\p{Pd} &%=+:'<>#|]+$"));
    require(is_word(name) || (LEGAL.is_match(name) && name.trim() == name), || {
        "use letters, digits and `_`".into()
    })?;
    require(name.chars().count() <= LONGEST_COLUMN, || format!("use at most {LONGEST_COLUMN} characters"))?;
    let starts_with =
        |prefix: &&&str| name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
    RESERVED_PREFIXES
        .iter()
        .find(starts_with)
        .map_or(Ok(()), |prefix| Err(format!("do not start it with `{prefix}`")))
}

/// Checks a label's key or value.
pub(super) fn check_label(text: &str) -> Result<(), String> {
    static LEGAL: LazyLock<Regex> = LazyLock::new(|| pattern(r"^[\p{Ll}\p{Lo}\pN_-]*$"));
    require(LEGAL.is_match(text) && text.chars().count() <= 63, || {
        "use up to 63 lower-case letters, digits, `_` and `-`".into()
    })
}
