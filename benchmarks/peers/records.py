"""What one run is asked, what it measured, whether that is right, and the file that keeps it."""

import dataclasses
import json
import math
from pathlib import Path

from ..problems import Errors

# An answer is wrong beyond any of these. With 10,000 effective draws the first three are about
# ten Monte Carlo errors. The last is above a nested sampler's usual noise and below log 2, the
# cost of losing one mode of two; twice the error of the published log Z is added to it.
MAX_MEAN_ERROR = 0.1
MAX_SD_ERROR = 0.1
MAX_SHARE_ERROR = 0.05
MAX_EVIDENCE_ERROR = 0.4

# Chains that never meet can still share out the modes correctly by luck. Their ESS gives them away.
MIN_ESS = 50

# A first answer with less than this share of the effective draws asked for is marked short.
ENOUGH = 0.9


@dataclasses.dataclass(frozen=True)
class Job:
    problem: str
    sampler: str
    mode: str
    size: int
    precision: int
    seed: int


@dataclasses.dataclass(frozen=True)
class Record:
    """One run. `outcome` is "right", "wrong", "timed out" or "failed"; `note` says why.

    `seconds` is the first call in a new process, compilation included and imports left out.
    `compiled_seconds` is the same run without compilation. NaN marks what was not measured.
    """

    job: Job
    outcome: str
    note: str = ""
    time_limit: float = math.inf
    machine: str = ""
    seconds: float = math.nan
    compiled_seconds: float = math.nan
    ess: float = math.nan
    evaluations: float = math.nan
    peak_megabytes: float = math.nan
    peak_device_megabytes: float = math.nan
    flagged: bool = False
    errors: Errors | None = None

    @property
    def short(self) -> bool:
        return self.job.mode == "first" and self.ess < ENOUGH * self.job.size

    def to_json(self) -> str:
        return json.dumps(dataclasses.asdict(self))

    @staticmethod
    def from_json(line: str) -> "Record":
        fields = json.loads(line)
        errors = fields["errors"] and Errors(**fields["errors"])
        return Record(**fields | {"job": Job(**fields["job"]), "errors": errors})


def faults(errors: Errors, published_error: float, ess: float) -> list[str]:
    """What is wrong with an answer; nothing if it is right as far as the truth is known."""
    checks = {
        "not mixed": ess < MIN_ESS,
        "modes missed": errors.modes_missed > 0,
        "mode shares": errors.mode_share > MAX_SHARE_ERROR,
        "means": errors.mean > MAX_MEAN_ERROR,
        "sds": errors.sd > MAX_SD_ERROR,
        "log Z": abs(errors.log_evidence) > MAX_EVIDENCE_ERROR + 2 * published_error,
    }
    return [name for name, failed in checks.items() if failed]


def read(path: Path) -> dict[Job, Record]:
    """The latest record of each job. A line cut short by an interruption is skipped."""
    records = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            record = Record.from_json(line)
        except json.JSONDecodeError:
            continue
        records[record.job] = record
    return records


def append(path: Path, record: Record) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    cut_short = path.exists() and path.read_text()[-1:] not in ("", "\n")
    with path.open("a") as file:
        file.write("\n" * cut_short + record.to_json() + "\n")
