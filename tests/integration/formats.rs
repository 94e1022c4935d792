//! What a release has stored opens in every later one.
//!
//! `tests/formats/1` is a folder as a process left it that was killed with two batches sealed.
//! `tests/formats/2` has excluded files, a merge with a delete, a snapshot that is held back, and held events.
//! Never change them: a new format gets a folder of its own.

use std::path::Path;

use serde_json::json;

use crate::support::{Service, Workspace};

fn copy_of(version: &str) -> Workspace {
    let (stored, workspace) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats").join(version), Workspace::new(""));
    for file in walkdir::WalkDir::new(&stored)
        .into_iter()
        .map(Result::unwrap)
        .filter(|file| file.file_type().is_file())
    {
        let name = file.path().strip_prefix(&stored).unwrap().to_str().unwrap();
        workspace.write(name, std::fs::read(file.path()).unwrap());
    }
    std::fs::rename(workspace.path("data"), workspace.path(".bqloader")).unwrap();
    workspace
}

#[test]
fn format_1_opens_whole_and_its_sealed_batches_are_finished() {
    let workspace = copy_of("1");
    // Rows that were staged load even though their files are gone.
    workspace.write("in/orders-sealed.json", "").write("in/stock-2.json", "");
    workspace.write("in/orders-more.json", r#"{"id":7}"#).write("in/stock-3.json", r#"{"id":2,"price":3}"#);
    workspace.run(&["load", "in"]).exits(1).says(&["4 already loaded, 4 loaded, 1 rejected"]);
    assert_eq!(workspace.ids(), ["1", "2", "6", "7"]);
    assert_eq!(workspace.rows("SELECT day, price FROM staging.orders WHERE id = 1"), ["2026-01-31,1.25"]);
    assert_eq!(workspace.rows("SELECT id, price FROM staging.stock ORDER BY id"), ["1,2", "2,3"]);
    assert_eq!(workspace.rows("SELECT price FROM staging.rates"), ["0.5"]);

    let schemas = std::fs::read_to_string(workspace.path("schemas.yaml")).unwrap();
    workspace
        .write("schemas.yaml", schemas.replace("max_bad_rows: 1", "unknown_fields: ignore"))
        .ok(&["retry"]);
    assert_eq!(workspace.ids(), ["1", "2", "3", "4", "5", "6", "7"]);
    assert_eq!(workspace.rows("SELECT line FROM staging.orders__rejects"), ["2"]);
}

#[test]
fn format_2_opens_whole_with_its_exclusions_versions_and_held_events() {
    let workspace = copy_of("2");
    let service = Service::start(&mut workspace.command(&["serve", "--hold"]));
    assert_eq!(service.post(&json!({"bucket": "inbox", "name": "in/held/2.json", "generation": "1"})).0, 200);
    assert_eq!(workspace.rows("SELECT id FROM staging.held ORDER BY id"), ["1", "2", "3"]);

    workspace.upload("in/export/part-1.json", r#"{"id":2}"#).upload("in/export/_SUCCESS", "");
    workspace.upload("in/stock-2.json", r#"{"id":2,"seq":4}{"id":3,"seq":1}"#);
    workspace.run(&["load", "in"]).exits(0).says(&["1 dismissed", "1 unloaded"]);
    assert_eq!(workspace.ids(), ["1", "3"]);
    assert_eq!(workspace.rows("SELECT id FROM staging.export ORDER BY id"), ["1", "2"]);
    assert_eq!(workspace.rows("SELECT id FROM staging.stock ORDER BY id"), ["1", "3"]);

    let schemas = std::fs::read_to_string(workspace.path("schemas.yaml")).unwrap();
    workspace
        .write("schemas.yaml", schemas.replace("max_bad_rows: 1", "unknown_fields: ignore"))
        .ok(&["retry"]);
    assert_eq!(workspace.ids(), ["1", "3", "4"]);
    workspace.ok(&["audit", "in"]);
}
