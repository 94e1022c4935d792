//! Files that are staged in parts.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::cases::{DAY, assert_each_once, fleet, jobs, occupy};
use super::feeds::Kind;
use super::fleet::{Fleet, INBOX, Instance};
use super::link::PlannedFault;
use super::simulate;
use crate::loader::{OutcomeKind, Report, Sizes};
use crate::runtime::lock;

const NAME: &str = "t0/large.json";
const SIZES: Sizes = Sizes { large_file: 100, large_gzip: 100, part: 2_000, chunk: Some(100) };
const DEADLINE: Duration = Duration::from_secs(600);

fn rows(ids: std::ops::Range<usize>) -> Vec<u8> {
    ids.flat_map(|id| format!("{{\"id\":{id},\"s\":\"{}\"}}\n", id * 7_919).into_bytes()).collect()
}

fn gzip(text: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    text.chunks(700).for_each(|block| encoder.write_all(block).and_then(|()| encoder.flush()).unwrap());
    encoder.finish().unwrap()
}

fn store(fleet: &Fleet, name: &str, content: Vec<u8>) -> u64 {
    let world = &mut *lock(&fleet.world);
    world.sizes = SIZES;
    world.upload(&format!("gs://{INBOX}/{name}"), content.into(), "STANDARD")
}

/// Gives the event to a new instance, which is shut down at the deadline.
async fn deliver_once(fleet: &Fleet, generation: u64) -> Option<Report> {
    let instance = Instance::start(&fleet.world, None);
    let report = timeout(DEADLINE, instance.event(0, NAME, generation)).await;
    instance.link.killed.cancel();
    report.ok()
}

fn assert_no_rows_are_left(fleet: &Fleet) {
    assert_eq!(lock(&fleet.world).objects.live.keys().find(|url| url.contains("/rows/")), None);
}

#[test]
fn a_file_that_needs_five_deliveries_loads_once_and_no_part_is_sent_twice() {
    for content in [rows(0..4_000), gzip(&rows(0..4_000))] {
        simulate(async {
            let (fleet, size) = (fleet(Kind::Append, 1), content.len() as u64);
            let generation = store(&fleet, NAME, content);
            lock(&fleet.world).objects.upload_time = Duration::from_secs(115);
            let mut deliveries = 1;
            while deliver_once(&fleet, generation).await.is_none() {
                deliveries += 1;
                assert!(deliveries < 10);
            }
            assert_eq!((deliveries, jobs(&fleet)), (5, 1));
            assert_each_once(&fleet, 4_000);
            assert_no_rows_are_left(&fleet);

            let objects = &lock(&fleet.world).objects;
            let number = |name: &String| name.rsplit('/').next().unwrap()[..6].to_owned();
            assert_eq!(
                objects.uploads.iter().map(number).collect::<BTreeSet<_>>().len(),
                objects.uploads.len()
            );
            let resumed: Vec<_> = objects.download_offsets.iter().filter(|&&offset| offset > 0).collect();
            assert!(
                resumed.len() == 4 && resumed.is_sorted() && *resumed[3] > size * 3 / 4,
                "{resumed:?} of {size}"
            );
        });
    }
}

#[test]
fn wherever_the_first_delivery_dies_each_row_and_each_bad_row_arrives_once() {
    let content =
        [rows(0..100), b"first\n".into(), rows(100..250), b"second\n".into(), rows(250..300)].concat();
    for calls in 0..45 {
        simulate(async {
            let fleet = fleet(Kind::Tolerant, 1);
            let generation = store(&fleet, NAME, content.clone());
            let unlucky = Instance::start(&fleet.world, None);
            unlucky.link.plan(PlannedFault::Die(Duration::ZERO), calls);
            let _ = timeout(DEADLINE, unlucky.event(0, NAME, generation)).await;
            let report = deliver_once(&fleet, generation).await.unwrap();
            assert_eq!((report.rows, report.bad_rows), (Some(300), 2));
            assert_each_once(&fleet, 302);
        });
    }
}

#[test]
fn parts_that_were_made_of_damaged_bytes_never_load() {
    let right = rows(1_000..3_000);
    // The wrong row is far before the checkpoint, or just before it.
    for wrong_id in [1_300, 1_700] {
        simulate(async {
            let fleet = fleet(Kind::Append, 1);
            let wrong = String::from_utf8_lossy(&right).replace(&format!(":{wrong_id},"), ":9999,");
            let generation = store(&fleet, NAME, wrong.into());
            lock(&fleet.world).objects.upload_time = Duration::from_secs(115);
            assert!(deliver_once(&fleet, generation).await.is_none());
            {
                let objects = &mut lock(&fleet.world).objects;
                objects.live.get_mut(&format!("gs://{INBOX}/{NAME}")).unwrap().content = right.clone().into();
                objects.upload_time = Duration::ZERO;
            }
            assert_eq!(deliver_once(&fleet, generation).await.unwrap().outcome, OutcomeKind::Failed);
            assert_eq!(deliver_once(&fleet, generation).await.unwrap().outcome, OutcomeKind::Loaded);
            assert_each_once(&fleet, 2_000);
            assert!(lock(&fleet.world).tables.written.keys().all(|(_, id)| id != "9999"));
            assert_no_rows_are_left(&fleet);
        });
    }
}

#[test]
fn a_file_that_is_rejected_at_its_end_leaves_no_parts() {
    simulate(async {
        let fleet = fleet(Kind::Append, 1);
        let generation = store(&fleet, NAME, [rows(0..500), b"oops\n".into()].concat());
        assert_eq!(deliver_once(&fleet, generation).await.unwrap().outcome, OutcomeKind::Rejected);
        sleep(DAY).await;
        assert!(lock(&fleet.world).objects.uploads.len() > 3);
        assert_no_rows_are_left(&fleet);
    });
}

#[test]
fn files_with_more_parts_than_a_job_takes_are_split() {
    simulate(async {
        let fleet = fleet(Kind::Append, 1);
        occupy(&fleet).await;
        let deliveries = (0..110).map(async |file| {
            let name = format!("t0/large-{file}.json");
            let generation = store(&fleet, &name, rows(1 + 100 * file..101 + 100 * file));
            lock(&fleet.world).sizes = Sizes { part: 0, chunk: Some(4), ..SIZES };
            Instance::start(&Arc::clone(&fleet.world), None).event(0, &name, generation).await
        });
        join_all(deliveries).await;
        assert_each_once(&fleet, 11_001);
        assert_eq!(jobs(&fleet), 3);
    });
}
