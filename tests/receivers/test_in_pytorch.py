"""Receivers inside a user's own network, trainer and settings."""

import lightning
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from ntfas_torch import BALSReceiver, RefinedReceiver, score, simulate
from ntfas_torch.bals import least_squares as updates
from ntfas_torch.receivers.trilinear import TrilinearReceiver

BACKENDS = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
HAS_NEW_SWITCHES = hasattr(torch.backends, "fp32_precision")


@pytest.fixture(scope="module")
def frames(schedule):
    return simulate(schedule, 4, 10)


@pytest.fixture(scope="module", params=["bals", "refined", "trilinear"])
def receiver(request, schedule):
    if request.param == "trilinear":
        return TrilinearReceiver(schedule, protocol="npf")
    return {"bals": BALSReceiver, "refined": RefinedReceiver}[request.param](schedule)


@pytest.fixture
def inputs(receiver, frames):
    return frames.receive(receiver.schedule, 10), frames.reference


def test_autocast_changes_nothing(receiver, inputs):
    with torch.autocast("cpu"):
        cast = receiver(*inputs)
        assert torch.is_autocast_enabled("cpu")
    assert torch.equal(cast.cascade, receiver(*inputs).cascade)


def switches():
    try:
        common = torch.get_float32_matmul_precision()
    except RuntimeError:  # torch will not say, once a backend has its own
        common = None
    owners = (torch.backends, *BACKENDS) if HAS_NEW_SWITCHES else ()
    return common, *(owner.fp32_precision for owner in owners)


@pytest.fixture
def _default_switches():
    yield
    torch.set_float32_matmul_precision("highest")
    for owner in (torch.backends, *BACKENDS) if HAS_NEW_SWITCHES else ():
        owner.fp32_precision = "none"


LOWERINGS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(BACKENDS[0], "allow_tf32", True),
}
if HAS_NEW_SWITCHES:
    LOWERINGS["cuda"] = lambda: setattr(BACKENDS[0], "fp32_precision", "tf32")
    LOWERINGS["cpu"] = lambda: setattr(BACKENDS[1], "fp32_precision", "bf16")
    LOWERINGS["all"] = lambda: setattr(torch.backends, "fp32_precision", "tf32")


@pytest.mark.usefixtures("_default_switches")
@pytest.mark.parametrize("lowering", LOWERINGS)
def test_tf32_is_off_inside_and_as_found_after(receiver, inputs, lowering, monkeypatch):
    inside, inverse = set(), updates.inverse

    def watched(*arguments):
        common, *own = switches()
        inside.update([common, *own[1:], BACKENDS[0].allow_tf32])
        return inverse(*arguments)

    monkeypatch.setattr(updates, "inverse", watched)
    LOWERINGS[lowering]()
    before = switches()
    receiver(*inputs)
    assert {"highest", False} <= inside <= {"highest", "ieee", "none", False}
    with pytest.raises(ValueError, match="Permute"):
        receiver(inputs[0][0, 0], inputs[1])
    assert switches() == before
    if lowering == "all":  # the backends still follow it
        torch.backends.fp32_precision = "ieee"
        assert BACKENDS[0].fp32_precision == "ieee"


def test_a_compiled_network_leaves_it_eager(receiver, inputs):
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    def network(received, reference):
        return receiver(2 * received, reference).symbols.abs()

    torch.compiler.reset()
    assert torch.equal(torch.compile(network, backend=backend)(*inputs), network(*inputs))
    assert 1 <= len(graphs) <= 2  # what comes before it, and after
    compiled = torch.compile(receiver, backend=backend)
    assert torch.equal(compiled(*inputs).symbols, receiver(*inputs).symbols)


def test_vmap_is_told_of_the_batch_axes(receiver, inputs):
    with pytest.raises(ValueError, match="batch axes"):
        torch.vmap(lambda y, x: receiver(y, x).cascade)(*inputs)


class Mine(lightning.LightningModule):
    def __init__(self, schedule):
        super().__init__()
        self.receiver = RefinedReceiver(schedule, layers=2, learnable=True)

    def training_step(self, batch, index):
        return score(self.receiver(batch.received, batch.reference), batch).nmse.mean().log()

    def predict_step(self, batch, index):
        return self.receiver(*batch)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_users_own_lightning_module_fits_and_predicts(schedule, frames, precision):
    module = Mine(schedule)
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", precision=precision, **quiet)
    trainer.fit(module, DataLoader([frames, frames], batch_size=None))
    assert all(weight.any() and weight.isfinite().all() for weight in module.parameters())
    data = DataLoader(TensorDataset(frames.received, frames.reference), batch_size=4)
    (estimate,) = trainer.predict(module, data)
    plain = module.receiver(frames.received, frames.reference)
    torch.testing.assert_close(estimate.cascade.to(plain.cascade), plain.cascade)
    assert score(estimate, frames).nmse_db < -30
