//! The local database: its file, and the jobs that it carries out itself.

use super::*;

#[tokio::test]
async fn reading_creates_nothing() {
    let bench = Bench::sqlite();
    assert_eq!(bench.warehouse.table(&orders()).await.unwrap(), None);
    assert_eq!(bench.ask(&sql("SELECT 1 AS one")).await.unwrap(), [r#"{"one":1}"#]);
    assert_eq!(bench.folder.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn a_database_of_a_newer_format_is_refused() {
    let bench = Bench::sqlite().with_table(spec(vec![id()])).await;
    let data = bench.folder.path().join("data");
    rusqlite::Connection::open(data.join("tables.sqlite"))
        .unwrap()
        .pragma_update(None, "user_version", 2)
        .unwrap();
    let older = Sqlite::open(&data);
    for error in
        [older.drop_table(&orders()).await.unwrap_err(), older.run(&everything(), 1).await.unwrap_err()]
    {
        assert!(
            error.to_string().ends_with("has format 2, and this bqloader knows 1; upgrade bqloader"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_query_neither_waits_for_a_writer_nor_sees_its_work() {
    let bench = Bench::sqlite().with_table(spec(vec![id()])).await;
    bench.append(r#"{"id":1}"#).await;
    let writer = rusqlite::Connection::open(bench.folder.path().join("data/tables.sqlite")).unwrap();
    writer.execute_batch("BEGIN IMMEDIATE; INSERT INTO `staging.orders` VALUES (2)").unwrap();
    assert_eq!(bench.ids().await, [1]);
    writer.execute_batch("COMMIT").unwrap();
    assert_eq!(bench.ids().await, [1, 2]);
}

#[tokio::test]
async fn of_many_that_submit_one_id_one_loads() {
    let bench = Bench::sqlite().with_table(spec(vec![id()])).await;
    let (id, job) = (JobRef::fresh(), Job::Load(bench.load(&[r#"{"id":1}"#]).await));
    let others: Vec<_> = (0..8).map(|_| Sqlite::open(&bench.folder.path().join("data"))).collect();
    let outcomes = futures::future::join_all(others.iter().map(|other| other.submit(&id, &job))).await;
    let refusals: Vec<_> = outcomes.into_iter().filter_map(Result::err).map(|error| error.kind).collect();
    assert_eq!((refusals, bench.ids().await), (vec![ErrorKind::Exists; 7], vec![1]));
}

#[tokio::test]
async fn an_expired_table_is_gone_and_its_name_is_free() {
    let bench = Bench::sqlite().with_table(spec(vec![id()])).await;
    bench.append(r#"{"id":1}"#).await;
    bench.warehouse.expire_table(&orders(), Timestamp::UNIX_EPOCH).await.unwrap();
    assert_eq!(kind(bench.ask(&everything()).await), ErrorKind::NotFound);
    assert_eq!(bench.with_table(by_day()).await.ids().await, [0; 0]);
}

#[tokio::test]
async fn native_formats_are_refused_by_name() {
    let bench = Bench::sqlite().with_table(spec(vec![id()])).await;
    let load = Load { format: SourceFormat::Parquet, ..bench.load(&[""]).await };
    assert!(failure(bench.submit(load).await).message.contains("cannot read Parquet"));
}

async fn by_id_range(start: i64, end: i64, interval: i64) -> Bench {
    let partitioning = Some(Partitioning::Range { field: "id".into(), start, end, interval });
    let table = TableSpec { fields: vec![id()], layout: Layout { partitioning, ..Layout::default() } };
    Bench::sqlite().with_table(table).await
}

/// Enough rows to be handed from the parser to the inserts in several parts.
const MANY: i64 = 40_000;

fn id_lines(ids: impl IntoIterator<Item = i64>) -> String {
    ids.into_iter().map(|id| format!("{{\"id\":{id}}}\n")).collect()
}

#[tokio::test]
async fn long_sources_load_whole_and_in_order() {
    let bench = Bench::sqlite().with_table(spec(vec![id()])).await;
    let load = bench.load(&[&id_lines(1..=MANY), "\n", &id_lines(MANY + 1..=2 * MANY)]).await;
    assert_eq!(bench.submit(load).await, JobState::Succeeded);
    let in_place = sql("SELECT COUNT(*) AS n, SUM(id = rowid) AS in_place FROM staging.orders");
    assert_eq!(bench.ask(&in_place).await.unwrap(), [r#"{"n":80000,"in_place":80000}"#]);
}

#[tokio::test]
async fn a_fault_deep_in_a_job_names_its_source_and_row_and_loads_nothing() {
    let bench = by_id_range(0, 2 * MANY, MANY).await;
    let good = id_lines(0..MANY);
    // The parser finds the first, and the insert finds the second while the parser has gone on.
    let faults = [
        (r#"{"id":"x"}"#, "row 40002: column id is INT64, and cannot hold x"),
        (r#"{"id":40000}"#, "row 40002: it belongs to partition 40000, and this job writes 0"),
    ];
    for (bad, message) in faults {
        let load = bench.load(&[&good, &format!("{good}\n{bad}\n{good}"), "not JSON"]).await;
        let disposition = Disposition::Replace { partition: Some("0".into()) };
        let failure = failure(bench.submit(Load { disposition, ..load.clone() }).await);
        assert_eq!((&*failure.message, &failure.blamed[..]), (message, &load.sources[1..2]));
    }
    assert_eq!(bench.ids().await, [0; 0]);
}

/// Merges rows of `[id, version, gone, file, row]` into a table, and gives each row's `[id, version]`.
async fn merged(bench: &Bench, order_by: Option<&str>, rows: serde_json::Value) -> String {
    let line = |row: &serde_json::Value| {
        let keys = ["id", "version", "gone", MergeKeys::FILE_ORDER, MergeKeys::ROW_ORDER];
        format!("{}\n", keys.into_iter().zip(row.as_array().unwrap().clone()).collect::<serde_json::Value>())
    };
    let mut merge = merge_of(bench, &rows.as_array().unwrap().iter().map(line).collect::<String>()).await;
    (merge.keys.order_by, merge.keys.delete_marker) = (order_by.map(Into::into), Some("gone".into()));
    assert_eq!(
        bench.warehouse.submit(&JobRef::fresh(), &Job::Merge(merge)).await.unwrap(),
        JobState::Succeeded
    );
    let pairs = "SELECT json_group_array(json_array(id, version) ORDER BY id) AS pairs FROM staging.orders";
    bench.ask(&sql(pairs)).await.unwrap()[0].replace(r#"{"pairs":""#, "").replace(r#""}"#, "")
}

async fn versioned() -> Bench {
    let fields = vec![id(), Field::new("version", FieldType::Int64), Field::new("gone", FieldType::Bool)];
    Bench::sqlite().with_table(spec(fields)).await
}

#[tokio::test]
async fn the_last_row_of_the_last_file_wins_a_merge() {
    let bench = versioned().await;
    let first = serde_json::json!([
        [1, 3, null, "b", 2],
        [1, 2, null, "b", 1],
        [1, 9, null, "a", 7],
        [null, 1, null, "a", 1]
    ]);
    assert_eq!(merged(&bench, None, first).await, "[[null,1],[1,3]]");
    let second = serde_json::json!([[null, 2, false, "c", 1], [1, 0, true, "c", 2], [5, 0, true, "c", 3]]);
    assert_eq!(merged(&bench, None, second).await, "[[null,2]]");
}

#[tokio::test]
async fn an_older_version_neither_replaces_nor_deletes_a_newer_one() {
    let bench = versioned().await;
    let first = serde_json::json!([[1, 5, null, "a", 1], [1, 4, null, "a", 2], [2, 5, null, "a", 3]]);
    assert_eq!(merged(&bench, Some("version"), first).await, "[[1,5],[2,5]]");
    let late = serde_json::json!([[1, 3, null, "b", 1], [2, 3, true, "b", 2]]);
    assert_eq!(merged(&bench, Some("version"), late).await, "[[1,5],[2,5]]");
}

#[tokio::test]
async fn partitions_are_listed_in_order_with_their_rows() {
    let bench = by_id_range(-5, 200, 10).await;
    bench.append("{\"id\":110}\n{\"id\":25}\n{\"id\":34}\n{\"id\":-1}\n{\"id\":200}\n{}").await;
    let expected = [("__NULL__", 1), ("__UNPARTITIONED__", 1), ("-5", 1), ("25", 2), ("105", 1)];
    let listed = bench.ask(&bench.warehouse.partitions(&orders()).await.unwrap()).await.unwrap();
    assert_eq!(listed, expected.map(|(id, rows)| format!(r#"{{"partition":"{id}","rows":{rows}}}"#)));
}

#[tokio::test]
async fn the_time_of_ingestion_is_no_column_of_the_table() {
    let partitioning = Some(Partitioning::Time { field: None, unit: Granularity::Month });
    let table = TableSpec { fields: vec![id()], layout: Layout { partitioning, ..Layout::default() } };
    let bench = Bench::sqlite().with_table(table).await;
    let disposition = Disposition::Replace { partition: Some("202402".into()) };
    bench.submit(Load { disposition, ..bench.load(&[r#"{"id":1}"#]).await }).await;
    assert_eq!(bench.rows().await, [r#"{"id":1}"#]);
    let asked = bench.ask(&sql("SELECT _PARTITIONTIME AS at FROM staging.orders")).await.unwrap();
    assert_eq!(asked, [r#"{"at":"2024-02-01T00:00:00Z"}"#]);
    let listed = bench.ask(&bench.warehouse.partitions(&orders()).await.unwrap()).await.unwrap();
    assert_eq!(listed, [r#"{"partition":"202402","rows":1}"#]);
}
