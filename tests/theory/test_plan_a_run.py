import re

import pytest

from examples import plan_a_run


def test_real_runs_reach_the_planned_error(capsys):
    plan_a_run.main(["--features", "200", "--steps", "12", "--target", "0.45"])
    output = capsys.readouterr().out
    tried = {int(m): float(e) for m, e in re.findall(r"(\d+) rows: test error ([\d.]+)", output)}
    samples = int(re.search(r"collect (\d+) rows", output)[1])
    assert tried[samples] <= 0.45 <= tried[max(m for m in tried if m < samples)]
    assert any(0.94 * samples <= m < samples for m in tried)
    measured = float(re.search(r"real runs: test error ([\d.]+)", output)[1])
    assert measured == pytest.approx(0.45, rel=0.05)


def test_a_target_below_the_noise_is_refused():
    with pytest.raises(SystemExit, match="out of reach in 5 steps"):
        plan_a_run.main(["--features", "50", "--steps", "5", "--target", "0.2"])
