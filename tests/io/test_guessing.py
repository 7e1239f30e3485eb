"""Workspaces as RIS code saves them: the first suggestion is right, or the doubt is stated."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ntfas_torch.errors import InputError
from ntfas_torch.io.channels import read_channels
from tests.cli.helpers import offers
from tests.io.samples import WRITERS, cells, draw

UNDECIDED = "do not decide"
TURNS = np.exp(1j * np.arange(32))


def links(text):
    """Arrays from a list such as "G:16,4 h:16,2", no two of which are equal."""
    named = (word.split(":") for word in text.split())
    return {x: (1 + at) * draw(*map(int, y.split(","))) for at, (x, y) in enumerate(named)}


def message(path, **options):
    try:
        return "\n".join(read_channels(path, **options).warnings)
    except InputError as error:
        return str(error)


def pasted(path, text):
    """The channels after the first `try:` line of a message."""
    options = dict(word.removeprefix("channel.").split("=") for word in offers(text)[0][0])
    names = {key[-1]: name for key, name in options.items() if key != "axes"}
    return read_channels(path, names=names, axes=options["axes"])


# The arrays and their format, then the links to the base station and to the users, K, N, Nr and F.
DECIDED = [
    (links("H_bs_ris:16,4 H_ris_ue:16,2 H_bs_ue:4,2 W:4,2") | {"Phi": np.diag(TURNS[:16])},
     "v7", "H_bs_ris H_ris_ue 2 4 16 1"),
    ({"Theta": {"Theta": np.diag(TURNS), "Phi": TURNS[None]}, "g": links("g_bs:32,2,5"),
      "h": links("h_user:32,1,4")}, "v7", "g.g_bs h.h_user 4 2 32 5"),
    (links("G_part:24,4,10 Hr_part:4,24,10 Hd_part:4,4,10"), "v7", "G_part Hr_part 4 4 24 10"),
    (links("G_sig:10,4,100 Hr_sig:4,10,100 Hd_w:4,4,100 theta_init:10,1,100"),
     "v7", "G_sig Hr_sig 4 4 10 100"),
    (links("H:1,8,16,1 G:4,1,16,1"), "npz", "H G 4 8 16 1"),
    (links("G:50,4 h_rk:50,4 h_dk:4,4") | {"A": np.diag(draw(50))}, "v7", "G h_rk 4 4 50 1"),
    (links("hbsris:4,32 hrisue:32,6 hbsue:4,6"), "npz", "hbsris hrisue 6 4 32 1"),
    (links("chanUE2IRS:36,4 chanIRS2gNB:4,36"), "npz", "chanIRS2gNB chanUE2IRS 4 4 36 1"),
    (links("H_IU:4,64 H_AI:64,4 H_AU:4,4"), "v7", "H_AI H_IU 4 4 64 1"),
    (links("channel_bs_user:50,8,3 channel_irs_user:50,20,3 channel_bs_irs:50,8,20"),
     "npz", "channel_bs_irs channel_irs_user 3 8 20 50"),
    (links("Hb2r:4,32 Hr2u:32,4"), "v7", "Hb2r Hr2u 4 4 32 1"),
    (links("H:4,2 G:16,4 h_r:16,2"), "v7", "G h_r 2 4 16 1"),
    (links("H1:64,8,1000 H2:2,64,1000 Hdir:2,8,1000"), "v7", "H1 H2 2 8 64 1000"),
    (links("G:32,8 G_LOS:32,8 G_NLOS:32,8 Hr_LOS:32,4 Hr:32,4"), "v7", "G Hr 4 8 32 1"),
    (links("G:32,8") | {"h_r": cells(draw(3, 32, 1))}, "v7", "G h_r 3 8 32 1"),
    (links("a:32,8 b:32,4") | {"c": np.fft.fft(np.eye(32))}, "npz", "a b 4 8 32 1"),
    (links("H_surface_to_users:2,8 H_base_to_surface:8,16"),
     "v7", "H_base_to_surface H_surface_to_users 2 16 8 1"),
]  # fmt: skip


@pytest.mark.parametrize(("arrays", "form", "right"), DECIDED)
def test_the_first_line_is_right_and_ends_the_doubt(save, arrays, form, right):
    path = save(arrays, form)
    text, (to_bs, to_users, *sizes) = message(path), right.split()
    assert UNDECIDED not in text
    channels = pasted(path, text)
    users, ports, elements, count = map(int, sizes)
    assert channels.ris_to_bs.shape == (count, ports, elements)
    assert channels.user_to_ris.shape == (count, elements, users)
    for name, letter in (to_bs, "H"), (to_users, "G"):
        assert re.search(rf" {name} \(.* read as {letter} ", channels.reading)
    assert not channels.warnings


def test_a_stored_number_of_users_counts(save):
    text = message(save(links("A:32,4 B:32,6") | {"K": 6.0}, "v7"))
    assert "K=6, N=4, Nr=32" in offers(text)[0][1]


def test_two_links_of_one_kind_are_a_stated_tie(save):
    text = message(save(links("Ha:20,8 Hb:20,8 da:8,4 db:8,4 h:20,4"), "v7"))
    assert f"{UNDECIDED} between the first 2 " in text
    for (words, note), name in zip(offers(text), ("Ha", "Hb"), strict=False):
        assert words[:2] == [f"channel.names.H={name}", "channel.names.G=h"]
        assert "K=4, N=8, Nr=20" in note


@pytest.mark.parametrize("arrays", ["A:16,4 B:16,4", "A:16,4 B:16,4 C:4,4", "P:50,4,9 Q:50,2,9"])
def test_names_that_say_nothing_leave_a_stated_doubt(save, arrays):
    assert UNDECIDED in message(save(links(arrays)))


@pytest.mark.parametrize(
    "other", [{"Hd": draw(16, 2)}, {"A": np.diag(TURNS[:16])}, {"A": np.fft.fft(np.eye(16))}]
)
def test_neither_a_direct_link_nor_a_setting_is_offered_as_a_link(save, other):
    assert not offers(message(save({"H_bs": draw(16, 4), **other}, "v7")))


def test_a_square_link_follows_the_other_one_and_is_pointed_out(save):
    h, g = draw(8, 8), draw(4, 8)
    for arrays in {"H_bs": h, "H_ue": g}, {"H": h, "G": g}:
        text = message(path := save(arrays, "v7"))
        assert f"{next(iter(arrays))} is square and might be transposed" in offers(text)[0][1]
        assert np.array_equal(pasted(path, text).ris_to_bs[0], h.T)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_named_ends_give_the_stored_values_in_any_order(tmp_path_factory, data):
    users, ports = data.draw(st.integers(2, 6)), data.draw(st.integers(2, 8))
    elements = data.draw(st.sampled_from([16, 20, 36, 64]))
    form, count = data.draw(st.sampled_from([("v7", 1), ("v7", 10), ("npz", 1), ("npz", 10)]))
    true = draw(count, ports, elements), 2 * draw(count, elements, users)
    name = data.draw(st.sampled_from(["H_{}_{}", "h{}{}", "G_{1}2{0}", "channel_{}_to_{}"]))
    ends = [data.draw(st.sampled_from(each)) for each in (["bs", "AP", "gNB"], ["UE", "user"])]
    surface = data.draw(st.sampled_from(["ris", "IRS"]))
    arrays = {name.format(*ends): draw(ports, users)}
    for end, link in zip(ends, true, strict=True):
        link = link.swapaxes(1, 2) if data.draw(st.booleans()) else link
        link = np.moveaxis(link, 0, -1) if form == "v7" else link
        arrays[name.format(end, surface)] = link.squeeze()
    WRITERS[form](path := tmp_path_factory.mktemp("links") / "links", arrays)
    channels = pasted(path, message(path))
    assert np.array_equal(channels.ris_to_bs, true[0])
    assert np.array_equal(channels.user_to_ris, true[1])


@pytest.mark.parametrize(
    "arrays",
    [
        "H:8,8 G:8,4",
        "H:8,6 G:6,4 H_est:8,6 A:16,4 B:16,2",
        "H:9,8,16 G:9,16,1",
        "H:40,16 G:50,16,4",
    ],
)
@pytest.mark.parametrize("form", ["npz", "v7"])
def test_a_file_in_the_documented_form_draws_no_warning(save, arrays, form):
    assert not message(save(links(arrays), form))


@pytest.mark.parametrize(
    ("arrays", "axes", "shape"),
    [
        ("H:1,8,16,1 G:4,1,16,1", "NNr+KNr", (1, 16, 4)),
        ("H:1,8,16,1 G:32,1,16,1", "NNr+KNr", (1, 16, 32)),
        ("H:1,8,16 G:4,1,16", "NNr+KNr", (1, 16, 4)),
        ("H:16,8 G:16,1,4", "NrN+NrK", (1, 16, 4)),
        ("H:16,8,4 G:16,1,4", "NrN+NrK", (4, 16, 1)),
        ("H:16,8 G:16,1,100", "NrN+NrK", (100, 16, 1)),
        ("H:16,8 G:16,1,4", "NrN+NrF", (4, 16, 1)),
        ("H:16,8,5 G:16,5", "NrF+NrNF", (5, 16, 1)),
    ],
)
def test_axes_of_length_one_need_no_name(save, arrays, axes, shape):
    channels = read_channels(save(links(arrays)), axes=axes)
    assert (channels.user_to_ris.shape, channels.warnings) == (shape, ())
