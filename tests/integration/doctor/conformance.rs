//! `bqloader doctor --conformance`.

use super::{doctor, in_use};
use crate::fake::bigquery::{Call, Deviation, Fault};
use crate::fake::storage::{self, Restriction};
use crate::support::{ORDERS, orders_with};

#[test]
fn the_fakes_meet_every_assumption() {
    let cloud = in_use(&orders_with("kms_key: projects/p/locations/us/keyRings/r/cryptoKeys/k"));
    let ran = doctor(&cloud, &["--conformance"])
        .exits(0)
        .prints(&["BIGNUMERIC keeps", "keeps the table's KMS key"]);
    assert!(ran.out.lines().all(|line| line.starts_with("ok ")), "{}", ran.out);
}

#[test]
fn a_fake_that_differs_fails_just_the_assumptions_about_that() {
    let cases: [(Deviation, &[&str]); 5] = [
        (
            Deviation::RoundsIntegers,
            &[r#"INT64 keeps its extreme values: "9007199254740993" came back as "9007199254740992""#],
        ),
        (Deviation::FailsRanges, &["RANGE<DATE>", "RANGE<DATETIME>", "RANGE<TIMESTAMP>"]),
        (Deviation::RefusesEmptySources, &["an empty object loads", "a replace by an empty object"]),
        (
            Deviation::IgnoresDecorators,
            &["a replace of one partition", "a row outside", "a replace keeps row"],
        ),
        (Deviation::ForgetsFailedJobs, &["a job's id cannot be used again"]),
    ];
    for (deviation, expected) in cases {
        let cloud = in_use(ORDERS);
        cloud.bigquery.deviate(deviation);
        let out = doctor(&cloud, &["--conformance"]).exits(1).out;
        let failed: Vec<_> = out.lines().filter_map(|line| line.strip_prefix("failed   ")).collect();
        let is_expected = failed.iter().zip(expected).all(|(line, start)| line.starts_with(start));
        assert!(is_expected && failed.len() == expected.len(), "{deviation:?}: {failed:#?}");
    }
}

#[test]
fn the_report_names_nothing_of_the_users_whatever_fails() {
    let cloud = in_use(ORDERS);
    cloud.storage.restrict("state/", Restriction::Denied(storage::Call::Compose));
    cloud.bigquery.script(Call::InsertTable, [Fault::Refuse(403, "accessDenied")]);
    cloud.bigquery.script(Call::InsertJob, [Fault::FailJob("accessDenied")]);
    let ran = doctor(&cloud, &["--conformance"])
        .exits(1)
        .prints(&["Cloud Storage failed (Denied)", "BigQuery failed (Denied)"]);
    for name in ["test-project", "gs://", "staging", "orders", "example.com", "127.0.0.1"] {
        assert!(!ran.out.contains(name) && !ran.err.contains(name), "{name} in {ran:#?}");
    }
}
