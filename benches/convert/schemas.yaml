# The tables of the benchmark workloads that workloads.py writes.
- name: people_lines
  format: NEWLINE_DELIMITED_JSON
  schema: &people
    - {name: id, type: INT64}
    - {name: first_name, type: STRING}
    - {name: last_name, type: STRING}
    - {name: dob, type: DATE}
    - name: addresses
      type: RECORD
      mode: REPEATED
      fields:
        - {name: status, type: STRING}
        - {name: address, type: STRING}
        - {name: city, type: STRING}
        - {name: state, type: STRING}
        - {name: zip, type: INT64}
        - {name: numberOfYears, type: INT64}

- name: people_array
  format: OUTER_ARRAY_JSON
  schema: *people

- name: people_objects
  format: OBJECT_STRING
  schema: *people

- name: people_src
  format: SRC
  schema:
    - {name: src, type: STRING}

- name: people_flat
  format: DF_NORMALIZED
  schema:
    - {name: id, type: INT64}
    - {name: first_name, type: STRING}
    - {name: last_name, type: STRING}
    - {name: dob, type: DATE}
    - {name: addresses_status, type: STRING}
    - {name: addresses_address, type: STRING}
    - {name: addresses_city, type: STRING}
    - {name: addresses_state, type: STRING}
    - {name: addresses_zip, type: INT64}
    - {name: addresses_numberOfYears, type: INT64}

- name: clicks
  format: NEWLINE_DELIMITED_JSON
  schema:
    - {name: event_id, type: STRING, mode: REQUIRED}
    - {name: ts, type: TIMESTAMP, mode: REQUIRED}
    - {name: user_id, type: INT64}
    - {name: url, type: STRING}
    - {name: note, type: STRING}
    - {name: score, type: FLOAT64}
    - {name: paid, type: BOOL}
    - {name: tags, type: STRING, mode: REPEATED}
    - name: device
      type: RECORD
      fields:
        - {name: os, type: STRING}
        - {name: width, type: INT64}
        - {name: height, type: INT64}

- name: orders
  format: CSV
  schema: &orders
    - {name: order_id, type: INT64, mode: REQUIRED}
    - {name: placed_at, type: TIMESTAMP}
    - {name: customer, type: STRING}
    - {name: city, type: STRING}
    - {name: quantity, type: INT64}
    - {name: amount, type: NUMERIC}
    - {name: shipped, type: BOOL}
    - {name: note, type: STRING}

- name: local_orders
  format: CSV
  timezone: Europe/Berlin
  csv: {decimal_comma: true}
  schema:
    - {name: order_id, type: INT64, mode: REQUIRED}
    - {name: placed_at, type: TIMESTAMP, parse: "%d.%m.%Y %H:%M"}
    - {name: customer, type: STRING}
    - {name: city, type: STRING}
    - {name: quantity, type: INT64}
    - {name: amount, type: NUMERIC}
    - {name: shipped, type: BOOL}
    - {name: note, type: STRING}

- name: posts
  format: NEWLINE_DELIMITED_JSON
  schema:
    - {name: id, type: INT64}
    - {name: posted_at, type: TIMESTAMP}
    - {name: author, type: STRING}
    - {name: text, type: STRING}

- name: orders_parquet
  format: PARQUET
  schema: *orders
