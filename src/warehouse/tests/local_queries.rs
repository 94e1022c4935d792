//! GoogleSQL on local tables.

use super::*;

async fn shop() -> Bench {
    let fields = vec![
        id(),
        Field::new("name", FieldType::String),
        Field::new("at", FieldType::Timestamp),
        Field::new("price", FieldType::Numeric),
        record("address", vec![Field::new("city", FieldType::String)]),
    ];
    let bench = Bench::sqlite().with_table(spec(fields)).await;
    let first =
        r#"{"id":1,"name":"it's","at":"2024-01-31T12:00:00Z","price":"9.5","address":{"city":"Oslo"}}"#;
    let second = r#"{"id":2,"name":"staging.orders","at":"2024-01-31T12:00:00.5Z","price":"10"}"#;
    bench.append(&format!("{first}\n{second}")).await;
    bench
}

#[tokio::test]
async fn tables_are_named_and_values_are_written_as_in_bigquery() {
    let bench = shop().await;
    for query in [
        "select id from staging.orders where id = 1;",
        "SELECT id FROM `staging`.`orders` LIMIT 1",
        "SELECT o.id FROM `my-project.staging.orders` o WHERE o.id = 1",
        "SELECT orders.id FROM my-project-1.staging.orders WHERE id = 1",
        "SELECT a.id FROM staging.orders AS a, staging.orders b WHERE a.id < b.id",
        "SELECT id FROM (SELECT 1 AS id) JOIN staging.orders USING (id)",
        "WITH t AS (SELECT * FROM staging.orders) SELECT t.id FROM t ORDER BY t.name, t.id LIMIT 1",
        "SELECT id FROM (staging.orders a JOIN staging.orders b USING (id)) WHERE id = 1",
        "SELECT id FROM staging.orders EXCEPT DISTINCT SELECT 2",
        "SELECT id FROM staging.orders WHERE name = '''it's'''",
        "SELECT id FROM staging.orders o WHERE 1 IS NOT DISTINCT FROM o.id",
        "# it's\nSELECT id /* ; */ FROM staging.orders WHERE name != 'staging.orders' -- `",
        r#"SELECT id FROM staging.orders WHERE name = "it's" AND name = 'it\'s' AND r'\n' != '\n'"#,
        "SELECT id FROM staging.orders WHERE at = TIMESTAMP '2024-01-31T13:00:00+01:00'",
        "SELECT id FROM staging.orders WHERE price < NUMERIC '10' AND price > 9",
        "SELECT id FROM staging.orders WHERE id / 2 = 0.5 AND CAST(id AS STRING) = '1'",
        "SELECT id FROM staging.orders WHERE name LIKE 'it%' OR name LIKE 'STAGING%'",
        "SELECT id FROM staging.orders WHERE address ->> '$.city' = 'Oslo'",
    ] {
        assert_eq!(
            bench.ask(&sql(query)).await.map_err(|error| error.to_string()),
            Ok(vec![r#"{"id":1}"#.into()]),
            "{query}"
        );
    }
}

#[tokio::test]
async fn expressions_get_names_and_types_that_hold_all_their_values() {
    let bench = shop().await;
    let query =
        "SELECT id + 1, iif(id = 1, 1, 0.5) AS f, iif(id = 1, 1, 'x') AS s, id, id FROM staging.orders";
    let expected =
        [r#"{"f0_":2,"f":1.0,"s":"1","id":1,"id_1":1}"#, r#"{"f0_":3,"f":0.5,"s":"x","id":2,"id_1":2}"#];
    assert_eq!(bench.ask(&sql(query)).await.unwrap(), expected);
}

#[tokio::test]
async fn parameters_compare_as_their_types_and_stay_values() {
    let bench = shop().await;
    for (condition, parameter, count) in [
        ("name = @P", Parameter::scalar("p", FieldType::String, "it's"), 1),
        ("name = @p", Parameter::scalar("p", FieldType::String, "' OR ''='"), 0),
        ("at > ?", Parameter::scalar("", FieldType::Timestamp, "2024-01-31 12:00:00 UTC"), 1),
        ("price >= @p", Parameter::scalar("p", FieldType::Numeric, "9.50"), 2),
        ("(id IN UNNEST(@p))", Parameter::array("p", FieldType::Int64, "[2, \"3\"]"), 1),
    ] {
        let query =
            Query::new(format!("SELECT id FROM staging.orders WHERE {condition}"), vec![parameter.unwrap()]);
        assert_eq!(bench.ask(&query).await.unwrap().len(), count, "{condition}");
    }
}

#[tokio::test]
async fn what_cannot_be_done_locally_is_named() {
    let bench = shop().await;
    for (query, expected) in [
        ("SELECT * FROM staging.order", "the nearest name is staging.orders"),
        ("SELECT * FROM orders", "the nearest name is staging.orders"),
        ("SELECT DATE '2024-02-30'", "is not a valid DATE"),
        ("SELECT @missing", "@missing has no value"),
        ("SELECT 1; SELECT 2", "one statement at a time"),
        ("CREATE TABLE staging.t (a INT64)", "not CREATE"),
        ("SELECT 'open", "Unterminated string"),
        (r"SELECT '\d'", r"escape \d"),
        (" ; ", "the query is empty"),
    ] {
        let message = bench.ask(&sql(query)).await.unwrap_err().to_string();
        assert!(message.contains(expected), "{query}: {message}");
    }
}

#[tokio::test]
async fn rows_can_be_changed_and_a_table_dropped() {
    let bench = shop().await;
    for change in [
        "INSERT INTO staging.orders (id) VALUES (3)",
        "UPDATE staging.orders SET id = 4 WHERE id = 2",
        "DELETE FROM staging.orders WHERE orders.id = 1",
    ] {
        let (_, page) = bench.warehouse.run(&sql(change), 1).await.unwrap();
        assert_eq!(page.unwrap().summary.changed_rows, Some(1));
    }
    assert_eq!(bench.ids().await, [4, 3]);
    bench.ask(&sql("DROP TABLE `staging.orders`")).await.unwrap();
    bench.ask(&sql("DROP TABLE IF EXISTS staging.orders")).await.unwrap();
    assert_eq!(bench.warehouse.table(&orders()).await.unwrap(), None);
}

#[tokio::test]
async fn a_result_expires_and_is_cleared_away() {
    let bench = shop().await;
    let job = bench.warehouse.start(&JobRef::fresh(), &everything()).await.unwrap();
    let path = bench.folder.path().join("data/results").join(&job.id);
    let long_ago = std::time::SystemTime::now() - RESULT_LIFE - Duration::from_secs(1);
    std::fs::File::open(&path).unwrap().set_modified(long_ago).unwrap();
    assert_eq!(kind(bench.warehouse.page(&job, &Position::default(), 1).await), ErrorKind::NotFound);
    bench.warehouse.start(&JobRef::fresh(), &everything()).await.unwrap();
    assert!(!path.exists());
}

#[tokio::test]
async fn a_job_id_names_no_file_outside_the_results() {
    let job = JobRef { id: "../tables.sqlite".into(), location: None };
    assert_eq!(kind(shop().await.warehouse.page(&job, &Position::default(), 1).await), ErrorKind::Invalid);
}
