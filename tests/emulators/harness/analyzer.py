"""Has ZetaSQL, Google's own analyzer of GoogleSQL, judge a statement against the tables that it meets.

The emulator runs SQL on DuckDB, and accepts much that BigQuery would not.
"""

from dataclasses import dataclass
from typing import Any

from zetasql import types
from zetasql.api import TypeFactory
from zetasql.core.exceptions import ZetaSQLError
from zetasql.core.local_service import ZetaSqlLocalService

Resource = dict[str, Any]

ALIASES = {"BOOLEAN": "BOOL", "FLOAT": "DOUBLE", "FLOAT64": "DOUBLE", "INTEGER": "INT64"}
NOT_IN_BIGQUERY = [
    types.LanguageFeature[f"FEATURE_{name}"]
    for name in ("ARRAY_EQUALITY", "ARRAY_ORDERING", "JSON_TYPE_COMPARISON")
]
PARTITIONS = {"table_name": "STRING", "partition_id": "STRING", "total_rows": "INT64"}


@dataclass
class Statement:
    sql: str
    parameters: list[Resource]
    tables: list[Resource]
    """The resources of the tables that it names, as they were when it was sent."""


def scalar(name: str) -> types.Type:
    return TypeFactory.create_simple_type(types.TypeKind[f"TYPE_{ALIASES.get(name, name)}"])


def column_type(field: Resource) -> types.Type:
    if field["type"] in ("RECORD", "STRUCT"):
        element = TypeFactory.create_struct_type(
            [(each["name"], column_type(each)) for each in field["fields"]]
        )
    elif field["type"] == "RANGE":
        bounds = types.RangeType(element_type=scalar(field["rangeElementType"]["type"]))
        element = types.Type(type_kind=types.TypeKind.TYPE_RANGE, range_type=bounds)
    else:
        element = scalar(field["type"])
    return TypeFactory.create_array_type(element) if field.get("mode") == "REPEATED" else element


def parameter_type(kind: Resource) -> types.Type:
    is_array = kind["type"] == "ARRAY"
    return (
        TypeFactory.create_array_type(parameter_type(kind["arrayType"])) if is_array else scalar(kind["type"])
    )


def columns_of(table: Resource) -> list[types.SimpleColumn]:
    columns = [
        types.SimpleColumn(name=field["name"], type=column_type(field), is_writable_column=True)
        for field in table["schema"]["fields"]
    ]
    if "timePartitioning" in table and not table["timePartitioning"].get("field"):
        columns.append(
            types.SimpleColumn(name="_PARTITIONTIME", type=scalar("TIMESTAMP"), is_pseudo_column=True)
        )
    return columns


def add_table(catalog: types.SimpleCatalog, path: list[str], columns: list[types.SimpleColumn]) -> None:
    for name in path[:-1]:
        if all(inner.name != name for inner in catalog.catalog):
            catalog.catalog.append(types.SimpleCatalog(name=name))
        catalog = next(inner for inner in catalog.catalog if inner.name == name)
    if all(table.name != path[-1] for table in catalog.table):
        catalog.table.append(types.SimpleTable(name=path[-1], column=columns))


def refusal(statement: Statement) -> str | None:
    """Why ZetaSQL refuses the statement, or any statement of a script, if it does."""
    language = types.LanguageOptions.maximum_features()
    language.product_mode = types.ProductMode.PRODUCT_EXTERNAL
    language.enabled_language_features = [
        feature for feature in language.enabled_language_features if feature not in NOT_IN_BIGQUERY
    ]
    language.reserved_keywords = ["QUALIFY"]
    language.supported_statement_kinds = []
    functions = types.ZetaSQLBuiltinFunctionOptions(language_options=language)
    catalog = types.SimpleCatalog(name="bigquery", builtin_function_options=functions)
    for table in statement.tables:
        path = [table["tableReference"][key] for key in ("projectId", "datasetId", "tableId")]
        # To ZetaSQL a quoted name is one identifier, where BigQuery splits it at its dots.
        for spelling in (path, path[1:], [".".join(path)], [".".join(path[1:])]):
            add_table(catalog, spelling, columns_of(table))
        partitions = [types.SimpleColumn(name=name, type=scalar(kind)) for name, kind in PARTITIONS.items()]
        add_table(catalog, [path[1], "INFORMATION_SCHEMA", "PARTITIONS"], partitions)

    options = types.AnalyzerOptions(language_options=language)
    for parameter in statement.parameters:
        kind = parameter_type(parameter["parameterType"])
        if name := parameter.get("name"):
            options.query_parameters.append(types.AnalyzerOptions.QueryParameter(name=name, type=kind))
        else:
            options.parameter_mode = types.ParameterMode.PARAMETER_POSITIONAL
            options.positional_query_parameters.append(kind)
    try:
        location = types.ParseResumeLocation(input=statement.sql, byte_position=0)
        while location.byte_position < len(statement.sql.rstrip().encode()):
            reply = ZetaSqlLocalService.get_instance().analyze(
                options=options, simple_catalog=catalog, parse_resume_location=location
            )
            location.byte_position = reply.resume_byte_position
    except ZetaSQLError as error:
        return str(error)
    return None
