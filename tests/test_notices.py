"""Notices, and hidden warnings, belong to their own thread."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import ssfilters as ssf
from ssfilters.notices import collecting, hiding, notify
from ssfilters.workers import in_threads


def test_threads_that_collect_at_once_each_get_their_own_notices():
    together = threading.Barrier(3)

    def work(name):
        with collecting() as notices:
            together.wait()
            notify(ssf.DataNotice(name))
            together.wait()
        return list(map(str, notices))

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, "abc")) == [["a"], ["b"], ["c"]]


def test_a_warning_is_hidden_only_in_its_own_thread_category_and_block():
    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(1) as pool:
        with hiding(FutureWarning):
            warnings.warn("hidden", FutureWarning, stacklevel=1)
            assert isinstance(pool.submit(warnings.warn, "shown", FutureWarning).exception(), FutureWarning)
            with pytest.raises(UserWarning):
                warnings.warn("shown", stacklevel=1)
        with pytest.raises(FutureWarning):
            warnings.warn("shown", FutureWarning, stacklevel=1)


def test_the_notices_of_the_packages_own_threads_reach_their_caller():
    with collecting() as notices:
        in_threads(notify, [ssf.DataNotice("a"), ssf.DataNotice("b")])
    assert sorted(map(str, notices)) == ["a", "b"]


def test_a_notice_is_one_warning_at_the_users_line():
    y = pd.Series(np.arange(30.0), pd.date_range("2024", periods=30)).drop("2024-01-09")
    with pytest.warns(ssf.DataNotice, match="2024-01-09") as caught:
        ssf.StructuralModel(y, "level")
    assert [warning.filename for warning in caught] == [__file__]
