//! Which pending files share the next job, and what that job is.

use std::collections::{BTreeMap, BTreeSet};

use crate::ledger::head::{Batch, Head, JobKind, JobPlan, MergePlan, Pending, Search, Work};
use crate::ledger::schema_sync::Specs;
use crate::ledger::{File, Method, StagedRows, WriteSpec};
use crate::schema::{Field, Partitioning, TableId};
use crate::warehouse::{JobRef, LiveTable, SourceFormat};

/// BigQuery's limit on the sources of one load job.
pub const MOST_FILES: usize = 10_000;

/// The failures in a row from which a fault that should have passed is in doubt.
const PERSISTENT: u32 = 4;

/// A pending file that needs a job.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub file: &'a Pending,
    pub rows: &'a StagedRows,
    pub spec: &'a WriteSpec,
}

impl<'a> Candidate<'a> {
    pub fn new(file: &'a Pending, specs: &'a Specs) -> Option<Self> {
        let rows = file.marker.rows.as_ref()?;
        Some(Self { file, rows, spec: specs.get(&rows.spec)? })
    }

    fn is_written_like(&self, other: &Self) -> bool {
        match (&self.spec.method, &other.spec.method) {
            (Method::Append, Method::Append) => self.rows.format == other.rows.format,
            (one, another) if one.replaces() && another.replaces() => {
                self.rows.replaces == other.rows.replaces
            }
            // A merge writes the columns of its spec, and would blank them for rows of another.
            _ => self.rows.spec == other.rows.spec,
        }
    }
}

/// The search for a bad file, unless none of its suspects waits any more.
pub fn open_search<'a>(head: &'a Head, waiting: &[&Pending]) -> Option<&'a Search> {
    let ids: BTreeSet<_> = waiting.iter().map(|file| &file.id).collect();
    head.search.as_ref().filter(|search| search.suspects.iter().any(|id| ids.contains(id)))
}

/// The files of a group that would replace the rows of the newer file `newest`.
pub fn outdated(group: &[Candidate<'_>], newest: Option<&File>) -> Vec<Pending> {
    let newest = newest.map(File::upload_order);
    owned(group.iter().filter(|file| Some(file.file.marker.file.upload_order()) < newest))
}

/// The batch that loads `files` by `plan`, or that first tests the table if a search calls for that.
pub fn batch(files: &[Candidate<'_>], mut plan: JobPlan, search: Option<&Search>) -> Batch {
    let work = if search.is_some_and(|search| !search.table_works) {
        plan.format = SourceFormat::Ndjson;
        if let JobKind::Replace { .. } = plan.kind {
            plan.kind = JobKind::Append;
        }
        Work::Control(plan)
    } else {
        Work::Load(plan)
    };
    Batch { files: owned(files), work }
}

pub fn owned<'a>(candidates: impl IntoIterator<Item = &'a Candidate<'a>>) -> Vec<Pending> {
    candidates.into_iter().map(|candidate| candidate.file.clone()).collect()
}

/// The files that are written the way the oldest one is, the oldest first.
pub fn group(mut candidates: Vec<Candidate<'_>>) -> Vec<Candidate<'_>> {
    candidates.sort_by_key(|candidate| candidate.file.marker.file.upload_order());
    if let Some(&first) = candidates.first() {
        // A merge must not pass over a file, which would later overwrite the rows of newer ones.
        if let Method::Merge { .. } = first.spec.method {
            candidates.truncate(
                candidates.iter().take_while(|candidate| candidate.is_written_like(&first)).count(),
            );
        }
        candidates.retain(|candidate| candidate.is_written_like(&first));
    }
    candidates
}

/// As many files of a group as fit in one job, after so many `failures` in a row.
pub fn fill<'a>(mut group: Vec<Candidate<'a>>, search: Option<&Search>, failures: u32) -> Vec<Candidate<'a>> {
    if group.first().is_some_and(|first| first.spec.method.replaces()) {
        return Vec::from_iter(group.pop());
    }
    if search.is_some_and(|search| search.table_works) {
        group.truncate(group.len().div_ceil(2));
    } else if failures >= PERSISTENT && group.len() > 1 && group[0].spec.method == Method::Append {
        // One file may be what makes BigQuery stumble. Each half is tried separately, so the others load.
        let newer = group.split_off(group.len() / 2);
        if failures.is_multiple_of(2) {
            group = newer;
        }
    }
    let mut partitions = BTreeSet::new();
    let fitting = group.iter().take(MOST_FILES).take_while(|candidate| {
        partitions.extend(candidate.rows.partitions.iter().flat_map(|&(first, last)| first..=last));
        partitions.len() <= Partitioning::MOST_PER_JOB
    });
    let fitting = fitting.count().max(1);
    group.truncate(fitting);
    group
}

/// The job that writes `files`, which are a group and not empty. `name` must be fresh.
pub fn plan(table: &TableId, live: &LiveTable, files: &[Candidate<'_>], name: &str) -> JobPlan {
    let first = files[0];
    let specs: BTreeMap<_, _> = files.iter().map(|file| (&file.rows.spec, file.spec)).collect();
    let declared: BTreeSet<_> =
        specs.values().flat_map(|spec| &spec.spec.fields).map(|field| field.name.to_lowercase()).collect();
    let is_declared = |field: &Field| declared.contains(&field.name.to_lowercase());

    // The job names the live table's columns, which fit the rows of every revision. It leaves out
    // other people's columns that have a default, since only then does the default apply.
    let mut fields = live.spec.fields.clone();
    fields.retain(|field| field.default_expression.is_none() || is_declared(field));
    let kind = match &first.spec.method {
        Method::Append => JobKind::Append,
        Method::Replace | Method::ReplacePartition => {
            JobKind::Replace { partition: first.rows.replaces.clone() }
        }
        Method::Merge { keys, kept, scratch_dataset } => {
            fields.retain(|field| is_declared(field) && !kept.iter().any(|name| field.is_named(name)));
            let layout = &live.spec.layout;
            let dataset = scratch_dataset.as_ref().unwrap_or(&table.dataset);
            JobKind::Merge(Box::new(MergePlan {
                scratch: TableId::new(dataset, format!("_bqloader_merge_{name}")),
                keys: keys.clone(),
                filter_on: layout
                    .partitioning
                    .clone()
                    .filter(|_| layout.require_partition_filter == Some(true)),
                kms_key: layout.kms_key.clone(),
            }))
        }
    };
    let job = JobRef { id: format!("bqloader_{name}"), location: live.location.clone() };
    JobPlan { job, fields, format: first.rows.format, kind }
}
