//! Loads many files so that they share their jobs, and tells what became of each.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::pin::pin;
use std::rc::Rc;

use futures::future::join_all;
use futures::{Stream, StreamExt};
use unicode_width::UnicodeWidthStr as _;

use super::next::Advice;
use super::progress::Progress;
use super::{Failure, Result, messages};
use crate::catalog::Feeds;
use crate::intake::Intake;
use crate::loader::{BatchBarrier, Loader, OutcomeKind, Report};
use crate::message::{Commands, count, printable};
use crate::terminal::{Screen, Tone};

/// The files that wait for each other. While one barrier's job runs the next is staged, and the two
/// together still fit in one job.
pub const GROUP_SIZE: usize = 4_000;

#[derive(Clone, Copy, clap::Args)]
pub struct Format {
    /// Print a JSON object for each file
    #[arg(long)]
    pub json: bool,
}

pub struct Reporter {
    format: Format,
    progress: Rc<Progress>,
    advice: Advice,
    outcomes: BTreeMap<&'static str, u64>,
    /// The tables that are said to have rows of earlier loads.
    loaded_before: BTreeSet<String>,
    went_wrong: bool,
    /// Whether standard output is kept for something else.
    uses_standard_error: bool,
}

impl Reporter {
    pub fn new(format: Format, loader: &Loader) -> Self {
        Self {
            format,
            progress: Rc::new(Progress::new(loader)),
            advice: Advice::default(),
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
        let progress = Rc::clone(&self.progress);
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
        self.advice.note(report);
        let went_wrong = matches!(report.outcome, OutcomeKind::Rejected | OutcomeKind::Failed);
        self.went_wrong |= went_wrong;
        self.loaded_before
            .extend(report.table.clone().filter(|_| report.outcome == OutcomeKind::AlreadyLoaded));
        let printed = self.progress.bar.suspend(|| {
            if self.format.json {
                return writeln!(io::stdout(), "{}", serde_json::to_string(report)?);
            }
            let printed = match self.uses_standard_error {
                true => writeln!(io::stderr(), "{}", line(report, Screen::stderr())),
                false => writeln!(io::stdout(), "{}", line(report, Screen::stdout())),
            };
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

    pub fn finish(self, commands: &Commands) -> Result {
        self.progress.bar.finish_and_clear();
        let counts =
            self.outcomes.iter().map(|(outcome, files)| format!("{files} {}", outcome.replace('_', " ")));
        let counts = counts.collect::<Vec<_>>().join(", ");
        messages::say(if counts.is_empty() { "no files" } else { &counts });
        self.advice.say(commands, self.went_wrong);
        if self.went_wrong { Err(Failure::Told) } else { Ok(()) }
    }
}

async fn barrier<T, F>(items: Vec<T>, load: impl Fn(T, BatchBarrier) -> F, progress: &Progress) -> Vec<Report>
where
    F: Future<Output = Vec<Report>>,
{
    let (barrier, mut unread) = (BatchBarrier::default(), items.len());
    let unstaged = barrier.unstaged();
    progress.add_files(0, unread);
    let loads = join_all(items.into_iter().map(|item| load(item, barrier.clone())));
    drop(barrier);
    let count_files = || {
        let still_unread = unstaged().min(unread);
        progress.add_files(std::mem::replace(&mut unread, still_unread) - still_unread, 0);
    };
    progress.during(loads, count_files).await.concat()
}

/// The outcome, the table, the rows and the object, in columns that line up for most names.
pub fn line(report: &Report, screen: Screen) -> String {
    let mut rows = report.rows.map_or_else(|| "-".into(), |rows| count(rows, "row"));
    if let Some(left_out) = report.left_out {
        rows += &format!(", {left_out} left out");
    }
    if report.bad_rows > 0 {
        rows += &format!(", {} refused", report.bad_rows);
    }
    let (outcome, table): (&str, _) = (report.outcome.into(), report.table.as_deref().unwrap_or("-"));
    let object = printable(&report.object);
    let aligned =
        format!("{:1$}  {table:<24}  {rows:>12}  {object}", "", 14_usize.saturating_sub(outcome.len()));
    let fits = screen.width.is_none_or(|width| outcome.len() + aligned.width() <= width);
    screen.paint(outcome, tone(report.outcome))
        + &if fits { aligned } else { format!("  {table}  {rows}  {object}") }
}

pub fn tone(outcome: OutcomeKind) -> Tone {
    match outcome {
        OutcomeKind::Loaded | OutcomeKind::WouldLoad => Tone::Good,
        OutcomeKind::Rejected | OutcomeKind::Failed => Tone::Bad,
        OutcomeKind::Waiting | OutcomeKind::Held => Tone::Warning,
        _ => Tone::Quiet,
    }
}
