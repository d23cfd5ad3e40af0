"""A seeded slice of `python -m benchmarks.sweep`."""

import importlib
from types import SimpleNamespace

import pytest

from ..support import need


@pytest.fixture
def sweep():
    need("cvxpy"), need("sklearn")
    names = ("__main__", "convex", "own", "estimators", "judge")
    modules = {
        name.strip("_"): importlib.import_module(f"benchmarks.sweep.{name}") for name in names
    }
    return SimpleNamespace(**modules)


@pytest.mark.parametrize("source", ["convex", "own", "estimators"])
@pytest.mark.parametrize("first", range(0, 60, 20))
def test_every_answer_is_right(sweep, source, first):
    generate = getattr(sweep, source).generate
    records = [sweep.main.run(generate, 0, index) for index in range(first, first + 20)]
    assert not [record for record in records if sweep.judge.is_a_fault(record)]
    assert sum(record["verdict"] == "right" for record in records) >= 18


def test_float32_counts_that_creep_along_the_edge_of_their_domain(sweep):
    record = sweep.main.run(sweep.convex.generate, 73, 573)
    assert (record["loss"], record["dtype"]) == ("KullbackLeibler", "float32")
    assert record["verdict"] == "right"


@pytest.mark.parametrize("source", ["convex", "own", "estimators"])
def test_the_judge_catches_a_false_success(sweep, source, monkeypatch):
    solve = sweep.judge.solve
    monkeypatch.setattr(sweep.judge, "solve", lambda problem, dtype: solve(problem, dtype, tol=0.1))
    records = [sweep.main.run(getattr(sweep, source).generate, 0, index) for index in range(10)]
    assert any(record["verdict"] == "false_success" for record in records)
