//! What the ledger knows a local file by, however its path is spelled.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

/// The folders that the paths of local files are relative to.
#[derive(Debug)]
pub struct Homes(Vec<PathBuf>);

impl Homes {
    /// With local tables, a file is known by its path from the folder that holds `data_dir`, so that
    /// the two can be moved together. Without, it is known by its absolute path.
    pub fn new(data_dir: Option<&Path>) -> Self {
        let Some(data_dir) = data_dir else { return Self(Vec::new()) };
        let parent = |path: PathBuf| path.parent().map_or_else(|| path.clone(), Path::to_owned);
        // If `data_dir` is a link, or was moved behind one, earlier loads may have used any of these.
        let spelled = if data_dir.file_name().is_some() {
            resolved(&parent(absolute(data_dir)))
        } else {
            parent(resolved(data_dir))
        };
        let mut homes = vec![spelled, parent(resolved(data_dir)), resolved(Path::new("."))];
        homes.dedup();
        Self(homes)
    }

    /// The file's identity, and then the other spellings by which a ledger may know it already.
    pub fn spellings(&self, path: &Path) -> Vec<String> {
        let (real, written) = (resolved(path), absolute(path));
        let relative = |path: &Path, home: &Path| path.strip_prefix(home).ok().map(Path::to_owned);
        let identity = self.0.first().and_then(|home| relative(&real, home)).unwrap_or_else(|| real.clone());
        let others =
            self.0.iter().flat_map(|home| [relative(&real, home), relative(&written, home)]).flatten();
        // A spelling that leads to another file is that file's.
        let is_free = |other: &PathBuf| self.existing(other).is_none_or(|found| resolved(&found) == real);
        let mut spellings = vec![identity];
        for other in others.chain([real.clone(), written.clone()]).filter(is_free) {
            if !spellings.contains(&other) {
                spellings.push(other);
            }
        }
        spellings.iter().map(|path| path.to_string_lossy().into_owned()).collect()
    }

    /// Where the file is that the ledger knows as `url`.
    pub fn locate(&self, url: &str) -> PathBuf {
        let url = Path::new(url);
        self.existing(url)
            .unwrap_or_else(|| self.0.first().map_or_else(|| url.to_owned(), |home| home.join(url)))
    }

    fn existing(&self, url: &Path) -> Option<PathBuf> {
        self.0.iter().map(|home| home.join(url)).find(|path| path.exists())
    }
}

/// `path` from the root, with its links as they are.
fn absolute(path: &Path) -> PathBuf {
    let path = Path::new(".").join(path);
    std::path::absolute(&path).unwrap_or(path)
}

/// `path` from the root and without links, as far as it exists.
pub fn resolved(path: &Path) -> PathBuf {
    let path = Path::new(".").join(path);
    let real = |start: &Path| Some((start.canonicalize().ok()?, path.strip_prefix(start).ok()?));
    match path.ancestors().find_map(real) {
        Some((real, rest)) => real.components().chain(rest.components()).collect(),
        None => path.clone(),
    }
}

/// The files that a process has open for writing, as far as `/proc` shows them.
pub fn open_for_writing() -> BTreeSet<PathBuf> {
    let children =
        |folder: &Path| folder.read_dir().into_iter().flatten().flatten().map(|child| child.path());
    let descriptors = children(Path::new("/proc")).flat_map(|process| children(&process.join("fd")));
    // A descriptor's link has the permissions that its file was opened with.
    let written =
        descriptors.filter(|link| link.symlink_metadata().is_ok_and(|link| !link.permissions().readonly()));
    written.filter_map(|link| link.read_link().ok()).collect()
}

/// The folder in which the file at `path` has the name `name`, or else the one that holds it.
pub fn bucket_of(path: &Path, name: &str) -> PathBuf {
    let ends_with_name = [absolute(path), resolved(path)].into_iter().find(|path| path.ends_with(name));
    let depth = ends_with_name.as_ref().map_or(1, |_| name.split('/').count());
    let path = ends_with_name.unwrap_or_else(|| resolved(path));
    path.ancestors().nth(depth).unwrap_or(&path).to_owned()
}
