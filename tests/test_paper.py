import csv

import numpy as np
import pytest

from optax_lydia import ode
from optax_lydia._cli import main
from optax_lydia._paper import claims, reproduce


@pytest.mark.slow
def test_draws_all_five_figures_and_reproduces_the_statements(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path)]) == 0
    out, err = capsys.readouterr()
    assert "5/5" in err and "NO" not in out
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(reproduce.FILES)
    with open(tmp_path / "figure2.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    for method, expected in (("LD", -2), ("GD", -24 / 22)):
        t, energy = np.array(
            [(r["t"], r["energy"]) for r in rows if r["method"] == method], float
        ).T
        late = t > t[-1] / 10
        slope = np.polyfit(np.log(t[late]), np.log(energy[late]), 1)[0]
        assert abs(slope - expected) < 0.05 and f"{slope:.2f}" in out
    assert main(["paper", "--out", str(tmp_path)]) == 2


def test_a_statement_that_fails_is_reported_as_such():
    t = np.arange(1.0, 9.0)
    rising = claims.Curve(t, t, t, t, rate=1.0)
    curves = dict.fromkeys(("LD", "AVD", "HBF", "GD"), rising)
    still = ode.Trajectory(*[t] * 6)
    text = claims.report(
        {("LD", 1): still, ("AVD", 1): still},
        dict.fromkeys(("flat", "non_kl", "uneven", "contmin"), curves),
    )
    passed = [line for line in text.splitlines() if " yes" in line]
    assert len(passed) == 1 and "LD does not depend" in passed[0]
