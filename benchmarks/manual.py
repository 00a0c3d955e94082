"""Writes the scoreboard's tables into the manual, each below a comment that names it."""

import re

from benchmarks.results import ROOT, markdown, stored

PAGE = ROOT / "docs" / "benchmarks.md"
_TABLE = re.compile(r"^(<!-- (\w+): (.+) -->\n\n)(?:\|.*\n)*", re.MULTILINE)


def with_stored_tables(page: str) -> str:
    return _TABLE.sub(lambda m: f"{m[1]}{markdown(stored(m[2])['tables'][m[3]])}\n", page)


def update() -> None:
    PAGE.write_text(with_stored_tables(PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    update()
