"""`progress=True`."""

import re

import pytest

import adprox_xp as ax
from adprox_xp import testing
from adprox_xp._run import progress

from ..support import host_reads, need


def test_the_bar_climbs_to_the_end(monkeypatch, capsys):
    need("tqdm")
    make = progress.progress_bar
    monkeypatch.setattr(progress, "progress_bar", lambda *a, **k: make(*a, mininterval=0, **k))
    p = testing.planted_problem(condition=100)
    ax.minimize(p.f, p.x0, progress=True)
    shown = capsys.readouterr().err
    shares = [int(share) for share in re.findall(r"(\d+)%", shown)]
    assert shares == sorted(shares) and shares[-1] == 100 and len(set(shares)) > 10
    assert "residual=" in shown and "step=" in shown
    with pytest.warns(ax.ConvergenceWarning):
        ax.minimize(p.f, p.x0, progress=True, max_iter=5)
    assert "100%" not in capsys.readouterr().err


def test_the_bar_adds_no_transfer(strict):
    need("tqdm")
    p, counts = testing.planted_problem(penalty="l1", like=strict([0.0])), []
    for shown in (False, False, True):
        with host_reads(strict) as reads:
            ax.minimize(p.f, p.x0, p.g, progress=shown)
        counts.append(len(reads))
    assert counts[1] == counts[2]
