"""The example of docs/extending.md, as it is printed there, and plug-ins that misbehave."""

import re
from pathlib import Path

import pytest

from tests.cli.helpers import QUICK, ROOT, column, rows

FAULTY = """
import numpy as np
from types import SimpleNamespace

def vandal(system, ports=8):
    def receive(received, reference):
        received.zero_(), reference.zero_()
        count = len(received)
        return SimpleNamespace(
            symbols=np.full((count, 4, system.symbols), np.nan),
            ris_to_bs=np.ones((count, ports, 8)),
            user_to_ris=np.ones((count, 8, 4)),
        )
    return receive
"""
VANDAL = "+catalog.own._target_=faulty.py:vandal", "receivers=[own,fast]"


def test_the_documented_example(run):
    page = (ROOT / "docs/extending.md").read_text("utf-8")
    example = page.partition("\n## A receiver\n")[2].partition("\n### ")[0]
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", example, re.DOTALL))
    Path("mine.py").write_text(blocks["python"])
    Path("mine.yaml").write_text(blocks["yaml"])
    command = "evaluate", *blocks["bash"].split()[1:], "snr_db=15", "frames=50"
    run(*command)
    errors = {row["receiver"]: float(row["nmse_db"]) for row in rows("outputs/mine")}
    assert errors["refined"] - 0.5 < errors["mine"] < errors["bals"] - 3

    Path("mine.py").write_text(blocks["python"] + "# changed")
    assert "another config" in run(*command, status=2)


def test_a_plugin_cannot_spoil_the_others_and_its_nans_count_as_failures(run):
    Path("faulty.py").write_text(FAULTY)
    assert "own failed on 48 frames" in run("evaluate", *QUICK, *VANDAL, "output=out")
    run("evaluate", *QUICK, "output=alone")
    assert column("out", "nmse_db") == ["0", "0", *column("alone", "nmse_db")]


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("+catalog.own.ports=3", "must return .ris_to_bs of shape (24, 8, 8)"),
        ("++catalog.own._target_=absent.py:vandal", "no Python file"),
        ("++catalog.own._target_=faulty.py:other", "no class or function other"),
    ],
)
def test_mistakes_are_explained(run, option, cause):
    Path("faulty.py").write_text(FAULTY)
    assert cause in run("evaluate", *QUICK, *VANDAL, option, status=2)
