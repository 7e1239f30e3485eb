"""Researchers' files run as they are, or after the first line that is offered."""

import numpy as np
import pytest
import torch
from scipy.io import savemat

from ntfas_torch import simulate
from tests.cli.helpers import column, offers, rows
from tests.io.samples import cells, draw, parts

H, G = draw(5, 8, 6), draw(5, 6, 4)
RUN = "evaluate", "channel=file", "receivers=[fast]", "snr_db=20", "frames=10", "design=none"


def nmse_db(folder):
    return float(column(folder, "nmse_db")[0])


def downlink(elements, count, **more):
    return {"H": draw(elements, 4, count), "G": draw(4, elements, count), **more}


@pytest.mark.parametrize(
    ("arrays", "status", "reading"),
    [
        (downlink(8, 30), 0, "K=4, N=4, Nr=8 in 30"),
        (downlink(16, 30), 2, "K=4, N=4, Nr=16 in 30"),
        (downlink(100, 3), 2, "K=4, N=4, Nr=100 in 3"),
        (downlink(64, 20, D=draw(4, 4, 20)), 2, "K=4, N=4, Nr=64 in 20"),
        ({"G": draw(8, 6), "h": draw(8, 4)}, 0, "K=4, N=6, Nr=8 in 1 realisation, with G between"),
        (
            {f"A{n}": 1.0 for n in range(45)} | {"h_bs": H[0], "h_users": G[0]},
            2,
            "K=4, N=8, Nr=6 in 1 realisation, with h_bs between",
        ),
        ({"site": {"to_bs": H, "to_ue": G}}, 2, "K=4, N=8, Nr=6 in 5"),
        ({"H": parts(H[0]), "G": parts(G[0])}, 0, "K=4, N=8, Nr=6 in 1 realisation"),
        ({"H": draw(8, 6, 12, 5), "G": draw(6, 4, 12, 5)}, 2, "K=4, N=8, Nr=6 in 60"),
    ],
)
def test_the_first_offer_is_the_right_reading_and_is_whole(run, arrays, status, reading):
    savemat("site.mat", arrays)
    found = offers(run(*RUN, "channel.path=site.mat", status=status))
    assert reading in found[0][1]
    assert len(found) <= 4
    printed = run(*RUN, "channel.path=site.mat", *found[0][0], "output=out")
    assert "Warning" not in printed
    assert nmse_db("out") < -20


def test_every_form_gives_the_same_result(run):
    np.savez("whole.npz", H=H, G=G)
    np.savez("parts.npz", H=parts(H), G=parts(G))
    np.savez("apart.npz", H_real=H.real, H_imag=H.imag, G_real=G.real, G_imag=G.imag)
    savemat("cells.mat", {"H": cells(H), "G": cells(G)})
    torch.save({"H": torch.tensor(H), "G": torch.tensor(G)}, "both.pt")
    for name, link in {"H": H, "G": G}.items():
        savemat(f"link {name}.mat", {name: link})
        np.save(f"{name}.npy", link)
    paths = "whole.npz", "parts.npz", "apart.npz", "cells.mat", "both.pt", "[H.npy,G.npy]"
    results = set()
    for index, path in enumerate([*paths, "[link H.mat,link G.mat]"]):
        assert "Warning" not in run(*RUN, f"channel.path={path}", f"output={index}")
        results.add(nmse_db(str(index)))
    assert len(results) == 1

    np.save("G.npy", 2 * G)
    assert "another config" in run(*RUN, "channel.path=[H.npy,G.npy]", "output=5", status=2)


def test_a_line_of_sight_with_few_slots_is_announced(run):
    angles = np.add.outer(np.arange(16) * np.sin(0.4), np.arange(20) * np.sin(-0.7))
    np.savez("sight.npz", H=np.exp(1j * np.pi * angles) + 0.02 * draw(16, 20), G=draw(20, 4))
    printed = run(*RUN, "channel.path=sight.npz", "receivers=[fast]")
    assert "slow and poor" in printed
    fix = offers(printed)[0][0]
    assert "system.slots=20" in fix
    run(*RUN, "channel.path=sight.npz", *fix, "output=out")
    assert nmse_db("out") < -30


def test_a_frame_with_i_and_q_on_its_last_axis_is_never_two_without_a_word(run, schedule):
    frame = simulate(schedule, 1, 20)
    known = {"Theta": schedule.phases, "C": schedule.codes, "ports": schedule.selection}
    np.savez("iq.npz", Y=parts(frame.received[0].numpy()), x1=frame.reference[0], **known)
    fix = offers(run("decode", "input=iq.npz", "output=a.npz"))[0][0]
    assert "Warning" not in run("decode", "input=iq.npz", *fix, "output=b.npz")
    np.testing.assert_allclose(np.load("b.npz")["X_hat"], frame.symbols[0], atol=0.1)


def test_a_user_with_no_path_is_named_and_spoils_no_other(run):
    np.savez("blocked.npz", H=draw(8, 8), G=draw(8, 4) * [1, 1, 0, 1])
    options = "receivers=[fast,perfect_csi,crb]", "per_user=true", "output=out"
    assert "G is zero for user 3 " in run(*RUN, "channel.path=blocked.npz", *options)
    assert set(column("out", "failed")) == {"0"}
    fast, _, bound = column("out", "nmse_db")
    assert float(fast) - 6 < float(bound) < float(fast) + 1
    rates = [float(row["ber"]) for row in rows("out", "results_by_user.csv")]
    np.testing.assert_allclose(rates, [0, 0, 0.5, 0] * 2, atol=0.05)


def test_a_files_direct_link_is_used_only_when_asked_for(run):
    np.savez("site.npz", H=H, G=G, D=30 * draw(5, 8, 4))
    np.savez("plain.npz", H=H, G=G)
    for name in ("site", "plain"):
        run(*RUN, f"channel.path={name}.npz", f"output={name}")
    assert nmse_db("site") == nmse_db("plain")
    run(*RUN, "channel.path=site.npz", "direct_db=file", "export.frames=2", "output=out")
    assert nmse_db("out") < -30
    assert "needs a channel file that holds D" in run(
        *RUN, "channel.path=plain.npz", "direct_db=file", status=2
    )
