//! The promises, as assertions about the world.

use std::collections::BTreeSet;

use super::fleet::INBOX;
use super::plot::{Defect, File, Kind};
use super::world::{Stored, World};
use crate::loader::{OutcomeKind, Report};
use crate::schema::TableId;

#[derive(Clone, Debug)]
pub struct Upload {
    pub file: File,
    pub stored: Stored,
}

pub struct Audit<'a> {
    pub kind: Kind,
    pub table: &'a TableId,
    pub world: &'a World,
    pub uploads: &'a [Upload],
}

impl Audit<'_> {
    fn times(&self, table: &TableId, key: String) -> u32 {
        self.world.tables.written.get(&(table.clone(), key)).copied().unwrap_or(0)
    }

    /// How often each of a file's rows has been written to its table.
    fn copies(&self, file: &File) -> Vec<u32> {
        file.ids.clone().map(|id| self.times(self.table, id.to_string())).collect()
    }

    fn refusals(&self, file: &File) -> Vec<u32> {
        file.lines.iter().map(|line| self.times(&self.table.rejects(), line.clone())).collect()
    }

    fn is_loaded(&self, file: &File) -> bool {
        self.copies(file).contains(&1)
    }

    fn is_live(&self, upload: &Upload) -> bool {
        let live = &self.world.objects.live[&format!("gs://{INBOX}/{}", upload.file.name)];
        live.generation == upload.stored.generation
    }

    /// The other uploads whose load counts for this one.
    fn twins<'s>(&'s self, upload: &'s Upload) -> impl Iterator<Item = &'s Upload> {
        self.uploads.iter().filter(move |other| {
            let same_load = self.kind == Kind::ByName
                || self.kind == Kind::ByContent && other.file.ids == upload.file.ids;
            same_load
                && other.file.name == upload.file.name
                && other.stored.generation != upload.stored.generation
        })
    }

    /// What an acknowledgement says holds when it is given, and for ever after.
    pub fn acknowledged(&self, upload: &Upload, report: &Report) {
        let file = &upload.file;
        let (copies, refusals) = (self.copies(file), self.refusals(file));
        let about =
            format!("{report:?} for {:?} {:?}, whose rows are there {copies:?} times", file.defect, file.ids);
        let has_loaded_twin = self.twins(upload).any(|twin| self.is_loaded(&twin.file));
        let has_no_rows =
            copies.iter().all(|&times| times == 0) || self.kind == Kind::ByContent && has_loaded_twin;
        match report.outcome {
            OutcomeKind::Loaded | OutcomeKind::AlreadyLoaded
                if self.kind == Kind::ByName && has_loaded_twin =>
            {
                assert!(has_no_rows, "a name was loaded twice: {about}");
            }
            OutcomeKind::Loaded | OutcomeKind::AlreadyLoaded => {
                let once = copies.iter().zip(&refusals).all(|(copies, refusals)| copies + refusals == 1);
                assert!(once, "not every row is there once: {about}, and refused {refusals:?} times");
            }
            OutcomeKind::Rejected => {
                assert!(file.defect != Defect::None, "a good file was rejected: {about}");
                assert!(has_no_rows, "a rejected file has rows: {about}");
            }
            OutcomeKind::Superseded => {
                assert!(!self.is_live(upload) || self.is_outdated(upload), "a file was dropped: {about}");
                assert!(has_no_rows, "a superseded file has rows: {about}");
            }
            _ => panic!("no answer to an upload: {about}"),
        }
    }

    fn is_outdated(&self, upload: &Upload) -> bool {
        let newer = self.uploads.iter().filter(|other| other.stored.created > upload.stored.created);
        let mut rivals = newer.filter(|other| other.file.partition == upload.file.partition);
        self.kind.replaces() && rivals.any(|rival| self.is_loaded(&rival.file))
    }

    /// After a retry under the newer revision, every row that it can read is there.
    pub fn retried(&self) {
        for upload in
            self.uploads.iter().filter(|upload| matches!(upload.file.defect, Defect::None | Defect::NewKey))
        {
            let excused = !self.is_live(upload) || self.is_outdated(upload);
            let copies = self.copies(&upload.file);
            let is_there = copies.iter().all(|&times| times == 1)
                || self.twins(upload).any(|twin| self.is_loaded(&twin.file));
            assert!(
                is_there || excused,
                "after a retry, the rows of {} are there {copies:?} times",
                upload.file.name
            );
        }
    }

    /// What holds at any time.
    pub fn always(&self) {
        let tables = &self.world.tables;
        assert_eq!(tables.violations, [""; 0], "a limit was broken");
        let uploaded: BTreeSet<_> = self.uploads.iter().flat_map(|upload| upload.file.ids.clone()).collect();
        for ((table, key), &times) in &tables.written {
            assert_eq!(times, 1, "the row {key} is in {table} more than once");
            let is_known = table != self.table || key.parse().is_ok_and(|id| uploaded.contains(&id));
            assert!(is_known, "the row {key} is from no file");
        }
        let created = |first: &String| {
            let upload = self.uploads.iter().find(|upload| upload.file.ids.start.to_string() == *first);
            upload.expect("a table was replaced by no file's rows").stored.created
        };
        for firsts in tables.replacements.values() {
            assert!(firsts.iter().map(created).is_sorted(), "an older file replaced a newer one: {firsts:?}");
        }
    }

    /// A day after the last fault, one more load has left nothing behind.
    pub fn tidy(&self) {
        let folders = ["pending", "rows"].map(|folder| format!("/{}/{folder}/", self.table));
        let is_litter =
            |url: &&String| folders.iter().any(|folder| url.contains(folder)) && !url.ends_with("/empty");
        assert_eq!(self.world.objects.live.keys().find(is_litter), None, "an object was left behind");
        for (id, table) in &self.world.tables.live {
            let is_wanted = id == self.table || *id == self.table.rejects();
            assert!(is_wanted || table.expires.is_some(), "the temporary table {id} stays for ever");
        }
    }
}
