"""What import-linter's contracts do not cover: cycles within a package, and private names."""

import ast
import graphlib

import grimp
from helpers import ROOT


def test_no_import_cycle():
    graph = grimp.build_graph("vamp_torch", "vamp_training", "vamp_cli", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("vamp_torch.layer") < order.index("vamp_torch.network")


def test_no_private_name_is_imported():
    imported = [
        alias.name
        for folder in ("vamp_torch", "training", "cli")
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    ]
    assert "Messages" in imported
    assert [name for name in imported if name.startswith("_")] == []


def test_no_test_file_imports_another():
    imported = [
        getattr(node, "module", None) or alias.name
        for path in (ROOT / "tests").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    ]
    assert "helpers" in imported
    assert [name for name in imported if name.rpartition(".")[2].startswith("test_")] == []
