//! A day of many tables behind one subscription, with and without some of them broken.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::cases::{DAY, JOB, assert_each_once, put};
use super::feeds::{Entry, Feeds, Kind, table_index, table_name};
use super::fleet::{Fleet, event_of};
use super::push::Subscription;
use super::simulate;
use super::world::World;
use crate::ledger::Budget;
use crate::runtime::lock;
use crate::schema::TableId;

const INSTANCES: usize = 4;
/// The project's budget is this for each table, which is the default for 1,000 tables.
const JOBS_PER_TABLE: usize = 90;

#[derive(Clone, Copy)]
struct Day {
    tables: usize,
    files: usize,
    /// Whether one table in twenty lacks a permission from 9:00 to 15:00.
    has_outage: bool,
}

fn can_break(table: usize) -> bool {
    table % 20 == 3
}

/// The most of `times`, which are in order, that lie within 24 hours.
pub fn most_in_a_day(times: &[jiff::Timestamp]) -> usize {
    let within = |(last, &end): (usize, _)| last + 1 - times.partition_point(|&at| at + DAY <= end);
    times.iter().enumerate().map(within).max().unwrap_or(0)
}

impl Day {
    /// When each file arrives, and for which table. The table of rank n gets 1/n as many as the first.
    fn arrivals(self) -> Vec<(Duration, usize)> {
        let (mut rng, mut sum) = (fastrand::Rng::with_seed(1), 0.0);
        let add = |rank| {
            sum += 1.0 / rank as f64;
            sum
        };
        let shares: Vec<_> = (1..=self.tables).map(add).collect();
        let arrival = |_| {
            let share = rng.f64() * shares[self.tables - 1];
            (DAY.mul_f64(rng.f64()), shares.partition_point(|&sum| sum < share))
        };
        let mut arrivals: Vec<_> = (0..self.files).map(arrival).collect();
        arrivals.sort_unstable();
        arrivals
    }

    /// Returns the time within which 99% of the healthy tables' files are loaded, and a row of the table in `docs/many-feeds.md`.
    async fn play(self) -> (Duration, String) {
        let (mut world, project_jobs) = (World::new(1), JOBS_PER_TABLE * self.tables);
        let (budget, began) = (Budget::shared(1_400, project_jobs as u32, self.tables), world.now());
        world.feeds =
            Some(Feeds::new(&vec![Entry::new(Kind::Append, false); self.tables], budget, "bucket", began));
        world.tables.job_time = Some(JOB);
        let fleet = Fleet::new(Arc::new(Mutex::new(world)), &vec![None; INSTANCES], DAY);
        let fleet = Arc::new(fleet.holding());

        let (mut subscription, start, arrivals) =
            (Subscription::new(Arc::clone(&fleet)), Instant::now(), self.arrivals());
        let uploads = async {
            for (id, &(arrival, table)) in arrivals.iter().enumerate() {
                subscription.run_until(start + arrival).await;
                let name = format!("{}/{id}.json", table_name(table));
                subscription.publish(event_of(&name, put(&fleet, &name, format!(r#"{{"id":{id}}}"#))));
            }
            subscription.drain().await;
        };
        let outage = async {
            sleep(Duration::from_hours(9)).await;
            let broken = (0..self.tables).filter(|&table| self.has_outage && can_break(table));
            lock(&fleet.world).tables.denied =
                broken.map(|table| TableId::new("staging", table_name(table))).collect();
            sleep(Duration::from_hours(6)).await;
            lock(&fleet.world).tables.denied.clear();
        };
        futures::join!(uploads, outage);

        assert_each_once(&fleet, self.files);
        let (world, tally) = (lock(&fleet.world), subscription.tally);
        let mut jobs: Vec<_> = world.tables.loads.values().flatten().copied().collect();
        jobs.sort_unstable();
        let jobs = most_in_a_day(&jobs);
        assert!(jobs <= project_jobs && tally.dead_letters == 0, "{jobs} jobs, {tally:?}");

        let mut waits = Vec::new();
        for (id, additions) in
            world.tables.additions.iter().filter(|(id, _)| !can_break(table_index(&id.name)))
        {
            let loaded_at = additions.iter().flat_map(|&(at, rows)| std::iter::repeat_n(at, rows));
            let uploaded_at = world.tables.live[id]
                .rows
                .iter()
                .map(|row| began + arrivals[row["id"].as_u64().unwrap() as usize].0);
            waits.extend(
                loaded_at
                    .zip(uploaded_at)
                    .map(|(loaded, uploaded)| loaded.duration_since(uploaded).unsigned_abs()),
            );
        }
        waits.sort_unstable();
        let (median, p99) = (waits[waits.len() / 2], waits[waits.len() * 99 / 100]);
        let row = format!(
            "| {} | {} s | {} s | {jobs} | {} | {} | {:.0} |",
            if self.has_outage { "5% broken for six hours" } else { "nothing broken" },
            median.as_secs(),
            p99.as_secs(),
            tally.failures,
            tally.most_open,
            world.calls.values().sum::<u64>() as f64 / self.files as f64,
        );
        (p99, row)
    }
}

/// `BQLOADER_SIMULATED_DAY` gives the tables and the files; `benches/feeds` sets it.
#[test]
fn broken_tables_do_not_slow_the_others() {
    let size = std::env::var("BQLOADER_SIMULATED_DAY").unwrap_or_else(|_| "20,3000".into());
    let (tables, files) = size.split_once(',').unwrap();
    let day = Day { tables: tables.parse().unwrap(), files: files.parse().unwrap(), has_outage: false };
    let [(usual, usual_row), (broken, broken_row)] = std::thread::scope(|scope| {
        let days =
            [day, Day { has_outage: true, ..day }].map(|day| scope.spawn(move || simulate(day.play())));
        days.map(|day| day.join().unwrap())
    });
    println!(
        "| day | median wait | 99% within | load jobs in 24 hours | events refused | most events open | storage calls for a file |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|\n{usual_row}\n{broken_row}");
    assert!(broken <= usual.mul_f64(1.2), "99% within {broken:?}, against {usual:?}");
}
