import sys
from types import SimpleNamespace

import pandas as pd
import pyarrow as pa
import pytest

import datafusion_random_join as rj

N = pd.DataFrame({"v": range(30_000), "odd": [value % 2 for value in range(30_000)]})
GAPS = "SELECT a.odd, count(*) AS pairs, avg(abs(a.v - b.v)) AS gap FROM n a, n b GROUP BY 1 ORDER BY 1 DESC"


def test_the_rounds_narrow_down_to_the_last_table():
    answer = rj.estimate(GAPS, {"n": N}, error=0.005, seed=1)
    rounds = [table.to_pandas() for table in answer.rounds()]
    widths = [(table.gap_high - table.gap_low).max() for table in rounds]
    assert len(rounds) > 2 and widths == sorted(widths, reverse=True)
    frame = answer.to_pandas()
    assert frame.equals(rounds[-1]) and pa.table(answer) == answer.to_arrow()
    assert list(frame.odd) == [1, 0] and list(frame.pairs) == [450_000_000] * 2 and not frame.exact.any()
    assert frame.gap.between(9900, 10100).all()
    assert rj.Session({"n": N}).estimate(GAPS, error=0.005, seed=1).to_pandas().equals(frame)


def test_a_reader_may_stop_at_any_round():
    first = next(rj.estimate(GAPS, {"n": N}, error=1e-9, seconds=1000).rounds())
    assert first.num_rows == 2


def test_no_group_is_an_empty_table():
    answer = rj.estimate(GAPS.replace("GROUP", "WHERE a.v < 0 GROUP"), {"n": N})
    assert answer.to_arrow().shape == (0, 8) and "0 rows" in repr(answer)


def test_a_notebook_shows_each_round_in_one_place(monkeypatch):
    shown = []

    def display(bundle, raw, display_id=None):
        shown.append((display_id, bundle["text/plain"]))
        return SimpleNamespace(update=display)

    kernel = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", kernel)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    answer = rj.estimate(GAPS, {"n": N}, seed=1)
    answer._ipython_display_()
    assert [place for place, _ in shown] == [True] + [None] * (len(list(answer.rounds())) + 1)
    assert shown[-1][1] == repr(answer) != shown[1][1]


def test_mistakes_show_at_once():
    with pytest.raises(TypeError, match="the options are: error, confidence"):
        rj.estimate(GAPS, {"n": N}, rows=5)
    with pytest.raises(ValueError, match="must end in aggregates"):
        rj.estimate("SELECT * FROM n", {"n": N})
    with pytest.raises(ValueError, match="no sample can tell"):
        rj.estimate("SELECT max(a.v + b.v) FROM n a, n b", {"n": N})


def test_an_estimated_count_shows_its_interval():
    size = rj.Session({"n": N}).count("SELECT * FROM n a, n b WHERE (a.v + b.v) % 3 = 0")
    assert repr(size) == f"about {int(size)} (from {size.low} to {size.high})"
    assert f"{size}" == str(size) == str(int(size))
