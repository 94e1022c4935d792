use bytes::Bytes;
use tempfile::TempDir;

use super::*;
use crate::store::{Condition, Folder, Store};

struct Bucket {
    store: Arc<dyn Store>,
    _folder: TempDir,
}

impl Bucket {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        Self { store: Arc::new(Folder::new(folder.path())), _folder: folder }
    }

    async fn write(&self, name: &str, content: &'static str) {
        self.store.delete(name, None).await.unwrap();
        self.store.put(name, Bytes::from(content), Condition::Absent).await.unwrap();
    }

    fn catalog(&self, quota: Option<Quota>) -> Catalog {
        let location =
            ConfigLocation::Bucket { store: Arc::clone(&self.store), name: "config/schemas.yaml".into() };
        let mut catalog = Catalog::new(location, "staging".into(), quota);
        catalog.keep_backup(State::new(Arc::clone(&self.store), ""));
        catalog
    }
}

fn first_column(feeds: Result<Arc<Feeds>>) -> String {
    feeds.unwrap().all[0].table.columns[0].field.name.clone()
}

#[tokio::test]
async fn an_edit_of_a_named_file_reaches_every_event_of_the_next_burst() {
    let bucket = Bucket::new();
    bucket.write("config/schemas.yaml", "- {name: t, schema: t.json}").await;
    bucket.write("config/t.json", r#"[{"name": "a", "type": "BOOL"}]"#).await;
    let catalog = bucket.catalog(None);
    assert_eq!(first_column(catalog.latest().await), "a");

    bucket.write("config/t.json", r#"[{"name": "b", "type": "BOOL"}]"#).await;
    let burst = futures::future::join_all((0..3).map(|_| catalog.latest())).await;
    assert_eq!(Vec::from_iter(burst.into_iter().map(first_column)), ["b"; 3]);
}

#[tokio::test]
async fn the_last_good_version_serves_an_instance_that_starts_after_a_broken_edit() {
    let bucket = Bucket::new();
    bucket.write("config/schemas.yaml", "- {name: t, schema: t.json}").await;
    assert!(
        matches!(bucket.catalog(None).latest().await, Err(Error::Invalid(why)) if why.contains("t.json"))
    );

    bucket.write("config/t.json", r#"[{"name": "a", "type": "BOOL"}]"#).await;
    bucket.catalog(None).latest().await.unwrap();
    bucket.write("config/t.json", "[").await;
    assert_eq!(first_column(bucket.catalog(None).latest().await), "a");
}

#[tokio::test]
async fn rejects_tables_get_their_share_of_the_projects_jobs() {
    let bucket = Bucket::new();
    let yaml = "- {name: t, schema: &s [{name: a, type: BOOL}]}\n- {name: u, max_bad_rows: 1, schema: *s}";
    bucket.write("config/schemas.yaml", yaml).await;
    let feeds = bucket.catalog(Some(Quota { table: 1_400, project: 2_100 })).latest().await.unwrap();
    assert_eq!(feeds.all[0].budget, Budget::shared(1_400, 2_100, 3));
}

#[tokio::test]
async fn a_broken_edit_is_known_until_it_is_fixed() {
    const GOOD: &str = "- {name: t, schema: [{name: a, type: BOOL}]}";
    let bucket = Bucket::new();
    let catalog = bucket.catalog(None);
    for (yaml, is_broken) in [(GOOD, false), ("- {name: t}", true), (GOOD, false)] {
        bucket.write("config/schemas.yaml", yaml).await;
        assert_eq!(catalog.latest().await.unwrap().broken_edit.is_some(), is_broken, "{yaml}");
    }
}
