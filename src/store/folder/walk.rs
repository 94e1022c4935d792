//! Finds files in the order of their names, and enters only the folders that can hold one that is wanted.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use super::FolderEntry;
use super::root::{Root, WORK_FOLDER, absent_as_none};

/// The first `limit` files whose names start with `prefix` and come after `after`. No object can
/// stand for a file whose path is not UTF-8, so those go to `misnamed`.
pub fn files(
    root: &Root,
    prefix: &str,
    after: &str,
    limit: usize,
    misnamed: &mut Vec<PathBuf>,
) -> io::Result<Vec<FolderEntry>> {
    let start = &prefix[..prefix.rfind('/').map_or(0, |slash| slash + 1)];
    if !start.is_empty() {
        root.locate(start)?;
    }
    let mut found = Vec::new();
    // The next name is last. A folder's name ends in `/`, so it sorts where its files belong.
    let mut pending = children(root, start, prefix, misnamed)?;
    while found.len() < limit
        && let Some(name) = pending.pop()
    {
        let is_ahead = name.as_str() > after;
        if !name.ends_with('/') && is_ahead {
            found.extend(entry(root, name)?);
        } else if name.ends_with('/') && (is_ahead || after.starts_with(&name)) {
            pending.append(&mut children(root, &name, prefix, misnamed)?);
        }
    }
    Ok(found)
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
    if !path.symlink_metadata().is_ok_and(|found| found.is_dir()) {
        files.push(name);
        return Ok(());
    }
    let mut children = fs::read_dir(&path).map_err(|error| unreadable(&path, &error))?;
    children.try_for_each(|child| add_all_below(root, name.join(child?.file_name()), files))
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
