//! The file that an argument of `status` or `retry` names.

use std::path::Path;

use super::{Result, files, sources};
use crate::backend::Backend;
use crate::catalog::Feeds;
use crate::ledger::FileKey;
use crate::store::parse_url;

/// A file as a person names it.
pub struct Subject {
    /// What a ledger may know it by.
    pub keys: Vec<FileKey>,
    pub shown: String,
    /// The name that tables are matched against.
    pub name: String,
}

impl Subject {
    pub fn new(text: &str, backend: &Backend, feeds: &Feeds) -> Result<Self> {
        sources::check_url(text, backend)?;
        Ok(Self::find(text, backend, feeds))
    }

    fn find(text: &str, backend: &Backend, feeds: &Feeds) -> Self {
        let named = |key, name: &str| Self { keys: vec![key], shown: text.into(), name: name.into() };
        let name = match parse_url(text) {
            Some((_, name)) if !backend.is_local() => return named(FileKey::of_url(text), name),
            Some((_, name)) => name,
            None => text,
        };
        let settings = backend.settings();
        if !backend.is_local() && !Path::new(name).is_absolute() {
            return named(FileKey::of_name(name), name);
        }
        let paths = [settings.bucket_dir.clone().unwrap_or_default().join(name), name.into()];
        match paths
            .iter()
            .filter(|path| path.is_file())
            .find_map(|path| files::find(path, settings).ok()?.pop())
        {
            Some(file) => {
                let keys = backend.spellings(&file.path).iter().map(|url| FileKey::of_url(url)).collect();
                Self { keys, shown: text.into(), name: file.name(feeds, settings) }
            }
            None => named(FileKey::of_name(name.rsplit('/').next().unwrap_or(name)), name),
        }
    }
}
