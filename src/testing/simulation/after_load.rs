//! `after_load`: no step is skipped, and the SQL is not repeated, whatever happens to the instances.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join, join_all};
use tokio::time::{sleep, timeout};

use super::cases::{DAY, JOB, assert_each_once, fleet, store, upload};
use super::feeds::Kind;
use super::fleet::{Fleet, INBOX, Instance};
use super::link::PlannedFault;
use super::simulate;
use super::world::Faults;
use crate::runtime::lock;
use crate::warehouse::Value;

/// Each of the first `files` is in the table, in one statement, under one notice's id, and only in the archive.
#[track_caller]
fn assert_followed_up(fleet: &Fleet, files: usize) {
    assert_each_once(fleet, files);
    let world = lock(&fleet.world);
    let urls =
        |folder| BTreeSet::from_iter((0..files).map(|id| format!("gs://{INBOX}/{folder}t0/{id}.json")));

    let mut in_statements = Vec::new();
    for statement in &world.tables.statements {
        let Value::List(objects) = &statement.parameters[0].value else { panic!("{statement:?}") };
        in_statements.extend(objects.iter().cloned());
    }
    assert_eq!(in_statements.len(), files);
    assert!(urls("").into_iter().all(|url| in_statements.contains(&Value::Scalar(url))));

    let field = |name| {
        BTreeSet::from_iter(world.notices.iter().map(|notice| notice[name].as_str().unwrap().to_owned()))
    };
    assert_eq!((field("subject"), field("id").len(), field("type").len()), (urls(""), files, 1));

    let stored = world.objects.live.keys().filter(|url| url.starts_with(&format!("gs://{INBOX}/")));
    assert_eq!(BTreeSet::from_iter(stored.cloned()), urls("done/"));
}

#[test]
fn each_step_is_done_wherever_the_first_delivery_dies_or_freezes() {
    let faults =
        [PlannedFault::Die(Duration::ZERO), PlannedFault::Die(DAY / 24), PlannedFault::Freeze(DAY / 24)];
    for (fault, calls) in faults.into_iter().flat_map(|fault| (0..110).map(move |calls| (fault, calls))) {
        simulate(async {
            let (fleet, wait) = (fleet(Kind::AfterLoad, 1), Duration::from_secs(60));
            let ((name, generation), unlucky) = (store(&fleet, 0, "a"), Instance::start(&fleet.world, None));
            unlucky.link.plan(fault, calls);
            let second = async {
                sleep(wait).await;
                fleet.deliver(&name, generation).await
            };
            let (first, _) = join(timeout(DAY, unlucky.event(0, &name, generation)), second).await;
            assert!(
                calls < 109 || (first.is_ok() && !unlucky.link.killed.is_cancelled()),
                "a delivery has more calls"
            );
            sleep(DAY).await;
            assert_followed_up(&fleet, 1);
        });
    }
}

#[test]
fn each_step_is_done_among_chance_faults() {
    for seed in 0..40 {
        simulate(async {
            let fleet = fleet(Kind::AfterLoad, 3);
            lock(&fleet.world).rng.seed(seed);
            lock(&fleet.world).faults = Faults { call: 0.02, kill: 0.003, freeze: 0.003 };
            let deliver_twice = async |id: usize| {
                sleep(JOB * id as u32).await;
                let (name, generation) = store(&fleet, id, "a");
                join(fleet.deliver(&name, generation), fleet.deliver(&name, generation)).await
            };
            join_all((0..8).map(deliver_twice)).await;
            sleep(DAY).await;
            assert_followed_up(&fleet, 8);
        });
    }
}

#[test]
fn loads_go_on_while_the_statement_fails_and_it_catches_up_in_their_order() {
    simulate(async {
        let fleet = fleet(Kind::AfterLoad, 2);
        lock(&fleet.world).tables.refuses_statements = true;
        let mut uploads = Box::pin(join_all((0..3).map(async |id| {
            sleep(JOB * 20 * id as u32).await;
            upload(Arc::clone(&fleet), id).await
        })));
        assert!(timeout(DAY / 24, &mut uploads).await.is_err(), "acknowledged without the statement");
        assert_each_once(&fleet, 3);
        assert!(lock(&fleet.world).notices.is_empty());

        lock(&fleet.world).tables.refuses_statements = false;
        uploads.await;
        assert_followed_up(&fleet, 3);
        let statements = &lock(&fleet.world).tables.statements;
        assert!(statements.iter().map(|statement| format!("{:?}", statement.parameters)).is_sorted());
    });
}
