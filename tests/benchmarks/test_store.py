from benchmarks.store import Store

KEY, OTHER = {"problem": "bod", "seed": 0}, {"problem": "bod", "seed": 1}


def test_two_stores_share_rows_and_never_make_the_same_one(tmp_path):
    first, second = Store(tmp_path), Store(tmp_path)

    def meanwhile():
        assert second.fill("runs", KEY, lambda: {"ess": -1}) is None
        second.fill("runs", OTHER, lambda: {"ess": 2})
        return {"ess": 1}

    assert first.fill("runs", KEY, meanwhile)["ess"] == 1
    assert second.fill("runs", KEY, lambda: {"ess": -1})["ess"] == 1
    assert [row["ess"] for row in first.rows("runs")] == [1, 2]


def test_redo_makes_a_row_once_more_and_keeps_the_rest(tmp_path):
    for key in (KEY, OTHER):
        Store(tmp_path).fill("runs", key, lambda: {"ess": 1})
    again = Store(tmp_path, redo=True)
    again.fill("runs", KEY, lambda: {"ess": 2})
    again.fill("runs", KEY, lambda: {"ess": 3})
    assert [row["ess"] for row in again.rows("runs")] == [2, 1]


def test_a_failure_is_kept_apart_and_tried_again(tmp_path):
    store = Store(tmp_path)
    assert store.fill("runs", KEY, lambda: 1 / 0) is None
    assert store.rows() == []
    assert "ZeroDivisionError" in store.rows(failed=True)[0]["failed"]
    assert store.fill("runs", KEY, lambda: {"ess": 1})["ess"] == 1
    assert store.rows(failed=True) == []
