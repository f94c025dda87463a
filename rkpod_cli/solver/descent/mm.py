"""The paper's solver: impute from the current centres, run regularized k-means, repeat.

The imputed matrix is dense, so this solver suits the paper's sizes, not an atlas.
"""

import numpy as np
from numpy import ndarray

from rkpod_cli.solver.cells import Cells, dense_rows
from rkpod_cli.solver.descent.direct import Run, Start
from rkpod_cli.solver.descent.penalties import Penalty

TOLERANCE = 1e-6  # relative fall of the loss at which a loop has converged
VANISHED = 1e-3  # the ridge step never reaches 0: this share of the data's unit counts as 0


def descend_mm(
    cells: Cells, k: int, starts: list[Start], penalty: Penalty, max_iter: int, quadratic: bool
) -> list[Run]:
    """Algorithm 1 from each start; `quadratic` takes the supplement's group lasso step."""
    values, weights = dense_rows(cells, np.arange(cells.n_cells))
    values -= cells.baseline.offset
    problem = _Problem(values, weights, k, penalty, max_iter, quadratic, VANISHED * cells.spread)
    return [problem.solve(start) for start in starts]


class _Problem:
    def __init__(
        self,
        values: ndarray,
        weights: ndarray,
        k: int,
        penalty: Penalty,
        max_iter: int,
        quadratic: bool,
        vanished: float,
    ) -> None:
        self.values, self.weights, self.weighted = values, weights, weights * values
        self.k, self.penalty, self.max_iter = k, penalty, max_iter
        self.quadratic, self.vanished = quadratic, vanished

    def solve(self, start: Start) -> Run:
        labels, mu = self._begin(start)
        objective, converged, n_iter = np.inf, False, 0
        while not converged and n_iter < self.max_iter:
            imputed = self.weighted + (1 - self.weights) * mu[labels]
            labels, mu = self._regularized_kmeans(imputed, mu)
            previous, objective = objective, self._objective(labels, mu)
            converged, n_iter = previous - objective <= TOLERANCE * objective, n_iter + 1
        if self.penalty.group:
            mu = mu * (np.linalg.norm(mu, axis=0) > self.vanished)
        return Run(labels, mu, self._objective(labels, mu), n_iter, converged)

    def _begin(self, start: Start) -> tuple[ndarray, ndarray]:
        if start.mu is not None:
            cost = self.weights @ (start.mu**2).T - 2 * self.weighted @ start.mu.T
            return cost.argmin(axis=1), start.mu
        assert start.labels is not None
        members = np.eye(self.k)[start.labels].T
        return start.labels, _ratio(members @ self.weighted, members @ self.weights)

    def _objective(self, labels: ndarray, mu: ndarray) -> float:
        loss = np.vdot(self.weights, (self.values - mu[labels]) ** 2)
        return float(loss) + len(labels) * self.penalty.value(mu)

    def _regularized_kmeans(self, imputed: ndarray, mu: ndarray) -> tuple[ndarray, ndarray]:
        """Algorithm 2, on complete data."""
        squares, objective = np.vdot(imputed, imputed), np.inf
        for _ in range(self.max_iter):
            labels = ((mu**2).sum(axis=1) - 2 * imputed @ mu.T).argmin(axis=1)
            members = np.eye(self.k)[labels].T
            sums, sizes = members @ imputed, members.sum(axis=1, keepdims=True)
            mu = self._center_step(sums, sizes, mu)
            previous, objective = objective, squares + np.vdot(mu, sizes * mu - 2 * sums)
            objective += len(labels) * self.penalty.value(mu)
            if previous - objective <= TOLERANCE * objective:
                break
        return labels, mu

    def _center_step(self, sums: ndarray, sizes: ndarray, mu: ndarray) -> ndarray:
        price = sizes.sum() * self.penalty.lam
        if self.penalty.weights is None:
            means = _ratio(sums, sizes)
            return means * ((means * sums).sum(axis=0) > price)
        threshold = price * self.penalty.weights / 2
        if self.quadratic:
            step = mu + (sums - sizes * mu) / sizes.max()
            norm = np.linalg.norm(step, axis=0)
            return step * _ratio(np.maximum(norm - threshold / sizes.max(), 0), norm)
        norm = np.linalg.norm(mu, axis=0)
        return _ratio(sums * norm, sizes * norm + threshold)


def _ratio(top: ndarray, bottom: ndarray) -> ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
