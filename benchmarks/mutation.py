"""Mutation tests of `protection` and `control`: does a test fail when one line is made wrong?

One pytest process notes which tests reach each line. Each mutant then runs in a fork of it, against
the quickest of those tests. mutmut is of no use here, as it leaves decorated classes alone.
"""

import argparse
import ast
import copy
import importlib
import os
import signal
import sys
import time
from collections import Counter, defaultdict
from functools import reduce
from pathlib import Path
from types import CodeType
from typing import NamedTuple

import pytest
from _pytest.runner import runtestprotocol

ROOT = Path(__file__).parent.parent
FILES = sorted(
    p for name in ("protection", "control") for p in ROOT.glob(f"bms_daemon/{name}/*.py")
)
TESTS = ["tests/protection", "tests/control", "tests/field/test_equipment.py"]
TESTS += ["tests/field/test_readings.py", "tests/service/test_reload.py"]
LEFT_OUT = "not (campaign or properties or week)"
_CONTROL = "charge_voltage silence charge_request own_limits headroom soc_window_steps stages"
_CONTROL += " pace_steps balancing carrying_on changeover limits all_at_once"
_PROTECTION = "one_port_steps heat probe precharge contactors_steps fault_timing plausibility"
QUICK = [f"tests/control/test_{name}.py" for name in _CONTROL.split()]
QUICK += [f"tests/protection/test_{name}.py" for name in (*_PROTECTION.split(), "unmeasured")]
_LOOPS = "the_backup_is_charged a_capacitor_at_full a_wire_that_is_open a_probe_that_falls"
_LOOPS += " drift a_small_leak a_surge_is_stopped no_measured"
NOT_QUICK = " or ".join(f"test_{name}" for name in _LOOPS.split())
SWAPS = {ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Eq: ast.NotEq, ast.Is: ast.IsNot, ast.In: ast.NotIn}
SWAPS |= {ast.And: ast.Or, ast.Add: ast.Sub, ast.Mult: ast.Div, ast.BitAnd: ast.BitOr}
SWAPS |= {new: old for old, new in SWAPS.items()}


class Mutant(NamedTuple):
    path: Path
    names: tuple[str, ...]
    """Of its class, if any, and its function."""
    index: int
    """Of the node, in a walk of the function."""
    line: int
    change: str
    replacement: ast.AST


def variants(node):
    def changed(**fields):
        twin = copy.copy(node)
        vars(twin).update(fields)
        return twin

    match node:
        case ast.Compare(ops=[first, *others]) if type(first) in SWAPS:
            yield changed(ops=[SWAPS[type(first)](), *others])
        case ast.BoolOp(values=values):
            for left_out in range(len(values)):
                rest = values[:left_out] + values[left_out + 1 :]
                yield changed(values=rest) if len(rest) > 1 else rest[0]
        case ast.BinOp(op=op) if type(op) in SWAPS:
            yield changed(op=SWAPS[type(op)]())
        case ast.Call(func=ast.Name(id="min" | "max" as name)):
            yield changed(func=ast.Name("max" if name == "min" else "min", ast.Load()))
        case ast.UnaryOp(op=ast.Not() | ast.USub()):
            yield node.operand
        case ast.Assign(targets=[ast.Attribute() | ast.Subscript(), *_]) | ast.AugAssign():
            yield ast.Pass()
        case ast.Expr(value=ast.Call() | ast.Yield()):
            yield ast.Pass()


def functions(tree):
    for node in tree.body:
        scope, members = (
            ((node.name,), node.body) if isinstance(node, ast.ClassDef) else ((), [node])
        )
        yield from (((*scope, m.name), m) for m in members if isinstance(m, ast.FunctionDef))


def mutants(path):
    for names, function in functions(ast.parse(path.read_text())):
        annotations = [function.returns]
        annotations += [getattr(node, "annotation", None) for node in ast.walk(function)]
        hints = {id(node) for hint in annotations if hint for node in ast.walk(hint)}
        for index, node in enumerate(ast.walk(function)):
            for new in variants(node) if id(node) not in hints else ():
                change = f"{ast.unparse(node)[:70]}  ->  {ast.unparse(new)[:70]}"
                yield Mutant(path, names, index, node.lineno, change, new)


def apply(mutant):
    tree = ast.parse(mutant.path.read_text())
    target = list(ast.walk(dict(functions(tree))[mutant.names]))[mutant.index]

    class Swap(ast.NodeTransformer):
        def visit(self, node):
            return mutant.replacement if node is target else self.generic_visit(node)

    code = compile(ast.fix_missing_locations(Swap().visit(tree)), mutant.path, "exec")
    for name in mutant.names:
        code = next(c for c in code.co_consts if isinstance(c, CodeType) and c.co_name == name)
    module = importlib.import_module(".".join(mutant.path.relative_to(ROOT).with_suffix("").parts))
    live = reduce(getattr, mutant.names, module)
    live = getattr(live, "fget", live)
    # Without its call of super(), a method would no longer fit its closure.
    live.__code__ = code.replace(co_freevars=live.__code__.co_freevars)


def passes(item):
    return not any(report.failed for report in runtestprotocol(item, log=False))


class Runner:
    def __init__(self, chosen, budget_s):
        self._chosen, self._budget_s = chosen, budget_s
        self._reaching = defaultdict(set)
        self._cost_s = {}

    def pytest_runtestloop(self, session):
        if session.testsfailed or not session.items:
            pytest.exit("the tests could not be collected")
        for item in session.items:
            if "data" not in item.fixturenames:  # measured logs take too long
                self._trace(item)
        caught = Counter()
        for mutant in self._chosen:
            if self._is_caught(mutant):
                caught[mutant.path] += 1
            else:
                place = f"{mutant.path.relative_to(ROOT)}:{mutant.line}"
                print(f"{place}: {mutant.change}", file=sys.__stderr__, flush=True)
        for path, count in Counter(mutant.path for mutant in self._chosen).items():
            print(f"{path.relative_to(ROOT)}: {caught[path]} of {count}", file=sys.__stderr__)
        print(f"{caught.total()} of {len(self._chosen)} mutants are caught", file=sys.__stderr__)
        return True

    def _trace(self, item):
        paths, lines = {str(mutant.path) for mutant in self._chosen}, set()

        def on_line(frame, *_):
            lines.add((frame.f_code.co_filename, frame.f_lineno))
            return on_line

        began_s = time.process_time()
        sys.settrace(lambda frame, *_: on_line if frame.f_code.co_filename in paths else None)
        passed = passes(item)
        sys.settrace(None)
        if not passed:
            pytest.exit(f"{item.nodeid} fails with no mutant")
        self._cost_s[item] = time.process_time() - began_s
        for line in lines:
            self._reaching[line].add(item)

    def _is_caught(self, mutant):
        reaching = self._reaching[str(mutant.path), mutant.line]
        # First the tests that are named after the module, and then the quickest.
        items = sorted(reaching, key=lambda i: (mutant.path.stem not in i.nodeid, self._cost_s[i]))
        if (child := os.fork()) == 0:
            signal.setitimer(
                signal.ITIMER_VIRTUAL, self._budget_s + 10
            )  # an endless loop is caught
            survives = True  # no test has caught a mutant that cannot be applied
            try:
                apply(mutant)
                survives = False
                in_time = (item for item in items if time.process_time() < self._budget_s)
                survives = all(map(passes, in_time))
            finally:
                os._exit(0 if survives else 1)
        return os.waitpid(child, 0)[1] != 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("places", nargs="*", help="such as heat.py or heat.py:52; by default, all")
    parser.add_argument("--budget-s", type=float, default=10.0, help="CPU time for each mutant")
    parser.add_argument("--all-tests", action="store_true", help="closed loops too; takes hours")
    options = parser.parse_args()
    chosen = [
        mutant
        for path in FILES
        for mutant in mutants(path)
        if not options.places or {path.name, f"{path.name}:{mutant.line}"} & {*options.places}
    ]
    if not chosen:
        parser.error(f"no mutants at {' '.join(options.places)}")
    paths, which = (TESTS, LEFT_OUT) if options.all_tests else (QUICK, f"not ({NOT_QUICK})")
    arguments = [*(str(ROOT / path) for path in paths), "-qq", "--tb=no", "-k", which]
    sys.exit(pytest.main([*arguments, "-p", "no:xdist"], [Runner(chosen, options.budget_s)]))


if __name__ == "__main__":
    main()
