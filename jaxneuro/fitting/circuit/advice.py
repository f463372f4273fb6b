"""What behaviour leaves undetermined in a fitted circuit, and which parameter to fix for it."""

import numpy as np
import pandas as pd

from jaxneuro.errors import warn
from jaxneuro.fitting.fit import Fit

_TRADE_OFF = 0.9  # a correlation
_VAGUE = 0.6  # the share of its range that an interval covers


def _shares_covered(fitted: Fit, widths: np.ndarray) -> np.ndarray:
    lows, highs = (fitted.table[[f"{name}_{end}" for name in fitted.parameters]].to_numpy() for end in ("low", "high"))
    return (highs - lows) / widths


def unidentified(fitted: Fit, widths: np.ndarray) -> list[str]:
    """A circuit's ranges are narrow, so an interval can fill its range though its standard error is under half."""
    names = np.array(fitted.parameters, str)
    flagged = np.array([np.isin(names, listed.split()) for listed in fitted.table["unidentified"]])
    return [" ".join(names[row]) for row in (_shares_covered(fitted, widths) >= 0.999) | flagged]


def trade_offs(fitted: Fit) -> list[str]:
    errors = np.sqrt(np.einsum("nii->ni", fitted._covariance))
    strong = np.triu(np.abs(fitted._covariance / errors[:, None] / errors[:, :, None]) > _TRADE_OFF, 1)
    return [" ".join(f"{fitted.parameters[i]}~{fitted.parameters[j]}" for i, j in np.argwhere(row)) for row in strong]


def to_fix(fitted: Fit, widths: np.ndarray) -> list[str]:
    """For each subject: the vaguest parameter, and then any that would still be vague with it fixed."""

    def chosen(covered: np.ndarray, covariance: np.ndarray) -> list[str]:
        names: list[str] = []
        first_variances = np.diag(covariance)
        while True:
            shrunk = covered * np.sqrt(np.maximum(np.diag(covariance), 0) / first_variances)
            if shrunk.max(initial=0) < _VAGUE:
                return names
            vaguest = np.argmax(np.where(shrunk >= _VAGUE, np.diag(covariance) / widths**2, 0))
            names.append(fitted.parameters[vaguest])
            covariance = covariance - np.outer(covariance[vaguest], covariance[vaguest]) / covariance[vaguest, vaguest]

    return [" ".join(chosen(*row)) for row in zip(_shares_covered(fitted, widths), fitted._covariance, strict=True)]


def warn_of_vagueness(name: str, table: pd.DataFrame) -> None:
    vague = table["to_fix"][table["to_fix"] != ""]
    if len(vague):
        usual = vague.mode()[0].split()
        warn(
            f"{name}: for {len(vague):,} of {len(table):,} subjects, behaviour cannot determine all free parameters "
            f"at once. Fix {' and '.join(usual)} (as in --fix {usual[0]}=VALUE), and the intervals of the others will "
            "narrow. See the column `to_fix`."
        )
