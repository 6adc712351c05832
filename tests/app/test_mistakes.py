import pytest
import torch

OWN = "bounds=[[-1,1]] problem._target_="
MISTAKES = {
    "sed=3": "unknown key sed; did you mean seed?",
    "+sed=3": "unknown key sed; did you mean seed?",
    "-m sed=0,1": "unknown key sed",
    "~seed": "give a value to seed",
    "max_seconds=3": "did you mean budget.max_seconds?",
    "seed=abc": "bad value for seed: Value 'abc'",
    "seed=0,1": "seed=0,1 has several values; add -m",
    "--seed 3": "unknown flag --seed",
    "reprot x": "did you mean report?",
    "budget=3": "budget takes a name",
    "problem=camle": "no problem called camle; did you mean camel?",
    "problem=mlp": "give a value to problem.data",
    "problem=camel problem.atoms=3": "unknown key problem.atoms",
    "problem=morse problem.atoms=2.5": "bad value for problem.atoms",
    "problem.hidden=[3": "cannot read problem.hidden=[3",
    "method.max_stps=3": "unknown key method.max_stps; did you mean max_steps?",
    "method.max_steps=-1": "max_steps must be positive, not -1",
    "problem=camel budget.max_attempts=-1": "max_attempts",
    "problem=camel curvature=lancos": "curvature",
    "problem=camel dtype=half": "unknown dtype half",
    "problem=camel bounds=[[1,0],[0,1]]": "reversed",
    "problem=camel x0=net.pt": "problem.checkpoint",
    "problem=camel x0=mine.py.npy": "mine.py.npy: No such file",
    f"{OWN}mine.typo": "mine.typo",
    f"{OWN}mine.broken": "mine.py:2: return 1 / 0",
    f"{OWN}mine.broken problem.depth=2": "write +problem.depth=",
    "resume=nowhere": "nowhere does not exist",
    "resume=mine.py": "mine.py is not a saved landscape",
    "report .": "there is no landscape.sqlite in",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_is_named_briefly_and_leaves_no_run(ddcid, tmp_path, line):
    (tmp_path / "mine.py").write_text("def broken(x):\n    return 1 / 0\n")
    message = ddcid(line, code=1).err
    assert MISTAKES[line] in message
    assert message.count("\n") <= 2
    assert not list(tmp_path.glob("outputs/*"))


def test_cuda_without_a_gpu(ddcid, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert "device=cuda needs a CUDA GPU" in ddcid("problem=camel device=cuda", code=1).err


def test_a_missing_launcher_names_its_extra(ddcid, monkeypatch):
    monkeypatch.setattr("ddcid_torch.app.launchers._installed", lambda extra: False)
    assert "[submitit]" in ddcid("-m seed=0,1 hydra/launcher=submitit_slurm", code=1).err


def test_the_traceback_is_there_on_request(ddcid, monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(ValueError, match="at least 2 atoms"):
        ddcid("problem=morse problem.atoms=1")
