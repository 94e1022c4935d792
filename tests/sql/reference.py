"""Checks the answers in googlesql.txt against ZetaSQL, Google's reference implementation of GoogleSQL."""

import base64
import datetime
import json
import math
import sys
from decimal import Decimal
from typing import Any

from cases import FOLDER, cases
from zetasql.api import CatalogBuilder
from zetasql.core import ZetaSQLError, ZetaSqlLocalService
from zetasql.types import AnalyzerOptions, LanguageOptions, ProductMode, ZetaSQLBuiltinFunctionOptions
from zetasql.wasi._pb2.zetasql.local_service.local_service_pb2 import (
    EvaluateQueryRequest,
    EvaluateQueryResponse,
)
from zetasql.wasi._pb2.zetasql.public.options_pb2 import LanguageFeature

# The columns of schemas.yaml. A list holds the type of an array's elements, and a dict a record's members.
TABLE = {
    "id": "INT64",
    "v": "STRING",
    "ts": "TIMESTAMP",
    "day": "DATE",
    "dt": "DATETIME",
    "tm": "TIME",
    "price": "NUMERIC",
    "big": "BIGNUMERIC",
    "ratio": "FLOAT64",
    "paid": "BOOL",
    "raw": "BYTES",
    "doc": "JSON",
    "tags": ["STRING"],
    "who": {"name": "STRING", "seen": "TIMESTAMP"},
    "lines": [{"sku": "STRING", "qty": "INT64", "cost": "NUMERIC"}],
}
EPOCH = datetime.datetime(1970, 1, 1)


def type_name(kind: Any) -> str:
    if isinstance(kind, dict):
        return f"STRUCT<{', '.join(f'{name} {type_name(member)}' for name, member in kind.items())}>"
    return f"ARRAY<{type_name(kind[0])}>" if isinstance(kind, list) else kind


def literal(value: Any, kind: Any) -> str:
    if isinstance(kind, list):
        return f"{type_name(kind)}[{', '.join(literal(element, kind[0]) for element in value or [])}]"
    if value is None:
        return f"CAST(NULL AS {type_name(kind)})"
    if isinstance(kind, dict):
        return f"{type_name(kind)}({', '.join(literal(value.get(name), kind[name]) for name in kind)})"
    text = json.dumps(json.dumps(value) if kind == "JSON" else str(value))
    return {"JSON": f"JSON {text}", "BYTES": f"FROM_BASE64({text})"}.get(kind, f"CAST({text} AS {kind})")


def iso(moment: datetime.datetime | datetime.time) -> str:
    return moment.isoformat().rstrip("0") if moment.microsecond else moment.isoformat()


def bits(packed: int, *widths: int) -> list[int]:
    """The fields of a packed date or time, the most significant first."""
    return [packed >> sum(widths[at + 1 :]) & (1 << width) - 1 for at, width in enumerate(widths)]


def printed(cell: Any, kind: Any) -> Any:
    """A value as `query --format json` prints it."""
    name = cell.WhichOneof("value")
    value = getattr(cell, name) if name else None
    match name:
        case None:
            return [] if kind.HasField("array_type") else None
        case "int64_value":
            return value if abs(value) < 2**53 else str(value)
        case "double_value":
            return value if math.isfinite(value) else json.dumps(value)
        case "numeric_value" | "bignumeric_value":
            units = int.from_bytes(value, "little", signed=True)
            places = 9 if name == "numeric_value" else 38
            return format(Decimal(f"{units}e-{places}"), "f").rstrip("0").rstrip(".")
        case "bytes_value":
            return base64.b64encode(value).decode()
        case "date_value":
            return (EPOCH + datetime.timedelta(days=value)).date().isoformat()
        case "timestamp_value":
            return (
                iso(EPOCH + datetime.timedelta(seconds=value.seconds, microseconds=value.nanos // 1000)) + "Z"
            )
        case "datetime_value":
            fields = bits(value.bit_field_datetime_seconds, 14, 4, 5, 5, 6, 6)
            return iso(datetime.datetime(*fields, value.nanos // 1000))
        case "time_value":
            *fields, nanoseconds = bits(value, 5, 6, 6, 30)
            return iso(datetime.time(*fields, nanoseconds // 1000))
        case "json_value":
            return json.loads(value)
        case "array_value":
            return [printed(element, kind.array_type.element_type) for element in value.element]
        case "struct_value":
            members = enumerate(zip(kind.struct_type.field, value.field, strict=True), 1)
            return {m.field_name or f"_field_{n}": printed(it, m.field_type) for n, (m, it) in members}
    return value


class Reference:
    def __init__(self) -> None:
        language = LanguageOptions.maximum_features()
        language.product_mode = ProductMode.PRODUCT_EXTERNAL
        language.reserved_keywords = ["QUALIFY"]
        # BigQuery's times end at microseconds.
        finer = {number for name, number in LanguageFeature.items() if "_NANOS" in name or "_PICO" in name}
        language.enabled_language_features = list(set(language.enabled_language_features) - finer)
        functions = ZetaSQLBuiltinFunctionOptions(language_options=language)
        catalog = CatalogBuilder("reference").with_builtin_functions(functions).build()
        self.service = ZetaSqlLocalService.get_instance()
        self.catalog = self.service.register_catalog(simple_catalog=catalog).registered_id
        self.options = AnalyzerOptions(language_options=language, default_timezone="UTC")
        rows = [json.loads(line) for line in (FOLDER / "t.json").read_text().splitlines()]
        self.table = f"SELECT * FROM UNNEST({literal(rows, [TABLE])})"

    def answer(self, sql: str) -> list[list[Any]] | None:
        sql, table = sql.replace("d.t", "t"), f"t AS ({self.table})"
        if not sql.startswith("WITH RECURSIVE"):
            sql = f"WITH {table}, {sql[5:]}" if sql.startswith("WITH") else f"WITH {table} {sql}"
        request = EvaluateQueryRequest(
            sql=sql, options=self.options.to_proto(), registered_catalog_id=self.catalog
        )
        try:
            # The package's own wrapper cannot read a TIMESTAMP.
            reply = self.service.wasm_client.call_grpc_func(
                "ZetaSqlLocalService_EvaluateQuery", request, EvaluateQueryResponse
            )
        except ZetaSQLError:
            return None
        kinds = [column.type for column in reply.prepared.columns]
        return [list(map(printed, row.cell, kinds)) for row in reply.content.table_data.row]


def main() -> None:
    reference, wrong = Reference(), 0
    for sql, rows in cases():
        # As text, 1 differs from 1.0 and from true.
        if json.dumps(answer := reference.answer(sql)) != json.dumps(rows):
            print(f"{sql}\n  the file says {rows}\n  ZetaSQL says  {answer}")
            wrong += 1
    print(f"{len(cases()) - wrong} answers agree with ZetaSQL, and {wrong} do not")
    sys.exit(wrong > 0)


if __name__ == "__main__":
    main()
