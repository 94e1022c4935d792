//! What one clean pass over the uploads would give. It uses nothing of the loader or the ledger.

use std::collections::{BTreeMap, BTreeSet};

use super::feeds::Kind;
use super::files::{Defect, File, Record, Role};

#[derive(Clone, Debug)]
pub struct Upload {
    pub file: File,
    /// It grows from upload to upload.
    pub generation: u64,
}

pub struct Oracle<'a> {
    pub kind: Kind,
    /// One table's uploads, the oldest first.
    pub uploads: Vec<&'a Upload>,
    /// The generations that were unloaded or dismissed, or left out of a reload because they were gone.
    pub excluded: &'a BTreeSet<u64>,
    /// Whether an upload may be missed, because a later one of its name can come before it is read or retried.
    pub may_be_missed: &'a dyn Fn(&Upload) -> bool,
    /// Whether a record has ever reached the table. Only asked where the timing decides.
    pub was_written: &'a dyn Fn(&Record) -> bool,
}

impl Oracle<'_> {
    /// The ids of the table's rows, in order.
    pub fn rows(&self) -> Vec<u64> {
        let loadable: Vec<_> = self.uploads.iter().copied().filter(|upload| self.loads(upload)).collect();
        let records = |uploads: Vec<&Upload>| {
            uploads.into_iter().flat_map(|upload| self.records(upload)).map(|record| record.id).collect()
        };
        let newest_by = |key: &dyn Fn(&File) -> String| {
            records(
                loadable
                    .iter()
                    .map(|&upload| (key(&upload.file), upload))
                    .collect::<BTreeMap<_, _>>()
                    .into_values()
                    .collect(),
            )
        };
        let mut ids: Vec<u64> = match self.kind {
            Kind::Latest => newest_by(&|file| file.name.clone()),
            Kind::Replace => newest_by(&|_| String::new()),
            Kind::ReplacePartition => newest_by(&|file| file.day.to_string()),
            Kind::Merge | Kind::Changes => self.merged(&loadable),
            Kind::Folders => records(loadable.into_iter().filter(|upload| self.has_marker(upload)).collect()),
            Kind::Snapshots => records(self.snapshot()),
            _ => records(loadable),
        };
        ids.sort_unstable();
        if self.kind == Kind::ByContent {
            ids.dedup();
        }
        ids
    }

    fn is_data(&self, upload: &Upload) -> bool {
        upload.file.role == Role::Data && !self.excluded.contains(&upload.generation)
    }

    fn is_rejected(&self, upload: &Upload) -> bool {
        match upload.file.defect {
            Defect::Poison => true,
            Defect::BadValue => self.kind != Kind::Tolerant,
            Defect::Blank => self.kind.replaces() && self.kind != Kind::Snapshots,
            Defect::None | Defect::NewKey => false,
        }
    }

    fn loads(&self, upload: &Upload) -> bool {
        let records = &upload.file.records;
        let was_read =
            !(self.may_be_missed)(upload) || records.is_empty() || records.iter().any(self.was_written);
        self.is_data(upload) && !self.is_rejected(upload) && was_read
    }

    fn records<'u>(&self, upload: &'u Upload) -> Vec<&'u Record> {
        let records = &upload.file.records;
        let good = &records[..records.len() - usize::from(upload.file.defect == Defect::BadValue)];
        good.iter().filter(|record| !(self.may_be_missed)(upload) || (self.was_written)(record)).collect()
    }

    fn merged(&self, uploads: &[&Upload]) -> Vec<u64> {
        let has_changes = self.kind == Kind::Changes;
        let mut winners = BTreeMap::<u8, &Record>::new();
        for record in uploads.iter().flat_map(|upload| self.records(upload)) {
            let winner = winners.entry(record.key).or_insert(record);
            if !has_changes || record.seq >= winner.seq {
                *winner = record;
            }
        }
        winners.values().filter(|record| !(has_changes && record.is_delete)).map(|record| record.id).collect()
    }

    fn has_marker(&self, part: &Upload) -> bool {
        let marks =
            |marker: &&Upload| marker.file.role == Role::Marker && marker.file.folder() == part.file.folder();
        self.uploads.iter().copied().filter(marks).any(|marker| marker.generation > part.generation)
    }

    fn snapshot(&self) -> Vec<&Upload> {
        let markers = self.uploads.iter().rev().filter(|upload| upload.file.role == Role::Marker);
        let mut snapshots = markers.map(|marker| {
            let is_part = |upload: &&Upload| {
                upload.generation < marker.generation && upload.file.folder() == marker.file.folder()
            };
            self.uploads
                .iter()
                .copied()
                .filter(is_part)
                .filter(|upload| self.is_data(upload))
                .collect::<Vec<_>>()
        });
        let loads = |parts: &Vec<&Upload>| {
            !parts.iter().any(|part| self.is_rejected(part))
                && parts.iter().any(|part| part.file.defect != Defect::Blank)
        };
        snapshots.find(loads).unwrap_or_default()
    }
}
