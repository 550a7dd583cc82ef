"""From a file's bytes to TOML tables, however an editor saved it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from npss_mpi.errors import InputError

LARGEST_FILE = 256 * 1024  # bytes
LONGEST_LINE = 10_000  # characters
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: A string, a comment, or an invisible character outside both.
TOKEN = re.compile(r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*|[\u00a0\u2009\u202f\u200b\ufeff\x1a\f]""")
HINTS = (
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point, not a comma."),
    (r"[“”‘’„]", "Use straight quotes."),
    (r"[−–]", "Use the plain minus sign, -."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[-+]?(\.\d|\d+\.(\D|$))", "A decimal point needs a digit on each side."),
    (r"\\", "Put a path with backslashes in 'single quotes'."),
    (r"=\s*[^\"'\s\[]*[A-Za-z*/]", 'Put words and arithmetic in "quotes".'),
)


def decode(data: bytes) -> str:
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Only comments and file names can hold such bytes, and a misread name is not found.
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return TOKEN.sub(lambda token: token[0] if token[0][0] in "\"'" else " ", text)


def parse(text: str, source: str) -> dict[str, Any]:
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > LONGEST_LINE or line.count(".") > 1000:
            raise InputError(f"{source}, line {number}: too long for a case file. Split it.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{source}: lists are nested too deeply for a case file.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        number = int(place[1]) if place else len(text.rstrip().split("\n"))
        line = lines[number - 1].strip()
        reason = str(error).partition(" (at ")[0]
        hint = next((h for pattern, h in HINTS if re.search(pattern, line)), None)
        if "overwrite" in reason or "twice" in reason:
            hint = "It is given twice: keep one."
        advice = hint or f"{reason}. Lines are [table] or key = value."
        raise InputError(f"{source}, line {number}: cannot read {line[:80]!r}. {advice}") from None


def read_tables(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read the case file {path}: {error.strerror}.") from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path} is over {LARGEST_FILE // 1024} KiB, too large for a case file.")
    return parse(decode(data), str(path))


def parse_setting(setting: str) -> tuple[str, Any]:
    """Return the key and the value of TABLE.KEY=VALUE. A value that is not TOML is text."""
    name, equals, text = setting.partition("=")
    if not equals or "." not in name:
        raise InputError(f"--set {setting[:80]!r}: write TABLE.KEY=VALUE, as in model.tau=-0.1.")
    try:
        parsed = parse(f"value = {text}", "--set")
    except InputError:
        parsed = {}
    return name.strip(), parsed["value"] if list(parsed) == ["value"] else text.strip()
