import pytest

from benchmarks.sizes import judge, random_sizes
from tests.cli.helpers import column, offers

RUN = "evaluate", "receivers=[fast]", "snr_db=20", "frames=8", "design=none"


@pytest.mark.parametrize("seed", range(10))
def test_a_random_system_runs_well_or_its_first_offer_does(seed):
    verdict = judge(random_sizes(seed), 64)
    assert verdict.is_well, verdict


def test_a_large_surface_is_refused_once(run):
    printed = run(*RUN, "system.ris_elements=64", status=2)
    for index, (fix, _) in enumerate(offers(printed)):
        assert "Warning" not in run(*RUN, "system.ris_elements=64", *fix, f"output={index}")
        assert float(column(str(index), "nmse_db")[0]) < -35
    assert offers(printed)[0][0] == ["system.slots=64"]


def test_chosen_sizes_are_printed_and_stored_for_each_case(run):
    sweep = "+sweep.system.ris_elements=[4,12]", "system.slots=auto", "direct_db=0"
    assert "Chose system.slots=13" in run(*RUN, *sweep, "output=out")
    assert column("out", "system.slots") == ["5", "13"]
    assert column("out", "auto") == ["system.slots"] * 2


def test_no_other_size_can_be_auto(run):
    assert "Only system.slots and system.blocks" in run(*RUN, "system.users=auto", status=2)
