//! The README's command for a checkout. `tests/wheel/run` follows its first steps.

use std::path::Path;

use crate::support::{Ran, Workspace};

const README: &str = include_str!("../../README.md");

#[test]
fn the_readmes_replay_loads_every_fixture_once() {
    let (data, checkout) = (Workspace::new(""), Path::new(env!("CARGO_MANIFEST_DIR")));
    let line = README.lines().find_map(|line| line.strip_prefix("cargo run -- ")).unwrap();
    let replay = || {
        let mut command = data.command(&Vec::from_iter(line.split(' ')));
        Ran::from(
            command.current_dir(checkout).env("BQLOADER_DATA_DIR", data.path(".bqloader")).output().unwrap(),
        )
    };
    let fixtures = checkout.join("test_files/events").read_dir().unwrap().count();
    replay().exits(0).says(&[&format!("{fixtures} loaded\n")]);
    replay().exits(0).says(&[&format!("{fixtures} already loaded\n")]);
    assert_eq!(
        data.rows("SELECT sku, price FROM staging.products"),
        ["OAT-1L,1.89", "PEA-750,2.49", "CRF-200,1.15"]
    );
}
