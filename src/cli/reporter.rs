//! Loads many files so that they share their jobs, and tells what became of each.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::pin::pin;
use std::time::Duration;

use futures::future::join_all;
use futures::{Stream, StreamExt};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::time::timeout;

use super::{Failure, Result, messages};
use crate::catalog::Feeds;
use crate::intake::Intake;
use crate::loader::{BatchBarrier, OutcomeKind, Report};
use crate::message::{count, printable};

/// The files that wait for each other. While one barrier's job runs the next is staged, and the two
/// together still fit in one job.
pub const GROUP_SIZE: usize = 5_000;
const REDRAW: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, clap::Args)]
pub struct Format {
    /// Print a JSON object for each file
    #[arg(long)]
    pub json: bool,
}

pub struct Reporter {
    format: Format,
    /// Draws only on a terminal.
    progress: ProgressBar,
    outcomes: BTreeMap<&'static str, u64>,
    /// The tables that are said to have rows of earlier loads.
    loaded_before: BTreeSet<String>,
    went_wrong: bool,
    /// Whether standard output is kept for something else.
    uses_standard_error: bool,
}

impl Reporter {
    pub fn new(format: Format) -> Self {
        let style = ProgressStyle::with_template("{bar:30} {human_pos}/{human_len} files read, {elapsed}");
        let progress = ProgressBar::new(0).with_style(style.expect("the template is valid"));
        let progress = progress.with_finish(ProgressFinish::AndClear);
        Self {
            format,
            progress,
            outcomes: BTreeMap::new(),
            loaded_before: BTreeSet::new(),
            went_wrong: false,
            uses_standard_error: false,
        }
    }

    pub fn on_standard_error(self) -> Self {
        Self { uses_standard_error: true, ..self }
    }

    /// Loads `groups` of at most [`GROUP_SIZE`] items, and prints the reports in the order of the items.
    pub async fn load<T, F>(
        &mut self,
        groups: impl Stream<Item = Result<Vec<T>>>,
        load: impl Fn(T, BatchBarrier) -> F,
    ) -> Result<Vec<Report>>
    where
        F: Future<Output = Vec<Report>>,
    {
        let progress = self.progress.clone();
        let groups = groups.map(async |group| Result::Ok(barrier(group?, &load, &progress).await));
        let mut groups = pin!(groups.buffered(2));
        let mut unfinished = Vec::new();
        while let Some(reports) = groups.next().await {
            for report in reports? {
                self.print(&report)?;
                unfinished.extend((report.outcome == OutcomeKind::Failed).then_some(report));
            }
        }
        Ok(unfinished)
    }

    pub fn print(&mut self, report: &Report) -> Result {
        *self.outcomes.entry(report.outcome.into()).or_default() += 1;
        let went_wrong = matches!(report.outcome, OutcomeKind::Rejected | OutcomeKind::Failed);
        self.went_wrong |= went_wrong;
        self.loaded_before
            .extend(report.table.clone().filter(|_| report.outcome == OutcomeKind::AlreadyLoaded));
        let printed = self.progress.suspend(|| {
            if self.format.json {
                return writeln!(io::stdout(), "{}", serde_json::to_string(report)?);
            }
            let out: &mut dyn Write =
                if self.uses_standard_error { &mut io::stderr() } else { &mut io::stdout() };
            let printed = writeln!(out, "{}", line(report));
            if let Some(detail) = &report.detail {
                messages::about(if went_wrong { "error" } else { "note" }, &report.object, detail);
            }
            printed
        });
        match printed {
            // Loading is the work, and goes on when nobody reads about it.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            printed => Ok(printed?),
        }
    }

    /// "Already loaded" is no success if the table has been dropped or renamed since.
    pub async fn check_tables(&mut self, intake: &Intake, feeds: &Feeds) -> Result {
        for table in feeds
            .all
            .iter()
            .map(|feed| &feed.table.id)
            .filter(|table| self.loaded_before.contains(&table.to_string()))
        {
            if intake.loader.warehouse().table(table).await?.is_none() {
                messages::error(format_args!(
                    "files were loaded into {table}, but that table is gone; `bqloader reload {table}` builds it again"
                ));
                self.went_wrong = true;
            }
        }
        Ok(())
    }

    pub fn has(&self, outcome: OutcomeKind) -> bool {
        self.outcomes.contains_key(<&str>::from(outcome))
    }

    pub fn finish(self) -> Result {
        self.progress.finish_and_clear();
        let counts =
            self.outcomes.iter().map(|(outcome, files)| format!("{files} {}", outcome.replace('_', " ")));
        let counts = counts.collect::<Vec<_>>().join(", ");
        messages::say(if counts.is_empty() { "no files" } else { &counts });
        if self.went_wrong { Err(Failure::Told) } else { Ok(()) }
    }
}

async fn barrier<T, F>(
    items: Vec<T>,
    load: impl Fn(T, BatchBarrier) -> F,
    progress: &ProgressBar,
) -> Vec<Report>
where
    F: Future<Output = Vec<Report>>,
{
    let (barrier, mut unread) = (BatchBarrier::default(), items.len());
    let unstaged = barrier.unstaged();
    progress.inc_length(unread as u64);
    let mut loads = pin!(join_all(items.into_iter().map(|item| load(item, barrier.clone()))));
    drop(barrier);
    loop {
        let reports = timeout(REDRAW, &mut loads).await;
        let still_unread = unstaged().min(unread);
        progress.inc((std::mem::replace(&mut unread, still_unread) - still_unread) as u64);
        if let Ok(reports) = reports {
            return reports.concat();
        }
    }
}

/// The outcome, the table, the rows and the object, in columns that line up for most names.
pub fn line(report: &Report) -> String {
    let mut rows = report.rows.map_or_else(|| "-".into(), |rows| count(rows, "row"));
    if report.bad_rows > 0 {
        rows += &format!(", {} refused", report.bad_rows);
    }
    let (outcome, table): (&str, _) = (report.outcome.into(), report.table.as_deref().unwrap_or("-"));
    format!("{outcome:<14}  {table:<24}  {rows:>12}  {}", printable(&report.object))
}
