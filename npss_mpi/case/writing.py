"""Cases as TOML text."""

import json
from typing import Any

import tomli_w

from npss_mpi.case.schema import TABLES, Case


def _without_none(table: dict[str, Any]) -> dict[str, Any]:
    kept = {k: _without_none(v) if isinstance(v, dict) else v for k, v in table.items()}
    return {key: value for key, value in kept.items() if value is not None and value != {}}


def to_toml(case: Case) -> str:
    return tomli_w.dumps(_without_none(case.record()))


def optional_keys() -> str:
    """Return the optional tables, with each key commented out at its default."""
    lines = []
    for table in ("search", "certificate", "path", "rate", "run"):
        lines += ["", f"[{table}]"]
        for name, field in TABLES[table].model_fields.items():
            known = field.default is not None
            setting = f"{name} = {json.dumps(field.default) if known else '...'}"
            lines.append(f"# {setting:<28}# {field.description}")
    return "\n".join(lines) + "\n"
