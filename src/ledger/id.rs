//! The identity of a load.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::store::parse_url;

/// One attempt to load one version of one file. Each table has a ledger of its own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct LoadId {
    /// The file's key, a dot, and its version. Clones share it, since a command may hold 100,000 ids.
    load: Arc<str>,
    attempt: u32,
}

impl LoadId {
    pub fn of_generation(url: &str, generation: u64) -> Self {
        // Counted down, so that a listing starts with the newest uploads.
        Self::first(url, format!("g{:020}", u64::MAX - generation))
    }

    pub fn of_content(url: &str, sha256: &[u8]) -> Self {
        Self::first(url, format!("c{}", hex(sha256)))
    }

    pub fn of_name(url: &str) -> Self {
        Self::first(url, "any".into())
    }

    /// The load of a file as a part of the snapshot `set`. The same upload can be a part of several.
    pub fn of_part(url: &str, set: &str) -> Self {
        Self::first(url, format!("s{set}"))
    }

    pub fn is_of_name(&self) -> bool {
        self.version() == "any"
    }

    pub fn is_of_part(&self) -> bool {
        self.version().starts_with('s')
    }

    /// The generation, if this is an upload's own load and not one that several may share.
    pub fn generation(&self) -> Option<u64> {
        self.version().strip_prefix('g')?.parse().ok().map(|number: u64| u64::MAX - number)
    }

    pub fn file(&self) -> FileKey {
        FileKey(self.load.split('.').next().unwrap_or_default().into())
    }

    fn version(&self) -> &str {
        self.load.rsplit('.').next().unwrap_or_default()
    }

    pub fn attempt_number(&self) -> usize {
        self.attempt as usize
    }

    fn first(url: &str, version: String) -> Self {
        Self { load: format!("{}.{version}", FileKey::of_url(url)).into(), attempt: 0 }
    }

    #[must_use]
    pub fn first_attempt(&self) -> Self {
        Self { attempt: 0, ..self.clone() }
    }

    #[must_use]
    pub fn attempt(&self, number: usize) -> Self {
        Self { attempt: u32::try_from(number).unwrap_or(u32::MAX), ..self.clone() }
    }

    /// The id as a path below its file's folder.
    pub(super) fn as_path(&self) -> String {
        format!("{}/{}.{}", self.file(), self.version(), self.attempt)
    }
}

impl fmt::Display for LoadId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.load, self.attempt)
    }
}

impl From<LoadId> for String {
    fn from(id: LoadId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for LoadId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let parts: Vec<_> = text.split(['.', '/']).collect();
        let [file, version, attempt] = parts[..] else { return Err("a load id has three parts") };
        let attempt = attempt.parse().map_err(|_| "a load id ends in a number")?;
        Ok(Self { load: format!("{file}.{version}").into(), attempt })
    }
}

/// The start of the ids of a file's loads.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileKey(String);

impl FileKey {
    const NAME_BYTES: usize = 8;

    /// Stands for one file.
    pub fn of_url(url: &str) -> Self {
        let name =
            parse_url(url).map_or_else(|| url.rsplit(['/', '\\']).next().unwrap_or(url), |(_, name)| name);
        Self(Self::of_name(name).0 + &digest(url.as_bytes()))
    }

    /// Stands for the objects of this name in any bucket, and the local files in any folder.
    pub fn of_name(name: &str) -> Self {
        Self(hex(&Sha256::digest(name)[..Self::NAME_BYTES]))
    }

    pub(super) fn is_of_one_file(&self) -> bool {
        self.0.len() > 2 * Self::NAME_BYTES
    }
}

impl fmt::Display for FileKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A short name for any bytes: half of their SHA-256.
pub fn digest(bytes: &[u8]) -> String {
    hex(&Sha256::digest(bytes)[..16])
}

fn hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)])).collect()
}
