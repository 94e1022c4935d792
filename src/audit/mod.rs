//! Compares a bucket, a ledger and a table, and tells where they differ.

mod files;
mod fix;
mod rows;

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use crate::ledger::{Error, Record, Result};
use crate::loader::{Feed, Loader, Source};
use crate::status::Silence;
use crate::undo::{Loads, Selector, contents};

pub struct Audit<'a> {
    pub loader: &'a Arc<Loader>,
    pub feed: &'a Arc<Feed>,
    pub selectors: &'a [Selector],
    /// The feed's files that the selectors name and that are there now.
    pub sources: &'a [Source],
    /// A file that was uploaded this recently may still have its event on the way.
    pub grace: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    DamagedRecord,
    OtherState,
    DroppedTable,
    NeverLoaded,
    Waiting,
    Rejected,
    SkippedFile,
    OutOfOrder,
    MissingRows,
    ExtraRows,
    Late,
}

/// One difference.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    pub kind: Kind,
    /// The file or the record; `None` if it is about the table as a whole.
    pub object: Option<String>,
    pub detail: String,
}

impl Finding {
    fn of_file(kind: Kind, url: &str, detail: String) -> Self {
        Self { kind, object: Some(url.into()), detail }
    }
}

#[derive(Debug, Default, Serialize)]
pub struct TableAudit {
    pub table: String,
    /// The files that the table holds, by its ledger.
    pub files: usize,
    /// The rows that the table has; `None` if they were not counted.
    pub rows: Option<u64>,
    pub findings: Vec<Finding>,
    /// What could not be checked, and what is no difference but worth knowing.
    pub notes: Vec<String>,
    /// The files that were never loaded, or that still wait.
    #[serde(skip)]
    pub missed: Vec<Source>,
}

impl Audit<'_> {
    /// The table's loads and its damaged records. `None` if the table has nothing to do with the selected files.
    pub async fn read_ledger(&self) -> Result<Option<(Loads, Vec<Record>)>> {
        let ledger = self.loader.ledger(self.feed);
        let mut loads = Loads::new(
            Arc::clone(&ledger),
            self.loader.runtime().clone(),
            contents::replaces(&self.feed.table),
            None,
        );
        let mut damaged = ledger.repairer().damaged().await?;
        damaged.extend(loads.refresh_past_damage().await?);
        let is_concerned = loads
            .known
            .values()
            .any(|known| self.selectors.iter().any(|selector| selector.matches(&known.file)));
        // A feed that has never had a file belongs to no folder, and is late for all of them.
        let is_awaited = loads.known.is_empty() && self.feed.table.expect_every.is_some();
        Ok((is_concerned || is_awaited || !self.sources.is_empty() || !damaged.is_empty())
            .then_some((loads, damaged)))
    }

    /// Changes nothing.
    pub async fn run(&self, mut loads: Loads, damaged: Vec<Record>) -> Result<TableAudit> {
        let mut audit = TableAudit { table: self.feed.table.id.to_string(), ..TableAudit::default() };
        let findings = damaged.iter().map(|record| {
            Finding::of_file(Kind::DamagedRecord, &record.url, format!("it cannot be read ({})", record.why))
        });
        audit.findings.extend(findings);
        if !damaged.is_empty() {
            audit
                .notes
                .push("files and rows are not checked while a record is damaged; --fix sets it aside".into());
            return Ok(audit);
        }
        match self.loader.ledger(self.feed).check_binding().await {
            Err(Error::Unbound(why)) => {
                audit.findings.push(Finding { kind: Kind::OtherState, object: None, detail: why })
            }
            checked => {
                checked?;
                self.check_files(&loads, &mut audit).await?;
                self.check_rows(&mut loads, &mut audit).await?;
                let now = self.loader.runtime().now();
                let silence = Silence::of(&self.loader.ledger(self.feed), self.feed, now).await?;
                let late = |silence: Silence| Finding {
                    kind: Kind::Late,
                    object: None,
                    detail: silence.describe(now),
                };
                audit.findings.extend(silence.map(late));
            }
        }
        audit.findings.sort_by(|a, b| (a.kind, &a.object).cmp(&(b.kind, &b.object)));
        Ok(audit)
    }
}
