"""With no GPU, a recording of a call's operations stands in for a CUDA graph."""

import types

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from vamp_torch.engine import graphs
from vamp_torch.support.capture import _needs_the_host
from vamp_torch.support.trees import mapped, tensors_in


class Recording(TorchDispatchMode):
    """As a CUDA graph does, it runs no Python again, and writes where it wrote before."""

    def __init__(self):
        super().__init__()
        self.steps, self.before = [], []

    def __torch_dispatch__(self, operation, types, args=(), options=None):
        if operation._schema.is_mutable and torch.Tag.inplace_view not in operation.tags:
            written = (options or {}).get("out", args[0])
            self.before += [(each, each.clone()) for each in tensors_in(written)]
        result = operation(*args, **options or {})
        assert not _needs_the_host(operation, tensors_in((args, result)), torch.device("cpu"))
        self.steps.append((operation, *mapped(torch.Tensor.detach, (args, options or {}, result))))
        return result

    @torch.inference_mode()
    def replay(self):
        for operation, args, options, result in self.steps:
            fresh = operation(*args, **options)
            for old, new in zip(tensors_in(result), tensors_in(fresh), strict=True):
                if old.data_ptr() != new.data_ptr():
                    old.copy_(new)


class CardWithoutCUDA(graphs.Card):
    def join(self):
        assert self.lock._is_owned()

    def capture(self, call):
        with Recording() as recording:
            result = call()
        with torch.inference_mode():  # A capture runs nothing.
            for written, values in reversed(recording.before):
                written.copy_(values)
        return recording, result


def counted_graphs(device, monkeypatch):
    """How many captures and replays there have been. Compiling is left to other tests."""
    if device.type == "cpu":
        monkeypatch.setattr(graphs, "_CARDS", {device: CardWithoutCUDA(device)})
        monkeypatch.setattr(graphs, "card_of", graphs._CARDS.get)
    monkeypatch.setenv("VAMP_CUDA_PREVIEW", "1")
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    counts, replay = types.SimpleNamespace(captures=0, replays=0), graphs._replay
    kind = type(graphs.card_of(torch.ones((), device=device).device))
    capture = kind.capture

    def counted_capture(*arguments):
        counts.captures += 1
        return capture(*arguments)

    def counted_replay(*arguments):
        counts.replays += 1
        return replay(*arguments)

    monkeypatch.setattr(kind, "capture", counted_capture)
    monkeypatch.setattr(graphs, "_replay", counted_replay)
    return counts
