"""The layers of docs/contributing.md. Imports for typing, and those inside functions, count too."""

import ast
import graphlib

from helpers import ROOT

# Each may import those in later rows, and none beside it.
LAYERS = [
    {"runner"},
    {"solve", "optimizer", "agents"},
    {"evaluation"},
    {"problems"},
    {"algorithms", "readers"},
    {"engine"},
    {"budget"},
    {"network", "sets", "penalties", "step_sizes"},
    {"randomness"},
    {"errors", "internals", "rows"},
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("dopd_torch/**/*.py")
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in FILES else node.module


IMPORTS = {module: set(imported(path)) & set(FILES) for module, path in FILES.items()}


def test_there_is_no_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES) > 100


def test_imports_point_one_way():
    depth = {f"dopd_torch.{name}": k for k, layer in enumerate(LAYERS) for name in layer}
    depth["dopd_torch"] = 0.5  # The public names, which only the runner may use.

    def part(module):
        return ".".join(module.split(".")[:2])

    wrong = [
        (module, used)
        for module, all_used in IMPORTS.items()
        for used in all_used
        if part(module) != part(used) and depth[part(module)] >= depth[part(used)]
    ]
    assert wrong == []


def test_an_agent_cannot_reach_the_scenario_the_oracle_or_the_report():
    agents = [module for module in FILES if "problems" in module and "agent" in module.split(".")]
    assert len(agents) >= 6
    for module in agents:
        reached, new = set(), IMPORTS[module]
        while new:
            reached |= new
            new = set().union(*(IMPORTS[each] for each in new)) - reached
        parts = {part for each in reached for part in each.split(".")}
        assert parts.isdisjoint({"scenario", "oracle", "report", "readers"}), module
