"""PE-SIMS-PR straight from the paper's equations: float64, one frame at a time, on the camera's grid.

It shares no code with the package. The tests take answers from it, and the benchmarks a time to beat.
Borders are periodic, and the camera must sample the doubled bandwidth.
"""

import itertools

import numpy as np
from scipy.fft import irfft2, rfft2


class Plain:
    def __init__(self, shape, cutoff, illumination_cutoff=None):
        self.shape, self.cutoff = shape, cutoff
        self.h, self.h_illumination = self.otf(cutoff), self.otf(illumination_cutoff or cutoff)

    def otf(self, cutoff):
        """The overlap of two pupils."""
        v, u = np.meshgrid(np.fft.fftfreq(self.shape[0]), np.fft.rfftfreq(self.shape[1]), indexing="ij")
        angle = 2 * np.arccos(np.clip(np.sqrt(u**2 + v**2) / cutoff, 0, 1))
        return (angle - np.sin(angle)) / np.pi

    def apply(self, transfer, image):
        return irfft2(transfer * rfft2(image), self.shape)

    def pattern(self, frame, specimen, delta, steps=50):
        """Subroutine 1."""
        projection = self.h_illumination**2 / (self.h_illumination**2 + delta)
        p_hat = p = np.zeros(self.shape)
        t = [1.0]
        for k in range(steps):
            gradient = -2 * specimen * self.apply(self.h, frame - self.apply(self.h, specimen * p))
            last, p_hat = p_hat, self.apply(projection, p - gradient / 2)
            t.append(0.5 + np.sqrt(0.25 + t[k] ** 2))
            p = p_hat + (t[k] - 1) / t[k + 1] * (p_hat - last)
        return p_hat

    def reconstruct(self, frames, beta=1e-3, delta=1e-3, xi=1e-4, epsilon=0.1, reassign=True):
        widefield = frames.mean(axis=0)
        specimen = np.maximum(self.apply(self.h / (self.h**2 + beta), widefield), 0)
        changes = frames - widefield
        patterns = np.array([self.pattern(change, specimen / specimen.max(), delta) for change in changes])

        reach = round(0.4 / self.cutoff) * reassign
        window = [s for s in itertools.product(range(-reach, reach + 1), repeat=2) if np.hypot(*s) <= reach]
        g, h = irfft2(self.h_illumination**2, self.shape), irfft2(self.h, self.shape)

        def reassigned(a, b):
            return sum(np.roll(a, s, (-2, -1)) * np.roll(b, np.negative(s), (-2, -1)) for s in window)

        covariance = np.mean([reassigned(*pair) for pair in zip(patterns, changes, strict=True)], axis=0)
        effective = rfft2(reassigned(g, h)).real
        effective /= effective[0, 0]
        image = np.maximum(self.apply(effective / (effective**2 + xi), covariance), 0)
        alpha = np.mean(patterns**2, axis=0)
        alpha /= alpha.max()
        return image * alpha / (alpha**2 + epsilon)
