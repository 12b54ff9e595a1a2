"""`osls study`, in one process and in two."""

import contextlib
import json
import socket
import subprocess
import sys

import pandas as pd
import pytest

from osls_jax._applied.cli.main import main

SMALL = ["study", "--replicates=10", "--n=150", "--m=150", "--no-coverage"]


@pytest.mark.slow
def test_two_processes_with_unlike_core_counts_give_the_result_of_one(tmp_path, capsys):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "osls_jax", *SMALL, f"--coordinator={address}"]
    command += [
        "--num-processes=2",
        f"--checkpoint={tmp_path / 'saved'}",
        f"--output={tmp_path / 'two.csv'}",
    ]
    for replicates in (4, 10):  # the second launch resumes the first
        hosts = [
            subprocess.Popen(
                [*command, f"--replicates={replicates}", f"--process-id={i}", f"--devices={i + 1}"],
                stdout=subprocess.PIPE,
                text=True,
            )
            for i in range(2)
        ]
        try:
            printed = [host.communicate(timeout=300)[0] for host in hosts]
        finally:
            for host in hosts:
                host.kill()
        assert [host.returncode for host in hosts] == [0, 0]

    assert main([*SMALL, f"--output={tmp_path / 'one.csv'}"]) == 0
    alone = capsys.readouterr().out
    assert "n_0/n = 1/3" in alone
    assert alone in printed[0]
    assert "RMSE" not in printed[1]
    one, two = (pd.read_csv(tmp_path / name) for name in ("one.csv", "two.csv"))
    assert len(one) == 20
    pd.testing.assert_frame_equal(one, two, atol=1e-9)


def test_the_output_is_written_when_no_one_reads_the_summary(tmp_path, closed_pipe):
    with contextlib.redirect_stdout(closed_pipe):
        assert main([*SMALL, "--quiet", f"--output={tmp_path / 'out.csv'}"]) == 1
    assert len(pd.read_csv(tmp_path / "out.csv")) == 20


@pytest.mark.slow
def test_coverage_is_the_same_whether_or_not_the_ends_are_found(capsys):
    flags = [*SMALL[:-1], "--replicates=40", "--first-share=1/3", "--level=0.8", "--quiet"]
    tables = []
    for extra in ([], ["--lengths"]):
        assert main([*flags, *extra]) == 0
        rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if "pi_" in line]
        tables.append([float(row[6].split()[0]) for row in rows])
    assert max(tables[1]) < 100
    # At this size a ratio can dip below the bound again beyond an end.
    assert tables[0] == pytest.approx(tables[1], abs=2.5)


@pytest.mark.slow
def test_baselines_run_beside_the_mele(capsys):
    methods = ["mele", "pulse-linear", "mul-pu", "closed-set"]
    assert main([*SMALL, "--first-share=1/2", "--json", "--quiet", "--methods", *methods]) == 0
    (scenario,) = json.loads(capsys.readouterr().out)
    measures = {name: each["measures"] for name, each in scenario["estimators"].items()}
    assert sorted(measures) == sorted(methods)
    assert measures["closed-set"]["bias"]["value"][3] == pytest.approx(-0.4)
    assert measures["mul-pu"]["accuracy"]["value"] > measures["closed-set"]["accuracy"]["value"]


@pytest.mark.slow
def test_the_drift_flag_inflates_the_meles_novel_share_and_not_the_drift_estimates(capsys):
    flags = ["--first-share=1/3", "--json", "--quiet", "--methods", "mele", "drift"]
    bias = []
    for length in (0, 2):
        assert main([*SMALL, *flags, f"--drift={length}"]) == 0
        (scenario,) = json.loads(capsys.readouterr().out)
        found = scenario["estimators"]
        bias.append({name: found[name]["measures"]["bias"]["value"][3] for name in found})
    assert bias[1]["mele"] > bias[0]["mele"] + 0.1
    assert bias[1]["drift"] < bias[0]["drift"] + 0.1


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--replicates=0", "replicates is 0"),
        ("--first-share=2", "first_share holds 2"),
        ("--ridge=-1", "ridge holds -1"),
        ("--novel-distance=3", "--methods mele cannot use --novel-distance"),
        ("--methods=drift --ridge=0", "cannot use --ridge"),
        ("--methods=pulse --level=0.9", "cannot use --level"),
        ("--output=results.xlsx", ".csv or .json"),
        ("--output=missing/results.csv", "create its folder"),
        ("--process-id=0", "go together"),
    ],
)
def test_bad_flags_get_one_line(capsys, flag, message):
    assert main([*SMALL, *flag.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
