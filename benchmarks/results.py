"""What the runners measure, as data: tables of typed cells, and the scoreboard that stores them."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
OUTPUT, SCOREBOARD = ROOT / "build", ROOT / "benchmarks" / "scoreboard"


def _duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}" if seconds < 1e3 else f"{seconds:.0f} s"
    return f"{seconds * 1e6:.3g} µs"


def _size(count: float) -> str:
    units = (("GB", 1e9), ("MB", 1e6), ("kB", 1e3))
    return next((f"{count / s:.3g} {unit}" for unit, s in units if count >= s), f"{count:.0f} B")


def _errors(worst: float, short: float = 0) -> str:
    note = "" if not short else " (short)" if short == 1 else f" ({short:.0%} short)"
    return f"{worst:.0e}{note}"


# A cell is a string, an integer, or {kind: numbers}. These are the kinds, with how they are shown.
KINDS = {
    "time": _duration,
    "size": _size,
    "ratio": "{:.2f}×".format,
    "percent": "{:.2%}".format,
    "errors": _errors,
    "target": lambda target, met: f"{target}×" + " (missed)" * (not met),
    "share": lambda part, whole: f"{part:,} of {whole:,}" if whole else "",
    "solved": lambda part, whole: f"{part:,} of {whole:,}" if whole else "",
    "misled": "{:,} of {:,}".format,
    "speedup": "{:.1f}×".format,
}
# The kinds that a run is held to: whether its first number is worse than the stored one.
IS_WORSE = {
    "solved": lambda new, old: new < 0.99 * old,
    "misled": lambda new, old: new > old + 2 + 2 * old**0.5,
    # Ratios of warm times move by a third between runs.
    "speedup": lambda new, old: new < old * 2 / 3,
}


def cell(kind: str, *numbers: Any) -> dict[str, list[Any]]:
    return {kind: [_plain(number) for number in numbers]}


def duration(seconds: float) -> dict[str, list[Any]]:
    return cell("time", float(f"{seconds:.4g}"))


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value


def show(value: Any) -> str:
    if isinstance(value, dict):
        ((kind, numbers),) = value.items()
        return KINDS[kind](*numbers)
    return f"{value:,}" if isinstance(value, int) else str(value)


def markdown(rows: list[list[Any]]) -> str:
    """The first row holds the names of the columns."""
    return "\n".join(map(_line, [rows[0], ["---"] * len(rows[0]), *rows[1:]]))


def _line(row: list[Any]) -> str:
    return "| " + " | ".join(map(show, row)) + " |"


class Results:
    """The tables of one part, and what it found wrong."""

    def __init__(self, part: str, machine: str) -> None:
        self.part, self.machine = part, machine
        self.tables: dict[str, list[list[Any]]] = {}
        self.faults: list[str] = []

    def table(self, title: str, *columns: str) -> "Table":
        self.tables[title] = [list(columns)]
        print(f"\n### {title}\n\n{markdown(self.tables[title])}", flush=True)
        return Table(self.tables[title])

    def setbacks(self) -> Iterator[str]:
        """Each cell that is worse than the scoreboard's. A row is known by its leading text."""
        old_tables = stored(self.part)["tables"]
        for title in self.tables.keys() & old_tables.keys():
            new, old = (_cells(tables[title]) for tables in (self.tables, old_tables))
            for place in sorted(new.keys() & old.keys()):
                kind = place[-1]
                if kind in IS_WORSE and IS_WORSE[kind](new[place][kind][0], old[place][kind][0]):
                    where = ", ".join((title, *place[:-1]))
                    yield f"{where}: {show(new[place])}, but {show(old[place])} on the scoreboard."

    def save(self, folder: Path, earlier: dict[str, Any] | None = None) -> None:
        """A row to a line, so that a diff shows what moved. `earlier` tables may stay."""
        tables = ",\n".join(
            f"  {_json(title)}: [\n" + ",\n".join(f"   {_json(row)}" for row in rows) + "\n  ]"
            for title, rows in {**(earlier or {}), **self.tables}.items()
        )
        folder.mkdir(parents=True, exist_ok=True)
        text = f'{{\n "machine": {_json(self.machine)},\n "tables": {{\n{tables}\n }}\n}}\n'
        (folder / f"{self.part}.json").write_text(text, "utf-8")


class Table:
    """Prints each row as it comes."""

    def __init__(self, rows: list[list[Any]]) -> None:
        self.rows = rows

    def row(self, *cells: Any) -> None:
        self.rows.append(list(map(_plain, cells)))
        print(_line(self.rows[-1]), flush=True)


def stored(part: str) -> dict[str, Any]:
    path = SCOREBOARD / f"{part}.json"
    return json.loads(path.read_text("utf-8")) if path.exists() else {"tables": {}}


def _cells(rows: list[list[Any]]) -> dict[tuple[str, ...], Any]:
    """The typed cells, by the names of their row and column, and by their kind."""
    found = {}
    for row in rows[1:]:
        names = row[: next((i for i, c in enumerate(row) if not isinstance(c, str)), len(row))]
        for column, value in zip(rows[0], row, strict=True):
            if isinstance(value, dict):
                found[*names, column, *value] = value
    return found


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
