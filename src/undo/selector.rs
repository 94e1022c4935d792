//! The files that an argument such as `gs://inbox/orders/` names.

use std::path::Path;

use globset::GlobMatcher;

use crate::ledger::{File, FileKey};

#[derive(Clone, Debug)]
pub struct Selector {
    /// The URL, or the start of URLs, in each spelling that a ledger may know.
    pub urls: Vec<String>,
    pub is_prefix: bool,
    /// What the rest of a URL must match, after the prefix.
    pub glob: Option<GlobMatcher>,
    /// Only this upload of the object.
    pub generation: Option<u64>,
}

impl Selector {
    pub fn matches(&self, file: &File) -> bool {
        // The empty prefix is the folder that local files are known from, and has only those below it.
        let is_below = |prefix: &String| {
            let rest = file.url.strip_prefix(prefix);
            rest.is_some_and(|rest| self.glob.as_ref().is_none_or(|glob| glob.is_match(rest)))
                && !(prefix.is_empty() && Path::new(&file.url).is_absolute())
        };
        let is_named =
            if self.is_prefix { self.urls.iter().any(is_below) } else { self.urls.contains(&file.url) };
        is_named && self.generation.is_none_or(|generation| generation == file.generation)
    }

    /// The files that these selectors name, or `None` if one of them is a prefix.
    pub fn keys(selectors: &[Self]) -> Option<Vec<FileKey>> {
        let urls = selectors.iter().flat_map(|selector| &selector.urls);
        selectors
            .iter()
            .all(|selector| !selector.is_prefix)
            .then(|| urls.map(|url| FileKey::of_url(url)).collect())
    }
}
