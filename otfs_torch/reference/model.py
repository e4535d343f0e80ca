"""The paper's signal model, with every matrix written out."""

import numpy as np


def dft(size: int) -> np.ndarray:
    """The unitary DFT matrix."""
    return np.fft.fft(np.eye(size), norm="ortho")


class Model:
    """An M x N frame with its pilot in the middle, on the one-sided band. The defaults are the paper's."""

    def __init__(
        self,
        M: int = 8,
        N: int = 16,
        order: int = 4,
        pilot_region: tuple[int, int] = (2, 3),
        guard: tuple[int, int] = (3, 4),
    ) -> None:
        self.M, self.N, self.Q, self.order, self.pilot_region = M, N, M * N, order, pilot_region
        row, column = np.divmod(np.arange(self.Q), N)
        self.data = np.flatnonzero((abs(row - M // 2) > guard[0]) | (abs(column - N // 2) > guard[1]))
        self.pilot = np.sqrt(self.Q - len(self.data)) * ((row == M // 2) & (column == N // 2)) + 0j
        self.rates = (2j * np.pi * np.arange(self.Q) / self.Q) ** np.arange(3)[:, None]  # For derivatives.
        self.F = dft(self.Q)
        self.to_spectrum = np.kron(dft(M), np.eye(N)) * np.exp(-2j * np.pi * row * column / self.Q)
        self.to_samples = self.F.conj().T @ self.to_spectrum  # The paper's matrix Q.

    def spectrum(self, symbols: np.ndarray) -> np.ndarray:
        """s of the frame with these data symbols."""
        grid = self.pilot.copy()
        grid[self.data] = symbols
        return self.to_spectrum @ grid

    def steering(self, shift: float | np.ndarray) -> np.ndarray:
        """d(shift) [..., Q]; b(shift) is its conjugate."""
        return np.exp(np.multiply.outer(shift, self.rates[1]))

    def atom(self, delay: float, doppler: float) -> np.ndarray:
        """b kron d as a Q x Q matrix: time down, frequency across."""
        return np.outer(self.steering(doppler), self.steering(-delay))

    def effective(self, h: np.ndarray) -> np.ndarray:
        """H_eff of a channel vector held as a Q x Q matrix."""
        return self.to_samples.conj().T @ (h * self.F.conj()) @ self.to_spectrum

    def read_off(self, y: np.ndarray) -> np.ndarray:
        """The matrix of the twisted convolution with the taps in the pilot region of the received grid y."""
        M, N, Q = self.M, self.N, self.Q
        row, column = np.divmod(np.arange(Q), N)
        matrix = np.zeros((Q, Q), complex)
        for delay in range(-self.pilot_region[0], self.pilot_region[0] + 1):
            for doppler in range(-self.pilot_region[1], self.pilot_region[1] + 1):
                tap = y[(M // 2 + delay) * N + N // 2 + doppler] / self.pilot.sum()
                wraps, source = np.divmod(row - delay, M)
                turns = doppler * (row - delay - M // 2) / Q + wraps * (column - doppler) / N
                matrix[np.arange(Q), source * N + (column - doppler) % N] += tap * np.exp(2j * np.pi * turns)
        return matrix

    def project(self, x: np.ndarray) -> np.ndarray:
        """Onto the convex hull of the PSK alphabet."""
        half = np.pi / self.order
        first_point = half if self.order == 4 else 0.0
        edge = np.exp(1j * (first_point + half + 2 * half * np.floor((np.angle(x) - first_point) / (2 * half))))
        x = x / edge
        return (np.minimum(x.real, np.cos(half)) + 1j * np.clip(x.imag, -np.sin(half), np.sin(half))) * edge
