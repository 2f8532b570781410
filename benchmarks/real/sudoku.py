"""The Sudoku layer of OptNet. Its rules are dependent, and its answers often 0/1 vertices."""

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

import jaxbap as bap
from benchmarks.programs import Program
from benchmarks.real.base import Problem


def rules(box: int) -> sparse.csr_array:
    """Rows that sum to 1 on a solved board, which is indexed by row, column and digit."""
    side = box**2
    row, column, digit = np.indices((side,) * 3).reshape(3, -1)
    block = row // box * box + column // box
    pairs = (column, digit), (row, digit), (row, column), (block, digit)
    groups = np.arange(side**2)[:, None]
    return sparse.vstack([sparse.csr_array(groups == side * a + b, dtype=float) for a, b in pairs], "csr")


def solved_board(rng: np.random.Generator, box: int) -> np.ndarray:
    """One-hot: a cyclic pattern, with its rows, columns and digits shuffled as far as the rules allow."""
    side = box**2

    def shuffled_lines() -> np.ndarray:
        return np.ravel([band * box + rng.permutation(box) for band in rng.permutation(box)])

    rows, columns, digits = shuffled_lines(), shuffled_lines(), rng.permutation(side)
    shifts = rows % box * box + rows // box
    return np.eye(side)[digits[np.add.outer(shifts, columns) % side]]


def sudoku(seed: int = 0, points: int = 16, box: int = 3, clues: float = 0.45) -> Problem:
    """A point scores 10 on each clue. `clues` is the share of the cells that are given."""
    rng, A, puzzles = np.random.default_rng(seed), rules(box), []
    for _ in range(points):
        board = solved_board(rng, box)
        board[rng.random(board.shape[:2]) >= clues] = 0
        puzzles.append(10 * board.ravel())
    sets = [bap.Affine(A, np.ones(A.shape[0])), bap.NonNegative()]
    triangle, pivots = scipy.linalg.qr(A.T.toarray(), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > 1e-9)
    independent = A[np.sort(pivots[:rank])]  # other solvers are spared the redundant rows
    return Problem(
        np.array(puzzles),
        {},
        lambda: {"sets": sets},
        lambda i: Program(puzzles[i], A=independent, b=1, floor=0),
    )
