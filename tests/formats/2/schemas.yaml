- name: orders
  max_bad_rows: 1
  metadata_columns: [_source_object, _source_generation]
  schema: &columns [{name: id, type: INT64}, {name: gone, type: BOOL}]
- {name: stock, write: merge, primary_key: id, order_by: seq, delete_marker: gone, schema: [{name: id, type: INT64}, {name: seq, type: INT64}, {name: gone, type: BOOL}]}
- {name: export, write: replace, wait_for: _SUCCESS, schema: *columns}
- {name: held, schema: [{name: id, type: INT64}]}
