//! The kinds of feed, and the configuration that a run edits.

use std::fmt::Write;
use std::sync::Arc;

use jiff::Timestamp;

use crate::config::Config;
use crate::ledger::Budget;
use crate::loader::Feed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Append,
    /// Appends, and has the source columns.
    Traced,
    /// Bad rows go to the rejects table.
    Tolerant,
    ByContent,
    ByName,
    Latest,
    Replace,
    ReplacePartition,
    Merge,
    /// A merge with `order_by` and `delete_marker`.
    Changes,
    /// Appends the files of a folder once it has its marker.
    Folders,
    /// Replaces the table with the files of a folder once it has its marker.
    Snapshots,
    /// Columns are added from the data.
    Growing,
    /// The revisions disagree about a column's type.
    Retyped,
    Native,
    /// Appends to a table that has a partition for each day.
    Partitioned,
    /// Appends, and has all three steps of `after_load`. The oracle does not know it.
    AfterLoad,
}

impl Kind {
    #[rustfmt::skip]
    pub const ALL: [Self; 16] = [
        Self::Append, Self::Traced, Self::Tolerant, Self::ByContent, Self::ByName, Self::Latest, Self::Replace, Self::ReplacePartition,
        Self::Merge, Self::Changes, Self::Folders, Self::Snapshots, Self::Growing, Self::Retyped, Self::Native, Self::Partitioned,
    ];

    /// The kinds that a reload can turn into each other.
    pub const EXCHANGEABLE: [Self; 4] = [Self::Append, Self::Latest, Self::Replace, Self::Merge];

    pub fn waits(self) -> bool {
        matches!(self, Self::Folders | Self::Snapshots)
    }

    pub fn merges(self) -> bool {
        matches!(self, Self::Merge | Self::Changes)
    }

    pub fn replaces(self) -> bool {
        matches!(self, Self::Replace | Self::ReplacePartition | Self::Snapshots)
    }

    fn keys(self) -> &'static str {
        match self {
            Self::Append => "",
            Self::Traced => "metadata_columns: [_source_object, _source_generation],",
            Self::Tolerant => "max_bad_rows: all,",
            Self::ByContent => "dedupe: content,",
            Self::ByName => "dedupe: name,",
            Self::Latest => "dedupe: latest,",
            Self::Replace => "write: replace, dedupe: content,",
            Self::ReplacePartition => "write: replace, partition_field: day, partition_path: '%Y-%m-%d',",
            Self::Merge => "write: merge, primary_key: [k], dedupe: content,",
            Self::Changes => "write: merge, primary_key: [k], order_by: seq, delete_marker: gone,",
            Self::Folders => "wait_for: _SUCCESS,",
            Self::Snapshots => "wait_for: _SUCCESS, write: replace,",
            Self::Growing => "unknown_fields: add,",
            Self::Retyped => "on_type_change: version,",
            Self::Native => "format: ORC,",
            Self::Partitioned => "partition_field: day,",
            Self::AfterLoad => "after_load: {sql: 'CALL done(@objects)', notify: done, archive: done/},",
        }
    }
}

/// One table's entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub kind: Kind,
    /// Only the newer revision has the column `extra`.
    pub is_newer: bool,
    /// Whether `match` lets in the files below `test/`, which it is not meant to.
    pub loads_tests: bool,
}

impl Entry {
    pub fn new(kind: Kind, is_newer: bool) -> Self {
        Self { kind, is_newer, loads_tests: false }
    }
}

/// The table at this index is `t0`, `t1` and so on, and loads the folder of that name.
pub fn table_name(index: usize) -> String {
    format!("t{index}")
}

/// The index of the table that has this name, or that loads the object of this name.
pub fn table_index(name: &str) -> usize {
    name[1..].split('/').next().unwrap().parse().unwrap()
}

/// One version of the configuration.
#[derive(Clone, Debug)]
pub struct Feeds(pub Arc<[Arc<Feed>]>);

impl Feeds {
    pub fn new(entries: &[Entry], budget: Budget, location: &str, edited_at: Timestamp) -> Self {
        let mut yaml = String::new();
        for (index, entry) in entries.iter().enumerate() {
            let (name, keys) = (table_name(index), entry.kind.keys());
            let n = if entry.kind == Kind::Retyped && entry.is_newer { "FLOAT64" } else { "INT64" };
            let extra = if entry.is_newer { ", {name: extra, type: BOOL}" } else { "" };
            let tests = if entry.loads_tests { "" } else { ", '!*/test/**'" };
            let _ = writeln!(
                yaml,
                "- {{name: {name}, match: ['{name}/**'{tests}], {keys} schema: [{{name: id, type: INT64}}, {{name: k, type: INT64}}, \
                 {{name: seq, type: INT64}}, {{name: gone, type: BOOL}}, {{name: n, type: {n}}}, {{name: s, type: STRING}}, \
                 {{name: day, type: DATE}}{extra}]}}"
            );
        }
        let config = Config::parse("schemas.yaml", yaml.as_bytes(), "staging", &mut |_| {
            unreachable!("it names no file")
        });
        let config = Arc::new(config.unwrap());
        Self(
            (0..entries.len())
                .map(|index| Feed::of_config(&config, index, budget, location, edited_at).unwrap())
                .collect(),
        )
    }
}
