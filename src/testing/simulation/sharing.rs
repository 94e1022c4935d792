//! Single scenarios in which tables, or the files of one table, compete for a quota or for calls.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use jiff::ToSpan;
use jiff::civil::date;
use tokio::time::{Instant, sleep, timeout};

use super::cases::{DAY, assert_each_once, fleet, jobs, occupy, put, store, upload};
use super::day::most_in_a_day;
use super::feeds::{Entry, Feeds, Kind};
use super::fleet::{Fleet, INBOX};
use super::simulate;
use super::storage::Bucket;
use super::warehouse::POISON;
use crate::catalog::{Catalog, ConfigLocation};
use crate::ledger::Budget;
use crate::loader::OutcomeKind;
use crate::runtime::lock;

/// Uploads a file to a table, and returns how long it took to load.
async fn upload_to(fleet: &Fleet, table: usize, id: usize) -> Duration {
    let (started, name) = (Instant::now(), format!("t{table}/{id}.json"));
    fleet.deliver(&name, put(fleet, &name, format!(r#"{{"id":{id}}}"#))).await;
    started.elapsed()
}

#[test]
fn busy_tables_get_what_idle_ones_leave_and_do_not_delay_a_quiet_one() {
    simulate(async {
        let (fleet, budget) = (fleet(Kind::Append, 2), Budget::shared(1_400, 900, 30));
        let now = lock(&fleet.world).now();
        lock(&fleet.world).feeds =
            Some(Feeds::new(&[Entry::new(Kind::Append, false); 30], budget, "bucket", now));
        let busy = join_all((0..3).map(async |table| {
            for id in 0.. {
                upload_to(&fleet, table, id).await;
            }
        }));
        let quiet = async {
            for id in 0..12 {
                sleep(DAY / 12).await;
                assert!(upload_to(&fleet, 3, id).await < Duration::from_secs(15));
            }
        };
        futures::future::select(Box::pin(busy), Box::pin(quiet)).await;

        let loads = &lock(&fleet.world).tables.loads;
        let busy: Vec<_> = loads.values().take(3).map(Vec::len).collect();
        assert!(busy.iter().all(|&jobs| jobs > 250), "an even share is 30 jobs, and they got {busy:?}");
        let mut all: Vec<_> = loads.values().flatten().copied().collect();
        all.sort_unstable();
        assert!(most_in_a_day(&all) <= 900);
    });
}

#[test]
fn files_that_each_touch_many_partitions_stay_within_the_daily_changes() {
    simulate(async {
        let fleet = fleet(Kind::Partitioned, 1);
        for file in 0..11 {
            let row = |day: i32| {
                format!(r#"{{"id":{},"day":"{}"}}"#, file * 3_000 + day, date(1970, 1, 1) + day.days())
            };
            let name = format!("t0/{file}.json");
            fleet.deliver(&name, put(&fleet, &name, (0..3_000).map(row).collect())).await;
        }
        assert_each_once(&fleet, 33_000);
    });
}

#[test]
fn the_search_for_many_bad_files_has_half_the_budget_and_new_files_pass_it() {
    simulate(async {
        let fleet = fleet(Kind::Append, 1);
        occupy(&fleet).await;
        let mixed = join_all((1..=400).map(async |id| {
            let (name, generation) = store(&fleet, id, if id % 10 == 0 { POISON } else { "a" });
            fleet.deliver(&name, generation).await.outcome
        }));
        let later = async {
            sleep(Duration::from_mins(5)).await;
            for id in 401..=430 {
                timeout(Duration::from_secs(30), upload(Arc::clone(&fleet), id))
                    .await
                    .expect("it passes the search");
                sleep(Duration::from_mins(2)).await;
            }
            // Half of the budget is a burst of 100 jobs, and 25 in an hour.
            assert!((100..=135).contains(&(jobs(&fleet) - 31)), "{} jobs", jobs(&fleet));
        };
        let (outcomes, ()) = futures::join!(mixed, later);
        assert_eq!(outcomes.iter().filter(|&&outcome| outcome == OutcomeKind::Rejected).count(), 40);
        assert_each_once(&fleet, 391);
    });
}

#[test]
fn an_edit_of_one_of_a_thousand_schema_files_is_seen_in_a_few_calls() {
    simulate(async {
        let fleet = fleet(Kind::Append, 1);
        let columns = |name: &str| format!(r#"[{{"name": "{name}", "type": "BOOL"}}]"#);
        let mut yaml = String::new();
        for table in 0..1_000 {
            yaml += &format!("- {{name: t{table}, schema: tables/{table}.json}}\n");
            put(&fleet, &format!("tables/{table}.json"), columns("a"));
            // The configuration shares its bucket with the data.
            for file in 0..10 {
                put(&fleet, &format!("t{table}/{file}.json"), String::new());
            }
        }
        put(&fleet, "schemas.yaml", yaml);
        let store = Arc::new(Bucket { name: INBOX, link: fleet.pick().link });
        let catalog =
            Catalog::new(ConfigLocation::Bucket { store, name: "schemas.yaml".into() }, "d".into(), None);
        catalog.latest().await.unwrap();

        lock(&fleet.world).calls.clear();
        catalog.latest().await.unwrap();
        assert_eq!(lock(&fleet.world).calls, [("list", 1), ("read", 1)].into());
        put(&fleet, "tables/999.json", columns("b"));
        assert_eq!(catalog.latest().await.unwrap().all[999].table.columns[0].field.name, "b");
    });
}
