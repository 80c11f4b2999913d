"""The scales on which a column can be modelled."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import special

# As the user writes one.
TransformChoice = str | tuple[str, float, float] | None
# The count at which Poisson noise equals a relative noise of about 30%.
COUNT_BEND = 10.0


@dataclass(frozen=True)
class Transform:
    """The identity, and the base of the other transforms."""

    def forward(self, values: np.ndarray) -> np.ndarray:
        return values

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return values

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """The log of the derivative of `forward`, at values in the data's units."""
        return np.zeros_like(values)

    def outside(self, values: np.ndarray) -> np.ndarray:
        """Which values it cannot take."""
        return np.zeros(values.shape, bool)

    def complaint(self) -> tuple[str, str]:
        """What it needs, and what to do about values that are `outside`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Log(Transform):
    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.log(values)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # a draw from the prior can pass any float, and is then infinite
            return np.exp(values)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        return -np.log(values)

    def outside(self, values: np.ndarray) -> np.ndarray:
        return values <= 0

    def complaint(self) -> tuple[str, str]:
        remedy = (
            'Use "count" or "log1p" for zeros, and no transform for what can be negative. If such values are errors, '
            "mark them as missing with y.where(y > 0)."
        )
        return 'transform="log" needs positive values', remedy


@dataclass(frozen=True)
class Log1p(Transform):
    """For amounts that may be zero. What the model puts below zero is reported as zero."""

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.log1p(values)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.expm1(np.maximum(values, 0.0))

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        return -np.log1p(values)

    def outside(self, values: np.ndarray) -> np.ndarray:
        return values < 0

    def complaint(self) -> tuple[str, str]:
        remedy = (
            "Use no transform for what can be negative. If such values are errors, mark them as missing with "
            "y.where(y >= 0)."
        )
        return 'transform="log1p" needs values of 0 or more', remedy


@dataclass(frozen=True)
class Count(Transform):
    """It steadies a negative binomial's variance: a square root for small counts, and a log for large ones.

    Predictions are made whole by the series' `Link`, or else by rounding.
    """

    def forward(self, values: np.ndarray) -> np.ndarray:
        return 2 * np.arcsinh(np.sqrt(values / COUNT_BEND))

    def inverse(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return COUNT_BEND * np.sinh(np.maximum(values, 0.0) / 2) ** 2

    def outside(self, values: np.ndarray) -> np.ndarray:
        return (values < 0) | (values % 1 > 0)

    def complaint(self) -> tuple[str, str]:
        remedy = 'Round such values or mark them as missing, or use "log1p" for amounts that are not whole.'
        return 'transform="count" needs whole numbers of 0 or more', remedy


@dataclass(frozen=True)
class Logit(Transform):
    low: float = 0.0
    high: float = 1.0

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.log(values - self.low) - np.log(self.high - values)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(self.low + (self.high - self.low) * special.expit(values), self.high)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        return np.log(self.high - self.low) - np.log(values - self.low) - np.log(self.high - values)

    def outside(self, values: np.ndarray) -> np.ndarray:
        return (values <= self.low) | (values >= self.high)

    def complaint(self) -> tuple[str, str]:
        low, high = f"{self.low:g}", f"{self.high:g}"
        return (
            f'transform=("logit", {low}, {high}) needs values strictly between {low} and {high}',
            "Widen the bounds a little, or mark those values as missing.",
        )


NAMED = {None: Transform, "log": Log, "log1p": Log1p, "count": Count, "logit": Logit}


def transform_of(choice: TransformChoice) -> Transform:
    return Logit(*choice[1:]) if isinstance(choice, tuple) else NAMED[choice]()


def checked_transform(name: str, value: object) -> TransformChoice:
    if value is None or (isinstance(value, str) and value in NAMED):
        return value
    match value:
        case ["logit", Real() as low, Real() as high] if -math.inf < float(low) < float(high) < math.inf:
            return "logit", float(low), float(high)
    raise ValueError(
        f"{name} must be one of None, 'log', 'log1p', 'count', 'logit' or ('logit', low, high) with low below high, "
        f"not {value!r}."
    )
