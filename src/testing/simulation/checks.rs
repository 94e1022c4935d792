//! The promises, as assertions about the world.

use std::collections::BTreeSet;

use super::feeds::Kind;
use super::files::{Defect, Record, Role};
use super::oracle::{Oracle, Upload};
use super::world::{World, row_key};
use crate::loader::{OutcomeKind, Report};
use crate::schema::TableId;

/// What a run has done to one table, beyond uploading to it.
#[derive(Clone, Debug)]
pub struct TableState {
    pub id: TableId,
    pub kind: Kind,
    /// Whether a reload has changed its kind.
    pub has_changed_kind: bool,
    pub excluded: BTreeSet<u64>,
    /// The generations that were unloaded, whose bad rows must be gone too.
    pub unloaded: BTreeSet<u64>,
}

pub struct Checks<'a> {
    pub table: &'a TableState,
    pub world: &'a World,
    /// The table's uploads, the oldest first.
    pub uploads: Vec<&'a Upload>,
}

impl Checks<'_> {
    fn was_written(&self, record: &Record) -> bool {
        self.world.tables.written.contains_key(&(self.table.id.clone(), record.id.to_string()))
    }

    fn is_in_rejects(&self, record: &Record) -> bool {
        self.world.tables.written.contains_key(&(self.table.id.rejects(), record.line.clone()))
    }

    fn of_same_name<'s>(&'s self, upload: &'s Upload) -> impl Iterator<Item = &'s Upload> {
        self.uploads
            .iter()
            .copied()
            .filter(move |other| other.file.name == upload.file.name && other.generation != upload.generation)
    }

    pub fn is_overwritten(&self, upload: &Upload) -> bool {
        self.of_same_name(upload).any(|other| other.generation > upload.generation)
    }

    /// What an acknowledgement says holds when it is given.
    pub fn acknowledged(&self, upload: &Upload, report: &Report) {
        let (file, kind) = (&upload.file, self.table.kind);
        let is_sound = match report.outcome {
            _ if file.role != Role::Data => true,
            OutcomeKind::Loaded | OutcomeKind::AlreadyLoaded => {
                file.records.iter().all(|record| self.was_written(record) || self.is_in_rejects(record))
                    || (kind == Kind::ByName && self.of_same_name(upload).next().is_some())
                    // A reload takes over the bad rows, and puts them in the rejects table as its last step.
                    || (report.bad_rows > 0 && self.world.tables.copies.contains(&self.table.id))
            }
            // A snapshot is rejected as a whole if the warehouse does not name the part, or if it is empty.
            OutcomeKind::Rejected => file.defect != Defect::None || kind == Kind::Snapshots,
            OutcomeKind::Superseded => {
                self.is_overwritten(upload) || kind.replaces() || self.table.has_changed_kind
            }
            OutcomeKind::Waiting => kind.waits(),
            // That it loads is checked at the end of the phase.
            OutcomeKind::Held => true,
            OutcomeKind::Unloaded | OutcomeKind::Dismissed => {
                self.table.excluded.contains(&upload.generation)
            }
            _ => false,
        };
        assert!(is_sound, "{report:?} is no true answer about {upload:?}");
    }

    /// Once every event is acknowledged and every rejection retried, the table is what one clean pass would give.
    pub fn contents(&self) {
        let TableState { id, kind, has_changed_kind, excluded, unloaded } = self.table;
        let may_be_missed = |upload: &Upload| {
            let is_retried = upload.file.defect != Defect::None
                && !(kind.merges() || kind.replaces() || *kind == Kind::Latest);
            let is_uncertain = !self.world.objects.keeps_versions || is_retried || *has_changed_kind;
            (self.is_overwritten(upload) && is_uncertain)
                || (*kind == Kind::ByName && self.of_same_name(upload).next().is_some())
        };
        let was_written = |record: &Record| self.was_written(record);
        // The rows do not tell whether an upload was read if it has none, or an earlier one has the same, so both are right.
        let is_copy = |upload: &Upload| {
            self.of_same_name(upload)
                .any(|other| other.generation < upload.generation && other.file == upload.file)
        };
        let unsure: Vec<_> = self
            .uploads
            .iter()
            .filter(|upload| may_be_missed(upload) && (upload.file.records.is_empty() || is_copy(upload)))
            .collect();
        let oracle = |missed: usize| {
            let missed = unsure.iter().enumerate().filter(|(index, _)| missed >> index & 1 == 1);
            let excluded =
                &missed.map(|(_, upload)| upload.generation).chain(excluded.iter().copied()).collect();
            let (kind, uploads) = (*kind, self.uploads.clone());
            Oracle { kind, uploads, excluded, may_be_missed: &may_be_missed, was_written: &was_written }
                .rows()
        };
        let rows = |id: &TableId| {
            self.world
                .tables
                .live
                .get(id)
                .map(|table| table.rows.iter().map(row_key).collect::<Vec<_>>())
                .unwrap_or_default()
        };
        let mut found: Vec<u64> = rows(id).iter().map(|id| id.parse().unwrap()).collect();
        found.sort_unstable();
        assert_eq!(
            found,
            (0..1 << unsure.len()).map(oracle).find(|right| *right == found).unwrap_or_else(|| oracle(0)),
            "the rows of {:?}, whose uploads are\n{}",
            self.table,
            self.listing()
        );

        if *kind == Kind::ByName {
            self.one_upload_of_each_name();
        }
        let rejects = rows(&id.rejects());
        for upload in self.uploads.iter().filter(|upload| upload.file.role == Role::Data) {
            let Some(last) = upload.file.records.last() else { continue };
            let times = rejects.iter().filter(|&line| *line == last.line).count();
            let is_kept = *kind == Kind::Tolerant && upload.file.defect == Defect::BadValue;
            let expected = match () {
                () if unloaded.contains(&upload.generation) => 0..=0,
                () if is_kept && !may_be_missed(upload) && !excluded.contains(&upload.generation) => 1..=1,
                () => 0..=1,
            };
            assert!(expected.contains(&times), "{} is in the rejects table {times} times", last.line);
        }
    }

    fn one_upload_of_each_name(&self) {
        for upload in self
            .uploads
            .iter()
            .filter(|upload| upload.file.role == Role::Data && !self.is_overwritten(upload))
        {
            let all: Vec<_> = self.of_same_name(upload).chain([*upload]).collect();
            let loaded = all
                .iter()
                .filter(|other| !self.table.excluded.contains(&other.generation))
                .filter(|other| other.file.records.iter().any(|record| self.was_written(record)))
                .count();
            let may_be_none = matches!(upload.file.defect, Defect::BadValue | Defect::Poison)
                || all.iter().any(|other| {
                    other.file.defect == Defect::Blank || self.table.excluded.contains(&other.generation)
                });
            assert!(
                loaded == 1 || (loaded == 0 && may_be_none),
                "{loaded} uploads of {} loaded",
                upload.file.name
            );
        }
    }

    fn listing(&self) -> String {
        let line = |Upload { file, generation }: &&Upload| {
            let records: Vec<_> = file
                .records
                .iter()
                .map(|record| (record.id, record.key, record.seq, record.is_delete))
                .collect();
            format!("{generation} {} {:?} {records:?}\n", file.name, file.defect)
        };
        self.uploads.iter().map(line).collect()
    }

    /// A day after the last fault, one more load has left nothing behind.
    pub fn tidy(&self) {
        let folder = |name| format!("/{}/{name}/", self.table.id);
        // A snapshot that is held back stays staged until a newer one has loaded.
        let is_litter = |url: &&String| {
            ["pending", "rows", "work"].iter().any(|name| url.contains(&folder(name)))
                && !url.ends_with("/empty")
        };
        assert_eq!(self.world.objects.live.keys().find(is_litter), None, "an object was left behind");
        let is_temporary =
            |id: &TableId| id.name.starts_with("_bqloader_merge") || id.name.contains("__before_");
        for (id, table) in self.world.tables.live.iter().filter(|(id, _)| is_temporary(id)) {
            assert!(table.expires.is_some(), "the temporary table {id} stays for ever");
        }
    }
}
