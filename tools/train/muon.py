"""The optimiser of the hidden layers' matrices."""

import torch
from torch import Tensor


class Muon(torch.optim.Optimizer):
    """Momentum whose steps are made orthogonal. torch's own always uses bfloat16, which many CPUs lack."""

    def __init__(self, matrices: list[Tensor], bfloat16: bool) -> None:
        super().__init__(matrices, {"lr": 0.0})
        self._kind = torch.bfloat16 if bfloat16 else torch.float32

    @torch.no_grad()
    def step(self) -> None:
        rate = self.param_groups[0]["lr"]
        for matrix in self.param_groups[0]["params"]:
            momentum = (
                self.state[matrix].setdefault("momentum", torch.zeros_like(matrix)).lerp_(matrix.grad, 0.05)
            )
            tall, x = matrix.shape[0] > matrix.shape[1], matrix.grad.lerp(momentum, 0.95)
            x = ((x.T if tall else x) / (x.norm() + 1e-12)).to(self._kind)
            for _ in range(5):  # Newton-Schulz, with Keller Jordan's coefficients
                gram = x @ x.T
                x = 3.4445 * x + (-4.775 * gram + 2.0315 * gram @ gram) @ x
            matrix.mul_(1 - 0.03 * rate).sub_(x.T if tall else x, alpha=0.2 * rate * max(matrix.shape) ** 0.5)
