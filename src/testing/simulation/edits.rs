//! Single scenarios in which the configuration, an object's storage class or the date changes.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::cases::{DAY, JOB, assert_each_once, edit, fleet, jobs, occupy, put, store, upload};
use super::feeds::{Entry, Feeds, Kind};
use super::fleet::{Fleet, INBOX, Instance};
use super::link::PlannedFault;
use super::simulate;
use super::warehouse::POISON;
use super::world::row_key;
use crate::ledger::Budget;
use crate::loader::OutcomeKind;
use crate::runtime::lock;
use crate::schema::TableId;
use crate::warehouse::FailureKind;

fn ids(fleet: &Fleet) -> Vec<String> {
    let mut ids: Vec<_> =
        lock(&fleet.world).tables.live[&TableId::new("staging", "t0")].rows.iter().map(row_key).collect();
    ids.sort();
    ids
}

#[test]
fn an_older_configuration_yields_to_a_newer_one_until_that_is_no_longer_used() {
    simulate(async {
        let fleet = fleet(Kind::Append, 1);
        let edited_at = lock(&fleet.world).now() - DAY;
        let older = Feeds::new(&[Entry::new(Kind::Replace, false)], Budget::UNLIMITED, "image", edited_at);
        let older = Instance::start(&fleet.world, Some(older));
        upload(Arc::clone(&fleet), 1).await;

        let (name, generation) = store(&fleet, 2, "a");
        assert_eq!(older.event(0, &name, generation).await.outcome, OutcomeKind::Failed);
        fleet.deliver(&name, generation).await;
        assert_eq!(ids(&fleet), ["1", "2"]);

        sleep(Duration::from_secs(601)).await;
        let (name, generation) = store(&fleet, 3, "a");
        assert_eq!(older.event(0, &name, generation).await.outcome, OutcomeKind::Loaded);
        assert_eq!(ids(&fleet), ["3"]);
    });
}

#[test]
fn a_replace_that_was_never_submitted_is_not_run_after_the_mistake_is_fixed() {
    let mut unsubmitted = 0;
    for calls in 0..50 {
        simulate(async {
            let fleet = fleet(Kind::Append, 1);
            upload(Arc::clone(&fleet), 1).await;
            edit(&fleet, Kind::Replace);
            let (name, generation) = store(&fleet, 2, "a");
            let frozen = Instance::start(&fleet.world, None);
            frozen.link.plan(PlannedFault::Freeze(DAY / 24), calls);
            let correction = async {
                sleep(JOB * 4).await;
                let was_submitted = jobs(&fleet) > 1;
                edit(&fleet, Kind::Append);
                fleet.deliver(&name, generation).await;
                was_submitted
            };
            let (_, was_submitted) =
                futures::join!(timeout(DAY, frozen.event(0, &name, generation)), correction);
            unsubmitted += usize::from(!was_submitted);
            assert_eq!(ids(&fleet), if was_submitted { &["2"][..] } else { &["1", "2"] }, "{calls} calls");
        });
    }
    assert!((10..50).contains(&unsubmitted), "{unsubmitted}");
}

#[test]
fn a_move_to_another_storage_class_adds_no_rows_whichever_event_comes_first() {
    for (keeps_versions, first_waits) in [(false, true), (true, true), (true, false)] {
        simulate(async {
            let fleet = fleet(Kind::Append, 1);
            lock(&fleet.world).objects.keeps_versions = keeps_versions;
            occupy(&fleet).await;
            let (name, original) = store(&fleet, 1, "a");
            let first = async {
                sleep(if first_waits { Duration::ZERO } else { DAY }).await;
                fleet.deliver(&name, original).await
            };
            let rewrite = async {
                sleep(JOB).await;
                let url = format!("gs://{INBOX}/{name}");
                let content = lock(&fleet.world).objects.live[&url].content.clone();
                let generation = lock(&fleet.world).upload(&url, content, "COLDLINE");
                fleet.deliver(&name, generation).await
            };
            futures::join!(first, rewrite);
            assert_each_once(&fleet, 2);
        });
    }
}

#[test]
fn the_parts_of_a_folder_share_one_job_although_their_events_race() {
    for kind in [Kind::Folders, Kind::Snapshots] {
        simulate(async {
            let fleet = fleet(kind, 3);
            let mut events: Vec<_> = (0..40).map(|id| store(&fleet, id, "a")).collect();
            sleep(JOB).await;
            events.push(("t0/_SUCCESS".into(), put(&fleet, "t0/_SUCCESS", String::new())));
            join_all(events.iter().map(|(name, generation)| fleet.deliver(name, *generation))).await;
            assert_each_once(&fleet, 40);
            assert_eq!((ids(&fleet).len(), jobs(&fleet)), (40, 1), "{kind:?}");
        });
    }
}

#[test]
fn the_text_of_bad_rows_expires_and_they_can_still_be_retried() {
    simulate(async {
        let fleet = fleet(Kind::Tolerant, 1);
        let is_kept = || {
            let objects = &lock(&fleet.world).objects.live;
            let mut state = objects.iter().filter(|(url, _)| url.starts_with("gs://state/"));
            state.any(|(_, object)| String::from_utf8_lossy(&object.content).contains("private"))
        };
        let rows = "{\"id\":1}\n{\"id\":2,\"s\":\"private\",\"extra\":true}\n";
        fleet.deliver("t0/a.json", put(&fleet, "t0/a.json", rows.into())).await;
        for (id, days, expected) in [(3, 29, true), (4, 2, false)] {
            sleep(DAY * days).await;
            upload(Arc::clone(&fleet), id).await;
            assert_eq!(is_kept(), expected);
        }

        let now = lock(&fleet.world).now();
        let fixed = Feeds::new(&[Entry::new(Kind::Tolerant, true)], Budget::UNLIMITED, "bucket", now);
        lock(&fleet.world).feeds = Some(fixed);
        Instance::start(&fleet.world, None).retry(0).await.unwrap();
        assert_eq!(ids(&fleet), ["1", "2", "3", "4"]);
    });
}

#[test]
fn a_mistaken_write_that_never_ran_does_not_make_a_merge_forget_its_deletes() {
    simulate(async {
        let fleet = fleet(Kind::Changes, 1);
        let delete = put(&fleet, "t0/delete.json", r#"{"id":1,"k":1,"seq":2,"gone":true}"#.into());
        fleet.deliver("t0/delete.json", delete).await;

        edit(&fleet, Kind::Replace);
        lock(&fleet.world).tables.outage = Some((FailureKind::Denied, false));
        let late = put(&fleet, "t0/late.json", r#"{"id":2,"k":1,"seq":1}{"id":3,"k":2,"seq":1}"#.into());
        assert_eq!(fleet.pick().event(0, "t0/late.json", late).await.outcome, OutcomeKind::Failed);
        edit(&fleet, Kind::Changes);
        lock(&fleet.world).tables.outage = None;
        fleet.deliver("t0/late.json", late).await;
        assert_eq!(ids(&fleet), ["3"]);
    });
}

#[test]
fn a_rewrite_is_recognised_although_listings_have_short_pages() {
    simulate(async {
        let fleet = fleet(Kind::Append, 1);
        lock(&fleet.world).objects.page_size = Some(1);
        let content = r#"{"id":1,"extra":true}"#;
        assert_eq!(
            fleet.deliver("t0/a.json", put(&fleet, "t0/a.json", content.into())).await.outcome,
            OutcomeKind::Rejected
        );
        let now = lock(&fleet.world).now();
        lock(&fleet.world).feeds =
            Some(Feeds::new(&[Entry::new(Kind::Append, true)], Budget::UNLIMITED, "bucket", now));
        fleet.pick().retry(0).await.unwrap();

        let rewrite =
            lock(&fleet.world).upload(&format!("gs://{INBOX}/t0/a.json"), content.into(), "COLDLINE");
        fleet.deliver("t0/a.json", rewrite).await;
        assert_eq!(ids(&fleet), ["1"]);
    });
}

#[test]
fn a_snapshot_that_a_newer_one_passed_while_it_was_staged_comes_back_when_that_is_unloaded() {
    simulate(async {
        let fleet = fleet(Kind::Snapshots, 1);
        let mut markers = Vec::new();
        for (folder, ids) in [("old", 1..3), ("new", 3..4)] {
            for id in ids {
                put(&fleet, &format!("t0/{folder}/{id}.json"), format!(r#"{{"id":{id}}}"#));
            }
            sleep(JOB).await;
            let marker = format!("t0/{folder}/_SUCCESS");
            markers.push((put(&fleet, &marker, String::new()), marker));
        }
        lock(&fleet.world).tables.outage = Some((FailureKind::Denied, false));
        assert_eq!(fleet.pick().event(0, &markers[0].1, markers[0].0).await.outcome, OutcomeKind::Failed);
        lock(&fleet.world).tables.outage = None;
        lock(&fleet.world).objects.live.retain(|url, object| {
            !(url.contains("/pending/") && String::from_utf8_lossy(&object.content).contains("2.json"))
        });

        for (generation, marker) in markers.iter().rev() {
            fleet.deliver(marker, *generation).await;
        }
        fleet.pick().exclude(0, "t0/new/", true).await.unwrap();
        assert_eq!(ids(&fleet), ["1", "2"]);
    });
}

#[test]
fn jobs_that_another_process_withdraws_reject_no_file() {
    simulate(async {
        let fleet = fleet(Kind::Append, 1);
        lock(&fleet.world).tables.withdrawals = 2;
        upload(Arc::clone(&fleet), 1).await;
        assert_eq!(lock(&fleet.world).tables.withdrawals, 0);
    });
}

#[test]
fn an_earlier_upload_of_a_name_adds_nothing_when_its_event_is_late_or_it_is_retried() {
    for (kind, earlier) in [(Kind::Latest, r#"{"id":1}"#), (Kind::Append, r#"{"id":1,"extra":true}"#)] {
        simulate(async {
            let fleet = fleet(kind, 1);
            lock(&fleet.world).objects.keeps_versions = true;
            let earlier = put(&fleet, "t0/a.json", earlier.into());
            sleep(JOB).await;
            for generation in [put(&fleet, "t0/a.json", r#"{"id":2}"#.into()), earlier] {
                fleet.deliver("t0/a.json", generation).await;
            }
            let now = lock(&fleet.world).now();
            lock(&fleet.world).feeds =
                Some(Feeds::new(&[Entry::new(kind, true)], Budget::UNLIMITED, "bucket", now));
            fleet.pick().retry(0).await.unwrap();
            assert_eq!(ids(&fleet), ["2"], "{kind:?}");
        });
    }
}

#[test]
fn a_marker_that_outlived_its_attempt_does_not_hold_back_the_retry_of_a_snapshot() {
    simulate(async {
        let fleet = fleet(Kind::Snapshots, 1);
        store(&fleet, 1, POISON);
        let marker = put(&fleet, "t0/_SUCCESS", String::new());
        let copy_markers = async {
            sleep(JOB / 2).await;
            let live = lock(&fleet.world).objects.live.clone();
            Vec::from_iter(live.into_iter().filter(|(url, _)| url.contains("/pending/")))
        };
        let (_, stale) = futures::join!(fleet.deliver("t0/_SUCCESS", marker), copy_markers);
        assert_eq!(stale.len(), 1);

        let retry = fleet.pick();
        let write_late = async {
            while !lock(&fleet.world)
                .objects
                .live
                .keys()
                .any(|url| url.contains("/rows/") && !url.ends_with("/empty"))
            {
                sleep(Duration::from_millis(10)).await;
            }
            lock(&fleet.world).objects.live.extend(stale);
        };
        assert_eq!(futures::join!(retry.retry(0), write_late).0, Some(()));
    });
}
