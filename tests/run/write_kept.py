"""Write this release's files into `kept/`: `python -m tests.run.write_kept`.

Run it when a format gets a new version. The files of released versions stay for ever.
"""

import tempfile
from pathlib import Path

import tests.conftest  # noqa: F401
from aimm_jax._result import file as result_file
from aimm_jax._run import checkpoint
from tests.run import small

KEPT = Path(__file__).with_name("kept")
# The options of each checkpoint's call, and the step after which it is taken.
CALLS = {
    "warming": ({}, 4),
    "drawing": ({"method": small.PAPER, "num_draws": 1200}, -2),
    "keeping": ({}, -2),
    "aiming": ({"target_ess": 10_000}, 4),
}
RESULT_DRAWS = 300


def main():
    for name, (options, step) in CALLS.items():
        with tempfile.TemporaryDirectory() as directory:
            copies = small.copies_at_each_step(Path(directory, name), **options)[1]
        (KEPT / f"checkpoint-{checkpoint.FORMAT.version}-{name}.npz").write_bytes(copies[step])
    if not (path := KEPT / f"result-{result_file.FORMAT.version}.npz").exists():
        small.run(num_draws=RESULT_DRAWS, bounds=(-100.0, None)).save(path)


if __name__ == "__main__":
    main()
