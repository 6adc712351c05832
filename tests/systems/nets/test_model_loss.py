"""What ModelLoss offers, and what it refuses."""

import copy
import json
import math
import pickle
import threading

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils import data as torch_data
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from ddcid_torch.systems.nets import ModelLoss, chunked, shares

INPUTS = torch.linspace(-1, 1, 40).view(20, 2).sin()
LABELS = torch.arange(20) % 2
DATA = (INPUTS, LABELS)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def net(*middle):
    return nn.Sequential(nn.Linear(2, 3), *(middle or [nn.Tanh()]), nn.Linear(3, 2))


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def test_the_start_is_the_current_weights_and_points_come_back_as_models():
    model = net(nn.BatchNorm1d(3))
    loss = ModelLoss(model, F.cross_entropy, DATA)
    assert torch.equal(loss.start().float(), nn.utils.parameters_to_vector(model.parameters()))
    x = torch.linspace(-1, 1, loss.dim)
    twin = loss.model_at(x)
    assert twin is not loss.model_at(x)
    assert not twin.training
    torch.testing.assert_close(F.cross_entropy(twin(INPUTS), LABELS), loss(x))
    model.load_state_dict(loss.state_dict_at(x))
    assert torch.equal(loss.flatten(model).float(), x)
    with pytest.raises(ValueError, match=r"'0.weight' has shape \(4, 2\).*\(3, 2\)"):
        loss.flatten(nn.Sequential(nn.Linear(2, 4)))
    with pytest.raises(ValueError, match="flat tensor of the 23 trainable weights"):
        loss(x[1:])


def test_metrics():
    model = net()
    held = (-INPUTS[:7], LABELS[:7])
    loss = ModelLoss(model, F.cross_entropy, DATA, weight_decay=1.0, holdout=held, chunk_size=6)
    with torch.no_grad():
        assert loss.metrics(loss.start()) == pytest.approx(
            {
                "data_loss": float(F.cross_entropy(model(INPUTS), LABELS)),
                "accuracy": float((model(INPUTS).argmax(1) == LABELS).float().mean()),
                "holdout_loss": float(F.cross_entropy(model(held[0]), held[1])),
                "holdout_accuracy": float((model(held[0]).argmax(1) == held[1]).float().mean()),
            }
        )
    regression = ModelLoss(model, F.mse_loss, (INPUTS, INPUTS))
    assert list(regression.metrics(regression.start())) == ["data_loss"]


def test_description_ignores_trainable_weights_and_sees_everything_else():
    def facts(model=None, loss_fn=F.cross_entropy, data=DATA, **options):
        return json.dumps(ModelLoss(model or net(), loss_fn, data, **options).describe())

    shuffling = torch_data.DataLoader(torch_data.TensorDataset(*DATA), 3, shuffle=True)
    assert facts() == facts() == facts(data=shuffling)
    different = [
        facts(),
        facts(weight_decay=0.1),
        facts(data=(INPUTS, 1 - LABELS)),
        facts(net(Apply(torch.tanh))),
        facts(net(Apply(torch.sin))),
        facts(loss_fn=nn.CrossEntropyLoss()),
        facts(loss_fn=nn.CrossEntropyLoss(label_smoothing=0.1)),
        facts(parameters="2"),
        facts(parameters="2"),
    ]
    assert len(set(different)) == len(different)


def test_a_subset_sampler_chooses_the_data():
    sampler = torch_data.SubsetRandomSampler([7, 2, 11])
    loader = torch_data.DataLoader(torch_data.TensorDataset(*DATA), 2, sampler=sampler)
    model, rows = net(), [2, 7, 11]
    loss = ModelLoss(model, F.cross_entropy, loader)
    expected = F.cross_entropy(model(INPUTS[rows]), LABELS[rows])
    torch.testing.assert_close(loss(loss.start().float()), expected)


def test_a_loss_that_cannot_be_cut_is_evaluated_whole():
    def root(outputs, targets):
        return F.mse_loss(outputs, targets).sqrt()

    model = net()
    with pytest.warns(UserWarning, match="neither a mean nor a sum"):
        loss = ModelLoss(model, root, (INPUTS, INPUTS), chunk_size=3)
    torch.testing.assert_close(loss(loss.start().float()), root(model(INPUTS), INPUTS))


def test_no_tensor_grows_with_the_data(monkeypatch, by_autograd):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            if isinstance(result, torch.Tensor):
                self.size = max(self.size, result.numel())
            return result

    for module in (shares, chunked):
        monkeypatch.setattr(module, "CHUNK_NUMBERS", 20_000)
    monkeypatch.setattr(chunked, "_KEPT", 0)
    model = nn.Sequential(nn.Linear(2, 1), Apply(lambda z: z.repeat(1, 200).sin().mean(1)))
    inputs = torch.randn(1000, 2)
    loss = ModelLoss(model, F.mse_loss, (inputs, inputs[:, 0]))
    x = torch.randn(2, loss.dim, dtype=torch.float64)
    with Largest() as largest:
        hessians, products = loss.batch_hessian(x)[2], loss.hessian_operator(x)(x)
    assert 10_000 < largest.size <= 20_000
    torch.testing.assert_close(products, (hessians @ x[..., None])[..., 0])


@pytest.mark.parametrize(
    ("middle", "loss_fn"),
    [
        (nn.ReLU(), F.mse_loss),
        (Apply(lambda z: z.clamp(min=0)), F.mse_loss),
        (Apply(lambda z: z * (z > 0)), F.mse_loss),
        (Apply(lambda z: torch.maximum(z, z / 2)), F.mse_loss),
        (nn.PReLU(), F.mse_loss),
        (nn.Tanh(), F.l1_loss),
        (nn.Tanh(), F.smooth_l1_loss),
        (nn.Tanh(), lambda z, t: (z - t).norm(1)),
    ],
)
def test_kinks_are_noticed(middle, loss_fn):
    assert not ModelLoss(net(middle), loss_fn, (INPUTS, INPUTS)).smooth


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": net(Apply(F.dropout))}, "loss is random"),
        ({"model": net(Apply(lambda z: z + 1e-6 * torch.randn_like(z)))}, "loss is random"),
        ({"loss_fn": nn.CrossEntropyLoss(reduction="none")}, r"scalar, but has shape \(20,\)"),
        ({"loss_fn": lambda z, y: F.cross_entropy(z, y).item()}, "scalar tensor, not float"),
        ({"loss_fn": lambda z, y: (z.argmax(1) != y).double().mean()}, "does not depend"),
        ({"loss_fn": lambda z, y: F.cross_entropy(z.detach(), y)}, "does not depend"),
        ({"loss_fn": lambda z, y: z.round().sum()}, "does not depend"),
        ({"model": net(Apply(lambda z: z + (z.tanh() - z).detach()))}, "not the slope"),
        ({"loss_fn": nn.CrossEntropyLoss}, r"as in CrossEntropyLoss\(\)"),
        ({"loss_fn": None}, "give loss_fn"),
        ({"model": net().requires_grad_(False)}, "no trainable parameters"),
        ({"model": nn.LazyLinear(2)}, "run it once"),
        ({"model": nn.Embedding(2, 2, max_norm=1)}, "set its max_norm to None"),
        (
            {"model": net(Apply(lambda z: checkpoint(torch.tanh, z, use_reentrant=True)))},
            "turn activation checkpointing off",
        ),
        ({"model": net}, "must be a torch.nn.Module"),
        ({"parameters": "head"}, "'head' matches no parameter.*0.weight"),
        ({"data": None}, "data must be a pair"),
        ({"data": {"x": INPUTS}}, "pass batch_loss"),
        ({"data": (INPUTS[:0], LABELS[:0])}, "no examples"),
        ({"data": (INPUTS, LABELS[:5])}, r"failed on a batch.*\(20, 2\).*\(5,\)"),
        ({"data": (INPUTS, LABELS + 1)}, "out of bounds"),
        ({"data": (INPUTS.log(), LABELS)}, "NaN or inf"),
        ({"holdout": (INPUTS.T, LABELS[:2])}, "batch of holdout"),
        ({"weight_decay": -1}, "weight_decay must be"),
        ({"weight_decay": math.nan}, "weight_decay must be"),
        ({"chunk_size": 0}, "chunk_size must be"),
    ],
)
@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_refusals_name_their_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ModelLoss(**{"model": net(), "loss_fn": F.cross_entropy, "data": DATA} | changes)


class OnceTanh(torch.autograd.Function):
    @staticmethod
    def forward(context, z):
        context.slope = z.cosh() ** -2
        return z.tanh()

    @staticmethod
    def backward(context, pull):
        return pull * context.slope


def test_a_wrong_or_missing_second_derivative_is_replaced_by_differences():
    tokens = torch.arange(40).view(20, 2) % 3
    pairs = [
        (net(Apply(OnceTanh.apply), nn.LayerNorm(3)), net(nn.Tanh(), nn.LayerNorm(3)), INPUTS),
        (
            nn.Sequential(nn.EmbeddingBag(3, 2), nn.Tanh()),
            nn.Sequential(nn.Embedding(3, 2), Apply(lambda z: z.mean(1).tanh())),
            tokens,
        ),
    ]
    for model, plain_model, inputs in pairs:
        with pytest.warns(UserWarning, match="differences of gradients"):
            loss = ModelLoss(model, F.cross_entropy, (inputs, LABELS))
        plain = ModelLoss(plain_model, F.cross_entropy, (inputs, LABELS))
        x = torch.stack([loss.start(), loss.start().flip(0)])
        wanted = plain.batch_hessian(x)[2]
        error = loss.hessian_error(x.dtype) * float(torch.linalg.matrix_norm(wanted, 2).max())
        assert plain.hessian_error(x.dtype) == 0 < error < 1e-5
        torch.testing.assert_close(loss.batch_hessian(x)[2], wanted, rtol=0, atol=error)
        torch.testing.assert_close(loss.hessian_operator(x)(x), plain.hessian_operator(x)(x))


def test_a_penalty_on_the_original_model_is_refused():
    model = net()
    with pytest.raises(ValueError, match="original model's parameters"):
        ModelLoss(model, lambda z, y: F.cross_entropy(z, y) + model[0].weight.norm(), DATA)


@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.device("meta")]
)
@pytest.mark.parametrize("middle", [nn.Tanh(), nn.LayerNorm(3)])
def test_torch_settings_do_not_matter(context, middle):
    model, generator = net(middle), torch.Generator()
    plain = ModelLoss(model, F.cross_entropy, DATA)
    x = plain.sample(2, generator)
    with context():
        loss = ModelLoss(model, F.cross_entropy, torch_data.TensorDataset(*DATA)).train()
        found = loss.batch_hessian(x), loss.fingerprint(x), loss.align(x[0], x[1])
        assert loss.sample(2, generator).device == x.device
    wanted = plain.batch_hessian(x), plain.fingerprint(x), plain.align(x[0], x[1])
    torch.testing.assert_close(found, wanted)


def test_it_survives_pickling_and_copying_after_use():
    loss = ModelLoss(net(), nn.CrossEntropyLoss(), DATA)
    x = loss.start()[None]
    wanted = loss.batch_hessian(x)
    for twin in (pickle.loads(pickle.dumps(loss)), copy.deepcopy(loss)):
        assert twin.closed_form
        torch.testing.assert_close(twin.batch_hessian(x), wanted)
        torch.testing.assert_close(twin.batch_gradient(x), wanted[:2])


def test_a_model_may_hold_a_lock_and_keep_a_log():
    class Logging(nn.Linear):
        def forward(self, inputs):
            self.log.append(super().forward(inputs).sin())
            return self.log[-1]

    model = Logging(2, 2)
    model.lock, model.log = threading.Lock(), []
    expected = F.cross_entropy(model(INPUTS), LABELS)
    loss = ModelLoss(model, F.cross_entropy, DATA)
    torch.testing.assert_close(loss.batch_gradient(loss.start().float()[None])[0][0], expected)
    assert {len(part.log) for part in [model, *loss.modules()] if hasattr(part, "log")} == {1}


def test_fresh_starts_vary_in_size():
    loss = ModelLoss(net(), F.cross_entropy, DATA)
    sizes = loss.sample(500, torch.Generator().manual_seed(0)).norm(dim=1)
    assert sizes.min() < 0.1
    assert sizes.max() > 8


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("middle", [nn.Tanh(), nn.LayerNorm(3)])
def test_cuda_agrees_with_the_cpu(middle):
    loss = ModelLoss(net(middle), F.cross_entropy, DATA)
    x = loss.sample(3, torch.Generator())
    found = copy.deepcopy(loss).cuda().batch_hessian(x.cuda())
    torch.testing.assert_close(found, loss.batch_hessian(x), check_device=False)
