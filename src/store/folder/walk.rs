//! Finds files in the order of their names, and enters only the folders that can hold one that is wanted.

use std::collections::VecDeque;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use walkdir::WalkDir;

use super::FolderEntry;
use super::root::{Root, WORK_FOLDER, absent_as_none};
use crate::runtime::lock;

/// A walk over the files whose names start with a prefix. It reads each folder once.
#[derive(Debug)]
pub struct Walk {
    prefix: String,
    /// Only names after this one are wanted.
    after: String,
    /// The next name is last. A folder's name ends in `/`, so it sorts where its files belong.
    pending: Vec<String>,
    /// The files whose paths are not UTF-8, so that no object can stand for them.
    pub misnamed: Vec<PathBuf>,
}

impl Walk {
    pub fn new(root: &Root, prefix: &str, after: &str) -> io::Result<Self> {
        let start = &prefix[..prefix.rfind('/').map_or(0, |slash| slash + 1)];
        if !start.is_empty() {
            root.locate(start)?;
        }
        let mut misnamed = Vec::new();
        let pending = children(root, start, prefix, &mut misnamed)?;
        Ok(Self { prefix: prefix.into(), after: after.into(), pending, misnamed })
    }

    /// The next `limit` files, or all that are left.
    pub fn take(&mut self, root: &Root, limit: usize) -> io::Result<Vec<FolderEntry>> {
        let mut found = Vec::new();
        while found.len() < limit
            && let Some(name) = self.pending.pop()
        {
            let is_ahead = name > self.after;
            if !name.ends_with('/') && is_ahead {
                found.extend(entry(root, name)?);
            } else if name.ends_with('/') && (is_ahead || self.after.starts_with(&name)) {
                self.pending.append(&mut children(root, &name, &self.prefix, &mut self.misnamed)?);
            }
        }
        Ok(found)
    }

    pub fn is_over(&self) -> bool {
        self.pending.is_empty()
    }
}

/// The walks of the last few listings that have further pages. Without them, each page would read
/// and sort all names of a large folder again.
#[derive(Debug, Default)]
pub struct PausedWalks(Mutex<VecDeque<(String, Walk)>>);

impl PausedWalks {
    const MOST: usize = 4;

    /// Keeps a walk that has come to the file `last`, and returns the token of its next page.
    pub fn pause(&self, walk: Walk, last: &str) -> String {
        // A listing must not go on with the walk of an earlier one, which lacks the files written since.
        let token = format!("{:016x}/{last}", fastrand::u64(..));
        let mut walks = lock(&self.0);
        walks.push_front((token.clone(), walk));
        walks.truncate(Self::MOST);
        token
    }

    pub fn resume(&self, root: &Root, prefix: &str, token: &str) -> io::Result<Walk> {
        let mut walks = lock(&self.0);
        let paused = walks.iter().position(|(own, _)| own == token).and_then(|index| walks.remove(index));
        drop(walks);
        match paused {
            Some((_, walk)) => Ok(walk),
            None => Walk::new(root, prefix, token.split_once('/').map_or("", |(_, last)| last)),
        }
    }
}

/// The names in `folder` that start with `prefix`, from last to first.
pub fn children(
    root: &Root,
    folder: &str,
    prefix: &str,
    misnamed: &mut Vec<PathBuf>,
) -> io::Result<Vec<String>> {
    let path = root.path().join(folder);
    let unreadable = |error| unreadable(&path, &error);
    let mut names = Vec::new();
    for child in absent_as_none(fs::read_dir(&path)).map_err(unreadable)?.into_iter().flatten() {
        let child = child.map_err(unreadable)?;
        let file_name = child.file_name();
        let Some(kind) = absent_as_none(child.file_type()).map_err(unreadable)? else { continue };
        let name = format!("{folder}{}{}", file_name.display(), if kind.is_dir() { "/" } else { "" });
        if file_name == WORK_FOLDER || !name.starts_with(prefix) {
            continue;
        }
        match file_name.to_str() {
            Some(_) => names.push(name),
            None => add_all_below(root, Path::new(folder).join(file_name), misnamed)?,
        }
    }
    names.sort_unstable_by(|a, b| b.cmp(a));
    Ok(names)
}

fn add_all_below(root: &Root, name: PathBuf, files: &mut Vec<PathBuf>) -> io::Result<()> {
    let path = root.path().join(&name);
    for found in WalkDir::new(&path).follow_root_links(false) {
        let found = found.map_err(|error| unreadable(&path, &error.into()))?;
        let name = found.path().strip_prefix(root.path()).unwrap_or(found.path());
        files.extend((!found.file_type().is_dir()).then(|| name.to_owned()));
    }
    Ok(())
}

/// `None` for what is no regular file, or has gone since its folder was read.
fn entry(root: &Root, name: String) -> io::Result<Option<FolderEntry>> {
    let path = root.path().join(&name);
    match absent_as_none(fs::metadata(&path)).map_err(|error| unreadable(&path, &error))? {
        Some(metadata) if metadata.is_file() => {
            Ok(Some(FolderEntry { name, size: metadata.len(), modified: super::modified(&metadata)? }))
        }
        _ => Ok(None),
    }
}

pub fn unreadable(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot read {}: {error}", path.display()))
}
