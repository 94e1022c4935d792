//! Arguments such as `gs://inbox/orders/*.json`.

use std::path::Path;

use globset::{GlobBuilder, GlobMatcher};

use super::{Failure, Result};

const WILDCARDS: [char; 4] = ['*', '?', '[', '{'];

pub fn has_wildcard(text: &str) -> bool {
    text.contains(WILDCARDS)
}

/// As in `gcloud storage`, `*` stays within one folder and `**` does not.
pub struct Glob<'a> {
    /// All before the first wildcard.
    pub prefix: &'a str,
    /// `prefix` up to its last `/`.
    pub folder: &'a str,
    /// For the rest of a name, after `folder`.
    pub matcher: GlobMatcher,
}

impl<'a> Glob<'a> {
    /// `None` if `text` has no wildcard.
    pub fn parse(text: &'a str) -> Result<Option<Self>> {
        let Some(start) = text.find(WILDCARDS) else { return Ok(None) };
        let (prefix, folder) =
            (&text[..start], &text[..text[..start].rfind('/').map_or(0, |slash| slash + 1)]);
        if folder == "gs://" {
            return Err(Failure::Usage(format!("{text} has a wildcard in its bucket; name each bucket")));
        }
        // globset takes `**.json` for `*.json`, and a folder stands for all below it.
        let pattern =
            text[folder.len()..].replace("**.", "**/*.") + if text.ends_with('/') { "**" } else { "" };
        let glob = GlobBuilder::new(&pattern).literal_separator(true).build().map_err(|error| {
            Failure::Usage(format!("{text} names nothing, and is no glob: {}", error.kind()))
        })?;
        Ok(Some(Self { prefix, folder, matcher: glob.compile_matcher() }))
    }

    pub fn local_folder(&self) -> &'a Path {
        Path::new(if self.folder.is_empty() { "." } else { self.folder })
    }

    pub fn matches(&self, name: &str) -> bool {
        name.strip_prefix(self.folder).is_some_and(|rest| self.matcher.is_match(rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_star_stays_in_its_folder_and_two_do_not() {
        let names = ["gs://b/t/a.json", "gs://b/t/x/b.json", "gs://b/t/c.csv", "gs://b/u/a.json"];
        for (glob, expected) in [
            ("gs://b/t/*.json", [true, false, false, false]),
            ("gs://b/t/**.json", [true, true, false, false]),
            ("gs://b/**/?.json", [true, true, false, true]),
            ("gs://b/t/*.{csv,json}", [true, false, true, false]),
            ("gs://b/[s-t]/", [true, true, true, false]),
        ] {
            assert_eq!(
                names.map(|name| Glob::parse(glob).unwrap().unwrap().matches(name)),
                expected,
                "{glob}"
            );
        }
    }
}
