//! Which files `load` selects, and into which tables.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};

use crate::catalog::Feeds;
use crate::cli::reporter::{GROUP_SIZE, Reporter};
use crate::cli::sources::Sources;
use crate::cli::{Failure, Result};
use crate::intake::Intake;
use crate::loader::{BatchBarrier, Feed, Report, Request, Source};

#[derive(clap::Args)]
pub struct Selection {
    /// Load every file into this table, whatever its name
    #[arg(long)]
    table: Option<String>,
    /// Tell what would be loaded, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Also load files that were unloaded, dismissed or rejected
    #[arg(long)]
    again: bool,
    /// Which share of the files to load, from 0
    #[arg(long, env = "CLOUD_RUN_TASK_INDEX", value_name = "N", default_value_t = 0)]
    task_index: u32,
    /// Into how many shares the files are divided
    #[arg(long, env = "CLOUD_RUN_TASK_COUNT", value_name = "N", default_value_t = 1)]
    task_count: u32,
}

/// A selection, under one revision of the configuration.
pub struct Load<'a> {
    selection: &'a Selection,
    pub intake: &'a Intake,
    pub feeds: Arc<Feeds>,
    table: Option<Arc<Feed>>,
}

impl<'a> Load<'a> {
    pub fn new(selection: &'a Selection, intake: &'a Intake, feeds: Arc<Feeds>) -> Result<Self> {
        if selection.task_index >= selection.task_count {
            return Err(Failure::Usage("--task-index must be less than --task-count".into()));
        }
        let table = selection.table.as_deref().map(|table| feeds.find(table)).transpose()?;
        Ok(Self { selection, intake, feeds, table })
    }

    pub fn under(&self, feeds: Arc<Feeds>) -> Result<Self> {
        Self::new(self.selection, self.intake, feeds)
    }

    /// Loads this task's share of `sources`, and returns the reports of those to try again.
    pub async fn all(&self, sources: Sources<'_>, reporter: &mut Reporter) -> Result<Vec<Report>> {
        let Selection { task_index, task_count, .. } = self.selection;
        // By a hash of the name, so that tasks agree even if their listings do not.
        let is_own = |source: &Source| crc32c::crc32c(source.url.as_bytes()) % task_count == *task_index;
        let own = sources.try_filter(|source| std::future::ready(is_own(source)));
        let groups = own.chunks(GROUP_SIZE).map(Result::from_iter);
        reporter.load(groups, |source, barrier| self.one(source, barrier)).await
    }

    async fn one(&self, source: Source, barrier: BatchBarrier) -> Vec<Report> {
        let source = Source { forced: self.table.is_some(), ..source };
        let request = if self.selection.again { Request::Again } else { Request::Load };
        match self.intake.route(&source, &self.feeds, self.table.as_ref()) {
            Ok(feeds) if self.selection.dry_run => {
                let previews =
                    feeds.iter().map(|feed| self.intake.loader.preview(feed, source.clone(), request));
                futures::future::join_all(previews).await
            }
            routing => self.intake.load(source, routing, request, Some(barrier)).await,
        }
    }
}
