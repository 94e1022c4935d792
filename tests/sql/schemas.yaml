- name: t
  dataset: d
  schema:
    - {name: id, type: INT64}
    - {name: v, type: STRING}
    - {name: ts, type: TIMESTAMP}
    - {name: day, type: DATE}
    - {name: dt, type: DATETIME}
    - {name: tm, type: TIME}
    - {name: price, type: NUMERIC}
    - {name: big, type: BIGNUMERIC}
    - {name: ratio, type: FLOAT64}
    - {name: paid, type: BOOL}
    - {name: raw, type: BYTES}
    - {name: doc, type: JSON}
    - {name: tags, type: STRING, mode: REPEATED}
    - name: who
      type: RECORD
      fields:
        - {name: name, type: STRING}
        - {name: seen, type: TIMESTAMP}
    - name: lines
      type: RECORD
      mode: REPEATED
      fields:
        - {name: sku, type: STRING}
        - {name: qty, type: INT64}
        - {name: cost, type: NUMERIC}
