//! What a seed stands for: a feed in two revisions, and the files that are uploaded to it.

use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use jiff::ToSpan;
use jiff::civil::date;

use super::warehouse::POISON;
use crate::config;
use crate::ledger::Budget;
use crate::loader::Feed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Append,
    /// Bad rows go to the rejects table.
    Tolerant,
    ByContent,
    ByName,
    Replace,
    ReplacePartition,
    Merge,
    /// Columns are added from the data.
    Growing,
    /// The revisions disagree about a column's type.
    Retyped,
    Native,
    /// Each file falls into so many partitions that few can share a job.
    ManyPartitions,
}

impl Kind {
    pub fn of(seed: u64) -> Self {
        use Kind::*;
        let usual = [Append, Append, Tolerant, Tolerant, ByContent, ByName, Replace, ReplacePartition, Merge];
        match seed % 50 {
            49 => ManyPartitions,
            rare @ 40.. => [Growing, Retyped, Native][rare as usize % 3],
            other => usual[other as usize % usual.len()],
        }
    }

    pub fn replaces(self) -> bool {
        matches!(self, Self::Replace | Self::ReplacePartition)
    }

    /// The feed. Only the `newer` revision has the column `extra`.
    pub fn feed(self, newer: bool, budget: Budget) -> Arc<Feed> {
        let keys = match self {
            Self::Append => "",
            Self::Tolerant => "max_bad_rows: all,",
            Self::ByContent => "dedupe: content,",
            Self::ByName => "dedupe: name,",
            Self::Replace => "write: replace,",
            Self::ReplacePartition => "write: replace, partition_field: day, partition_path: '%Y-%m-%d',",
            Self::Merge => "write: merge, primary_key: [id],",
            Self::Growing => "unknown_fields: add,",
            Self::Retyped => "on_type_change: version,",
            Self::Native => "format: ORC,",
            Self::ManyPartitions => "partition_field: day,",
        };
        let n = if self == Self::Retyped && newer { "FLOAT64" } else { "INT64" };
        let extra = if newer { ", {name: extra, type: BOOL}" } else { "" };
        let schema = format!(
            "{{name: id, type: INT64}}, {{name: n, type: {n}}}, {{name: s, type: STRING}}, {{name: day, type: DATE}}{extra}"
        );
        Feed::new(config::table(&format!("- {{name: t, {keys} schema: [{schema}]}}")), budget).unwrap()
    }
}

/// What is the matter with a file's last row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    None,
    /// It has a key that only the newer revision knows.
    NewKey,
    BadValue,
    Poison,
}

#[derive(Clone, Debug)]
pub struct File {
    pub name: String,
    /// The `id` of each row. No two files share one, unless they are copies.
    pub ids: Range<u64>,
    pub flaw: Flaw,
    /// The decorator of the partition that it replaces.
    pub partition: Option<String>,
    pub lines: Vec<String>,
}

pub fn files(kind: Kind, rng: &mut Rng) -> Vec<File> {
    let mut files = Vec::<File>::new();
    let many = kind == Kind::ManyPartitions;
    for number in 0..rng.u64(if many { 4..6 } else { 1..20 }) {
        let mut file =
            file(kind, number * 10_000..number * 10_000 + if many { 1_400 } else { rng.u64(1..4) }, rng);
        // An earlier name again: with the same bytes where that is no new load, or with others.
        if let Some(earlier) = rng.choice(&files).filter(|_| rng.u8(..4) == 0) {
            if kind == Kind::ByContent && rng.bool() {
                file = earlier.clone();
            } else if kind != Kind::ReplacePartition {
                file.name.clone_from(&earlier.name);
            }
        }
        files.push(file);
    }
    files
}

fn file(kind: Kind, ids: Range<u64>, rng: &mut Rng) -> File {
    let flaw = match rng.u8(..12) {
        0 => Flaw::Poison,
        1 if kind != Kind::Native => Flaw::BadValue,
        2..=4 if kind != Kind::Native => Flaw::NewKey,
        _ => Flaw::None,
    };
    let first_day = date(1970, 1, 1)
        + if kind == Kind::ManyPartitions { ids.start / 5 } else { rng.u64(..3) }.cast_signed().days();
    let line = |id: u64| {
        let day = if kind == Kind::ManyPartitions {
            first_day + (id - ids.start).cast_signed().days()
        } else {
            first_day
        };
        let mut line = format!(r#"{{"id":{id},"day":"{day}""#);
        let _ = match if id + 1 == ids.end { flaw } else { Flaw::None } {
            Flaw::None => write!(line, r#","n":1}}"#),
            Flaw::NewKey => write!(line, r#","extra":true}}"#),
            Flaw::BadValue => write!(line, r#","n":"one"}}"#),
            Flaw::Poison => write!(line, r#","s":"{POISON}"}}"#),
        };
        line
    };
    File {
        name: format!("t/{first_day}/{}.json", ids.start),
        partition: (kind == Kind::ReplacePartition).then(|| first_day.strftime("%Y%m%d").to_string()),
        lines: ids.clone().map(line).collect(),
        ids,
        flaw,
    }
}
