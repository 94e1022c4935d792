//! Single scenarios of `serve --hold`.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::cases::{DAY, JOB, assert_each_once, edit, fleet, put, store};
use super::feeds::Kind;
use super::fleet::{Fleet, event_of};
use super::link::PlannedFault;
use super::push::Subscription;
use super::simulate;
use crate::ledger::Upload;
use crate::loader::OutcomeKind;
use crate::runtime::lock;
use crate::schema::TableId;

fn broken_fleet() -> Arc<Fleet> {
    let fleet = Arc::into_inner(fleet(Kind::Append, 2)).unwrap().holding();
    lock(&fleet.world).tables.denied.insert(TableId::new("staging", "t0"));
    Arc::new(fleet)
}

fn heal(fleet: &Fleet) {
    lock(&fleet.world).tables.denied.clear();
}

fn upload(fleet: &Fleet, id: usize) -> Upload {
    let (name, generation) = store(fleet, id, "a");
    event_of(&name, generation)
}

async fn outcome(fleet: &Fleet, upload: &Upload) -> OutcomeKind {
    fleet.pick().reply(upload).await.outcome
}

#[test]
fn a_table_that_fails_for_days_heals_with_no_new_upload_and_leaves_no_record() {
    simulate(async {
        let fleet = broken_fleet();
        let mut subscription = Subscription::new(Arc::clone(&fleet));
        (0..200).for_each(|id| subscription.publish(upload(&fleet, id)));
        subscription.run_until(Instant::now() + 3 * DAY).await;
        heal(&fleet);
        timeout(Duration::from_mins(20), subscription.drain()).await.expect("the table heals");

        assert_each_once(&fleet, 200);
        // One event, every five to ten minutes.
        assert!(
            subscription.tally.failures < 800 && subscription.tally.dead_letters == 0,
            "{:?}",
            subscription.tally
        );
        let is_litter =
            |url: &&String| ["/events/", "/timers/", "/reminders/"].iter().any(|part| url.contains(part));
        assert_eq!(lock(&fleet.world).objects.live.keys().find(is_litter), None);
    });
}

#[test]
fn a_timer_that_is_never_delivered_again_is_replaced_by_its_reminder_or_by_a_later_event() {
    for has_reminders in [true, false] {
        simulate(async {
            let fleet = broken_fleet();
            assert_eq!(outcome(&fleet, &upload(&fleet, 0)).await, OutcomeKind::Failed);
            // Without its staged rows, no batch takes this file along.
            assert_eq!(outcome(&fleet, &upload(&fleet, 1)).await, OutcomeKind::Held);
            lock(&fleet.world).objects.live.retain(|url, _| !url.contains("/pending/"));
            heal(&fleet);
            if has_reminders {
                let mut subscription = Subscription::new(Arc::clone(&fleet));
                subscription.run_until(Instant::now() + DAY).await;
            } else {
                sleep(DAY).await;
                assert_eq!(outcome(&fleet, &upload(&fleet, 2)).await, OutcomeKind::Loaded);
            }
            assert_each_once(&fleet, if has_reminders { 2 } else { 3 });
        });
    }
}

#[test]
fn an_event_that_is_held_while_the_timer_ends_is_not_forgotten() {
    let mut held = 0;
    for calls in 0..40 {
        simulate(async {
            let fleet = broken_fleet();
            let timer = upload(&fleet, 0);
            assert_eq!(outcome(&fleet, &timer).await, OutcomeKind::Failed);
            lock(&fleet.world).reminders.clear();
            heal(&fleet);
            sleep(Duration::from_mins(5)).await;

            // The timer stands still at one of its calls, and meanwhile another file fails.
            let ending = fleet.pick();
            ending.link.plan(PlannedFault::Freeze(Duration::from_mins(2)), 30 + calls);
            let mut subscription = Subscription::new(Arc::clone(&fleet));
            let meanwhile = async {
                sleep(JOB * 6).await;
                lock(&fleet.world).tables.denied.insert(TableId::new("staging", "t0"));
                let other = Fleet::new(Arc::clone(&fleet.world), &[None], DAY).holding();
                let late = upload(&fleet, 1);
                let outcome = outcome(&other, &late).await;
                heal(&fleet);
                (late, outcome)
            };
            let (reply, (late, late_outcome)) = futures::join!(ending.reply(&timer), meanwhile);
            held += usize::from(late_outcome == OutcomeKind::Held);
            for (event, outcome) in [(timer, reply.outcome), (late, late_outcome)] {
                if outcome == OutcomeKind::Failed {
                    subscription.publish(event);
                }
            }
            subscription.drain().await;
            assert_each_once(&fleet, 2);
        });
    }
    assert!((1..40).contains(&held), "{held}");
}

#[test]
fn a_folder_that_is_staged_loads_although_its_marker_is_deleted_while_it_is_held() {
    for kind in [Kind::Folders, Kind::Snapshots] {
        simulate(async {
            let fleet = broken_fleet();
            edit(&fleet, kind);
            assert_eq!(outcome(&fleet, &upload(&fleet, 0)).await, OutcomeKind::Waiting);
            let marker = event_of("t0/_SUCCESS", put(&fleet, "t0/_SUCCESS", String::new()));
            let mut subscription = Subscription::new(Arc::clone(&fleet));
            subscription.publish(marker);
            subscription.run_until(Instant::now() + Duration::from_mins(5)).await;
            lock(&fleet.world).objects.live.remove("gs://inbox/t0/_SUCCESS");
            heal(&fleet);
            subscription.drain().await;
            assert_each_once(&fleet, 1);
        });
    }
}

#[test]
fn a_record_without_a_timer_does_not_let_its_event_be_acknowledged() {
    simulate(async {
        let fleet = broken_fleet();
        let event = upload(&fleet, 0);
        // The first delivery leaves its record, as if it had died just after writing that.
        outcome(&fleet, &event).await;
        lock(&fleet.world).objects.live.retain(|url, _| !url.contains("/timer"));
        // The second cannot read the configuration at first.
        let (instance, feeds) = (fleet.pick(), lock(&fleet.world).feeds.take());
        let restore = async {
            sleep(Duration::from_millis(70)).await;
            lock(&fleet.world).feeds = feeds;
        };
        assert_eq!(futures::join!(instance.reply(&event), restore).0.outcome, OutcomeKind::Failed);
    });
}
