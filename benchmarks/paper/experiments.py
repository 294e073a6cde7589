"""Every table of the paper: the runs behind it, and the figures that it prints."""

import dataclasses
import math
from typing import Any

NOT_PRINTED = math.nan
INF = math.inf


@dataclasses.dataclass(frozen=True)
class Setup:
    """One sampler on one target. `settings` go to the sampler as they are."""

    target: str
    sampler: str
    steps: int
    settings: tuple[tuple[str, Any], ...] = ()
    start: str = "usual"

    @property
    def name(self) -> str:
        """Names the setup's files."""
        settings = (f"{key}={value:.4g}" for key, value in self.settings)
        return "_".join([self.target, self.start, self.sampler, str(self.steps), *settings])


@dataclasses.dataclass(frozen=True)
class Row:
    """`printed` follows the table's columns. The quick mode runs the `quick` rows alone."""

    label: str
    setup: Setup
    printed: tuple[float, ...] = ()
    quick: bool = False


@dataclasses.dataclass(frozen=True)
class Table:
    name: str
    title: str
    columns: tuple[str, ...]
    rows: tuple[Row, ...]


def _row(
    label: str,
    target: str,
    steps: int,
    printed: tuple[float, ...] = (),
    quick: bool = False,
    start: str = "usual",
    **settings: Any,
) -> Row:
    """The sampler is the label's first word."""
    sampler = label.replace(",", " ").split()[0]
    return Row(label, Setup(target, sampler, steps, tuple(settings.items()), start), printed, quick)


def _aimm(label: str, target: str, steps: int, log_threshold: float, *rest: Any) -> Row:
    """The paper's AIMM has no cap; this one is over the most components that it reports."""
    return _row(label, target, steps, *rest, log_threshold=log_threshold, capacity=2048)


def _fast(target: str, steps: int, log_threshold: float, capacity: int, *rest: Any) -> Row:
    label = f"f-AIMM, log W̄ {log_threshold:g}, {capacity}"
    return _row(label, target, steps, *rest, log_threshold=log_threshold, capacity=capacity)


def _fast_at(target: str, threshold: float, capacity: int, *rest: Any) -> Row:
    """Some tables give W̄, not its log."""
    row = _fast(target, 200_000, math.log(threshold), capacity, *rest)
    return dataclasses.replace(row, label=f"f-AIMM, W̄ {threshold:g}, {capacity}")


def _euclidean(row: Row) -> Row:
    """The same with Σ0 = I. The paper gives Σ0 only for the bimodal target, where it is that."""
    setup = dataclasses.replace(row.setup, settings=(*row.setup.settings, ("covariance", 1.0)))
    return Row(f"{row.label}, Σ0 = I", setup, row.printed)


def _comparison(
    name: str,
    title: str,
    dimension: int,
    ours: list[Row],
    rivals: dict[str, tuple[float, ...]],
    quick: tuple[str, ...] = (),
) -> Table:
    """The paper does not give its random walk's steps; their variance here is its JMP / ACC d."""
    _, acceptance, jump = rivals["RWMH"][:3]
    settings: dict[str, dict[str, Any]] = {"RWMH": {"covariance": jump / acceptance / dimension}}
    if name.startswith("bimodal"):
        settings["AMH"] = {"covariance": 1.0}
    rows = [
        _row(rival, name, 200_000, printed, rival in quick, **settings.get(rival, {}))
        for rival, printed in (rivals | {"default": ()}).items()
    ]
    columns = ("ESS", "ACC", "JMP", "CPU", "EFF", *(["KL"] if name.startswith("banana") else []))
    return Table(name, title, columns, (*ours, *rows))


TRIMODAL = Table(
    "trimodal",
    "Three modes in one dimension, 20,000 steps",
    ("ESS", "M", "MSE"),
    (
        _aimm("AIMM, log W̄ 1", "trimodal", 20_000, 1.0, (0.47, 15, 7e-4), True),
        _row("AMH", "trimodal", 20_000, (0.08, NOT_PRINTED, 0.603), True),
        _row("AGM, 2", "trimodal", 20_000, (0.12, NOT_PRINTED, 0.012), True, num_components=2),
        _row("AGM, 3", "trimodal", 20_000, (0.51, NOT_PRINTED, 0.0076), num_components=3),
        _row("default", "trimodal", 20_000),
    ),
)

START = Table(
    "start",
    "The choice of Q0: the banana in 2 dimensions, 100,000 steps, log W̄ 1.5",
    ("ESS", "M", "ACC", "KL", "JMP", "EFF"),
    tuple(
        _aimm(f"AIMM, {label}", "banana2", 100_000, 1.5, printed, start == "usual", start)
        for label, start, printed in (
            ("normal near the mode", "near", (0.19, 41, 0.35, 0.59, 197, 11e-4)),
            ("normal off the support", "far", (0.23, 157, 0.37, 0.71, 245, 4e-4)),
            ("uniform", "usual", (0.24, 39, 0.38, 0.62, 320, 11e-4)),
        )
    ),
)

THRESHOLD = Table(
    "threshold",
    "The threshold: the banana in 2 dimensions, 100,000 steps",
    ("ESS", "M", "ACC", "KL", "JMP", "CPU", "EFF"),
    (
        *(
            _aimm(f"AIMM, log W̄ {bar:g}", "banana2", 100_000, bar, printed, bar >= 1)
            for bar, printed in {
                10.0: (0.03, 0, 0.01, 14.06, 10, 45, 2e-4),
                2.0: (0.16, 21, 0.27, 0.72, 169, 154, 10e-4),
                1.5: (0.24, 39, 0.38, 0.62, 235, 245, 10e-4),
                1.0: (0.37, 79, 0.53, 0.54, 331, 330, 12e-4),
                0.75: (0.48, 149, 0.64, 0.53, 286, 658, 7e-4),
                0.5: (0.64, 317, 0.75, 0.51, 451, 2199, 3e-4),
                0.25: (0.71, 1162, 0.87, 0.54, 505, 6201, 1e-4),
            }.items()
        ),
        _fast("banana2", 100_000, 1.5, 25, (0.29, NOT_PRINTED, 0.51, 0.59, 268, 255, 11e-4), True),
        _fast("banana2", 100_000, 0.75, 100, (0.53, NOT_PRINTED, 0.69, 0.53, 409, 421, 13e-4)),
        _fast("banana2", 100_000, 0.5, 200, (0.67, NOT_PRINTED, 0.8, 0.51, 474, 1151, 6e-4)),
    ),
)

BANANA2 = _comparison(
    "banana2",
    "The banana in 2 dimensions, 200,000 steps",
    2,
    [
        _fast("banana2", 200_000, 1.5, 25, (0.29, 0.51, 268, 355, 810e-6, 0.59), True),
        _fast("banana2", 200_000, 0.5, 200, (0.67, 0.8, 474, 1751, 380e-6, 0.51)),
    ],
    {
        "RWMH": (0.001, 0.3, 2, 48, 17e-6, 3.75),
        "AMH": (0.004, 0.23, 7, 60, 63e-6, 2.69),
        "AGM": (0.8, 0.78, 155, 2670, 230e-6, 29.2),
        "IM": (0.006, 0.01, 8, 92, 63e-6, 10.1),
    },
    quick=("IM", "default"),
)

_FAST10 = [
    _fast("banana10", 200_000, 3.0, 50, (0.11, 0.27, 135, 1160, 94e-6, 1.46), True),
    _fast("banana10", 200_000, 2.5, 150, (0.17, 0.37, 205, 1638, 100e-6, 0.84)),
]
BANANA10 = _comparison(
    "banana10",
    "The banana in 10 dimensions, 200,000 steps",
    10,
    [*_FAST10, *map(_euclidean, _FAST10)],
    {
        "RWMH": (0.001, 0.22, 1.1, 61, 15e-6, 9.63),
        "AMH": (0.0014, 0.17, 2.5, 143, 10e-6, 5.29),
        "AGM": (0.6, 0.67, 153, 4909, 120e-6, 119),
        "IM": (0.0007, 0.001, 0.9, 316, 2e-6, 97),
    },
)

BANANA40 = _comparison(
    "banana40",
    "The banana in 40 dimensions, 200,000 steps",
    40,
    [
        _fast("banana40", 200_000, 5.0, 200, (0.004, 0.04, 24, 4250, 0.7e-6, 12.1)),
        _fast("banana40", 200_000, 4.0, 1000, (0.017, 0.08, 61, 10_012, 1.8e-6, 5.9)),
    ],
    {
        "RWMH": (0.0008, 0.24, 0.8, 71, 11e-6, 11.6),
        "AMH": (0.0008, 0.13, 1.5, 1534, 0.7e-6, 6.7),
        "IM": (0.0005, 1e-4, 0.03, 1270, 0.6e-6, 147.1),
    },
    quick=("RWMH",),
)

RIDGE = _comparison(
    "ridge",
    "The ridge, 200,000 steps",
    6,
    [
        _fast_at("ridge", 10, 20, (0.015, 0.049, 0.08, 274, 5.2e-5), True),
        _fast_at("ridge", 1, 70, (0.089, 0.169, 0.27, 517, 1.7e-4)),
        _fast_at("ridge", 0.1, 110, (0.156, 0.251, 0.38, 818, 1.9e-4)),
        _fast_at("ridge", 10, 70),
        _fast_at("ridge", 10, 110),
    ],
    {
        "RWMH": (0.001, 0.23, 0.007, 109, 9.2e-6),
        "AMH": (0.002, 0.42, 0.004, 2105, 9.5e-7),
        "AGM": (0.002, 0.009, 0.003, 2660, 3.4e-6),
        "IM": (0.001, 0.003, 0.003, 199, 5.5e-6),
    },
)

BIMODAL4 = _comparison(
    "bimodal4",
    "Two modes in 4 dimensions, 200,000 steps",
    4,
    [_fast_at("bimodal4", 5, 100, (0.3, 0.69, 68, 408, 7.3e-4), True)],
    {
        "RWMH": (0.0031, 0.23, 0.09, 93, 3.4e-5),
        "AMH": (0.027, 0.26, 0.64, 269, 1e-4),
        "AGM": (0.0005, 0.003, 0.29, 3517, 1.4e-7),
        "IM": (0.00059, 0.00033, 0.05, 81, 7.3e-6),
    },
)

BIMODAL10 = _comparison(
    "bimodal10",
    "Two modes in 10 dimensions, 200,000 steps",
    10,
    [
        _fast_at("bimodal10", 20, 100, (0.18, 0.45, 116.4, 1232, 1.4e-4)),
        _fast_at("bimodal10", 10, 200, (0.25, 0.64, 200.1, 1550, 1.6e-4)),
    ],
    {
        "RWMH": (0.00072, 0.38, 0.07, 476, 1.7e-6),
        "AMH": (0.0013, 0.18, 0.57, 2601, 5e-7),
        "AGM": (0.0005, 0.00026, 0.0071, 4459, 1.1e-7),
        "IM": (0.00061, 6.4e-5, 0.0041, 473, 1.2e-6),
    },
    quick=("RWMH",),
)


def _again(rows: tuple[Row, ...], *printed: tuple[float, ...]) -> list[Row]:
    """The same runs under other columns. Rows past the printed ones have no printed figures."""
    padded = [*printed, *[()] * (len(rows) - len(printed))]
    return [
        Row(f"{row.setup.target}: {row.label}", row.setup, figures, row.quick)
        for row, figures in zip(rows, padded, strict=True)
    ]


TAILS = Table(
    "tails",
    "The banana's tails, whose true probabilities are 0.05 and 0.005",
    ("TAI1", "RET1", "TAI2", "RET2"),
    (
        *_again(
            BANANA2.rows,
            (0.05, 43, 0.003, 557),
            (0.05, 23, 0.005, 281),
            (0.04, 2945, 0.002, 69_730),
            (0.04, 3676, 0.004, 74_292),
            (0.01, 1023, 5e-5, 155_230),
            (0.05, 1148, 0.004, 8885),
        ),
        *_again(
            BANANA10.rows,
            *[(0.04, 98, 0.001, 5463), (0.05, 57, 0.002, 1708)] * 2,
            (0.03, 30_004, 0, INF),
            (0.04, 4081, 0.001, 166_103),
            (0.04, 120_022, 0.001, 180_119),
            (0.05, 13_140, 0.003, 103_454),
        ),
        *_again(
            BANANA40.rows,
            (0.01, 1350, 0, INF),
            (0.05, 175, 2e-4, 16_230),
            (0.002, 158_000, 0, INF),
            (0, INF, 0, INF),
            (0.006, 28_552, 0, INF),
        ),
    ),
)

MODES = Table(
    "modes",
    "The error of a mode's weight; 0.25 means that one mode was missed",
    ("MSE",),
    (
        *_again(
            (_fast_at("bimodal4", 10, 200), _fast_at("bimodal4", 20, 100), *BIMODAL4.rows),
            *[(error,) for error in (0.0024, 0.0006, 0.0001, 0.25, 0.15, 0.22, 0.03)],
        ),
        *_again(
            (_fast_at("bimodal10", 5, 100), *BIMODAL10.rows),
            *[(error,) for error in (0.06, 0.09, 0.01, 0.25, 0.25, 0.25, 0.2)],
        ),
    ),
)

IMIS = Table(
    "imis",
    "Against IMIS: P(x1 < −2) for two modes in 4 dimensions",
    ("P", "CPU"),
    tuple(
        _row(f"{sampler}, {steps:,} steps", "bimodal4", steps, (), steps == 50_000, **settings)
        for sampler, settings in (
            ("f-AIMM", {"log_threshold": math.log(5), "capacity": 100}),
            ("IMIS", {}),
        )
        for steps in (20_000, 50_000, 200_000)
    ),
)

TABLES = (
    TRIMODAL, START, THRESHOLD, BANANA2, BANANA10, BANANA40, TAILS, RIDGE, BIMODAL4, BIMODAL10,
    MODES, IMIS,
)  # fmt: skip
