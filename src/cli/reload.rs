//! `bqloader reload`.

use std::collections::{BTreeMap, BTreeSet};

use super::confirm::{self, Confirmation};
use super::named::Named;
use super::progress::Progress;
use super::{Failure, Options, Result, next};
use crate::ledger::BACKUP_LIFE;
use crate::message::{count, some_of};
use crate::schema::TableId;
use crate::undo::{Reload, ReloadPlan, Reloaded};
use crate::warehouse::quote;

/// Build a table anew from its files, under today's schemas.yaml
///
/// Readers see the old rows until the new table is complete, and the old rows are kept for seven days.
/// It is safe beside the service. If it is interrupted, running it again resumes.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bqloader reload orders
  bqloader reload orders --from gs://acme-inbox/orders/ --project acme --state gs://acme-bqloader")]
pub struct Args {
    /// The table, as schemas.yaml names it
    #[arg(value_name = "[DATASET.]TABLE")]
    table: String,
    /// Use the files under this prefix, loaded or not, in place of those that the table has loaded
    #[arg(long, value_name = "PATH_OR_gs://PREFIX")]
    from: Option<String>,
    /// Go on without the rows of files that are gone
    #[arg(long)]
    without_missing: bool,
    #[command(flatten)]
    confirmation: Confirmation,
}

impl Args {
    pub async fn run(self, options: &Options) -> Result {
        let intake = options.intake(Vec::new())?;
        let feeds = intake.catalog.latest().await?;
        let feed = feeds.find(&self.table)?;
        let named = Named::find(self.from.as_slice(), &intake, &feeds, std::slice::from_ref(&feed)).await?;
        let from = named.selectors.first().map(|selector| (selector, named.sources(&feed)));
        let reload = Reload {
            loader: &intake.loader,
            feed: &feed,
            from,
            without_missing: self.without_missing,
            unloads: &BTreeSet::new(),
        };

        let (table, plan) = (&feed.table.id, reload.plan().await?);
        confirm::print([format!("Reload {table}:")].into_iter().chain(plan_lines(&plan)));
        if plan.files == 0 && (from.is_some() || plan.left_out.is_empty()) {
            return Err(Failure::Work(format!(
                "{table} has no file to be built from; name a prefix that has its files with --from"
            )));
        }
        if self.confirmation.ask()? {
            let progress = Progress::new(&intake.loader);
            let reloaded =
                progress.during(reload.run(&|done, all| progress.set_files(done, all)), || ()).await?;
            drop(progress);
            confirm::print(result_lines(table, &reloaded, plan.drops_first, options));
        }
        Ok(())
    }
}

pub fn plan_lines(plan: &ReloadPlan) -> Vec<String> {
    let mut lines = vec![match plan.table_rows {
        Some(rows) => format!(
            "build a new table from {}, and put it in the place of the {} that the table has",
            count(plan.files, "file"),
            count(rows, "row")
        ),
        None => format!("create the table, which is missing, from {}", count(plan.files, "file")),
    }];
    lines.push(format!("these files loaded {} before", count(plan.rows, "row")));
    lines.extend(
        (plan.added_files > 0)
            .then(|| format!("{} of them did not load before, and may now", plan.added_files)),
    );
    let mut left_out = BTreeMap::<_, Vec<_>>::new();
    plan.left_out.iter().for_each(|(url, why)| left_out.entry(why).or_default().push(url));
    lines.extend(left_out.into_iter().map(|(why, urls)| {
        format!("lose the rows of {} ({why}): {}", count(urls.len(), "file"), some_of(urls))
    }));
    if plan.foreign_rows > 0 {
        lines.push(format!("lose {} that came from no file of this table", count(plan.foreign_rows, "row")));
    }
    if !plan.dropped_columns.is_empty() {
        lines.push(format!(
            "lose the columns that schemas.yaml does not declare, unless the files add them: {}",
            plan.dropped_columns.join(", ")
        ));
    }
    if plan.moves_partitions {
        lines.push(
            "move every row to today's partition, because the table is partitioned by ingestion time".into(),
        );
    }
    if plan.drops_first {
        lines.push("the table is missing for a moment, because BigQuery cannot change its partitioning, clustering or key in one step".into());
    }
    lines.extend(
        plan.table_rows.map(|_| format!("keep the old rows for {} days", BACKUP_LIFE.as_secs() / 86_400)),
    );
    lines.into_iter().map(|line| format!("  {line}")).collect()
}

pub fn result_lines(
    table: &TableId,
    reloaded: &Reloaded,
    layout_changed: bool,
    options: &Options,
) -> Vec<String> {
    let mut lines = vec![format!("{table} now holds {}.", count(reloaded.files, "file"))];
    lines.extend(
        (reloaded.bad_rows > 0)
            .then(|| format!("They have {}; see {}.", count(reloaded.bad_rows, "bad row"), table.rejects())),
    );
    if let Some(backup) = &reloaded.backup {
        let [target, source] = [table, backup].map(|id| quote(&id.to_string()));
        lines.push(format!(
            "The old rows are in {backup} for {} days. This brings them back:",
            BACKUP_LIFE.as_secs() / 86_400
        ));
        lines.push(match (options.project().is_none(), layout_changed) {
            (true, _) => {
                let words = ["query", "--destination", &table.to_string(), "--replace"];
                format!(
                    "  {}",
                    next::without_schemas(options).line(&words, &[&format!("SELECT * FROM {source}")])
                )
            }
            (false, true) => format!("  DROP TABLE {target}; CREATE TABLE {target} COPY {source};"),
            (false, false) => format!("  CREATE OR REPLACE TABLE {target} COPY {source};"),
        });
    }
    lines
}
