import json

from benchmarks import manual, results
from benchmarks.results import Results, cell


def run(solved, speedup):
    found = Results("part", "a machine")
    table = found.table("Title", "Work", "Solved", "Ratio")
    table.row("A job", cell("solved", solved, 800), cell("speedup", speedup))
    return found


def test_a_run_is_held_to_the_stored_scoreboard(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "SCOREBOARD", tmp_path)
    run(700, 6.0).save(tmp_path)
    assert json.loads((tmp_path / "part.json").read_text())["machine"] == "a machine"
    assert not list(run(698, 5.0).setbacks())
    assert list(run(600, 3.0).setbacks()) == [
        "Title, A job, Ratio: 3.0×, but 6.0× on the scoreboard.",
        "Title, A job, Solved: 600 of 800, but 700 of 800 on the scoreboard.",
    ]


def test_the_manuals_tables_are_the_scoreboards():
    page = manual.PAGE.read_text("utf-8")
    assert manual.with_stored_tables(page) == page
    # No ratio stands in a table that the scoreboard does not write.
    assert "× |" in page and manual.with_stored_tables(page.replace("× |", " |")) == page
