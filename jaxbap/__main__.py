"""A short demonstration: `python -m jaxbap`."""

import time

import jax
import numpy as np

import jaxbap as bap


def main() -> None:
    matrix = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
    repaired = np.asarray(bap.nearest_correlation(matrix))
    print("The correlation matrix nearest to [[1, 1, 0], [1, 1, 1], [0, 1, 1]] (Higham, 2002):")
    print(repaired.round(4))
    print(f"distance {np.linalg.norm(repaired - matrix):.4f}\n")

    rng = np.random.default_rng(0)
    normals, points = rng.normal(size=(48, 16)), 2 * rng.normal(size=(100_000, 16))
    polytope = bap.Halfspaces(normals / np.linalg.norm(normals, axis=1, keepdims=True), 1.0)
    print(f"{len(points):,} points of R^16 onto 48 halfspaces, in float64 on {jax.default_backend()}:")
    for call in ("first call, with compilation", "second call"):
        start = time.perf_counter()
        solution = jax.block_until_ready(bap.solve_batch(points, polytope))
        seconds = time.perf_counter() - start
        print(f"{call}: {seconds:.2f} s, {len(points) / seconds:,.0f} points a second")
    print(f"{solution.converged.sum():,} converged; worst violation {solution.violation.max():.1e}")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
