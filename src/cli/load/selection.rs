//! Which files `load` selects, and into which tables.

use std::path::Path;
use std::sync::Arc;

use futures::stream::{self, LocalBoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::catalog::{Feeds, Routing};
use crate::cli::files::{self, LocalFile};
use crate::cli::reporter::{GROUP_SIZE, Reporter};
use crate::cli::{Failure, Result};
use crate::intake::Intake;
use crate::loader::{BatchBarrier, Feed, Report, Source};
use crate::store::{Object, parse_url};

#[derive(clap::Args)]
pub struct Selection {
    /// Load every file into this table, whatever its name
    #[arg(long)]
    table: Option<String>,
    /// Tell what would be loaded, and change nothing
    #[arg(long)]
    dry_run: bool,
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

type Sources<'a> = LocalBoxStream<'a, Result<Source>>;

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

    pub fn local(&self, files: Vec<LocalFile>) -> Sources<'_> {
        stream::iter(files).map(|file| Ok(self.source(&file))).boxed_local()
    }

    pub fn source(&self, file: &LocalFile) -> Source {
        let backend = &self.intake.backend;
        backend.file(&file.path, &file.name(&self.feeds, backend.settings()))
    }

    pub fn sources<'s>(&'s self, place: &'s Path) -> Result<Sources<'s>> {
        let backend = &self.intake.backend;
        let Some((bucket, prefix)) = place.to_str().and_then(parse_url) else {
            if place.exists() && !place.is_dir() && !place.is_file() {
                return Err(Failure::Usage(format!(
                    "{} is no regular file; save it as one first",
                    place.display()
                )));
            }
            return Ok(self.local(files::find(place, backend.settings())?));
        };
        let first_page = Some((backend.bucket(bucket)?, None::<String>));
        let pages = stream::try_unfold(first_page, async move |next| {
            let Some((store, token)) = next else { return Result::Ok(None) };
            let page = store.list(prefix, token.as_deref()).await?;
            Ok(Some((
                stream::iter(page.objects).map(Result::Ok),
                page.next.map(|token| (store, Some(token))),
            )))
        });
        let source =
            async move |object: Object| Ok(backend.upload(bucket, &object.name, Some(object.generation))?);
        Ok(pages.try_flatten().and_then(source).boxed_local())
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
        match self.route(&source) {
            Ok(feeds) if self.selection.dry_run => {
                let previews = feeds.iter().map(|feed| self.intake.loader.preview(feed, &source));
                futures::future::join_all(previews).await
            }
            routing => self.intake.load(source, routing, Some(barrier)).await,
        }
    }

    fn route(&self, source: &Source) -> Routing {
        match (self.intake.exempt(source, &self.feeds), &self.table) {
            (Some(why), _) => Err(why.into()),
            (None, Some(table)) => Ok(vec![Arc::clone(table)]),
            (None, None) => self.feeds.matching(&source.name),
        }
    }
}
