//! The live generations of many objects, in few calls.

use std::collections::BTreeMap;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use crate::store::{ErrorKind, Result, Store};

pub(super) const CALLS_AT_ONCE: usize = 64;
/// A listing costs as much as about this many reads.
const FEW: usize = 12;
/// A folder with this many of the objects is listed by itself, since others may lie between it and the rest.
const MANY: usize = 50;
/// A listing gets two pages, and one more for each so many objects that it is to find.
const WANTED_PER_PAGE: usize = 250;

/// Has no entry for an object that is not there. `names` is not empty.
pub(super) async fn of(store: &dyn Store, names: &[String]) -> Result<BTreeMap<String, u64>> {
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let top = common_prefix(&names).rfind('/').map_or(0, |slash| slash + 1);
    let mut folders = BTreeMap::<_, Vec<_>>::new();
    for name in names {
        folders.entry(name[top..].split('/').next()).or_default().push(name);
    }
    let (mut groups, rest): (Vec<_>, Vec<_>) = folders.into_values().partition(|names| names.len() >= MANY);
    groups.push(rest.concat());
    let found =
        try_join_all(groups.into_iter().map(|names| of_group(store, names)).collect::<Vec<_>>()).await?;
    Ok(found.into_iter().flatten().collect())
}

async fn of_group(store: &dyn Store, mut names: Vec<&str>) -> Result<Vec<(String, u64)>> {
    names.sort_unstable();
    let (mut objects, mut token, mut unlisted) = (Vec::new(), None, &names[..]);
    for _ in 0..2 + names.len() / WANTED_PER_PAGE {
        if unlisted.len() <= FEW {
            break;
        }
        let page = match store.list(common_prefix(&names), token.as_deref()).await {
            Err(error) if error.kind == ErrorKind::Denied => break,
            page => page?,
        };
        let is_passed =
            |name: &&str| page.next.is_none() || page.objects.last().is_some_and(|last| **name <= *last.name);
        unlisted = &unlisted[unlisted.partition_point(is_passed)..];
        objects.extend(page.objects.into_iter().filter(|object| names.binary_search(&&*object.name).is_ok()));
        token = page.next;
    }
    let stats: Vec<_> = unlisted.iter().map(|name| store.stat(name, None)).collect();
    let rest: Vec<_> = stream::iter(stats).buffered(CALLS_AT_ONCE).try_collect().await?;
    Ok(objects
        .into_iter()
        .chain(rest.into_iter().flatten())
        .map(|object| (object.name, object.generation))
        .collect())
}

fn common_prefix<'a>(names: &[&'a str]) -> &'a str {
    let shared = |prefix: &'a str, name: &'a str| {
        let length = prefix.bytes().zip(name.bytes()).take_while(|(a, b)| a == b).count();
        &prefix[..prefix.floor_char_boundary(length)]
    };
    names.iter().copied().reduce(shared).unwrap_or_default()
}
