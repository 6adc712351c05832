import pytest
import torch

import ddcid_torch as dd
from ddcid_torch.explorer import tracer
from ddcid_torch.explorer.events import WalkerStepped


@pytest.mark.parametrize("hold", [0.0, 1e9])
def test_every_step_is_told_in_order_with_the_inertia_of_plain_autograd(hold, monkeypatch):
    monkeypatch.setattr(tracer, "_LONGEST_HOLD", hold)
    potential, seen = dd.potentials.Rosenbrock(40), []
    land = dd.explore(potential, max_attempts=12, walkers=4, callbacks=[seen.append])
    steps = [event for event in seen if isinstance(event, WalkerStepped)]
    assert [event.step for event in steps] == list(range(land.stats.traced_steps))
    curved = [event for event in steps if event.inertia is not None]
    assert any(event.inertia.negative for event in curved)
    for event in curved:
        values = torch.linalg.eigvalsh(
            torch.autograd.functional.hessian(potential, event.x, vectorize=True)
        )
        assert event.inertia == ((values > 0).sum(), 0, (values < 0).sum())


def test_a_run_that_stops_in_mid_search_still_tells_every_step(monkeypatch):
    monkeypatch.setattr(tracer, "_LONGEST_HOLD", 1e9)
    waiting = []
    observe = tracer.TracingEngine.observe

    def watched(engine, *arguments):
        observe(engine, *arguments)
        waiting.extend(engine._held)

    monkeypatch.setattr(tracer.TracingEngine, "observe", watched)
    seen = []
    callbacks = [seen.append, lambda event: bool(waiting)]
    land = dd.explore(dd.potentials.Rosenbrock(40), walkers=1, callbacks=callbacks)
    assert waiting
    assert sum(isinstance(event, WalkerStepped) for event in seen) == land.stats.traced_steps
