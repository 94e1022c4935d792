//! What became of one file, as replies, logs and the terminal tell it.

use std::error::Error;
use std::time::Duration;

use serde::Serialize;

use crate::ledger::{Outcome, Receipt};
use crate::message::describe;
use crate::schema::TableId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "&str")]
pub enum Verdict {
    /// There was nothing to do.
    Ignored,
    /// A newer upload has taken the file's place.
    Superseded,
    AlreadyLoaded,
    /// Only in a dry run.
    WouldLoad,
    Loaded,
    Rejected,
    /// The only verdict that is not final: asking again may fix it.
    Failed,
}

impl From<Verdict> for &str {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Ignored => "ignored",
            Verdict::Superseded => "superseded",
            Verdict::AlreadyLoaded => "already_loaded",
            Verdict::WouldLoad => "would_load",
            Verdict::Loaded => "loaded",
            Verdict::Rejected => "rejected",
            Verdict::Failed => "failed",
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub outcome: Verdict,
    pub object: String,
    pub generation: Option<String>,
    pub table: Option<String>,
    pub rows: Option<u64>,
    pub bad_rows: u64,
    pub job: Option<String>,
    /// The reason for the outcome, or what is worth knowing about it.
    pub detail: Option<String>,
    /// The file's size, if it was read this time.
    #[serde(skip)]
    pub bytes: Option<u64>,
    #[serde(skip)]
    pub staging_took: Duration,
    #[serde(skip)]
    pub took: Duration,
}

impl Report {
    pub(super) fn new(object: &str, table: Option<&TableId>, outcome: Verdict) -> Self {
        Self {
            outcome,
            object: object.to_owned(),
            generation: None,
            table: table.map(TableId::to_string),
            rows: None,
            bad_rows: 0,
            job: None,
            detail: None,
            bytes: None,
            staging_took: Duration::ZERO,
            took: Duration::ZERO,
        }
    }

    /// A report on an object that no table was asked to take.
    pub fn without_table(object: &str, outcome: Verdict, why: impl Into<String>) -> Self {
        Self { detail: Some(why.into()), ..Self::new(object, None, outcome) }
    }

    pub fn of_receipt(table: &TableId, receipt: &Receipt) -> Self {
        let refused = receipt.outcome.refused();
        let (outcome, rows, detail) = match &receipt.outcome {
            Outcome::Loaded { rows, .. } => {
                (Verdict::Loaded, *rows, refused.map(|bad| bad.first_problem.as_str()))
            }
            Outcome::Rejected { reason } => (Verdict::Rejected, None, Some(reason.as_str())),
            Outcome::Gone if receipt.file.generation == 0 => {
                (Verdict::Superseded, None, Some("there is no such file"))
            }
            Outcome::Gone => {
                (Verdict::Superseded, None, Some("it was overwritten or deleted before it was read"))
            }
            Outcome::Outdated => (Verdict::Superseded, None, Some("a newer file has replaced these rows")),
            Outcome::SameAs(_) => (Verdict::AlreadyLoaded, None, None),
        };
        Self {
            generation: Some(receipt.file.generation.to_string()),
            rows,
            bad_rows: refused.map_or(0, |bad| bad.rows),
            job: receipt.job.clone(),
            detail: detail.map(str::to_owned),
            ..Self::new(&receipt.file.url, Some(table), outcome)
        }
    }

    pub(super) fn failed(self, error: &dyn Error) -> Self {
        Self { outcome: Verdict::Failed, detail: Some(describe(error)), ..self }
    }
}
