import inspect
import json
import subprocess

from tests.firmware.core import test_board, test_latches, test_module, test_one_port
from tests.firmware.host_core import CORE, HostCore, compile_core
from tests.support.processes import need


def test_the_tests_of_the_core_take_every_branch_of_it(tmp_path):
    need("gcc"), need("gcov")
    program = compile_core(tmp_path, "-O0", "--coverage")
    tests = vars(test_board) | vars(test_module) | vars(test_latches) | vars(test_one_port)
    for name, test in tests.items():
        if name.startswith("test_") and list(inspect.signature(test).parameters) == ["core"]:
            with HostCore(program) as core:
                test(core)
    command = ["gcov", "--branch-probabilities", "--json-format", "--stdout"]
    reports = subprocess.check_output([*command, *tmp_path.glob("*.gcda")], cwd=tmp_path)
    files = [file for line in reports.splitlines() for file in json.loads(line)["files"]]
    files = [file for file in files if file["file"].startswith(str(CORE))]
    assert len(files) == len(list(CORE.glob("*.c")))
    untaken = [
        f"{file['file']}:{line['line_number']}"
        for file in files
        for line in file["lines"]
        if not all(part["count"] for part in [line, *line["branches"]])
    ]
    assert untaken == []
