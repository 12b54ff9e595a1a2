"""A study in parts, and one that is stopped by a time limit."""

import pickle

import joblib
import numpy as np
import pytest
import toy_study
from numpy.testing import assert_equal

from osls_jax import simulation
from osls_jax._applied.cli.main import main

ESTIMATORS = {"jax": toy_study.estimator, "numpy": lambda data: np.median(np.asarray(data))}


@pytest.fixture(autouse=True)
def _in_this_process():
    with joblib.parallel_config(backend="sequential"):
        yield


def run(replicates=10, scenario=toy_study.scenario, **options):
    return simulation.run(scenario, ESTIMATORS, replicates, **options)


def test_parts_join_into_exactly_one_run_however_they_were_kept(tmp_path):
    parts = [run(part=(index, 4), checkpoint=tmp_path / "study.npz") for index in range(4)]
    assert parts[1].to_frame().replicate.tolist() == [2, 3, 4]
    parts[2].save(tmp_path / "saved.npz")
    kept = [tmp_path / "study.part-3-of-4.npz", tmp_path / "saved.npz", parts[0]]
    joined, whole = simulation.join([*kept, pickle.loads(pickle.dumps(parts[1]))]), run()
    assert_equal(vars(joined), vars(whole))
    assert list(joined.results) == list(whole.results)


def test_parts_that_are_missing_repeated_or_foreign_are_named(tmp_path):
    a, b, c = (run(part=(index, 3), checkpoint=tmp_path / "study.npz") for index in range(3))
    for parts, message in [
        ([a, c], r"replicates 3 to 5 \(part 1 of 3\) are missing"),
        ([a], r"replicates 3 to 9 \(parts 1 to 2 of 3\) are missing"),
        ([a, b, b, c], r"3 to 5 \(part 1 of 3\) are given twice"),
        ([a, b, run(part=(1, 2))], r"5 to 5 \(part 1 of 2\) are given twice"),
        ([a, b, run(part=(2, 3), seed=1)], "different studies"),
        ([a, b, run(part=(2, 3), scenario=toy_study.shifted(1.0))], "different studies"),
        ([a, run()], "not a part"),
    ]:
        with pytest.raises(ValueError, match=message):
            simulation.join(parts)
    with pytest.raises(ValueError, match="another number of replicates"):
        run(20, part=(1, 3), checkpoint=tmp_path / "study.npz")
    with pytest.raises(ValueError, match="from 0 to count - 1"):
        run(part=(3, 3))


def test_a_grids_parts_join(tmp_path):
    def grid(**options):
        return simulation.run_grid(toy_study.shifted, {"shift": [0, 0.5]}, ESTIMATORS, 5, **options)

    grid(part=(0, 2), checkpoint=tmp_path)
    grid(part=(1, 2)).save(tmp_path / "second.npz")
    joined = simulation.join([tmp_path / "part-0-of-2", tmp_path / "second.npz"])
    assert_equal(*({k: vars(v) for k, v in each.items()} for each in (joined, grid())))


def test_a_time_limit_stops_at_a_checkpoint_from_which_every_run_gets_further(tmp_path):
    path, stops = tmp_path / "study.npz", 0
    while True:
        try:
            study = run(3, checkpoint=path, time_limit=0)
            break
        except TimeoutError:
            stops += 1
            assert stops < 6
    assert stops >= 3
    assert_equal(study.results, run(3).results)
    with pytest.raises(ValueError, match="give a checkpoint"):
        run(time_limit=60)


@pytest.mark.slow
def test_the_command_joins_its_parts(tmp_path, capsys):
    study = ["study", "--replicates", "4", "--no-coverage", "--quiet", "--n", "300", "--m", "300"]
    kept = ["--checkpoint", str(tmp_path)]
    assert main([*study, *kept, "--part", "1/2"]) == 0
    assert main(["study", *kept, "--join"]) == 2
    assert "(part 0 of 2) are missing" in capsys.readouterr().err
    assert main([*study, *kept, "--part", "0/2"]) == 0
    capsys.readouterr()
    assert main(["study", *kept, "--join"]) == 0
    joined = capsys.readouterr().out
    assert main(study) == 0
    assert joined == capsys.readouterr().out
