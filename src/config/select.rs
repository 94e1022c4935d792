//! Which of the files that match a table are data: `skip` and `wait_for`.

use std::sync::LazyLock;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use regex::Regex;

use super::error::quoted;

/// The markers and work files that are skipped unless a table has `skip`. A name that merely
/// starts with `_` or `.` can be data.
#[rustfmt::skip]
pub const DEFAULT_SKIP: &[&str] = &[
    // Hadoop, Spark, Hive and Databricks
    "_SUCCESS", "_temporary", ".*.crc", "_metadata", "_common_metadata", "_spark_metadata", "_delta_log",
    "_started_[0-9]*", "_committed_[0-9]*", "_committed_vacuum*", ".spark-staging-*", ".hive-staging*",
    "*._COPYING_", "*_$folder$",
    // Beam and Flink
    ".temp-beam*", "beam-temp-*", "temp-beam-*", ".*.inprogress*", "_*.in-progress", "_*.pending",
    // gcloud and gsutil
    "**/tmp/parallel_composite_uploads/**", "*.gstmp",
    // SFTP clients and browsers
    "*.filepart", "*.part", "*.partial", "*.tmp", "*.crdownload", "*.download",
    // Editors and file managers
    "*~", ".*.sw[a-p]", ".#*", "#*#", "~$*", ".~lock.*", "._*", ".DS_Store", "Thumbs.db", "desktop.ini",
];

/// Globs on names. One without a `/` matches a file or a folder of that name at any depth.
#[derive(Clone)]
pub struct NamePatterns {
    written: Vec<String>,
    set: GlobSet,
}

impl NamePatterns {
    pub fn new(written: Vec<String>) -> Result<Self, globset::Error> {
        let mut set = GlobSetBuilder::new();
        for text in &written {
            let pattern = if text.contains('/') { text.clone() } else { format!("**/{text}") };
            set.add(GlobBuilder::new(&pattern).literal_separator(true).backslash_escape(true).build()?);
        }
        Ok(Self { set: set.build()?, written })
    }

    pub fn default_skip() -> Self {
        static DEFAULT: LazyLock<NamePatterns> = LazyLock::new(|| {
            NamePatterns::new(DEFAULT_SKIP.iter().map(|&text| text.into()).collect())
                .expect("the globs are valid")
        });
        DEFAULT.clone()
    }

    /// The first glob that matches the object `name`, or a folder that it is in.
    pub fn find(&self, name: &str) -> Option<&str> {
        let folders = name.match_indices('/').map(|(end, _)| &name[..end]);
        let index =
            [name].into_iter().chain(folders).find_map(|path| self.set.matches(path).first().copied())?;
        Some(&self.written[index])
    }
}

/// Shows only what was written, so that equal patterns look the same.
impl std::fmt::Debug for NamePatterns {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.written.fmt(f)
    }
}

/// The name of the file that says that its folder is complete.
#[derive(Clone, Debug)]
pub struct WaitFor(NamePatterns);

impl WaitFor {
    /// `glob` has no `/`.
    pub fn new(glob: &str) -> Result<Self, globset::Error> {
        NamePatterns::new(vec![glob.into()]).map(Self)
    }

    pub fn text(&self) -> &str {
        &self.0.written[0]
    }

    /// The marker's name, unless it is a glob.
    pub fn literal(&self) -> Option<&str> {
        Some(self.text()).filter(|text| !text.contains(['*', '?', '[', '{', '\\']))
    }

    pub fn matches(&self, object_name: &str) -> bool {
        self.0.set.is_match(object_name)
    }
}

impl super::Table {
    /// Why the object of this name is no data, if `skip` or `wait_for` says so.
    pub fn skips(&self, name: &str) -> Option<String> {
        if self.wait_for.as_ref().is_some_and(|marker| marker.matches(name)) {
            return Some("it is the marker that `wait_for` names".into());
        }
        let glob = quoted(self.skip.find(name)?);
        Some(format!("its name matches {glob}, which marks it as no data; set `skip` to load such files"))
    }

    /// The partition that this object replaces, if any. The error says why its name rules out loading it.
    pub fn check_name(&self, name: &str) -> Result<Option<String>, String> {
        static PART: LazyLock<Regex> = LazyLock::new(|| {
            let later_part = r"(?:^|[._-])part-(?:[mr]-)?(?:0[0-9]{3}[1-9]|0[0-9]{2}[1-9][0-9]|0[0-9][1-9][0-9]{2}|0[1-9][0-9]{3})(?:[^0-9]|$)";
            let shard = r"-[0-9]{4,}-of-0*(?:[2-9]|[1-9][0-9]+)(?:[^0-9]|$)";
            Regex::new(&format!("{later_part}|{shard}")).expect("the expression is valid")
        });
        let replaces_alone = matches!(self.write, super::Write::Replace { .. }) && self.wait_for.is_none();
        if replaces_alone && PART.is_match(name.rsplit('/').next().unwrap_or(name)) {
            return Err("its name shows that it is one of several parts, and under `write: replace` each part would \
                        replace the others; set `wait_for: _SUCCESS`, or the name of the file that marks the export as complete"
                .into());
        }
        self.partition_of(name)
    }
}
