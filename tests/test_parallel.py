"""More cores change how long a job takes, and nothing else."""

import os
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import fdalab
from fdalab.core.parallel import helpers
from fdalab.simulate.cui2022 import simulate


def test_calls_are_shared_with_a_helper_whose_errors_are_raised_here():
    with helpers(1) as run:
        assert len({run(os.getpid) for _ in range(4)}) == 2
        for _ in range(2):
            with pytest.raises(ValueError, match="seven"):
                run(int, "seven")
        assert {run(os.getpid) for _ in range(4)} == {os.getpid()}


def test_the_work_is_done_here_if_no_helper_can_start(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    with helpers(1) as run:
        assert {run(os.getpid) for _ in range(2)} == {os.getpid()}


def test_two_cores_give_the_binary_fit_of_one(monkeypatch):
    monkeypatch.setattr("fdalab.core.mixed.generalised.working_size", lambda *_: 1_000_000)
    data = simulate(family="binomial", subjects=30, points=12, seed=1).data
    bands = []
    for cores in (1, 2):
        with threadpool_limits(cores):
            bands.append(fdalab.fui("y ~ x + (1 | id)", data, family="binomial").bands())
    np.testing.assert_allclose(*(table.drop(columns="term") for table in bands), rtol=1e-8)
