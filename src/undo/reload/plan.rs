//! What a reload would do. Changes nothing.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};

use super::{Reload, files};
use crate::config::Write;
use crate::ledger::LoadId;
use crate::schema::{Field, Partitioning};
use crate::undo::contents::{self, Rivals};
use crate::undo::rebuild::is_required;
use crate::undo::{CALLS_AT_ONCE, Error, Expected, Known, Loads, Result};

#[derive(Debug, Default)]
pub struct ReloadPlan {
    /// The files that are read, and the rows that they have loaded before.
    pub files: usize,
    pub rows: u64,
    /// How many of those files have no rows in the table now.
    pub added_files: usize,
    /// The files whose rows the table loses, with the reason.
    pub left_out: Vec<(String, &'static str)>,
    /// `None` if the table is missing.
    pub table_rows: Option<u64>,
    /// The rows that the table has beyond those of its files.
    pub foreign_rows: u64,
    /// The table's columns that the feed lacks.
    pub dropped_columns: Vec<String>,
    /// Whether the table is missing for a moment, because its layout changes.
    pub drops_first: bool,
    /// Whether the rows' partitions follow from when they are loaded, which will be now.
    pub moves_partitions: bool,
}

impl Reload<'_> {
    /// Fails with [`Error::Refused`] if the reload could not be done.
    pub async fn plan(&self) -> Result<ReloadPlan> {
        let (ledger, warehouse, table) = (self.ledger(), self.loader.warehouse(), self.table());
        ledger.check_binding().await?;
        let mut loads = self.loads(ledger);
        loads.refresh().await?;
        let (mut plan, now) = (ReloadPlan::default(), self.loader.runtime().now());
        if let Some(live) = warehouse.table(&table.id).await? {
            self.access(&table.id).await?;
            let rows: u64 =
                warehouse.count_rows(&table.id, &live, &[]).await?.iter().map(|count| count.rows).sum();
            let expected = Expected::of_table(self.loader, self.feed, &loads, &live).await?;
            (plan.table_rows, plan.foreign_rows) =
                (Some(rows), expected.most.map_or(0, |most| rows.saturating_sub(most)));
            let own = table.spec().fields;
            let dropped = live.spec.fields.iter().filter(|field| Field::find(&own, &field.name).is_none());
            plan.dropped_columns = dropped.map(|field| field.name.clone()).collect();
            plan.drops_first = self.drops_first(&live, &self.built_table().await?.layout);
        }
        let by_arrival = matches!(table.layout.partitioning, Some(Partitioning::Time { field: None, .. }));
        plan.moves_partitions =
            by_arrival && !matches!(table.write, Write::Replace { partition_path: Some(_) });
        for marker in self.snapshot_markers(&loads).await? {
            files::add(&mut loads, self.loader.preview_snapshots(self.feed, &marker).await?);
        }
        self.add_repeats(&mut loads);
        let parts = loads.all().filter(|known| known.set.is_some());
        let parts: BTreeSet<_> = parts.map(Known::upload).collect();
        for (_, known) in
            contents::holders(table, &loads.known).into_iter().filter(|(_, known)| !self.is_unloaded(known))
        {
            if self.is_outside(known, now) {
                plan.left_out.push((known.file.url.clone(), "outside --from"));
            } else if self.feed.excludes(&known.file.name, known.file.forced).is_some() {
                plan.left_out.push((known.file.url.clone(), "skipped, or no longer matched"));
            } else if self.feed.loads_snapshots() && !parts.contains(&known.upload()) {
                plan.left_out.push((known.file.url.clone(), "its folder has no marker"));
            }
        }

        plan.added_files = self.preview_new_files(&mut loads).await?;
        plan.files = plan.added_files;
        let candidates = self.candidates(&loads, now);
        let mut looks =
            stream::iter(&candidates).map(|rivals| self.first_readable(rivals)).buffered(CALLS_AT_ONCE);
        let mut missing = Vec::new();
        while let Some((readable, gone)) = looks.try_next().await? {
            plan.files += readable.len();
            plan.rows += readable.iter().filter_map(|known| known.rows).sum::<u64>();
            plan.added_files += readable.iter().filter(|known| !known.is_loaded()).count();
            missing.extend(gone);
        }
        if let Some(why) = self.obstacle(&missing, &[]) {
            return Err(Error::Refused(why));
        }
        plan.left_out.extend(missing.iter().map(|known| (known.file.url.clone(), "gone")));
        Ok(plan)
    }

    /// The newest unit whose files are all there, and the missing files that the table would need before that.
    async fn first_readable<'l>(&self, rivals: &Rivals<'l>) -> Result<(Vec<&'l Known>, Vec<&'l Known>)> {
        let mut missing = Vec::new();
        for unit in rivals {
            let mut is_whole = true;
            for &(id, known) in unit {
                let source = self.source_of(id, known).await?;
                let generation = source.generation.unwrap_or_default();
                if source.readable(generation).await?.is_none()
                    && self.loader.in_archive(&self.ledger(), &source.url, generation).await?.is_none()
                {
                    is_whole = false;
                    missing.extend(Some(known).filter(|known| is_required(known)));
                }
            }
            if is_whole {
                return Ok((unit.iter().map(|&(_, known)| known).collect(), missing));
            }
        }
        Ok((Vec::new(), missing))
    }

    /// Adds the new files under `--from` as if each were a load of its own. Under `wait_for` it only counts them.
    async fn preview_new_files(&self, loads: &mut Loads) -> Result<usize> {
        let describe = stream::iter(self.single_sources()).map(async |source| {
            let live = if self.is_new(source, loads).await? { source.live().await? } else { None };
            Result::Ok(Vec::from_iter(live.map(|object| source.file(&object))))
        });
        let new = describe.buffered(CALLS_AT_ONCE).try_concat().await?;
        if self.table().wait_for.is_some() {
            return Ok(new.len());
        }
        loads.known.extend(
            new.into_iter().map(|file| {
                (LoadId::of_generation(&file.url, file.generation), Known::new(file, None).into())
            }),
        );
        Ok(0)
    }
}
