"""A small graph network between the two halves, after GEPNet (Kosasih et al., 2022)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..priors.weights import reset_weights
from ..support.special import parts_of, real_form

_FEATURES = 9


class Graph(NamedTuple):
    """A node for each real entry of x. An edge is the correlation of two columns of h."""

    h: Tensor
    norms: Tensor
    edges: Tensor
    state: Tensor


class GraphRefiner(nn.Module):
    """Corrects the message that goes to the constellation. It starts as no correction.

    Expectation propagation treats the entries as independent. The network also sees how well its
    neighbours' estimates explain y, and so can doubt a group of symbols that are wrong together.
    """

    def __init__(self, hidden: int, generator: torch.Generator | None) -> None:
        super().__init__()
        self.embed = nn.Linear(_FEATURES + hidden, hidden)
        self.send = nn.Linear(hidden, hidden)
        self.gather = nn.Linear(3 * hidden, hidden)
        self.update = nn.Linear(hidden, hidden)
        self.readout = nn.Linear(hidden, 3)
        reset_weights(self, generator)
        nn.init.zeros_(self.readout.weight)

    def graph(self, h: Tensor) -> Graph:
        gram = real_form(h.mH @ h)
        norms = (gram.diagonal(dim1=-2, dim2=-1) + torch.finfo(gram.dtype).tiny ** 0.5).sqrt()
        edges = gram / norms.unsqueeze(-1) / norms.unsqueeze(-2)
        edges = edges - torch.eye(edges.shape[-1], dtype=edges.dtype, device=edges.device)
        state = norms.new_zeros(*norms.shape, self.update.out_features)
        return Graph(h, norms, edges, state)

    def forward(
        self,
        graph: Graph,
        r: Tensor,
        gamma: Tensor,
        mean: Tensor,
        variance: Tensor,
        p: Tensor,
        tau: Tensor,
        depth: float,
    ) -> tuple[Graph, Tensor, Tensor, Tensor]:
        """The graph, the corrected r and γ, and a shift in the logit of each entry's damping.

        x is in units of the constellation's root mean square. (p, tau) is the message on z.
        """
        estimate = torch.view_as_complex(torch.unflatten(mean, -1, (-1, 2)).contiguous())
        misfit = p - parts_of((graph.h @ estimate.unsqueeze(-1)).squeeze(-1))
        pulled = torch.view_as_complex(
            torch.unflatten(misfit * tau.sqrt(), -1, (-1, 2)).contiguous()
        )
        pull = parts_of((pulled.unsqueeze(-2) @ graph.h.conj()).squeeze(-2)) / graph.norms
        surprise = (misfit.square() * tau).mean(-1, keepdim=True)
        deviation, strength = gamma.rsqrt(), graph.norms * tau.mean(-1, keepdim=True).sqrt()
        features = [
            r.clamp(-3, 3),
            mean,
            ((r - mean) / deviation).clamp(-6, 6),
            pull.asinh(),
            torch.log1p(gamma) / 3 - 1,
            torch.log1p(strength) - 2,
            (variance * gamma + 1e-3).log() / 3,
            (surprise + 0.1).log().expand_as(r),
            torch.full_like(r, depth),
        ]
        nodes = torch.relu(self.embed(torch.cat([torch.stack(features, -1), graph.state], -1)))
        sent = self.send(nodes)
        heard = [nodes, graph.edges @ sent, graph.edges.square() @ nodes]
        state = graph.state + self.update(torch.relu(self.gather(torch.cat(heard, -1)))) / 2
        shift, factor, damping = self.readout(state := state.tanh()).unbind(-1)
        return (
            graph._replace(state=state),
            r + shift * deviation.clamp_max(1),
            gamma * factor.clamp(-5, 5).exp(),
            damping,
        )
