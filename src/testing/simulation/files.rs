//! The files that a seed uploads.

use fastrand::Rng;
use jiff::ToSpan;
use jiff::civil::date;

use super::feeds::{Kind, table_name};
use super::statements::UNMERGEABLE;
use super::warehouse::POISON;

/// What is wrong with a file's last row, or with the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    None,
    /// It has a key that only the newer revision knows.
    NewKey,
    BadValue,
    /// Only the warehouse refuses it.
    Poison,
    /// The file has no bytes.
    Blank,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Data,
    /// `_SUCCESS`.
    Marker,
    /// A file that is being written.
    Work,
    /// A file below `test/`.
    Test,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// No two records have the same, unless their files are copies.
    pub id: u64,
    pub key: u8,
    pub seq: u8,
    pub is_delete: bool,
    pub line: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct File {
    pub table: usize,
    pub name: String,
    pub role: Role,
    pub defect: Defect,
    pub day: u8,
    pub records: Vec<Record>,
}

impl File {
    pub fn content(&self) -> String {
        self.records.iter().map(|record| format!("{}\n", record.line)).collect()
    }

    pub fn folder(&self) -> &str {
        &self.name[..=self.name.rfind('/').unwrap()]
    }
}

/// Makes the files of one table.
pub struct Files {
    table: usize,
    kind: Kind,
    rng: Rng,
    next_id: u64,
    data: Vec<File>,
    /// Whether files must mean the same to every kind of feed.
    is_simple: bool,
}

impl Files {
    pub fn new(table: usize, kind: Kind, rng: Rng) -> Self {
        Self { table, kind, rng, next_id: 0, data: Vec::new(), is_simple: false }
    }

    pub fn keep_simple(&mut self) {
        self.is_simple = true;
    }

    /// Lists of files. Those of one list are uploaded in its order, and the lists side by side.
    pub fn some(&mut self, most: usize, reuses_names: bool) -> Vec<Vec<File>> {
        let count = self.rng.usize(1..=if self.kind.waits() { most.div_ceil(3) } else { most });
        (0..count)
            .map(|_| if self.kind.waits() { self.export() } else { vec![self.single(reuses_names)] })
            .collect()
    }

    /// A file without a defect under a new name, with its marker if it needs one.
    pub fn sound(&mut self) -> Vec<File> {
        let folder = self.folder(0);
        let file = self.file(format!("{folder}a.json"), 0, Defect::None);
        [file].into_iter().chain(self.kind.waits().then(|| self.marker(&folder))).collect()
    }

    fn folder(&self, day: u8) -> String {
        format!("{}/{}/{}/", table_name(self.table), date(1970, 1, 1) + i64::from(day).days(), self.next_id)
    }

    fn single(&mut self, reuses_names: bool) -> File {
        let (day, defect) = (self.rng.u8(..3), self.defect());
        let folder = self.folder(day);
        let mut file = match self.rng.u8(..16) {
            0 => return self.marker(&folder),
            1 => return self.work_file(&folder),
            2 => {
                let name =
                    format!("{}/test/{}", table_name(self.table), self.folder(day)[3..].replace('/', "_"));
                return File { role: Role::Test, ..self.file(name, day, Defect::None) };
            }
            _ => self.file(format!("{folder}a.json"), day, defect),
        };
        // An earlier name again, with the same bytes or with others.
        if let Some(earlier) =
            self.rng.choice(&self.data).filter(|_| reuses_names && self.rng.u8(..3) == 0).cloned()
        {
            let repeats = matches!(self.kind, Kind::ByContent | Kind::Latest | Kind::Replace | Kind::Merge);
            file = if repeats && self.rng.bool() {
                earlier
            } else {
                self.file(earlier.name, earlier.day, defect)
            };
        }
        self.data.push(file.clone());
        file
    }

    /// The parts of a folder and its marker. Some never get one, and some get another part and the marker again.
    fn export(&mut self) -> Vec<File> {
        let folder = self.folder(0);
        let mut files = vec![self.work_file(&folder)];
        for part in 0..self.rng.u8(1..=3) {
            let defect = if self.rng.bool() { self.defect() } else { Defect::None };
            files.push(self.file(format!("{folder}part-0000{part}.json"), 0, defect));
        }
        if self.rng.u8(..6) > 0 {
            files.push(self.marker(&folder));
            if self.rng.u8(..4) == 0 {
                files.extend([
                    self.file(format!("{folder}part-00009.json"), 0, Defect::None),
                    self.marker(&folder),
                ]);
            }
        }
        files
    }

    fn marker(&mut self, folder: &str) -> File {
        File { role: Role::Marker, ..self.file(format!("{folder}_SUCCESS"), 0, Defect::Blank) }
    }

    fn work_file(&mut self, folder: &str) -> File {
        let name = ["_temporary/0/part-00000.json", "a.json.tmp", ".temp-beam-1/a"][self.rng.usize(..3)];
        File { role: Role::Work, ..self.file(format!("{folder}{name}"), 0, Defect::None) }
    }

    fn defect(&mut self) -> Defect {
        match self.rng.u8(..14) {
            _ if self.is_simple => Defect::None,
            0 => Defect::Poison,
            _ if self.kind == Kind::Native => Defect::None,
            1 => Defect::BadValue,
            2 => Defect::Blank,
            3..=5 => Defect::NewKey,
            _ => Defect::None,
        }
    }

    fn file(&mut self, name: String, day: u8, defect: Defect) -> File {
        let (first, count) = (self.next_id, if defect == Defect::Blank { 0 } else { self.rng.u64(1..4) });
        self.next_id += 10;
        let poison = if self.kind.merges() && self.rng.bool() { UNMERGEABLE } else { POISON };
        let record = |id: u64| {
            let (key, seq, is_delete) = (self.rng.u8(..5), self.rng.u8(..4), self.rng.u8(..4) == 0);
            let last = match if id + 1 == first + count { defect } else { Defect::None } {
                Defect::NewKey => r#""extra":true"#.into(),
                Defect::BadValue => r#""n":"one""#.into(),
                Defect::Poison => format!(r#""s":"{poison}""#),
                Defect::None | Defect::Blank => r#""n":1"#.into(),
            };
            let day = date(1970, 1, 1) + i64::from(day).days();
            let line =
                format!(r#"{{"id":{id},"k":{key},"seq":{seq},"gone":{is_delete},"day":"{day}",{last}}}"#);
            Record { id, key, seq, is_delete, line }
        };
        File {
            table: self.table,
            name,
            role: Role::Data,
            defect,
            day,
            records: (first..first + count).map(record).collect(),
        }
    }
}
