//! Waiting for a job, and walking through the pages of its result.

use std::io::Write;

use tokio_util::sync::CancellationToken;

use super::{Error, Printer, Result};
use crate::message::count;
use crate::runtime::Runtime;
use crate::warehouse::{self, JobRef, Page, Polling, Position, Queries, Query, Row, Summary};

pub const DEFAULT_PAGE_SIZE: u32 = 20_000;

/// How queries are run and read.
#[derive(Clone, Debug)]
pub struct Session<'a> {
    pub queries: &'a dyn Queries,
    /// The most rows that one request asks for.
    pub page_size: u32,
    /// A larger result is refused, before any of its rows is fetched.
    pub max_rows: Option<u64>,
    /// Stops the work, and cancels a job that is being waited for.
    pub interrupt: CancellationToken,
}

impl<'a> Session<'a> {
    pub fn new(queries: &'a dyn Queries) -> Self {
        Self { queries, page_size: DEFAULT_PAGE_SIZE, max_rows: None, interrupt: CancellationToken::new() }
    }

    /// Runs a query, and waits for its result.
    pub async fn run(&self, query: &Query) -> Result<Reader<'a>> {
        match self.launch(self.queries.run(query, self.first_size(None))).await? {
            (job, Some(page)) => Reader::new(self.clone(), job, 0, None, page),
            (job, None) => self.open(&job, 0, None).await,
        }
    }

    /// Runs a query to its end, and fetches none of its rows.
    pub async fn finish(&self, query: &Query) -> Result<(JobRef, Summary)> {
        let Reader { job, summary, .. } = Self { page_size: 0, ..self.clone() }.run(query).await?;
        Ok((job, summary))
    }

    /// Starts a query whose result other processes can read, unless the job `id` exists.
    pub async fn start(&self, id: &JobRef, query: &Query) -> Result<JobRef> {
        self.launch(self.queries.start(id, query)).await
    }

    /// Waits for a job, and reads its result after the first `skip` rows, at most `limit` of them.
    pub async fn open(&self, job: &JobRef, skip: u64, limit: Option<u64>) -> Result<Reader<'a>> {
        let (at, size) = (Position { row: skip, token: None }, self.first_size(limit));
        let page = self.wait(job, || self.queries.page(job, &at, size)).await?;
        Reader::new(self.clone(), job.clone(), skip, limit, page)
    }

    /// Asks about a job, ever more slowly, until there is an answer.
    pub async fn wait<T, F>(&self, job: &JobRef, ask: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = warehouse::Result<Option<T>>>,
    {
        let mut polling = Polling::new(Runtime::system());
        let answer = async {
            loop {
                match ask().await? {
                    Some(answer) => return Ok(answer),
                    None => polling.wait().await,
                }
            }
        };
        match self.interrupt.run_until_cancelled(answer).await {
            Some(answer) => answer,
            None => {
                self.queries.cancel(job).await?;
                tracing::info!("job {job} is cancelled, unless it had ended");
                Err(Error::Interrupted)
            }
        }
    }

    /// A remote job must be waited for until it has a name, or it could not be cancelled.
    async fn launch<T>(&self, start: impl Future<Output = warehouse::Result<T>>) -> Result<T> {
        if self.queries.is_local() || self.interrupt.is_cancelled() {
            self.unless_interrupted(start).await
        } else {
            Ok(start.await?)
        }
    }

    async fn unless_interrupted<T>(&self, call: impl Future<Output = warehouse::Result<T>>) -> Result<T> {
        Ok(self.interrupt.run_until_cancelled(call).await.ok_or(Error::Interrupted)??)
    }

    fn first_size(&self, wanted: Option<u64>) -> u32 {
        if self.max_rows.is_some() { 0 } else { self.size_for(wanted) }
    }

    fn size_for(&self, wanted: Option<u64>) -> u32 {
        wanted
            .and_then(|rows| u32::try_from(rows).ok())
            .map_or(self.page_size, |rows| rows.min(self.page_size))
    }
}

/// A result that is being read. It holds one page at a time.
#[derive(Debug)]
pub struct Reader<'a> {
    session: Session<'a>,
    pub job: JobRef,
    pub summary: Summary,
    page: Page,
    /// The rows before the next one that is handed out.
    row: u64,
    end: u64,
}

impl<'a> Reader<'a> {
    fn new(session: Session<'a>, job: JobRef, row: u64, limit: Option<u64>, page: Page) -> Result<Self> {
        let total = page.summary.total_rows;
        if let Some(most) = session.max_rows.filter(|&most| total > most) {
            let rows = count(total, "row");
            return Err(Error::Failed(format!("the result has {rows}, and --max-rows allows {most}")));
        }
        let end = total.min(row.saturating_add(limit.unwrap_or(u64::MAX)));
        Ok(Self { session, job, summary: page.summary.clone(), page, row, end })
    }

    /// How many of the result's rows lie before the next one.
    pub fn position(&self) -> u64 {
        self.row
    }

    /// Whether the next row, if there is one, takes a request.
    pub fn is_between_pages(&self) -> bool {
        self.page.rows.len() == 0
    }

    pub async fn next(&mut self) -> Result<Option<Row>> {
        while self.row < self.end {
            if let Some(row) = self.page.rows.next() {
                self.row += 1;
                return Ok(Some(row?));
            }
            self.turn_page().await?;
        }
        Ok(None)
    }

    async fn turn_page(&mut self) -> Result<()> {
        let Self { session, job, row, end, .. } = self;
        let cut_short =
            || Error::Failed(format!("the result of job {job} ends after {row} of its {end} rows"));
        let at = Position { row: *row, token: self.page.next.take() };
        // The bytes of this page go before those of the next one come.
        self.page.rows = Box::new(std::iter::empty());
        let page = session.queries.page(job, &at, session.size_for(Some(*end - *row)));
        self.page = session
            .unless_interrupted(page)
            .await?
            .filter(|page| page.rows.len() > 0 || page.next.is_some())
            .ok_or_else(cut_short)?;
        Ok(())
    }

    /// Prints the rest of the current page, or else the next one. `false` if there was no row left.
    pub async fn print_page(&mut self, printer: &mut Printer, out: &mut impl Write) -> Result<bool> {
        let (before, mut text) = (self.row, Vec::new());
        while let Some(row) = self.next().await? {
            printer.row(&row, &mut text);
            if self.is_between_pages() {
                break;
            }
            if text.len() >= 1 << 16 {
                out.write_all(&text)?;
                text.clear();
            }
        }
        printer.flush(&mut text);
        out.write_all(&text)?;
        out.flush()?;
        Ok(self.row > before)
    }

    /// Prints every row that is left.
    pub async fn print(&mut self, printer: &mut Printer, out: &mut impl Write) -> Result<()> {
        while self.print_page(printer, out).await? {}
        Ok(())
    }
}
