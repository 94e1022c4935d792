//! What BigQuery in memory does for a job that is no load.

use std::collections::BTreeMap;

use serde_json::Value;

use super::world::{Row, World, failure};
use crate::schema::{MergeKeys, SOURCE_OBJECT, TableId};
use crate::warehouse::{Delete, Failure, FailureKind, Merge, Supersede, Versions};

/// A value that a load job accepts and a MERGE refuses.
pub const UNMERGEABLE: &str = "unmergeable";

type Ending<T = ()> = Result<T, Failure>;

/// A value as a query gives it.
pub fn text(row: &Row, column: &str) -> Option<String> {
    row.get(column).map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned))
}

fn key(merge: &Merge, row: &Row) -> Vec<Option<String>> {
    merge.keys.primary_key.iter().map(|name| text(row, name)).collect()
}

fn order_by(merge: &Merge, row: &Row) -> Option<i64> {
    row.get(merge.keys.order_by.as_ref()?)?.as_i64()
}

fn version(merge: &Merge, row: &Row) -> (Option<i64>, Option<String>, Option<i64>) {
    (order_by(merge, row), text(row, MergeKeys::FILE_ORDER), row[MergeKeys::ROW_ORDER].as_i64())
}

fn is_delete(merge: &Merge, row: &Row) -> bool {
    merge.keys.delete_marker.as_ref().is_some_and(|marker| row.get(marker) == Some(&Value::Bool(true)))
}

impl World {
    fn rows(&mut self, id: &TableId) -> Ending<&mut Vec<Row>> {
        self.tables
            .live
            .get_mut(id)
            .map(|table| &mut table.rows)
            .ok_or_else(|| failure(FailureKind::NotFound, "no such table"))
    }

    fn staged(&mut self, id: &TableId) -> Ending<Vec<Row>> {
        if self.tables.live.get(id).is_some_and(|table| table.expires.is_none()) {
            self.tables.violations.push("a temporary table would outlast a crash".into());
        }
        self.rows(id).cloned()
    }

    /// The last staged row of each key, unless that is older than the key's version.
    fn winners(&mut self, merge: &Merge) -> Ending<Vec<Row>> {
        let mut staged = self.staged(&merge.source)?;
        staged.sort_by_key(|row| version(merge, row));
        let mut winners: BTreeMap<_, _> = staged.into_iter().map(|row| (key(merge, &row), row)).collect();
        if let Some(versions) = &merge.versions {
            for known in self.rows(&versions.table)?.iter() {
                winners.retain(|its_key, row| {
                    *its_key != key(merge, known) || version(merge, row) >= version(merge, known)
                });
            }
        }
        Ok(winners.into_values().collect())
    }

    pub(super) fn merge(&mut self, merge: &Merge) -> Ending {
        let staged = self.staged(&merge.source)?;
        if self.tables.refuses_merges && !staged.is_empty() {
            return Err(failure(FailureKind::Transient, "Could not serialize access"));
        }
        if staged.iter().flat_map(Row::values).any(|value| value == UNMERGEABLE) {
            return Err(failure(FailureKind::Invalid, "a value that the table refuses"));
        }
        if let Some(Versions { table, floor: Some(floor) }) = &merge.versions {
            for mut row in self.rows(&merge.target)?.clone() {
                let versions = self.rows(table)?;
                if versions.iter().all(|known| key(merge, known) != key(merge, &row)) {
                    row.extend([
                        (MergeKeys::FILE_ORDER.into(), floor.clone().into()),
                        (MergeKeys::ROW_ORDER.into(), (-1).into()),
                    ]);
                    versions.push(row);
                }
            }
        }
        let winners = self.winners(merge)?;
        self.count_written(&merge.target, &merge.fields, &staged)?;
        let rows = self.rows(&merge.target)?;
        for new in winners {
            rows.retain(|old| {
                key(merge, old) != key(merge, &new) || order_by(merge, old) > order_by(merge, &new)
            });
            if !is_delete(merge, &new) && rows.iter().all(|old| key(merge, old) != key(merge, &new)) {
                rows.push(new);
            }
        }
        Ok(())
    }

    pub(super) fn raise_versions(&mut self, merge: &Merge, versions: &Versions) -> Ending {
        for mut new in self.winners(merge)? {
            new.insert(MergeKeys::DELETED.into(), is_delete(merge, &new).into());
            let rows = self.rows(&versions.table)?;
            rows.retain(|old| key(merge, old) != key(merge, &new));
            rows.push(new);
        }
        Ok(())
    }

    pub(super) fn supersede(&mut self, job: &Supersede) -> Ending {
        let staged = self.staged(&job.source)?;
        self.count_written(&job.target, &job.fields, &staged)?;
        let rows = self.rows(&job.target)?;
        rows.retain(|row| text(row, SOURCE_OBJECT).is_none_or(|object| !job.objects.contains(&object)));
        rows.extend(staged);
        Ok(())
    }

    pub(super) fn delete(&mut self, job: &Delete) -> Ending {
        let is_named = |row: &Row| {
            job.uploads.iter().any(|(url, generation)| {
                job.columns.map(|name| text(row, name)) == [Some(url.clone()), Some(generation.to_string())]
            })
        };
        self.rows(&job.table).map(|rows| rows.retain(|row| !is_named(row)))
    }

    pub(super) fn copy(&mut self, source: &TableId, target: &TableId) -> Ending {
        let rows = self.rows(source)?.clone();
        let mut spec = self.tables.live[source].spec.clone();
        if let Some(old) = self.tables.live.get(target).map(|table| &table.spec.layout) {
            if (&old.partitioning, &old.cluster_by) != (&spec.layout.partitioning, &spec.layout.cluster_by) {
                return Err(failure(FailureKind::Invalid, "incompatible table partitioning specification"));
            }
            spec.layout = old.clone();
        } else {
            spec.layout.labels.clear();
        }
        // What was loaded into a table that a reload built has now reached the table itself.
        let written: Vec<_> = self
            .tables
            .written
            .keys()
            .filter(|(table, _)| table == source)
            .map(|(_, key)| key.clone())
            .collect();
        for key in written {
            self.tables.written.entry((target.clone(), key)).or_insert(1);
        }
        self.tables.copies.push(target.clone());
        self.create(target, spec, rows);
        Ok(())
    }
}
