"""One Python target under atheris: `python -m fuzz.worker TARGET FOLDER [libFuzzer's flags]`."""

import random
import re
import sys
import traceback
import warnings
from pathlib import Path

import atheris

from bms_daemon.errors import InputError

# numba cannot compile instrumented code, and the emulator is no parser.
with atheris.instrument_imports(
    include=["bms_daemon", "tomllib"], exclude=["bms_daemon.estimators", "bms_daemon.emulator"]
):
    from fuzz import files, streams

_NUMBER = re.compile(rb"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")
_ODD_VALUES = (
    *b"0 -1 1 2 33 0.5 1000 1e9 -1e9 1e-9 1e308 -1e308 5e-324 inf nan NaN".split(),
    *b'true false "" "x" [] [0] [[]] [1,1] {} null 1979-05-27 1:00:00'.split(),
    b"{" + b"a." * 1500 + b"a=1}",
    *(b"9" * digits + tail for digits in (20, 400, 5000) for tail in (b"", b":00:00")),
)


def mutate_text(data: bytes, max_size: int, seed: int) -> bytes:
    """Byte flips seldom leave a text valid, so half of the changes are to one whole value."""
    chance = random.Random(seed)
    value, numbers = chance.choice(_ODD_VALUES), list(_NUMBER.finditer(data))
    if data[:1] == b"P" and chance.random() < 0.5:
        data += b"\0" + chance.choice(files.CONFIG_KEYS).encode() + b"=" + value
    elif numbers and chance.random() < 0.5:
        start, end = chance.choice(numbers).span()
        data = data[:start] + value + data[end:]
    else:
        return atheris.Mutate(data, max_size)
    return data[:max_size]


def main(target: str, folder: str, *flags: str) -> None:
    module = files if hasattr(files, f"check_{target}") else streams
    check = getattr(module, f"check_{target}")
    refusals = (InputError,) if module is files else ()

    def test(data: bytes) -> None:
        try:
            check(data)
        except refusals:
            pass
        except Exception as error:  # noqa: BLE001
            _keep(Path(folder), data, error)

    streams.silence_the_log()
    warnings.simplefilter("error")
    mutator = {} if target in ("wire", "bms") else {"custom_mutator": mutate_text}
    atheris.Setup([sys.argv[0], *flags], test, **mutator)
    atheris.Fuzz()


def _keep(folder: Path, data: bytes, error: Exception) -> None:
    """The shortest input for each place that raises, so that one finding does not end the run."""
    frames = traceback.extract_tb(error.__traceback__)
    last = [frame for frame in frames if "site-packages" not in frame.filename][-1]
    path = folder / f"{type(error).__name__}-{Path(last.filename).stem}-{last.lineno}"
    if not path.exists() or len(data) < path.stat().st_size:
        path.write_bytes(data)
        path.with_suffix(".txt").write_text("".join(traceback.format_exception(error)))


if __name__ == "__main__":
    main(*sys.argv[1:])
