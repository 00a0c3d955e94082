"""Writes the scoreboard's tables into the manual, each below a comment that names it."""

import re

from benchmarks.results import ROOT, markdown, stored

PAGE = ROOT / "docs" / "benchmarks.md"
_TABLE = re.compile(r"^(<!-- (\w+): (.+) -->\n\n)(?:\|.*\n)*", re.MULTILINE)
# These serve the library's developers, and stay on the scoreboard.
INTERNAL = {"Target", "Target, at most", "Our gradient"}
INTERNAL |= {"Rival's gradient", "Numbers of those missed", "Median gradient", "Products"}
INTERNAL |= {"Floor", "Other calls"}


def with_stored_tables(page: str) -> str:
    return _TABLE.sub(lambda m: f"{m[1]}{markdown(_for_users(*m.group(2, 3)))}\n", page)


def _for_users(part: str, title: str) -> list[list]:
    rows = stored(part)["tables"][title]
    return [
        [c for name, c in zip(rows[0], row, strict=True) if name not in INTERNAL] for row in rows
    ]


def update() -> None:
    PAGE.write_text(with_stored_tables(PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    update()
