"""The habits of training loops. Each must take the path of the plain loop, or reach the optimum."""

import os
from functools import partial

import pytest
import torch
from helpers import close
from logistic import LIMIT, RING, evaluate, linear, optimum, shards
from torch import nn
from torch.utils.checkpoint import checkpoint

from dopd_torch import InputError, NetworkOptimizer

os.environ["HF_HUB_OFFLINE"] = "1"
pytestmark = pytest.mark.filterwarnings("error::dopd_torch.errors.Note")

DATA = shards()
STEPS = 24


def build(models=None, **options):
    models = linear() if models is None else models
    adam = torch.optim.Adam(models.parameters(), 0.05)
    return models, NetworkOptimizer(models, base=adam, **options)


def weights(models):
    return nn.utils.parameters_to_vector(models.parameters()).detach()


def plain_loop(parts=1, steps=STEPS, clip=None, **options):
    """The weights after `steps` steps of `parts` micro-batches, and the optimizer."""
    models, optimizer = build(**options)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 5, 0.8)
    for _ in range(steps):
        for batch in DATA.chunk(parts):
            losses, constraints = evaluate(models, batch)
            optimizer.backward(losses / parts, constraints / parts, RING)
        if clip:
            nn.utils.clip_grad_norm_(models.parameters(), clip)
        optimizer.step()
        scheduler.step()
    assert optimizer.state.lam.min() > 0
    assert optimizer.base.param_groups[0]["lr"] == pytest.approx(0.05 * 0.8 ** (steps // 5))
    return weights(models), optimizer


def test_accumulation_reaches_the_optimum_of_the_whole_batch():
    models, optimizer = build()
    # The last micro-batch alone is far from the whole, so it cannot stand for it.
    data = DATA[DATA[:, :, 1].sum((1, 2)).argsort()]
    for _ in range(300):
        for batch in data.chunk(2):
            optimizer.backward(*evaluate(models, batch), RING)
        optimizer.step()
    losses, constraints = evaluate(models, data)
    assert losses.mean().item() == pytest.approx(optimum(data), rel=0.005)
    assert abs(constraints.mean()) <= 0.01 * LIMIT


@pytest.mark.parametrize("stepper", ["ours", "base", "by hand"])
def test_gradients_and_constraints_add_up_within_a_step_and_in_one_round(stepper):
    models, optimizer = build()
    rounds = []
    optimizer._mover.rule.mixing.register_forward_hook(lambda *_: rounds.append(1))
    for t in range(1, 5):
        values = [evaluate(models, batch) for batch in DATA.chunk(3)]
        whole = sum(g for _, g in values).detach()
        for k, (f, g) in enumerate(values):
            optimizer.backward(f, g, RING)
            if k == 0:
                prices = optimizer.state.x[:, 0].clone()
        f, g = evaluate(models, DATA)
        wanted = torch.autograd.grad(3 * (f + prices * g).sum(), models[0].weight)[0]
        close(models[0].weight.grad, wanted, 1e-5)
        if stepper == "by hand":
            with torch.no_grad():
                for p in models.parameters():
                    p -= 0.1 * p.grad
            continue
        (optimizer if stepper == "ours" else optimizer.base).step()
        assert len(rounds) == t == optimizer.state.t - 1
        close(optimizer.state.g[:, 0].float(), whole, 1e-6)
        close(optimizer.state.y.sum(), optimizer.state.g.sum())
    assert optimizer.state.lam.min() > 0


def test_constraints_weigh_as_their_gradients_and_count_only_if_backpropagated():
    models, optimizer = build()
    for _ in range(2):
        whole = evaluate(models, DATA)[1].detach()
        optimizer.backward(*evaluate(models, DATA[:1]), RING)
        optimizer.zero_grad()
        for batch in DATA.split([36, 12]):
            (optimizer.lagrangian(*evaluate(models, batch), RING) * len(batch)).backward()
        optimizer.lagrangian(*evaluate(models, DATA[:1]), RING)
        with torch.no_grad():
            optimizer.lagrangian(*evaluate(models, DATA[:2]), RING)
        optimizer.step()
        close(optimizer.state.g[:, 0].float(), 2 * whole, 1e-6)

    values = [evaluate(models, batch) for batch in DATA.chunk(2)]
    optimizer.backward(*evaluate(models, DATA[:1]), RING)
    total = sum(optimizer.lagrangian(f, g, RING) for f, g in values)
    models.zero_grad()
    total.backward()
    optimizer.step()
    close(optimizer.state.g[:, 0].float(), sum(g for _, g in values).detach(), 1e-6)


@pytest.mark.parametrize("by_name", [False, True])
def test_a_closure(by_name):
    models, optimizer = build()
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 5, 0.8)

    def closure():
        optimizer.zero_grad()
        optimizer.lagrangian(*evaluate(models, DATA), RING).backward()
        return "returned"

    for _ in range(STEPS):
        with torch.no_grad():
            result = optimizer.step(closure=closure) if by_name else optimizer.step(closure)
        scheduler.step()
    assert result == "returned"
    close(weights(models), plain_loop()[0], 1e-6)
    optimizer.step(optimizer.zero_grad)  # It skips its batch.
    with pytest.raises(InputError, match="backpropagate lagrangian"):
        optimizer.step(lambda: evaluate(models, DATA)[0].sum().backward())


@pytest.mark.parametrize("parts", [1, 2])
def test_a_grad_scaler_that_grows_and_skips_overflows(parts):
    models, optimizer = build()
    scaler = torch.amp.GradScaler("cpu", growth_interval=3)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 5, 0.8)
    for t in range(STEPS + 1):
        models.zero_grad()
        for batch in DATA.chunk(parts):
            f, g = evaluate(models, batch * (torch.inf if t == 7 else 1))
            scaler.scale(optimizer.lagrangian(f, g, RING) / parts).backward()
        scaler.step(optimizer)
        scaler.update()
        if t != 7:
            scheduler.step()
    close(weights(models), plain_loop(parts)[0], 1e-5)


def test_a_base_that_maximises():
    models = linear()
    adam = torch.optim.Adam(models.parameters(), 0.05, maximize=True)
    optimizer = NetworkOptimizer(models, base=adam)
    scheduler = torch.optim.lr_scheduler.StepLR(adam, 5, 0.8)
    for _ in range(STEPS):
        losses, constraints = evaluate(models, DATA)
        optimizer.step(-losses, constraints, RING)
        scheduler.step()
    close(weights(models), plain_loop()[0], 1e-6)
    groups = [{"params": m.parameters(), "maximize": i > 0} for i, m in enumerate(models)]
    with pytest.raises(InputError, match="all or none"):
        NetworkOptimizer(models, base=torch.optim.SGD(groups))


def test_reentrant_checkpoints_work_with_a_base_and_are_refused_without():
    models, optimizer = build()
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 5, 0.8)
    data = DATA.clone().requires_grad_()
    for _ in range(STEPS):
        optimizer.step(*checkpoint(partial(evaluate, models), data, use_reentrant=True), RING)
        scheduler.step()
    close(weights(models), plain_loop()[0], 1e-6)
    with pytest.raises(InputError, match="use_reentrant=False"):
        values = checkpoint(partial(evaluate, models), data, use_reentrant=True)
        NetworkOptimizer(models).step(*values, RING)


def spoiling_backend():
    """A quick compiler that, like Inductor, overwrites the buffers that are donated to it."""
    from functorch.compile import make_boxed_func, nop
    from torch._dynamo.backends.common import aot_autograd

    def backward(graph, _):
        donated = list(torch._guards.TracingContext.get().fw_metadata.bw_donated_idxs)

        def run(*inputs):
            gradients = graph(*inputs)
            for k in donated:
                inputs[k].fill_(torch.nan)
            return gradients

        return make_boxed_func(run)

    return aot_autograd(fw_compiler=nop, bw_compiler=backward)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="compiling is tested from torch 2.13 on")
@pytest.mark.parametrize("with_base", [False, True], ids=["algorithm", "base"])
def test_compiled_models_with_a_shorter_last_batch(with_base):
    backend = spoiling_backend()
    torch.compiler.reset()

    def train(compiles):
        torch.manual_seed(0)
        models = nn.ModuleList(
            nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)) for _ in range(4)
        )
        if compiles:
            models = nn.ModuleList(torch.compile(model, backend=backend) for model in models)
        optimizer = build(models)[1] if with_base else NetworkOptimizer(models)
        # Buffers are donated only if the first backward pass does not keep its graph.
        evaluate(models, DATA[:6])[0].sum().backward()
        for batch in DATA.split(14) * 2:
            optimizer.step(*evaluate(models, batch), RING)
        return weights(models)

    close(train(True), train(False), 1e-4)


@pytest.mark.parametrize("way", ["algorithm", "base", "consensus"])
def test_a_whole_loop_inside_autocast(way):
    def train(casts):
        models, optimizer = build(consensus=way == "consensus")
        optimizer = NetworkOptimizer(models) if way == "algorithm" else optimizer
        with torch.autocast("cpu", enabled=casts):
            for _ in range(STEPS):
                optimizer.step(*evaluate(models, DATA), RING)
        close(optimizer.state.y.sum(), optimizer.state.g.sum(), 1e-5)
        return torch.stack(evaluate(models, DATA)).detach().mean(1)

    close(train(True), train(False), 0.01)


def test_what_needs_a_base_says_so():
    models = linear()
    optimizer = NetworkOptimizer(models)
    for attempt in [
        lambda: torch.optim.lr_scheduler.StepLR(optimizer, 5),
        lambda: optimizer.lagrangian(*evaluate(models, DATA), RING),
        lambda: optimizer.add_param_group({"params": []}),
        lambda: NetworkOptimizer(models, equalities=1),
        lambda: NetworkOptimizer(models, consensus=True),
    ]:
        with pytest.raises(InputError, match=r"base=torch\.optim\.Adam"):
            attempt()


def fit(how, epochs, parts=1, resume=None, consensus=False, until="max_steps", **options):
    """An epoch is one step. Return the weights, and the trainer."""
    import lightning

    class Agents(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.models, self.automatic_optimization = linear(), how == "automatic"

        def configure_optimizers(self):
            if how == "no base":
                return NetworkOptimizer(self.models)
            optimizer = build(self.models, consensus=consensus)[1]
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 5, 0.8)]

        def training_step(self, batch, index):
            optimizer, (f, g) = self.optimizers(), evaluate(self.models, batch)
            if how == "automatic":
                return optimizer.lagrangian(f, g, RING)
            if index < parts - 1:
                return optimizer.backward(f, g, RING)
            optimizer.step(losses=f, constraints=g, edge_index=RING)
            if how == "manual":
                self.lr_schedulers().step()

    agents, quiet = Agents(), {"logger": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        accelerator="cpu",
        **{until: epochs},
        accumulate_grad_batches=parts if how == "automatic" else 1,
        enable_model_summary=False,
        **quiet | options,
    )
    loader = torch.utils.data.DataLoader(DATA, len(DATA) // parts)
    trainer.fit(agents, loader, ckpt_path=resume)
    assert trainer.global_step == epochs == trainer.optimizers[0].state.t - 1
    return weights(agents), trainer


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize(
    ("how", "parts", "consensus"),
    [("automatic", 1, False), ("automatic", 4, True), ("manual", 1, True), ("manual", 4, False)],
)
def test_lightning_takes_the_plain_path_and_resumes_on_it(how, parts, consensus):
    given = {"parts": parts, "consensus": consensus}
    clipping = {"gradient_clip_val": 0.3} if how == "automatic" else {}
    whole, _ = fit(how, 12, **given, **clipping, enable_checkpointing=False)
    close(whole, plain_loop(steps=12, clip=0.3 if clipping else None, **given)[0], 1e-5)
    saved = fit(how, 7, **given, **clipping)[1].checkpoint_callback.best_model_path
    # Under max_steps, Lightning would resume with a stray batch, as it does with plain Adam.
    resumed, _ = fit(how, 12, resume=saved, until="max_epochs", **given, **clipping)
    assert resumed.equal(whole)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightning_without_a_base():
    saved = fit("no base", 3)[1].checkpoint_callback.best_model_path
    models = linear()
    optimizer = NetworkOptimizer(models)
    for _ in range(6):
        optimizer.step(*evaluate(models, DATA), RING)
    assert fit("no base", 6, resume=saved)[0].equal(weights(models))


def accelerated(steps, resume=None, save=None, prepares_base=False):
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=4)
    models, ours = build()
    scheduler = torch.optim.lr_scheduler.StepLR(ours, 5, 0.8)
    loader = torch.utils.data.DataLoader(DATA, 12)
    models, optimizer, loader, scheduler = accelerator.prepare(
        models, ours.base if prepares_base else ours, loader, scheduler
    )
    if prepares_base:  # All that programs could do before ours was a torch optimiser.
        optimizer = NetworkOptimizer(models, base=optimizer)
    if resume:
        accelerator.load_state(resume)
    for _ in range(steps):
        for batch in loader:
            with accelerator.accumulate(models):
                if prepares_base:
                    optimizer.step(*evaluate(models, batch), RING)
                else:
                    accelerator.backward(ours.lagrangian(*evaluate(models, batch), RING))
                    optimizer.step()
                scheduler.step()
                optimizer.zero_grad()
    if save:
        accelerator.save_state(save)
    return weights(models)


@pytest.mark.filterwarnings("ignore:Detected call of")
def test_accelerate_takes_the_plain_path_and_resumes_on_it(tmp_path):
    whole = accelerated(12)
    close(whole, plain_loop(4, 12)[0], 1e-5)
    close(accelerated(12, prepares_base=True), whole, 1e-5)
    accelerated(7, save=tmp_path)
    assert accelerated(5, resume=tmp_path).equal(whole)
